"""The Newton step: coordinate descent on g.d + d.H.d / 2 + sum_j threshold_j |w_j + d_j|."""

from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import allocating_kernel, inlined
from sc_droplasso._kernels.rows import Rows, as_rows
from sc_droplasso._solver.curvature import Curvature
from sc_droplasso._solver.problem import DataTerm, Point

_MAX_GRAM_SWEEPS = 2000
_MAX_FACTOR_SWEEPS = 100


class _Quadratic(NamedTuple):
    gradient: np.ndarray
    diagonal: np.ndarray
    threshold: np.ndarray
    positive: bool
    tolerance: float


def newton_point(
    point: Point,
    term: DataTerm,
    curvature: Curvature,
    threshold: np.ndarray,
    *,
    fit_intercept: bool,
    positive: bool,
    tolerance: float,
) -> Point:
    """Return the minimum of the quadratic model around `point`."""
    gradient = term.gradient - curvature.centre * term.intercept_gradient
    # No step can gain more than the whole loss. That bounds the curvature where the cells show none.
    floor = 1 / (2 * max(term.loss, 1e-300))
    diagonal = np.maximum(curvature.diagonal, floor * gradient * gradient + 1e-30)
    model, coef = _Quadratic(gradient, diagonal, threshold, positive, tolerance), point.coef.copy()
    if curvature.gram is not None:
        _descend_gram(curvature.gram, model, coef)
    elif curvature.dense_factor is not None:
        _descend_dense(curvature.dense_factor, model, coef)
    elif curvature.sparse_factor is not None:
        by_gene, root_weight = curvature.sparse_factor
        _descend_sparse(as_rows(by_gene.T), root_weight, curvature.centre, model, coef)
    shift = 0.0
    if fit_intercept:
        bend = max(curvature.intercept, floor * term.intercept_gradient**2)
        shift = -term.intercept_gradient / bend - float(curvature.centre @ (coef - point.coef))
    return Point(point.genes, coef, point.intercept + shift)


@inlined
def shrink(value: float, threshold: float, positive: bool) -> float:
    """The proximal map of the L1 penalty."""
    return max(value - threshold, 0.0) + (0.0 if positive else min(value + threshold, 0.0))


@allocating_kernel
def _descend_gram(gram: np.ndarray, model: _Quadratic, coef: np.ndarray) -> None:
    pull = np.zeros(len(coef), gram.dtype)  # H d
    for j in range(len(coef)):
        gram[j, j] = model.diagonal[j]
    for _ in range(_MAX_GRAM_SWEEPS):
        worst = 0.0
        for j in range(len(coef)):
            bend = model.diagonal[j]
            moved = shrink(coef[j] * bend - model.gradient[j] - pull[j], model.threshold[j], model.positive) / bend
            if moved != coef[j]:
                change = gram.dtype.type(moved - coef[j])
                coef[j], worst = moved, max(worst, abs(change) * bend)
                for k in range(len(coef)):
                    pull[k] += change * gram[j, k]
        if worst <= model.tolerance:
            return


@allocating_kernel
def _descend_dense(genes: np.ndarray, model: _Quadratic, coef: np.ndarray) -> None:
    """The same for H = F^T F + ridge, given the columns of F."""
    start, ridge, fitted = coef.copy(), model.diagonal.copy(), np.zeros(genes.shape[1], genes.dtype)  # F d
    for j in range(len(coef)):
        own = genes.dtype.type(0)
        for i in range(len(fitted)):
            own += genes[j, i] * genes[j, i]
        ridge[j] = max(ridge[j] - own, 0.0)
    for _ in range(_MAX_GRAM_SWEEPS):
        worst = 0.0
        for j in range(len(coef)):
            product, bend = genes.dtype.type(0), model.diagonal[j]
            for i in range(len(fitted)):
                product += genes[j, i] * fitted[i]
            pull = product + ridge[j] * (coef[j] - start[j])
            moved = shrink(coef[j] * bend - model.gradient[j] - pull, model.threshold[j], model.positive) / bend
            if moved != coef[j]:
                change = genes.dtype.type(moved - coef[j])
                coef[j], worst = moved, max(worst, abs(change) * bend)
                for i in range(len(fitted)):
                    fitted[i] += change * genes[j, i]
        if worst <= model.tolerance:
            return


@allocating_kernel
def _descend_sparse(genes: Rows, root: np.ndarray, centre: np.ndarray, model: _Quadratic, coef: np.ndarray) -> None:
    """The same for H = F^T F - |root|^2 centre centre^T + ridge, given the columns of F."""
    start, fitted = coef.copy(), np.zeros(len(root))  # F d
    mass, drift = np.sum(root * root), 0.0  # centre . d
    for _ in range(_MAX_FACTOR_SWEEPS):
        worst = 0.0
        for j in range(len(coef)):
            pull, own = -mass * centre[j] * drift, -mass * centre[j] ** 2
            for entry in range(genes.start[j], genes.start[j + 1]):
                pull += genes.value[entry] * fitted[genes.column[entry]]
                own += genes.value[entry] ** 2
            bend = model.diagonal[j]
            pull += (bend - own) * (coef[j] - start[j])
            moved = shrink(coef[j] * bend - model.gradient[j] - pull, model.threshold[j], model.positive) / bend
            if moved != coef[j]:
                change = moved - coef[j]
                coef[j], worst, drift = moved, max(worst, abs(change) * bend), drift + change * centre[j]
                for entry in range(genes.start[j], genes.start[j + 1]):
                    fitted[genes.column[entry]] += change * genes.value[entry]
        if worst <= model.tolerance:
            return
