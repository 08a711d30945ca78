"""The expected losses and their derivatives, summed over the tiles of some screened genes."""

import math
from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, add_to_row, lane_sum, load, prefetch, put_row, row_of, store
from sc_droplasso._solver.loss.buffers import Batch, LargeTerms, Rule
from sc_droplasso._solver.loss.expectations import (
    TileCells,
    add_slight,
    closed_form,
    condition_large,
    condition_small,
    logistic_loss,
)
from sc_droplasso._solver.loss.quadrature import integrate
from sc_droplasso._solver.loss.terms import Counts, Dropout, list_groups, list_terms, merge
from sc_droplasso._solver.loss.tiles import Tiles, open_tile

# Sums over this many tiles are taken in the precision of the lanes, and then go on in float64.
_TILES_PER_SUM = 16


class Hessians(NamedTuple):
    """E[loss'' | d = 1] for each term: a polynomial in a small term, and listed for each large one."""

    polynomial: np.ndarray  # Per tile: as in `TileCells`
    first_large: np.ndarray  # Per tile, and one more
    source: np.ndarray  # As in `LargeTerms`
    large: np.ndarray


class Derivatives(NamedTuple):
    """What the last evaluation has left of each cell."""

    residual: np.ndarray  # v_i E loss'
    group_residual: np.ndarray  # Shared terms by cells: v_i E[loss' | d = 1]. Row 0 is the residual again.
    hessians: Hessians
    n_large: np.ndarray  # Its number of large terms, which is what it costs


class DataSum(NamedTuple):
    """sum_i v_i E loss(S_i, y_i) as a function of the screened genes' weights, with the memory to work it out."""

    tiles: Tiles
    y: np.ndarray
    weight: np.ndarray
    square: bool
    dropout: Dropout
    rule: Rule
    batch: Batch
    last: Derivatives


@kernel
def evaluate(
    data: DataSum, genes: np.ndarray, coef: np.ndarray, intercept: float, gradient: np.ndarray
) -> tuple[float, float]:
    """Return the data term and its derivative in the intercept, and fill in the gradient of `genes`.

    They must include all that have a weight.
    """
    tiles = data.tiles
    terms, large, scratch, integrals, residual, _, sums = data.batch
    last = data.last
    n_shared, is_random = list_groups(terms, data.dropout, coef)
    n_tiles = len(data.y) // WIDTH
    counts = Counts(0, 0, 0)
    loss = 0.0
    intercept_gradient = 0.0
    is_closed = data.square or not is_random
    _clear(sums, gradient)
    for number in range(n_tiles):
        tile, present = open_tile(tiles, number, genes)
        first = WIDTH * number
        if number == 0 or tiles.is_thin:
            slight = 0.0 if is_closed else data.rule.slight
            counts = list_terms(terms, data.dropout, coef, n_shared, present, tiles.highest, data.rule.keep, slight)
        if n_shared > 1:
            merge(terms, data.dropout, coef, counts.n_terms, tile, present)
        values = terms.merged if n_shared > 1 else tile
        n_values = 0
        cells = TileCells(data.y[first:], data.weight[first:], last.residual[first:], last.hessians.polynomial[number])
        if is_closed:
            loss += closed_form(terms, counts.n_terms, values, intercept, data.square, cells, residual)
        else:
            period, n_rows, n_values = integrate(terms, counts, values, intercept, data.rule, large, scratch, integrals)
            if period == math.inf:
                _forget(last)
                return math.inf, 0.0
            loss += logistic_loss(integrals, period, intercept, cells)
            condition_small(terms, counts.first_slight, values, integrals, data.rule, cells, residual)
            add_slight(terms, counts, values, integrals, data.rule, cells, sums)
            condition_large(large, n_rows, integrals, cells)
            _hand_out_large(large, n_values, residual, last, number)
        last.hessians.first_large[number + 1] = last.hessians.first_large[number] + n_values
        intercept_gradient += lane_sum(load(cells.residual, 0))
        for term in range(n_shared):
            store(last.group_residual, term * len(data.y) + first, row_of(residual, term))
        for j in terms.others[: counts.n_others]:
            add_to_row(sums, j, row_of(tile, j) * row_of(residual, terms.of_gene[j]))
        _carry(tiles, number, n_tiles, present, sums, gradient)
    return loss, intercept_gradient


@kernel
def add_gradient(data: DataSum, genes: np.ndarray, gradient: np.ndarray) -> None:
    """Fill in the gradient of genes that the last evaluation left out. They have no weight."""
    tiles = data.tiles
    terms = data.batch.terms
    sums = data.batch.sums
    n_cells = len(data.y)
    if tiles.is_thin:  # Then it left out none.
        return
    for number in range(n_cells // WIDTH):
        tile, _ = open_tile(tiles, number, genes)
        first = WIDTH * number
        for j in genes:
            prefetch(tile, tile.size + WIDTH * j)
            term = terms.of_group[data.dropout.group[j]]
            add_to_row(sums, j, row_of(tile, j) * load(data.last.group_residual, term * n_cells + first))
        _carry(tiles, number, n_cells // WIDTH, genes, sums, gradient)


@inlined
def _forget(last: Derivatives) -> None:
    """An infinite loss has no derivatives."""
    for number in range(len(last.hessians.polynomial)):
        put_row(last.residual, number, 0.0)
        put_row(last.hessians.polynomial[number], 0, 0.0)
        last.hessians.first_large[number + 1] = 0


@inlined
def _clear(sums: np.ndarray, gradient: np.ndarray) -> None:
    for j in range(len(gradient)):
        put_row(sums, j, 0.0)
        gradient[j] = 0


@inlined
def _carry(tiles: Tiles, number: int, n_tiles: int, genes: np.ndarray, sums: np.ndarray, gradient: np.ndarray) -> None:
    """After some tiles, or after each that has its own genes, move the sums to the gradient."""
    if (number + 1) % _TILES_PER_SUM == 0 or number + 1 == n_tiles or tiles.is_thin:
        for j in genes:
            gradient[j] += lane_sum(row_of(sums, j))
            put_row(sums, j, 0.0)


@inlined
def _hand_out_large(large: LargeTerms, n_values: int, residual: np.ndarray, last: Derivatives, number: int) -> None:
    """Put the large values' residuals over what the series gave for them, and keep their Hessians."""
    first = np.uint64(last.hessians.first_large[number])
    for value in range(np.uint64(n_values)):
        source = large.source[value]
        place = large.place[value]
        residual[source] = large.residual[place]
        last.hessians.source[first + value] = source
        last.hessians.large[first + value] = large.hessian[place]
    for lane in range(WIDTH):
        last.n_large[np.uint64(WIDTH * number + lane)] = large.free[lane] // WIDTH
