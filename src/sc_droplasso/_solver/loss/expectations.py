"""The expected loss of one tile's cells, and its derivatives in the score given that a term is kept."""

import math
from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import inlined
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
from sc_droplasso._solver.loss.buffers import LOSS, MEAN, ORDER, SHRINK, SIDE, SLIGHT_ORDER, Integrals, LargeTerms, Rule
from sc_droplasso._solver.loss.terms import Counts, Terms, term_of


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
def logistic_loss(found: Integrals, period: float, intercept: float, cells: TileCells) -> float:
    """Return the sum of v (E softplus(S) - y E S), and fill in the cells' residuals. This is done in float64."""
    zero = zeros(cells.y)
    weight = load(cells.weight, 0)
    mean = zero + row_of(found.cell, MEAN) + intercept
    side = zero + row_of(found.cell, SIDE)
    # Over all nodes, the rule sums 1 / (t sinh(pi t)) to period / 4 - log 2.
    curved = (zero + period / 4 - row_of(found.cell, LOSS)) / row_of(found.cell, SHRINK) * (1.0 - 4.0 * side * side)
    step = 0.5 + side - load(cells.y, 0)
    store(cells.residual, 0, weight * (step + row_of(found.derivatives, 0)))
    return lane_sum(weight * (step * mean + curved))


@inlined
def _coefficient(found: Integrals, rule: Rule, m: int, scale: Lanes) -> Lanes:
    return rule.series[m] * row_of(found.derivatives, m) * scale


@inlined
def condition_small(
    terms: Terms, n_terms: int, tile: np.ndarray, found: Integrals, rule: Rule, cells: TileCells, residual: np.ndarray
) -> None:
    """E[f(S) | d = 1] = sum_m c_m a^m E f^(m)(S). The curvature can do with three terms of that."""
    power = shrink = row_of(found.cell, SHRINK)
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
    c10 = _coefficient(found, rule, ORDER, v)
    put_row(residual, 0, c0)
    for term in range(1, n_terms):
        a = term_of(terms, tile, term) * shrink
        high = ((((c10 * a + c9) * a + c8) * a + c7) * a + c6) * a + c5
        put_row(residual, term, ((((high * a + c4) * a + c3) * a + c2) * a + c1) * a + c0)


@inlined
def add_slight(
    terms: Terms, counts: Counts, tile: np.ndarray, found: Integrals, rule: Rule, cells: TileCells, sums: np.ndarray
) -> None:
    """The same for the slight terms, whose residuals go straight into their genes' `sums`."""
    shrink = row_of(found.cell, SHRINK)
    v = zeros(tile) + load(cells.weight, 0)
    c0 = zeros(tile) + load(cells.residual, 0)
    c1 = _coefficient(found, rule, 1, v)
    c2 = _coefficient(found, rule, 2, v)
    c3 = _coefficient(found, rule, 3, v)
    c4 = _coefficient(found, rule, 4, v)
    c5 = _coefficient(found, rule, SLIGHT_ORDER, v)
    for term in range(counts.first_slight, counts.n_terms):
        j = terms.row[np.uint64(term)]
        a = term_of(terms, tile, term) * shrink
        add_to_row(sums, j, row_of(tile, j) * (((((c5 * a + c4) * a + c3) * a + c2) * a + c1) * a + c0))


@inlined
def condition_large(large: LargeTerms, n_rows: int, found: Integrals, cells: TileCells) -> None:
    """E = p E[. | kept] + (1 - p) E[. | dropped]."""
    sigmoid = row_of(found.derivatives, 0)
    hessian = row_of(found.derivatives, 1)
    shrink = row_of(found.cell, SHRINK)
    weight = zeros(large.value) + load(cells.weight, 0)
    residual = zeros(large.value) + load(cells.residual, 0)
    for row in range(n_rows):
        keep = row_of(large.keep, row)
        odds = (1.0 - keep) / keep
        put_row(large.residual, row, residual + weight * odds * (sigmoid - row_of(found.dropped, 2 * row)))
        put_row(large.hessian, row, (hessian + odds * (hessian - row_of(found.dropped, 2 * row + 1))) * shrink)
