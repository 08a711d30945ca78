"""The regularisation path of one response."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sc_droplasso import _checks
from sc_droplasso._arrays.inputs import read_design, read_objective, read_response, read_solver, read_weights
from sc_droplasso._docs import with_passages
from sc_droplasso._solver.path import Grid, check_solutions, fit_null_model, solve_path
from sc_droplasso._solver.settings import ExactSolver, SGDSolver
from sc_droplasso._solver.subproblem import Subproblem
from sc_droplasso._threads import computing


class Path(NamedTuple):
    """The result of `droplasso_path`."""

    alphas: np.ndarray
    coefs: np.ndarray
    intercepts: np.ndarray
    violations: np.ndarray


@with_passages
def droplasso_path(
    X: Any,
    y: ArrayLike,
    *,
    family: Literal["binomial", "gaussian"] = "binomial",
    keep_prob: ArrayLike = 0.5,
    alphas: int | ArrayLike = 30,
    alpha_min_ratio: float = 0.01,
    fit_intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    penalty_factor: ArrayLike | None = None,
    positive: bool = False,
    dropout_groups: ArrayLike | None = None,
    solver: Literal["exact", "sgd"] | ExactSolver | SGDSolver = "exact",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Path:
    """Solve DropLasso for one response along falling values of `alpha`, on one thread.

    Parameters
    ----------
    X
        Cells by genes, dense or sparse. It is not centred, scaled or corrected for depth.
    y
        0 or 1 for `"binomial"`, any number for `"gaussian"`.
    family
        The logistic or the square loss.
    keep_prob
        The probability that a value is kept: one number, or one per gene. 1 gives the lasso.
    alphas
        The values, or how many to space evenly in the logarithm from `alpha_max`, where the first gene enters.
    alpha_min_ratio
        Where a counted path ends, as a share of `alpha_max`.
    sample_weight
        The cells' weights. Only their proportions matter.
    {penalty and solver}
    tol
        The exact solver's largest violation of optimality, as a share of `alpha`. By default 1e-3.
    max_iter
        The exact solver's most steps for one `alpha`.

    Returns
    -------
    A named tuple of `alphas` (falling), `coefs` (genes by alphas), `intercepts`, and the `violations` reached.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(300, effect=0.5)
    >>> path = sdl.droplasso_path(adata.X, adata.obs["label"] == "1", alphas=10)
    >>> path.coefs.shape, int((path.coefs[:, 0] != 0).sum())
    ((100, 10), 0)
    """
    design = read_design(X)
    options = keep_prob, penalty_factor, fit_intercept, positive, dropout_groups
    objective = read_objective(family, design.n_genes, *options)
    response = read_response(y, family, read_weights(sample_weight, len(design.scale)))
    if family == "binomial" and np.ptp(response.y) == 0:
        raise ValueError(f"`y` holds only one class ({response.y[0]:g}); a path needs both 0 and 1.")
    grid = Grid(_checks.alphas(alphas), _checks.number("alpha_min_ratio", alpha_min_ratio, 0, 1, above=True))
    settings = read_solver(solver, tol, max_iter, default_tol=1e-3)

    problem = Subproblem(design, response, objective)
    with computing():
        null_model = fit_null_model(problem)
        values = grid.below(null_model.optimum.alpha)
        solutions = [step.solution for step in solve_path(problem, null_model, values, settings)]
    check_solutions(solutions)

    coefs = np.zeros((design.n_genes, len(values)), order="F")
    for column, solution in enumerate(solutions):
        coefs[solution.point.genes, column] = solution.point.coef
    intercepts = np.array([solution.point.intercept for solution in solutions])
    return Path(values, coefs, intercepts, np.array([solution.violation for solution in solutions]))
