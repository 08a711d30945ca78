"""The expected losses and their derivatives, summed over the cells of a working set's columns."""

import math
from typing import NamedTuple

import numpy as np

from sc_droplasso._solver.jit import kernel
from sc_droplasso._solver.lanes import store
from sc_droplasso._solver.problem import Objective, Query, Response, Sums
from sc_droplasso._solver.quadrature import Cell, integrate, new_cell
from sc_droplasso._solver.rows import Rows


class Derivatives(NamedTuple):
    """The expected derivatives of the loss in the score S."""

    gradient: np.ndarray  # Per gene: sum_i v_i x_ij E[loss' | d_ij = 1]
    slope: np.ndarray  # Per cell: v_i E loss'
    bend: np.ndarray  # Per cell: E loss''
    entry_bend: np.ndarray  # Per entry: E[loss'' | d_ij = 1]. Empty where that is the cell's bend.


def evaluate(rows: Rows, response: Response, objective: Objective, query: Query) -> tuple[Sums, Derivatives]:
    """Evaluate the data term at a point, given the columns of its working set."""
    genes, coef, intercept = query.point
    keep, dtype, n_cells = objective.keep_prob[genes], rows.value.dtype, len(response.y)
    square = objective.family == "gaussian"
    closed_form = square or not np.any((keep < 1) & (coef != 0))
    entry_bend = np.empty(0 if closed_form else len(rows.value), dtype)
    out = Derivatives(np.zeros(len(genes)), np.empty(n_cells), np.empty(n_cells), entry_bend)
    if closed_form:
        loss = _closed_form(rows, response, coef, intercept, (1 - keep) / keep * coef, square, out)
    else:
        digits = math.log(1 / (query.accuracy * keep.min()))  # Conditioning on d = 1 divides an error by p.
        with np.errstate(over="ignore"):  # A wild trial step has an infinite loss, and is turned down.
            terms = np.column_stack([coef / keep, keep]).astype(dtype)
        loss = _logistic_dropout(rows, response, terms, intercept, digits, new_cell(len(genes) + 1, dtype), out)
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


@kernel
def _logistic_dropout(
    rows: Rows, response: Response, terms: np.ndarray, intercept: float, digits: float, cell: Cell, out: Derivatives
) -> float:
    """E softplus(S) - y E S, where `terms` holds w_j / p_j and p_j for each gene."""
    loss = 0.0
    for i in range(len(response.y)):
        first, n_genes = rows.start[i], rows.start[i + 1] - rows.start[i]
        for k in range(n_genes):
            j = rows.column[first + k]
            cell.term[k], cell.keep[k] = terms[j, 0] * rows.value[first + k], terms[j, 1]
        store(cell.term, n_genes, 0.0)
        store(cell.keep, n_genes, 1.0)
        cell.term[n_genes] = intercept

        mean, softplus, sigmoid, bend = integrate(cell, len(cell.term[:n_genes]) + 1, digits)
        y, weight = response.y[i], response.weight[i]
        loss += weight * (softplus - y * mean)
        out.slope[i], out.bend[i] = weight * (sigmoid - y), max(bend, 0.0)
        for k in range(n_genes):
            out.gradient[rows.column[first + k]] += weight * rows.value[first + k] * (cell.slope[k] - y)
        for k in range(n_genes):
            out.entry_bend[first + k] = cell.bend[k]
    return loss
