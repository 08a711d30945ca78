"""The curvature of the data term on a working set.

With c_i = E loss'', c_ij = E[loss'' | d_ij = 1] and z_ij = x_ij c_ij / c_i (1 for the intercept),

    H ~ sum_i v_i c_i z_i z_i^T + diag(correction),

where the correction makes the diagonal exact, and has a block for each group of genes that are dropped together.
Eliminating the intercept centres z. Curvature only guides the steps and never moves the optimum, so the outer products
are summed over a weighted sample of the cells.
"""

import math
from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import (
    WIDTH,
    add_to_row,
    is_float32,
    lane_sum,
    larger,
    load,
    multiply_rows,
    permuted,
    prefetch,
    put_row,
    row_of,
    row_product,
    square_root,
    store,
    where_above,
    zeros,
)
from sc_droplasso._solver.loss import DataSum, Hessians
from sc_droplasso._solver.tiles import Terms, list_groups, list_terms, merge, open_tile, term_of
from sc_droplasso._threads import scratch

# Above this many genes the Gram matrix costs more than descent on its factor.
_MAX_GRAM_GENES = 2000
_MAX_GRAM_GENES_WITH_DROPOUT = 200
_STRONG_DROPOUT = 0.7
_SAMPLED_CELLS_PER_GENE = 6
_FEWEST_SAMPLED = 200.0
PADDING = 3 * WIDTH  # The most by which a factor's rows are longer than the sample
# The size of a factor. With the root of `sample_factor` it grows eightfold, or to this many values for each entry.
_FACTOR_VALUES = 1_500_000
_VALUES_PER_ENTRY = 4
# So many multiplications of a Gram matrix take as long as half of an evaluation: for a cell, and for each of its genes
_FLOPS_PER_CELL = 2000
_FLOPS_PER_VALUE = 15

_LANES = np.arange(float(WIDTH))


class Curvature(NamedTuple):
    """H with the intercept eliminated. It has this diagonal, and the rest is a Gram matrix or else its factors."""

    intercept: float  # sum_i v_i c_i
    centre: np.ndarray  # The mean of z; zero without an intercept
    diagonal: np.ndarray
    gram: np.ndarray
    factor: np.ndarray  # Genes by sampled cells: z, centred and weighted
    group_factor: np.ndarray  # The same for the blocks of the groups. It has no rows if there are none.
    group: np.ndarray  # Numbered from 1; 0 for a gene on its own
    squares: np.ndarray  # What the factors put on the diagonal


class _Sample(NamedTuple):
    """The cells that stand for all, tile by tile."""

    first: np.ndarray  # Per tile, and one more: the place of its first
    lane: np.ndarray  # Of each cell
    root: np.ndarray  # sqrt(v_i c_i / chance), and 0 beyond the last


