"""The curvature of the data term on a working set.

With c_i = E loss'', c_ij = E[loss'' | d_ij = 1] and z_ij = x_ij c_ij / c_i (1 for the intercept),

    H ~ sum_i v_i c_i z_i z_i^T + diag(ridge),

where the ridge makes the diagonal exact, and has a block for each group of genes that are dropped together.
Eliminating the intercept centres z. Curvature only steers the steps and never moves the optimum, so the outer products
are summed over a weighted sample of the cells.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.jit import allocating_kernel, brief_kernel, inlined, kernel
from sc_droplasso._kernels.rows import Rows
from sc_droplasso._solver.losses import Columns, Derivatives

# Above this many genes the Gram matrix costs more than descent on its sparse factor.
_MAX_GRAM_GENES = 2000
_MAX_GRAM_GENES_WITH_DROPOUT, _STRONG_DROPOUT = 200, 0.7
_SLAB_VALUES, _FACTOR_VALUES = 1_000_000, 3_000_000
_SAMPLED_CELLS_PER_GENE, _FEWEST_SAMPLED = 6, 200
# A Gram matrix of this many multiplications per entry takes about as long as one evaluation.
_FLOPS_PER_ENTRY = 100


class SparseFactor(NamedTuple):
    """F, before it is centred."""

    by_gene: sparse.csc_array
    root_weight: np.ndarray  # sqrt(v_i c_i) of its rows


class Curvature(NamedTuple):
    """H with the intercept eliminated. It has this diagonal, and the rest is in the cheapest of three forms."""

    intercept: float  # sum_i v_i c_i
    centre: np.ndarray  # The mean of z; zero without an intercept
    diagonal: np.ndarray
    gram: np.ndarray | None = None
    dense_factor: np.ndarray | None = None  # F^T, where H = F^T F but for its diagonal
    sparse_factor: SparseFactor | None = None


def measure(
    columns: Columns,
    weight: np.ndarray,
    derivatives: Derivatives,
    shared_noise: sparse.csr_array | None,
    centred: bool,
    effort: float,
    as_gram: bool,
) -> Curvature:
    """Return the curvature at the point where `derivatives` were taken; `effort` multiplies the sample."""
    rows, n_genes, mass = columns.rows, len(columns.keep_prob), weight * derivatives.bend
    total, z = max(float(mass.sum()), 1e-300), np.empty_like(rows.value)
    centre, spread, diagonal = _moments(rows, mass, derivatives, columns.keep_prob, centred, z)
    found = Curvature(total, centre, diagonal)

    budget = effort * max(
        _SAMPLED_CELLS_PER_GENE * n_genes, _FLOPS_PER_ENTRY * len(z) / (n_genes + 30) ** 2, _FEWEST_SAMPLED
    )
    # Dropout's ridge makes descent converge in a few sweeps, which then cost less than the Gram matrix.
    few_sweeps = columns.keep_range[1] <= _STRONG_DROPOUT and n_genes > _MAX_GRAM_GENES_WITH_DROPOUT
    if few_sweeps and not as_gram and n_genes * n_genes <= _FACTOR_VALUES:
        budget = min(budget, effort * _FACTOR_VALUES / n_genes)
    cells, root = _sample(mass, budget / total if len(mass) > _FEWEST_SAMPLED else 1e300)
    fits = (len(cells) - 1) * n_genes <= min(effort, 4) * _FACTOR_VALUES and shared_noise is None and not as_gram
    if fits and (few_sweeps or len(cells) <= n_genes):
        factor = _centred_factor(rows, z, cells, root, centre)
        _cap_spread(factor, spread)
        return found._replace(dense_factor=factor)
    if n_genes > _MAX_GRAM_GENES:
        return found._replace(sparse_factor=_sparse_factor(rows._replace(value=z), mass, shared_noise, n_genes))

    size = max(_SLAB_VALUES // max(n_genes, 1), 1)
    slab = _centred_factor(rows, z, cells[:size], root[:size], centre)
    gram = slab @ slab.T
    for first in range(size, len(cells), size):
        slab = _centred_factor(rows, z, cells[first : first + size], root[first : first + size], centre)
        gram += slab @ slab.T
    _cap_gram(gram, spread)
    if shared_noise is not None:
        gram += (shared_noise.T @ shared_noise).toarray()
    return found._replace(gram=gram)


def _sparse_factor(z: Rows, mass: np.ndarray, shared_noise: sparse.csr_array | None, n_genes: int) -> SparseFactor:
    root = np.sqrt(mass)
    factor = z._replace(value=z.value * root[z.row_of_entries()]).as_csr(n_genes)
    if shared_noise is not None:
        factor, root = sparse.vstack([factor, shared_noise]), np.append(root, np.zeros(shared_noise.shape[0]))
    return SparseFactor(factor.tocsc(), root)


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
def _moments(
    rows: Rows, mass: np.ndarray, derivatives: Derivatives, keep_prob: np.ndarray, centred: bool, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill `z`; return each gene's mean of z, its sum of squares around that, and the exact diagonal."""
    n_genes, total = len(keep_prob), 1e-300
    sums = np.zeros((n_genes, 3))  # Of z, z^2 and x z, weighted by v_i c_i
    conditional = len(derivatives.entry_bend) > 0
    for i in range(len(mass)):
        weight, total = mass[i], total + mass[i]
        inverse_bend = 1 / derivatives.bend[i] if weight > 0 else 0.0
        for entry in range(rows.start[i], rows.start[i + 1]):
            j, x = rows.column[entry], np.float64(rows.value[entry])
            value = x * _bend_ratio(derivatives, entry, inverse_bend, 1e3) if conditional else x
            z[entry] = value
            sums[j, 0] += weight * value
            sums[j, 1] += weight * value * value
            sums[j, 2] += weight * value * x
    centre, spread, diagonal = np.zeros(n_genes), np.zeros(n_genes), np.zeros(n_genes)
    for j in range(n_genes):
        centre[j] = centred * sums[j, 0] / total
        spread[j] = max(sums[j, 1] - total * centre[j] ** 2, 0.0)
        # The last term outweighs the rounding of the Gram matrix.
        noise = max(sums[j, 2] / keep_prob[j] - sums[j, 1], 0.0)
        diagonal[j] = spread[j] + noise + 4 * np.finfo(z.dtype).eps * sums[j, 1]
    return centre, spread, diagonal


