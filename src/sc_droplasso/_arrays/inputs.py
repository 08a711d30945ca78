"""Checks of what the array-level functions and estimators are given."""

import dataclasses
from typing import Any

import numpy as np

from sc_droplasso import _checks
from sc_droplasso._kernels.csr import LARGEST, as_csr
from sc_droplasso._solver.problem import Design, Family, Objective, Response
from sc_droplasso._solver.settings import SGDSolver, Solver, as_solver


def read_design(X: Any) -> Design:
    if np.ndim(X) != 2 or 0 in np.shape(X):
        raise ValueError(f"`X` must be a matrix of cells by genes, but its shape is {np.shape(X)}.")
    matrix = as_csr(X)
    if not (in_range := np.abs(matrix.data) <= LARGEST).all():
        entry = np.argmin(in_range)
        row = np.searchsorted(matrix.indptr, entry, "right") - 1
        raise ValueError(
            f"`X` holds NaN or infinity, first in row {row}, column {matrix.indices[entry]}. "
            f"A value beyond {LARGEST:g} counts as infinite."
        )
    return Design.of(matrix)


def read_weights(sample_weight: Any, n_cells: int) -> np.ndarray:
    weight = _checks.numbers("sample_weight", 1.0 if sample_weight is None else sample_weight)
    if weight.shape not in ((), (n_cells,)):
        raise ValueError(f"`sample_weight` must have one value per row ({n_cells:,}); its shape is {weight.shape}.")
    if np.any(weight < 0) or not weight.any():
        raise ValueError("`sample_weight` must not be negative, and at least one weight must be above zero.")
    return np.broadcast_to(weight, n_cells)


def read_response(y: Any, family: Family, weight: np.ndarray) -> Response:
    """Check a response, and leave out the cells without weight."""
    values = _checks.numbers("y", y, largest=LARGEST)
    if values.shape != weight.shape:
        raise ValueError(f"`y` must have one value per row of `X` ({len(weight):,}); its shape is {values.shape}.")
    if family == "binomial" and not np.all((values == 0) | (values == 1)):
        raise ValueError('With `family="binomial"`, `y` must hold only 0 and 1, or False and True.')
    cells = np.flatnonzero(weight)
    return Response(cells, values[cells], weight[cells] / weight.sum())


def read_objective(
    family: Any,
    n_genes: int,
    keep_prob: Any,
    penalty_factor: Any = None,
    fit_intercept: Any = True,
    positive: Any = False,
    dropout_groups: Any = None,
) -> Objective:
    keep = _checks.keep_prob(keep_prob, n_genes)
    return Objective(
        _checks.choice("family", family, ("binomial", "gaussian")),
        keep,
        _checks.penalty_factor(penalty_factor, n_genes),
        _checks.flag("fit_intercept", fit_intercept),
        np.inf if _checks.flag("positive", positive) else 1.0,
        _checks.dropout_groups(dropout_groups, [keep]),
    )


def read_solver(solver: Any, tol: float | None, max_iter: int | None, default_tol: float) -> Solver:
    """Join `solver` with the two settings that may be given beside it."""
    settings = as_solver(solver)
    given: dict[str, Any] = {name: value for name, value in (("tol", tol), ("max_iter", max_iter)) if value is not None}
    if isinstance(settings, SGDSolver):
        if given:
            raise ValueError(f"SGD cannot honour `{next(iter(given))}`: it stops after `SGDSolver(n_passes=...)`.")
        return settings
    if isinstance(solver, str):
        given.setdefault("tol", default_tol)
    return dataclasses.replace(settings, **given)
