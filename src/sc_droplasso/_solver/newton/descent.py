"""The Newton step: coordinate descent on g.d + d.H.d / 2 + sum_j threshold_j |w_j + d_j|."""

from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.dense import add_row, row_product
from sc_droplasso._kernels.jit import allocating_kernel, inlined, returning_arrays
from sc_droplasso._kernels.lanes import WIDTH, aligned, put_row
from sc_droplasso._solver.newton.curvature import Curvature
from sc_droplasso._solver.newton.optimality import Penalty, Position

_MAX_SWEEPS = 2000


class _Quadratic(NamedTuple):
    gradient: np.ndarray
    diagonal: np.ndarray
    threshold: np.ndarray
    start: np.ndarray
    positive: bool
    tolerance: float


@returning_arrays
def newton_point(
    here: Position, genes: np.ndarray, curvature: Curvature, penalty: Penalty, tolerance: float
) -> tuple[np.ndarray, float]:
    """Return the weights and the intercept at the minimum of the quadratic model, in which only `genes` move."""
    coef = here.coef.copy()
    return coef, _descend(here, genes, curvature, penalty, tolerance, coef)


@allocating_kernel
def _descend(
    here: Position, genes: np.ndarray, curvature: Curvature, penalty: Penalty, tolerance: float, coef: np.ndarray
) -> float:
    """Move `coef`, and return the intercept."""
    vectors = np.zeros((5, len(genes)))
    dtype = curvature.factor.dtype
    model = _Quadratic(vectors[0], vectors[1], vectors[2], vectors[3], penalty.positive, tolerance)
    moved = vectors[4]
    # No step can gain more than the whole loss. That bounds the curvature where the cells show none.
    floor = 1 / (2 * max(here.loss, 1e-300))
    n_groups = 0
    for k, j in enumerate(genes):
        model.gradient[k] = gradient = here.gradient[j] - curvature.centre[k] * here.intercept_gradient
        model.diagonal[k] = max(curvature.diagonal[k] + penalty.ridge[j], floor * gradient * gradient + 1e-30)
        model.threshold[k] = penalty.threshold[j]
        model.start[k] = here.coef[j]
        moved[k] = here.coef[j]
        n_groups = max(n_groups, int(curvature.group[k]))
    if len(curvature.gram):
        _descend_gram(curvature.gram, model, moved, np.zeros(len(genes), dtype))
    else:
        width = curvature.factor.shape[1]
        _descend_factors(curvature, model, moved, aligned((1 + n_groups) * width, dtype).reshape(1 + n_groups, width))

    shift = 0.0
    for k, j in enumerate(genes):
        coef[j] = moved[k]
        shift = shift - curvature.centre[k] * (moved[k] - model.start[k])
    shift -= here.intercept_gradient / max(curvature.intercept, floor * here.intercept_gradient**2)
    return here.intercept + shift if penalty.fit_intercept else here.intercept


@inlined
def soft_threshold(value: float, threshold: float, positive: bool) -> float:
    """The proximal map of the L1 penalty."""
    return max(value - threshold, 0.0) + (0.0 if positive else min(value + threshold, 0.0))


@inlined
def _move(model: _Quadratic, coef: np.ndarray, j: int, product: float) -> float:
    """Set one weight to its best value, given (H d)_j, and return the change."""
    hessian = model.diagonal[j]
    before = coef[j]
    coef[j] = (
        soft_threshold(before * hessian - model.gradient[j] - product, model.threshold[j], model.positive) / hessian
    )
    return coef[j] - before


@inlined
def _descend_gram(gram: np.ndarray, model: _Quadratic, coef: np.ndarray, product: np.ndarray) -> None:
    for j in range(len(coef)):
        gram[j, j] = model.diagonal[j]
    for _ in range(_MAX_SWEEPS):
        worst = 0.0
        for j in range(len(coef)):
            change = gram.dtype.type(_move(model, coef, j, np.float64(product[j])))
            if change != 0:
                worst = max(worst, abs(change) * model.diagonal[j])
                for k in range(len(coef)):
                    product[k] += change * gram[j, k]
        if worst <= model.tolerance:
            return


@inlined
def _descend_factors(curvature: Curvature, model: _Quadratic, coef: np.ndarray, fitted: np.ndarray) -> None:
    """The same for H = F F^T + diag(correction). `fitted` gets F^T d, and then a row for each group's block."""
    for row in range(fitted.size // WIDTH):
        put_row(fitted, row, 0.0)
    for _ in range(_MAX_SWEEPS):
        worst = 0.0
        for j in range(len(coef)):
            correction = max(model.diagonal[j] - curvature.squares[j], 0.0)
            group = np.int64(curvature.group[j])
            product = row_product(curvature.factor, j, fitted, 0) + correction * (coef[j] - model.start[j])
            if group:
                product += row_product(curvature.group_factor, j, fitted, group)
            change = _move(model, coef, j, product)
            if change != 0:
                worst = max(worst, abs(change) * model.diagonal[j])
                add_row(fitted, 0, curvature.factor, j, change)
                if group:
                    add_row(fitted, group, curvature.group_factor, j, change)
        if worst <= model.tolerance:
            return