@brief_kernel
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
def _centred_factor(rows: Rows, z: np.ndarray, cells: np.ndarray, root: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return root * (z - centre) of some cells, as dense genes by cells."""
    factor, weight = np.empty((len(centre), len(cells)), z.dtype), root.astype(z.dtype)
    for j in range(len(centre)):
        mean = z.dtype.type(centre[j])
        for k in range(len(cells)):
            factor[j, k] = -weight[k] * mean
    for k, i in enumerate(cells):
        for entry in range(rows.start[i], rows.start[i + 1]):
            factor[rows.column[entry], k] += weight[k] * z[entry]
    return factor


@kernel
def _cap_spread(factor: np.ndarray, spread: np.ndarray) -> None:
    """Shrink the genes that the sample overstates, so that the exact diagonal leaves H positive definite."""
    for j in range(len(spread)):
        sampled = factor.dtype.type(0)
        for k in range(factor.shape[1]):
            sampled += factor[j, k] * factor[j, k]
        if sampled > spread[j]:
            shrink = factor.dtype.type(np.sqrt(spread[j] / sampled))
            for k in range(factor.shape[1]):
                factor[j, k] *= shrink


@brief_kernel
def _cap_gram(gram: np.ndarray, spread: np.ndarray) -> None:
    """The same for a Gram matrix."""
    shrink = np.ones(len(spread), gram.dtype)
    for j in range(len(spread)):
        if gram[j, j] > spread[j]:
            shrink[j] = np.sqrt(spread[j] / gram[j, j])
    for j in range(len(spread)):
        for k in range(len(spread)):
            gram[j, k] *= shrink[j] * shrink[k]
