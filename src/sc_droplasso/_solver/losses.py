"""The expected losses and their derivatives, summed over the cells of a working set's columns."""

import math
from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import brief_kernel, inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, store
from sc_droplasso._kernels.rows import Rows
from sc_droplasso._solver.batch import BEND, MEAN, SIDE, SIGMOID, SOFTPLUS, Batch, Rule, Terms, batch_for, choose_rule
from sc_droplasso._solver.problem import Family, Response
from sc_droplasso._solver.quadrature import integrate


class Columns(NamedTuple):
    """The values of some genes, each of which is dropped on its own."""

    rows: Rows
    keep_prob: np.ndarray
    keep_range: tuple[float, float]
    longest_row: int

    @classmethod
    def of(cls, rows: Rows, keep_prob: np.ndarray) -> "Columns":
        """Note once what every evaluation needs."""
        keep_range = float(keep_prob.min(initial=1)), float(keep_prob.max(initial=0))
        return cls(rows, keep_prob, keep_range, int((rows.start[1:] - rows.start[:-1]).max(initial=0)))


class Derivatives(NamedTuple):
    """The expected derivatives of the loss in the score S."""

    gradient: np.ndarray  # Per gene: sum_i v_i x_ij E[loss' | d_ij = 1]
    slope: np.ndarray  # Per cell: v_i E loss'
    bend: np.ndarray  # Per cell: E loss''
    entry_bend: np.ndarray  # Per entry: E[loss'' | d_ij = 1]. Empty where that is the cell's bend.


class _Score(NamedTuple):
    """S = intercept + sum_j d_j coef_j x_j / keep_j, with d_j ~ Bernoulli(keep_j)."""

    coef: np.ndarray
    keep: np.ndarray
    intercept: float
    factor: np.ndarray  # Room for coef / keep, in the precision of the lanes


def evaluate(
    columns: Columns,
    response: Response,
    family: Family,
    coef: np.ndarray,
    intercept: float,
    accuracy: float,
    order: np.ndarray,
) -> tuple[float, Derivatives]:
    """Return the data term and its derivatives.

    Cells are taken in this `order`, which is then improved in place for the next call.
    """
    rows, keep, (lowest, highest), longest_row = columns
    dtype, n_cells, square = rows.value.dtype, len(response.y), family == "gaussian"
    closed_form = square or lowest == 1 or not np.count_nonzero(coef if highest < 1 else coef[keep < 1])
    entry_bend = np.empty(0 if closed_form else len(rows.value), dtype)
    out = Derivatives(np.zeros(len(coef)), np.empty(n_cells), np.empty(n_cells), entry_bend)
    if closed_form:
        return _closed_form(rows, response, coef, intercept, (1 - keep) / keep * coef, square, out), out
    score = _Score(coef, keep, float(intercept), np.empty(len(coef), dtype))
    rule = choose_rule(lowest, highest, accuracy)
    batch, n_large = batch_for(longest_row, dtype), np.zeros(n_cells, np.uint8)
    loss = _logistic_dropout(rows, response, score, rule, batch, order, n_large, out)
    _sort_cells(n_large, order)
    if loss == math.inf:
        out.slope[:] = out.bend[:] = out.entry_bend[:] = 0
    return loss, out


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
def _lay_out(
    terms: Terms, rows: Rows, cells: np.ndarray, score: _Score, small: float, counts: np.ndarray
) -> tuple[int, int]:
    """Lay the cells' terms into the lanes; return the number of rows of small and of large ones."""
    n_rows = n_large = 0
    for i in cells:
        n_rows = max(n_rows, len(rows.value[rows.start[i] : rows.start[i + 1]]))
    for row in range(n_rows):
        store(terms.small, WIDTH * row, 0.0)
    for lane, i in enumerate(cells):
        first, found = rows.start[i], 0
        for row in range(rows.start[i + 1] - first):
            j = rows.column[first + row]
            a = score.factor[j] * rows.value[first + row]
            if abs(a) <= small:
                terms.small[row, lane] = a
                continue
            if found == n_large:
                store(terms.large, WIDTH * found, 0.0)
                store(terms.large_keep, WIDTH * found, 1.0)
                n_large += 1
            terms.large[found, lane], terms.large_keep[found, lane] = a, score.keep[j]
            terms.large_row[found, lane] = row
            found += 1
        counts[i] = min(found, 255)
    return n_rows, n_large


@brief_kernel
def _sort_cells(counts: np.ndarray, order: np.ndarray) -> None:
    """A batch takes as long as its cell with the most large terms, so cells with equally many go together."""
    first = np.zeros(257, np.int64)
    for count in counts:
        first[count + 1] += 1
    for count in range(256):
        first[count + 1] += first[count]
    for i, count in enumerate(counts):
        order[first[count]] = i
        first[count] += 1


@kernel
def _logistic_dropout(
    rows: Rows,
    response: Response,
    score: _Score,
    rule: Rule,
    batch: Batch,
    order: np.ndarray,
    counts: np.ndarray,
    out: Derivatives,
) -> float:
    """E softplus(S) - y E S, for a batch of cells at a time. `counts` gets each cell's number of large terms."""
    loss, (slope, bend, cell) = 0.0, batch.out
    for j in range(len(score.coef)):  # A wild trial step overflows here, has an infinite loss, and is turned down.
        score.factor[j] = score.coef[j] / score.keep[j]
    for start in range(0, len(response.y), WIDTH):
        cells = order[start : start + WIDTH]
        n_rows, n_large = _lay_out(batch.terms, rows, cells, score, rule.small, counts)
        if not integrate(batch, n_rows, n_large, score.intercept, rule):
            return math.inf
        for lane, i in enumerate(cells):
            first, y, weight = rows.start[i], response.y[i], response.weight[i]
            loss += weight * (cell[SOFTPLUS, lane] - y * cell[MEAN, lane])
            out.slope[i], out.bend[i] = weight * (cell[SIGMOID, lane] - y), max(cell[BEND, lane], 0.0)
            shift = weight * (0.5 + cell[SIDE, lane] - y)
            for row in range(rows.start[i + 1] - first):
                out.gradient[rows.column[first + row]] += rows.value[first + row] * (weight * slope[row, lane] + shift)
                out.entry_bend[first + row] = bend[row, lane]
    return loss
