"""The expected loss under dropout and its derivatives: for the cells of one tile, and summed over all tiles."""

import math
from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import (
    WIDTH,
    Lanes,
    add_to_row,
    lane_sum,
    load,
    prefetch,
    put_row,
    row_of,
    store,
    zeros,
)
from sc_droplasso._solver import quadrature
from sc_droplasso._solver.tiles import Counts, Dropout, Terms, Tiles, list_groups, list_terms, merge, open_tile, term_of

# Sums over this many tiles are taken in the precision of the lanes, and then go on in float64.
_TILES_PER_SUM = 16


class TileCells(NamedTuple):
    """A tile's part of the arrays that have a value for each cell."""

    y: np.ndarray
    weight: np.ndarray
    residual: np.ndarray  # Gets v_i E loss'.
    hessian: np.ndarray  # Gets three rows: E[loss'' | d = 1] as a polynomial in a small term. The first is E loss''.


@inlined
def closed_form(
    terms: Terms, n_terms: int, tile: np.ndarray, intercept: float, square: bool, cells: TileCells, residual: np.ndarray
) -> float:
    """Return the logistic loss without dropout, or (y - E S)^2 / 2 + Var S / 2, and fill in each term's residual."""
    mean = variance = zeros(tile)
    for term in range(1, n_terms):
        prefetch(tile, tile.size + WIDTH * terms.row[term])
        a = term_of(terms, tile, term)
        keep = terms.keep[term]
        mean = mean + keep * a
        variance = variance + keep * (1 - keep) * a * a
    weight = load(cells.weight, 0)
    loss = 0.0
    scores = zeros(cells.y) + mean + intercept
    for row in range(3):
        put_row(cells.hessian, row, 1.0 * (row == 0))
    if square:
        error = scores - load(cells.y, 0)
        store(cells.residual, 0, weight * error)
        loss = lane_sum(weight * (error * error + variance)) / 2
    else:
        store(cells.residual, 0, scores)
        for lane in range(WIDTH):
            score = cells.residual[lane]
            y = cells.y[lane]
            odds = math.exp(-abs(score))
            minor = odds / (1 + odds)
            cells.residual[lane] = cells.weight[lane] * ((1 - minor if score > 0 else minor) - y)
            cells.hessian[lane] = minor * (1 - minor)
            loss += cells.weight[lane] * (math.log1p(odds) + score * ((score > 0) - y))
    put_row(residual, 0, load(cells.residual, 0))
    for term in range(1, n_terms):  # Keeping a term raises E S by (1 - p) a, and the square loss's residual with it.
        put_row(residual, term, row_of(residual, 0) + term_of(terms, tile, term) * weight * (1 - terms.keep[term]))
    return loss


@inlined
def logistic_loss(found: quadrature.Integrals, period: float, intercept: float, cells: TileCells) -> float:
    """Return the sum of v (E softplus(S) - y E S), and fill in the cells' residuals. This is done in float64."""
    zero = zeros(cells.y)
    weight = load(cells.weight, 0)
    mean = zero + row_of(found.cell, quadrature.MEAN) + intercept
    side = zero + row_of(found.cell, quadrature.SIDE)
    # Over all nodes, the rule sums 1 / (t sinh(pi t)) to period / 4 - log 2.
    curved = (
        (zero + period / 4 - row_of(found.cell, quadrature.LOSS))
        / row_of(found.cell, quadrature.SHRINK)
        * (1.0 - 4.0 * side * side)
    )
    step = 0.5 + side - load(cells.y, 0)
    store(cells.residual, 0, weight * (step + row_of(found.derivatives, 0)))
    return lane_sum(weight * (step * mean + curved))


@inlined
def _coefficient(found: quadrature.Integrals, rule: quadrature.QuadratureRule, m: int, scale: Lanes) -> Lanes:
    return rule.series[m] * row_of(found.derivatives, m) * scale