class CurvatureMemory(NamedTuple):
    """Room for the curvature of any working set of the screened genes."""

    cell_hessian: np.ndarray
    sample: _Sample
    numbers: np.ndarray  # Three rows: each screened gene's place in the set, and the new numbers of groups and genes
    sums: np.ndarray
    vectors: np.ndarray
    factor: np.ndarray
    group_factor: np.ndarray
    gram: np.ndarray

    @classmethod
    def of(cls, data: DataSum, sample_factor: float) -> "CurvatureMemory":
        """Return memory that is this thread's until it asks again. Most of it is never touched."""
        _, n_rows, _ = data.tiles.values.shape
        n_cells = len(data.y)
        dtype = data.tiles.values.dtype
        most = max(8 * _FACTOR_VALUES, _VALUES_PER_ENTRY * data.tiles.most_entries)
        size = int(min(n_rows * n_cells, 3 * math.sqrt(sample_factor) * _FACTOR_VALUES, most)) + n_rows * (PADDING + 1)
        lane = np.zeros(n_cells + WIDTH, np.int32)
        return cls(
            np.empty(n_cells),
            _Sample(np.zeros(n_cells // WIDTH + 1, np.int64), lane, np.zeros(n_cells + 2 * WIDTH, dtype)),
            np.empty((3, n_rows), np.uint32),
            scratch("curvature sums", 3 * n_rows * WIDTH, dtype),
            np.empty((3, n_rows)),
            scratch("factor", size, dtype),
            scratch("group factor", size * bool(data.dropout.group.any()), dtype),
            scratch("gram", min(n_rows, n_cells + PADDING, _MAX_GRAM_GENES) ** 2, dtype),
        )


@inlined
def measure(
    data: DataSum, genes: np.ndarray, coef: np.ndarray, centred: bool, sample_factor: float, memory: CurvatureMemory
) -> Curvature:
    """Return the curvature, as factors, at `coef`, the last point evaluated. `sample_factor` multiplies the sample."""
    n_genes = len(genes)
    size = _sample_size(n_genes, len(data.y), len(memory.factor), sample_factor)
    total, n_sampled = _draw(data.weight, data.last.hessians.polynomial, size, memory.cell_hessian, memory.sample)
    place = memory.numbers[0]
    group = memory.numbers[2][:n_genes]
    n_groups = _number(genes, data.dropout.group, memory.numbers[1], place, group)
    width = WIDTH * ((n_sampled + 2 * WIDTH - 1) // WIDTH | 1)  # Odd, so that the rows spread over the cache
    # One more row takes the screened genes that are not asked about.
    n_rows = n_genes + 1
    n_group_rows = n_rows if n_groups else 0
    factor = memory.factor[: n_rows * width].reshape(n_rows, width)
    group_factor = memory.group_factor[: n_group_rows * width].reshape(n_group_rows, width)
    sums = memory.sums[: 3 * n_rows * WIDTH]
    _add_tiles(data, genes, coef, place, memory.cell_hessian, memory.sample, sums, factor, group_factor)
    centre = memory.vectors[0][:n_genes]
    diagonal = memory.vectors[1][:n_genes]
    squares = memory.vectors[2][:n_genes]
    found = Curvature(total, centre, diagonal, factor[:0], factor[:n_genes], group_factor[:n_genes], group, squares)
    _finish(found, sums, memory.sample.root, n_sampled, data.dropout.keep_prob, genes, centred)
    return found


@inlined
def in_cheapest_form(found: Curvature, keep_prob: float, memory: np.ndarray) -> Curvature:
    """Multiply the factors out if that saves time. With dropout's diagonal, descent on them needs only a few sweeps."""
    n_genes, n_sampled = found.factor.shape
    most = _MAX_GRAM_GENES_WITH_DROPOUT if keep_prob <= _STRONG_DROPOUT else _MAX_GRAM_GENES
    if not 0 < n_genes <= min(most, n_sampled):
        return found
    gram = memory[: n_genes * n_genes].reshape(n_genes, n_genes)
    multiply_rows(found.factor, gram)
    add_blocks(gram, found.group_factor, found.group)
    intercept, centre, diagonal, _, factor, group_factor, group, squares = found
    return Curvature(intercept, centre, diagonal, gram, factor, group_factor, group, squares)


@kernel
def add_blocks(gram: np.ndarray, group_factor: np.ndarray, group: np.ndarray) -> None:
    """Add what the genes of a group share by being dropped together."""
    for j in range(len(group_factor)):
        for k in range(j if group[j] else 0):
            if group[k] == group[j]:
                gram[j, k] = gram[k, j] = gram[j, k] + row_product(group_factor, j, group_factor, k)


@kernel
def _sample_size(n_genes: int, n_cells: int, n_values: int, sample_factor: float) -> float:
    """Return how many cells to sample for the curvature, given that the factor has room for `n_values`."""
    affordable = n_cells * (_FLOPS_PER_CELL + _FLOPS_PER_VALUE * n_genes) / ((n_genes + 30) * (n_genes + 30))
    wanted = sample_factor * max(float(_SAMPLED_CELLS_PER_GENE * n_genes), max(affordable, _FEWEST_SAMPLED))
    room = min(math.sqrt(sample_factor) * _FACTOR_VALUES / (n_genes + 1), n_values / (n_genes + 1) - PADDING - 1)
    return 1e200 if n_cells <= min(_FEWEST_SAMPLED + WIDTH, room) else min(wanted, room)


@kernel
def _number(genes: np.ndarray, listed: np.ndarray, numbers: np.ndarray, place: np.ndarray, group: np.ndarray) -> int:
    """Give these genes their places, and number their `listed` groups anew. Return how many those are."""
    for j in range(len(place)):
        place[j] = len(genes)
        numbers[j] = 0
    n_groups = 0
    for k, j in enumerate(genes):
        if listed[j] and not numbers[listed[j]]:
            n_groups += 1
            numbers[listed[j]] = n_groups
        place[j] = k
        group[k] = numbers[listed[j]]
    return n_groups


@kernel
def _draw(
    weight: np.ndarray, hessians: np.ndarray, size: float, cell_hessian: np.ndarray, sample: _Sample
) -> tuple[float, int]:
    """Fill in each cell's v_i c_i, and draw systematically in proportion to it. Return its sum, and the cells drawn."""
    total = 1e-300
    for i in range(len(cell_hessian)):
        cell_hessian[i] = weight[i] * max(hessians[i // WIDTH, i % WIDTH], 0.0)
        total += cell_hessian[i]
    drawn = 0
    credit = 0.5
    rate = size / total
    for i in range(len(cell_hessian)):
        chance = min(1.0, rate * cell_hessian[i]) if cell_hessian[i] > 0 else 0.0
        credit += chance
        if credit >= 1:
            sample.lane[drawn] = i % WIDTH
            sample.root[drawn] = math.sqrt(cell_hessian[i] / chance)
            drawn = drawn + 1
            credit = credit - 1
        sample.first[i // WIDTH + 1] = drawn
    store(sample.root, drawn, 0.0)
    return total, drawn


@inlined
def _hessian_ratios(
    terms: Terms, n_terms: int, tile: np.ndarray, hessians: Hessians, number: int, ratio: np.ndarray
) -> None:
    """Fill in c_ij / c_i for each term. The caller clips it, because both may be no more than rounding error."""
    polynomial = hessians.polynomial[number]
    inverse = 1.0 / larger(row_of(polynomial, 0), 1e-30)
    linear = row_of(polynomial, 1) * inverse
    quadratic = row_of(polynomial, 2) * inverse
    put_row(ratio, 0, 1.0)
    for term in range(1, n_terms):
        a = term_of(terms, tile, term)
        put_row(ratio, term, (quadratic * a + linear) * a + 1.0)
    for value in range(np.uint64(hessians.first_large[number]), np.uint64(hessians.first_large[number + 1])):
        source = hessians.source[value]
        ratio[source] = hessians.large[value] / max(polynomial[source % np.uint32(WIDTH)], ratio.dtype.type(1e-30))


@kernel
def _add_tiles(
    data: DataSum,
    genes: np.ndarray,
    coef: np.ndarray,
    place: np.ndarray,
    cell_hessian: np.ndarray,
    sample: _Sample,
    sums: np.ndarray,
    factor: np.ndarray,
    group_factor: np.ndarray,
) -> None:
    """Sum z, z^2 and x z over all cells, weighted by v_i c_i, and put the sampled cells into the factors."""
    terms = data.batch.terms
    ratio = data.batch.hessian_ratio
    width = factor.shape[1]
    n_shared, _ = list_groups(terms, data.dropout, coef)
    n_terms = 0
    most = zeros(sums) + 1 / data.rule.keep
    for row in range(len(sums) // WIDTH):
        put_row(sums, row, 0.0)
    for row in range(factor.size // WIDTH if data.tiles.is_thin else 0):
        put_row(factor, row, 0.0)
    for row in range(group_factor.size // WIDTH):
        put_row(group_factor, row, 0.0)
    for number in range(len(cell_hessian) // WIDTH):
        tile, present = open_tile(data.tiles, number, genes)
        if number == 0 or data.tiles.is_thin:
            n_terms = list_terms(
                terms, data.dropout, coef, n_shared, present, data.tiles.highest, data.rule.keep, data.rule.slight
            ).n_terms
        if n_shared > 1:
            merge(terms, data.dropout, coef, n_terms, tile, present)
        _hessian_ratios(terms, n_terms, terms.merged if n_shared > 1 else tile, data.last.hessians, number, ratio)
        weight = zeros(sums) + row_of(cell_hessian, number)
        first = sample.first[number]
        count = sample.first[number + 1] - sample.first[number]
        # All lanes are written, and those beyond the tile's own sample as 0.
        lanes = load(sample.lane, first)
        root = where_above(zeros(sums) + load(_LANES, 0), count - 0.5, 0.0, load(sample.root, first))
        for j in present:
            k = np.int64(place[j])
            x = row_of(tile, j)
            kept = larger(row_of(ratio, terms.of_gene[j]), 0.0)
            kept = where_above(kept, most, most, kept)
            prefetch(tile, tile.size + WIDTH * j)
            z = x * kept
            add_to_row(sums, 3 * k, weight * z)
            add_to_row(sums, 3 * k + 1, weight * z * z)
            add_to_row(sums, 3 * k + 2, weight * z * x)
            if count:
                store(factor, k * width + first, permuted(z, lanes) * root)
                if len(group_factor) and data.dropout.group[j]:
                    noise = x * square_root(larger(kept * (1 / data.dropout.keep_prob[j] - kept), 0.0))
                    store(group_factor, k * width + first, permuted(noise, lanes) * root)


@kernel
def _finish(
    found: Curvature,
    sums: np.ndarray,
    root: np.ndarray,
    n_sampled: int,
    keep_prob: np.ndarray,
    genes: np.ndarray,
    centred: bool,
) -> None:
    """Fill in the exact centre and diagonal, and centre the factor."""
    factor = found.factor
    width = found.factor.shape[1]
    for k, j in enumerate(genes):
        of_z = lane_sum(row_of(sums, 3 * k))
        of_square = lane_sum(row_of(sums, 3 * k + 1))
        found.centre[k] = centre = centred * of_z / found.intercept
        spread = max(of_square - of_z * centre, 0.0)
        noise = max(lane_sum(row_of(sums, 3 * k + 2)) / keep_prob[j] - of_square, 0.0)
        # The last term outweighs the rounding of these sums and of the Gram matrix.
        found.diagonal[k] = spread + noise + 16 * (2.0**-23 if is_float32(zeros(factor)) else 2.0**-52) * of_square
        for cell in range(n_sampled, width):
            factor[k, cell] = 0
        for cell in range(0, n_sampled, WIDTH):
            store(factor, k * width + cell, load(factor, k * width + cell) - centre * load(root, cell))
        found.squares[k] = _capped(factor, k, spread)
        if found.group[k]:
            found.squares[k] += _capped(found.group_factor, k, noise)


@inlined
def _capped(factor: np.ndarray, row: int, most: float) -> float:
    """Shrink a gene that the sample overstates, so that the exact diagonal leaves H positive definite."""
    squares = row_product(factor, row, factor, row)
    if squares > most:
        for cell in range(row * factor.shape[1], (row + 1) * factor.shape[1], WIDTH):
            store(factor, cell, load(factor, cell) * math.sqrt(most / squares))
    return min(squares, most)
