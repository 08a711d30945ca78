"""The curvature of the data term on a working set.

With c_i = E loss'', c_ij = E[loss'' | d_ij = 1] and z_ij = x_ij c_ij / c_i (1 for the intercept),

    H ~ sum_i v_i c_i z_i z_i^T + diag(ridge),

where the ridge makes the diagonal exact. Eliminating the intercept centres z. Curvature only steers the
steps and never moves the optimum, so the outer products are summed over a weighted sample of the cells.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.jit import allocating_kernel, inlined
from sc_droplasso._kernels.rows import Rows
from sc_droplasso._solver.losses import Derivatives

# Above this many genes the Gram matrix costs more than descent on its sparse factor.
_MAX_GRAM_GENES = 2000
_SLAB_VALUES = 6_000_000
_SAMPLED_CELLS_PER_GENE, _FEWEST_SAMPLED = 6, 200
# A Gram matrix of this many multiplications per entry takes about as long as one evaluation.
_FLOPS_PER_ENTRY = 100


class Curvature(NamedTuple):
    """H with the intercept eliminated: `gram`, or `factor.T @ factor` centred, with this diagonal."""

    intercept: float  # sum_i v_i c_i
    centre: np.ndarray  # The mean of z; zero without an intercept
    diagonal: np.ndarray
    gram: np.ndarray | None
    factor: sparse.csc_array | None
    root_weight: np.ndarray  # sqrt(v_i c_i) of the factor's rows


def measure(
    rows: Rows, weight: np.ndarray, derivatives: Derivatives, keep_prob: np.ndarray, centred: bool, effort: float
) -> Curvature:
    """Return the curvature at the point where `derivatives` were taken; `effort` multiplies the sample."""
    n_genes, mass = len(keep_prob), weight * derivatives.bend
    total = max(float(mass.sum()), 1e-300)
    z = np.empty_like(rows.value)
    first, second, exact = _moments(rows, mass, derivatives, z, n_genes).T
    centre = first / total if centred else np.zeros(n_genes)
    spread = np.maximum(second - total * centre**2, 0)
    # The last term outweighs the rounding of the Gram matrix.
    diagonal = spread + np.maximum(exact / keep_prob - second, 0) + 4 * np.finfo(z.dtype).eps * second

    if n_genes > _MAX_GRAM_GENES:
        root = np.sqrt(mass)
        z = z * np.repeat(root, np.diff(rows.start).astype(np.intp))
        factor = sparse.csr_array((z, rows.column.view(np.int32), rows.start.view(np.int64)), (len(mass), n_genes))
        return Curvature(total, centre, diagonal, None, factor.tocsc(), root)

    budget = effort * max(
        _SAMPLED_CELLS_PER_GENE * n_genes, _FLOPS_PER_ENTRY * len(z) / (n_genes + 30) ** 2, _FEWEST_SAMPLED
    )
    cells, root = _sample(mass, budget / total if len(mass) > _FEWEST_SAMPLED else 1e300)
    parts = np.array_split(np.arange(len(cells)), 1 + len(cells) * n_genes // _SLAB_VALUES)
    slabs = (_centred_slab(rows, z, cells[part], root[part], centre.astype(z.dtype)) for part in parts)
    gram = functools.reduce(np.add, (slab.T @ slab for slab in slabs))
    _cap_spread(gram, spread)
    return Curvature(total, centre, diagonal, gram, None, root)


def corrected(sample: Curvature, steps: np.ndarray, changes: np.ndarray, intercept_changes: np.ndarray) -> Curvature:
    """Make a sample's curvature agree with how the gradient of all cells changed along past steps, by BFGS updates."""
    if sample.gram is None:
        return sample
    gram = sample.gram.astype(np.float64)
    np.fill_diagonal(gram, sample.diagonal)
    for step, change in zip(steps, changes - np.outer(intercept_changes, sample.centre), strict=True):
        expected = gram @ step
        if change @ step > 0.05 * (expected @ step) > 0:  # Else it is rounding, or the working set has moved on.
            vectors = np.array([change, expected])
            gram += (vectors.T / [change @ step, -(expected @ step)]) @ vectors
    return sample._replace(gram=gram.astype(sample.gram.dtype), diagonal=gram.diagonal().copy())


@inlined
def _bend_ratio(derivatives: Derivatives, entry: int, inverse_bend: float, most: float) -> float:
    """c_ij / c_i, kept in range where both are no more than rounding."""
    return min(max(derivatives.entry_bend[entry] * inverse_bend, 0.0), most)


@allocating_kernel
def _moments(rows: Rows, mass: np.ndarray, derivatives: Derivatives, z: np.ndarray, n_genes: int) -> np.ndarray:
    """Fill `z`; return each gene's sums of z, z^2 and x z, weighted by v_i c_i."""
    sums = np.zeros((n_genes, 3))
    conditional = len(derivatives.entry_bend) > 0
    for i in range(len(mass)):
        weight = mass[i]
        inverse_bend = 1 / derivatives.bend[i] if weight > 0 else 0.0
        for entry in range(rows.start[i], rows.start[i + 1]):
            j, x = rows.column[entry], np.float64(rows.value[entry])
            value = x * _bend_ratio(derivatives, entry, inverse_bend, 1e3) if conditional else x
            z[entry] = value
            sums[j, 0] += weight * value
            sums[j, 1] += weight * value * value
            sums[j, 2] += weight * value * x
    return sums


@allocating_kernel
def _sample(mass: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Draw cells systematically, each with probability min(1, rate * mass); return their root weights too."""
    cells, root = np.empty(len(mass), np.int64), np.empty(len(mass))
    drawn, credit = 0, 0.5
    for i in range(len(mass)):
        chance = min(1.0, rate * mass[i])
        credit += chance
        if credit >= 1:
            cells[drawn], root[drawn] = i, np.sqrt(mass[i] / chance)
            drawn, credit = drawn + 1, credit - 1
    return cells[:drawn], root[:drawn]


@allocating_kernel
def _centred_slab(rows: Rows, z: np.ndarray, cells: np.ndarray, root: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return a few rows of root * (z - centre), dense, for BLAS."""
    slab = np.empty((len(cells), len(centre)), z.dtype)
    for k, i in enumerate(cells):
        factor = z.dtype.type(root[k])
        for j in range(len(centre)):
            slab[k, j] = -factor * centre[j]
        for entry in range(rows.start[i], rows.start[i + 1]):
            slab[k, rows.column[entry]] += factor * z[entry]
    return slab


@allocating_kernel
def _cap_spread(gram: np.ndarray, spread: np.ndarray) -> None:
    """Shrink the genes that the sample overstates, so that the exact diagonal leaves `gram` positive definite."""
    shrink = np.ones(len(spread), gram.dtype)
    for j in range(len(spread)):
        if gram[j, j] > spread[j]:
            shrink[j] = np.sqrt(spread[j] / gram[j, j])
    for j in range(len(spread)):
        for k in range(len(spread)):
            gram[j, k] *= shrink[j] * shrink[k]
