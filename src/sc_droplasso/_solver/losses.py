"""The expected losses and their derivatives, summed over the cells of a working set's columns."""

import math
from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, store
from sc_droplasso._kernels.rows import Rows
from sc_droplasso._solver.batch import BEND, MEAN, SIDE, SIGMOID, SOFTPLUS, Batch, Rule, choose_rule, new_batch
from sc_droplasso._solver.problem import Objective, Query, Response, Sums
from sc_droplasso._solver.quadrature import integrate


class Derivatives(NamedTuple):
    """The expected derivatives of the loss in the score S."""

    gradient: np.ndarray  # Per gene: sum_i v_i x_ij E[loss' | d_ij = 1]
    slope: np.ndarray  # Per cell: v_i E loss'
    bend: np.ndarray  # Per cell: E loss''
    entry_bend: np.ndarray  # Per entry: E[loss'' | d_ij = 1]. Empty where that is the cell's bend.


class Terms(NamedTuple):
    """S = intercept + sum_j d_j factor_j x_j, with d_j ~ Bernoulli(keep_j)."""

    factor: np.ndarray
    keep: np.ndarray
    intercept: float


def evaluate(rows: Rows, response: Response, objective: Objective, query: Query) -> tuple[Sums, Derivatives]:
    """Evaluate the data term at a point, given the columns of its working set."""
    genes, coef, intercept = query.point
    keep, dtype, n_cells = objective.keep_prob[genes], rows.value.dtype, len(response.y)
    square = objective.family == "gaussian"
    closed_form = square or not np.any((keep < 1) & (coef != 0))
    entry_bend = np.empty(0 if closed_form else len(rows.value), dtype)
    out = Derivatives(np.zeros(len(genes)), np.zeros(n_cells), np.zeros(n_cells), entry_bend)
    if closed_form:
        loss = _closed_form(rows, response, coef, intercept, (1 - keep) / keep * coef, square, out)
    else:
        with np.errstate(over="ignore"):  # A wild trial step has an infinite loss, and is turned down.
            terms = Terms((coef / keep).astype(dtype), keep, float(intercept))
        batch = new_batch(int(np.diff(rows.start).max(initial=0)), dtype)
        loss = _logistic_dropout(rows, response, terms, choose_rule(keep, query.accuracy), batch, out)
    return Sums(loss, float(out.slope.sum()), out.gradient), out


@kernel
def _closed_form(
    rows: Rows,
    response: Response,
    coef: np.ndarray,
    intercept: float,
    ridge: np.ndarray,
    square: bool,
    out: Derivatives,
) -> float:
    """The logistic loss without dropout, or (y - E S)^2 / 2 + Var S / 2 with Var S = sum_j ridge_j w_j x_j^2."""
    loss = 0.0
    for i in range(len(response.y)):
        first, last = rows.start[i], rows.start[i + 1]
        y, weight, score = response.y[i], response.weight[i], intercept
        for entry in range(first, last):
            score += coef[rows.column[entry]] * rows.value[entry]
        if square:
            slope, out.bend[i] = weight * (score - y), 1.0
            loss += slope * (score - y) / 2
            for entry in range(first, last):
                j, x = rows.column[entry], np.float64(rows.value[entry])
                shrinkage = weight * ridge[j] * x * x
                out.gradient[j] += slope * x + shrinkage
                loss += shrinkage * coef[j] / 2
        else:
            odds = math.exp(-abs(score))
            minor = odds / (1 + odds)
            slope, out.bend[i] = weight * ((1 - minor if score > 0 else minor) - y), minor * (1 - minor)
            loss += weight * (math.log1p(odds) + score * ((score > 0) - y))
            for entry in range(first, last):
                out.gradient[rows.column[entry]] += slope * rows.value[entry]
        out.slope[i] = slope
    return loss


@inlined
def _fill_batch(batch: Batch, rows: Rows, start: int, n_cells: int, terms: Terms, small: float) -> tuple[int, int]:
    """Lay the cells' terms into the lanes; return the number of rows in `term` and in `large`."""
    n_rows = n_large = 0
    for i in range(start, start + n_cells):
        n_rows = max(n_rows, len(rows.value[rows.start[i] : rows.start[i + 1]]))
    for row in range(n_rows):
        store(batch.term, WIDTH * row, 0.0)
    for lane in range(n_cells):
        first, found = rows.start[start + lane], 0
        for row in range(rows.start[start + lane + 1] - first):
            j = rows.column[first + row]
            a = terms.factor[j] * rows.value[first + row]
            if abs(a) <= small:
                batch.term[row, lane] = a
                continue
            if found == n_large:
                store(batch.large, WIDTH * found, 0.0)
                store(batch.large_keep, WIDTH * found, 1.0)
                n_large += 1
            batch.large[found, lane], batch.large_keep[found, lane], batch.large_row[found, lane] = (
                a,
                terms.keep[j],
                row,
            )
            found += 1
    return n_rows, n_large


@kernel
def _logistic_dropout(
    rows: Rows, response: Response, terms: Terms, rule: Rule, batch: Batch, out: Derivatives
) -> float:
    """E softplus(S) - y E S, for a batch of cells at a time."""
    loss = 0.0
    for start in range(0, len(response.y), WIDTH):
        n_cells = min(WIDTH, len(response.y) - start)
        n_rows, n_large = _fill_batch(batch, rows, start, n_cells, terms, rule.small)
        if not integrate(batch, n_rows, n_large, terms.intercept, rule):
            return math.inf
        for lane in range(n_cells):
            i = start + lane
            first, y, weight = rows.start[i], response.y[i], response.weight[i]
            loss += weight * (batch.cell[SOFTPLUS, lane] - y * batch.cell[MEAN, lane])
            out.slope[i], out.bend[i] = weight * (batch.cell[SIGMOID, lane] - y), max(batch.cell[BEND, lane], 0.0)
            shift = weight * (0.5 + batch.cell[SIDE, lane] - y)
            for row in range(rows.start[i + 1] - first):
                out.gradient[rows.column[first + row]] += rows.value[first + row] * (
                    weight * batch.term[row, lane] + shift
                )
                out.entry_bend[first + row] = batch.bend[row, lane]
    return loss