@inlined
def condition_small(
    terms: Terms,
    n_terms: int,
    tile: np.ndarray,
    found: quadrature.Integrals,
    rule: quadrature.QuadratureRule,
    cells: TileCells,
    residual: np.ndarray,
) -> None:
    """Fill in the small terms' residuals, by E[f(S) | d = 1] = sum_m c_m a^m E f^(m)(S). The curvature has 3 terms."""
    power = shrink = row_of(found.cell, quadrature.SHRINK)
    for m in range(3):
        put_row(cells.hessian, m, rule.series[m] * row_of(found.derivatives, m + 1) * power)
        power = power * shrink
    v = zeros(tile) + load(cells.weight, 0)
    c0 = zeros(tile) + load(cells.residual, 0)
    c1 = _coefficient(found, rule, 1, v)
    c2 = _coefficient(found, rule, 2, v)
    c3 = _coefficient(found, rule, 3, v)
    c4 = _coefficient(found, rule, 4, v)
    c5 = _coefficient(found, rule, 5, v)
    c6 = _coefficient(found, rule, 6, v)
    c7 = _coefficient(found, rule, 7, v)
    c8 = _coefficient(found, rule, 8, v)
    c9 = _coefficient(found, rule, 9, v)
    c10 = _coefficient(found, rule, quadrature.ORDER, v)
    put_row(residual, 0, c0)
    for term in range(1, n_terms):
        a = term_of(terms, tile, term) * shrink
        high = ((((c10 * a + c9) * a + c8) * a + c7) * a + c6) * a + c5
        put_row(residual, term, ((((high * a + c4) * a + c3) * a + c2) * a + c1) * a + c0)


@inlined
def add_slight(
    terms: Terms,
    counts: Counts,
    tile: np.ndarray,
    found: quadrature.Integrals,
    rule: quadrature.QuadratureRule,
    cells: TileCells,
    sums: np.ndarray,
) -> None:
    """Add the residuals of the slight terms to their genes' `sums`, by a shorter series than `condition_small`."""
    shrink = row_of(found.cell, quadrature.SHRINK)
    v = zeros(tile) + load(cells.weight, 0)
    c0 = zeros(tile) + load(cells.residual, 0)
    c1 = _coefficient(found, rule, 1, v)
    c2 = _coefficient(found, rule, 2, v)
    c3 = _coefficient(found, rule, 3, v)
    c4 = _coefficient(found, rule, 4, v)
    c5 = _coefficient(found, rule, quadrature.SLIGHT_ORDER, v)
    for term in range(counts.first_slight, counts.n_terms):
        j = terms.row[np.uint64(term)]
        a = term_of(terms, tile, term) * shrink
        add_to_row(sums, j, row_of(tile, j) * (((((c5 * a + c4) * a + c3) * a + c2) * a + c1) * a + c0))


@inlined
def condition_large(large: quadrature.LargeTerms, n_rows: int, found: quadrature.Integrals, cells: TileCells) -> None:
    """Fill in the large terms' derivatives given that each is kept, from E = p E[. | kept] + (1 - p) E[. | dropped]."""
    sigmoid = row_of(found.derivatives, 0)
    hessian = row_of(found.derivatives, 1)
    shrink = row_of(found.cell, quadrature.SHRINK)
    weight = zeros(large.value) + load(cells.weight, 0)
    residual = zeros(large.value) + load(cells.residual, 0)
    for row in range(n_rows):
        keep = row_of(large.keep, row)
        odds = (1.0 - keep) / keep
        put_row(large.residual, row, residual + weight * odds * (sigmoid - row_of(found.dropped, 2 * row)))
        put_row(large.hessian, row, (hessian + odds * (hessian - row_of(found.dropped, 2 * row + 1))) * shrink)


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
    rule: quadrature.QuadratureRule
    batch: quadrature.Batch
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
            period, n_rows, n_values = quadrature.integrate(
                terms, counts, values, intercept, data.rule, large, scratch, integrals
            )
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
    """Clear the derivatives, which an infinite loss does not have."""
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
def _hand_out_large(
    large: quadrature.LargeTerms, n_values: int, residual: np.ndarray, last: Derivatives, number: int
) -> None:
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
