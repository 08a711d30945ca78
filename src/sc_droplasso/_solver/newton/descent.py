"""The Newton step: coordinate descent on g.d + d.H.d / 2 + sum_j threshold_j |w_j + d_j|."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.dense import add_row, row_product
from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, put_row
from sc_droplasso._kernels.scratch import scratch
from sc_droplasso._solver.newton.curvature import PADDING, Curvature
from sc_droplasso._solver.newton.optimality import Penalty, Position

_MAX_SWEEPS = 2000


class _Quadratic(NamedTuple):
    gradient: np.ndarray
    diagonal: np.ndarray
    threshold: np.ndarray
    start: np.ndarray
    positive: bool
    tolerance: float


class DescentMemory(NamedTuple):
    """Scratch for `newton_point`."""

    vectors: np.ndarray  # Five rows, with a value for each gene
    products: np.ndarray  # H d, or else F^T d for the factor and for each group's block

    @classmethod
    def of(cls, group: np.ndarray, n_cells: int, dtype: DTypeLike) -> "DescentMemory":
        """Make room for genes of these groups, and a sample of at most so many cells."""
        size = max(len(group), (1 + int(group.max(initial=0))) * (n_cells + PADDING))
        return cls(np.empty((5, len(group))), scratch("products", size, dtype))


@kernel
def newton_point(
    here: Position,
    genes: np.ndarray,
    curvature: Curvature,
    penalty: Penalty,
    tolerance: float,
    memory: DescentMemory,
    coef: np.ndarray,
) -> float:
    """Find the minimum of the quadratic model, in which only `genes` move. Fill in `coef`, and return the intercept."""
    vectors = memory.vectors
    model = _Quadratic(vectors[0], vectors[1], vectors[2], vectors[3], penalty.positive, tolerance)
    moved = vectors[4][: len(genes)]
    # No step can gain more than the whole loss. That bounds the curvature where the cells show none.
    floor = 1 / (2 * max(here.loss, 1e-300))
    n_groups = np.int64(0)
    for k, j in enumerate(genes):
        model.gradient[k] = gradient = here.gradient[j] - curvature.centre[k] * here.intercept_gradient
        model.diagonal[k] = max(curvature.diagonal[k] + penalty.ridge[j], floor * gradient * gradient + 1e-30)
        model.threshold[k] = penalty.threshold[j]
        model.start[k] = here.coef[j]
        moved[k] = here.coef[j]
        n_groups = max(n_groups, np.int64(curvature.group[k]))
    if len(curvature.gram):
        _descend_gram(curvature.gram, model, moved, memory.products)
    else:
        _descend_factors(curvature, model, moved, memory.products, n_groups)

    for j in range(len(coef)):
        coef[j] = here.coef[j]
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
        product[j] = 0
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
def _descend_factors(
    curvature: Curvature, model: _Quadratic, coef: np.ndarray, memory: np.ndarray, n_groups: np.int64
) -> None:
    """The same for H = F F^T + diag(correction). `fitted` gets F^T d, and then a row for each group's block."""
    width = curvature.factor.shape[1]
    fitted = memory[: (1 + n_groups) * width].reshape(1 + n_groups, width)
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
