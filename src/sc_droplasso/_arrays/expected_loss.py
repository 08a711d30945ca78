"""The exact data term."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sc_droplasso import _checks
from sc_droplasso._arrays.inputs import read_design, read_objective, read_response, read_weights
from sc_droplasso._solver.problem import FLOAT64_ACCURACY, Point, Request
from sc_droplasso._solver.subproblem import Subproblem


def expected_loss(
    X: Any,
    y: ArrayLike,
    coef: ArrayLike,
    intercept: ArrayLike = 0.0,
    *,
    family: Literal["binomial", "gaussian"] = "binomial",
    keep_prob: ArrayLike = 0.5,
    sample_weight: ArrayLike | None = None,
    dropout_groups: ArrayLike | None = None,
) -> float:
    """Compute the mean loss of a linear model, averaged over every dropout mask.

    Add `alpha * abs(coef).sum()` to get the DropLasso objective.

    Parameters
    ----------
    X
        Cells by genes, dense or sparse.
    y
        0 or 1 for `"binomial"`, any number for `"gaussian"`.
    coef
        One weight per gene.
    intercept
        It is never dropped.
    family
        The logistic loss `log(1 + exp(S)) - y * S`, or the square loss `(y - S)**2 / 2`.
    keep_prob
        The probability that a value is kept: one number, or one per gene.
    sample_weight
        The cells' weights in the mean.
    dropout_groups
        A label for each gene. Genes with one label are dropped together, and those without a label on their own.

    Examples
    --------
    The score is 0 or 2 with equal chances, so the loss is `(log(2) + log(1 + exp(-2))) / 2`:

    >>> round(sdl.expected_loss([[1.0]], [1], [1.0], keep_prob=0.5), 6)
    0.410038
    """
    design = read_design(X)
    objective = read_objective(family, design.n_genes, keep_prob, dropout_groups=dropout_groups)
    response = read_response(y, family, read_weights(sample_weight, len(design.scale)))
    weights = _checks.per_gene("coef", np.ravel(coef), design.n_genes)
    offset = _checks.numbers("intercept", intercept)
    if offset.size != 1:
        raise ValueError(f"`intercept` must be one number, but its shape is {offset.shape}.")
    point = Point(np.arange(design.n_genes), weights, offset.item()).pruned()
    return float(Subproblem(design, response, objective).answer(Request(point, FLOAT64_ACCURACY)).loss)
