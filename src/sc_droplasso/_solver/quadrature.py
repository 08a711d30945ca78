"""Expectations of softplus, the sigmoid and its derivative over the dropout masks of a batch of cells.

The score is S = b + sum_j d_j a_j with independent d_j ~ Bernoulli(p_j). With its characteristic function
phi(t) = exp(i t b) prod_j (1 - p_j + p_j exp(i t a_j)), and integrals over t > 0:

    E softplus(S) = log 2 + E S / 2 + int (1 - Re phi) / (t sinh(pi t))
    E sigmoid(S)  = 1 / 2           + int Im phi / sinh(pi t)

They are taken by the midpoint rule. Only the few large terms are multiplied out at each node. The many small
ones enter log phi through the sums of their powers. docs/method.md derives all of this, with the error bounds.
"""

import math

import numpy as np

from sc_droplasso._kernels.elementary import cis_minus_one, decay, times
from sc_droplasso._kernels.jit import inlined
from sc_droplasso._kernels.lanes import WIDTH, Lanes, larger, load, store, zeros
from sc_droplasso._solver.batch import BEND, MEAN, NODES, ORDER, SIDE, SIGMOID, SMOOTHING, SOFTPLUS, Batch, Rule

# Beyond this range of scores the loss is smoothed at a scale of range / _MAX_PERIOD, so that time is bounded.
_MAX_PERIOD = 50_000.0
# Added to each factor's imaginary part, so that no factor is exactly zero and each can be divided out again.
_NUDGE = 1e-18
_MEAN, _SQUARES, _SPREAD, _SHRINK, _LIVE, _LOSS = range(6)  # The rows of `sums`


@inlined
def _row(array: np.ndarray, row: int) -> Lanes:
    return load(array, WIDTH * row)


@inlined
def _put(array: np.ndarray, row: int, lanes: Lanes) -> None:
    store(array, WIDTH * row, lanes)


@inlined
def _sum_terms(batch: Batch, n_rows: int, n_large: int, keep: float) -> None:
    """Fill `powers`, and the rows of `sums` that tell the range of S."""
    spread = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = s11 = zeros(batch.term)  # Named, to stay in registers
    for row in range(n_rows):
        a = _row(batch.term, row)
        a2 = a * a
        a3, a4 = a2 * a, a2 * a2
        a7 = a3 * a4
        spread, s1, s2, s3, s4 = spread + larger(a, 0.0 - a), s1 + a, s2 + a2, s3 + a3, s4 + a4
        s5, s6, s7, s8 = s5 + a4 * a, s6 + a3 * a3, s7 + a7, s8 + a4 * a4
        s9, s10, s11 = s9 + a7 * a2, s10 + a7 * a3, s11 + a7 * a4
    powers = (s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11)
    for m in range(ORDER + 1):
        _put(batch.powers, m, powers[m])

    mean, squares, spread = keep * s1, s2, max(keep, 1 - keep) * spread
    for row in range(n_large):
        a, p = _row(batch.large, row), _row(batch.large_keep, row)
        random = larger(a, 0.0 - a) * ((1.0 - p) / (1.0 - p + 1e-30))  # 0 for a term that is never dropped
        mean, squares, spread = mean + p * a, squares + random * random, spread + larger(p, 1.0 - p) * random
    _put(batch.sums, _MEAN, mean)
    _put(batch.sums, _SQUARES, squares)
    _put(batch.sums, _SPREAD, spread)


@inlined
def _choose_period(batch: Batch, intercept: float, digits: float) -> float:
    """Return 2 pi / step for the batch, and note the cells that need no quadrature or need smoothing."""
    period = 0.0
    for lane in range(WIDTH):
        mean, proxy = intercept + batch.sums[_MEAN, lane], batch.sums[_SQUARES, lane] / 4  # Hoeffding, for every p
        tail = proxy / 2 + digits if proxy <= 2 * digits else math.sqrt(2 * proxy * digits)
        reach = min(tail, batch.sums[_SPREAD, lane] + digits)
        if not abs(mean) + reach < math.inf:
            return math.inf
        one_sided, smoothing = abs(mean) >= reach, max(1.0, (abs(mean) + reach) / _MAX_PERIOD)
        batch.cell[MEAN, lane], batch.cell[SMOOTHING, lane] = mean, smoothing
        batch.cell[SIDE, lane] = math.copysign(0.5, mean) if one_sided else 0.0
        batch.sums[_SHRINK, lane], batch.sums[_LIVE, lane] = 1 / smoothing, not one_sided
        period = max(period, 0.0 if one_sided else min(abs(mean) + reach, _MAX_PERIOD + digits))
    return period


@inlined
def _small_phi(batch: Batch, intercept: float, t: float) -> tuple[Lanes, Lanes]:
    """Return exp(i t b + sum_m k_m (i t)^m sum_j a_j^m), once `powers` has been weighted by k_m."""
    time = t * _row(batch.sums, _SHRINK)
    minus_square = 0.0 - time * time
    even = odd = zeros(batch.term)
    for m in range(ORDER, -1, -2):
        odd = odd * minus_square + _row(batch.powers, m)
        if m > 0:
            even = (even + _row(batch.powers, m - 1)) * minus_square
    size = decay(even) * _row(batch.sums, _LIVE)
    real, imag = cis_minus_one((odd + intercept) * time * (0.5 / math.pi))
    return size * real + size, size * imag


@inlined
def _multiply_large(batch: Batch, n_large: int, period: float, first: int, n_nodes: int) -> None:
    """Multiply `phi` by each large term's factor, and keep the factors."""
    for row in range(n_large):
        turns, p = _row(batch.large, row) * _row(batch.sums, _SHRINK) * (1 / period), _row(batch.large_keep, row)
        real, imag = cis_minus_one(turns * (first + 0.5))
        step_real, step_imag = times(real, imag, real + 2.0, imag) if first == 0 else cis_minus_one(turns)
        # The factor is 1 + z with z = p (exp(i t a) - 1). One node on, z becomes z + (p + z) step.
        real, imag, push_real, push_imag = p * real, p * imag, p * step_real, p * step_imag
        for node in range(n_nodes):
            factor_real, factor_imag = real + 1.0, imag + _NUDGE
            _put(batch.factors, 2 * (row * n_nodes + node), factor_real)
            _put(batch.factors, 2 * (row * n_nodes + node) + 1, factor_imag)
            product = times(_row(batch.phi, 2 * node), _row(batch.phi, 2 * node + 1), factor_real, factor_imag)
            _put(batch.phi, 2 * node, product[0])
            _put(batch.phi, 2 * node + 1, product[1])
            turned = times(real, imag, step_real, step_imag)
            real, imag = (real + push_real) + turned[0], (imag + push_imag) + turned[1]


@inlined
def _add_nodes(batch: Batch, step: float, first: int, n_nodes: int) -> None:
    """Add to the integrals. The m-th derivative of the sigmoid has Im (i t)^m phi in place of Im phi."""
    for node in range(n_nodes):
        t = step * (first + node + 0.5)
        real, imag = _row(batch.phi, 2 * node), _row(batch.phi, 2 * node + 1)
        _put(batch.sums, _LOSS, _row(batch.sums, _LOSS) + real * (1 / t))
        power = zeros(batch.term) + 1.0
        for m in range(ORDER + 1):
            _put(batch.derivatives, m, _row(batch.derivatives, m) + power * (real if m % 2 else imag))
            power = power * (-t if m % 2 else t)


@inlined
def _add_dropped(batch: Batch, n_large: int, step: float, first: int, n_nodes: int) -> None:
    """Add to each large term's integrals given d_j = 0, for which phi loses its factor j."""
    for row in range(n_large):
        slope, bend = _row(batch.dropped, 2 * row), _row(batch.dropped, 2 * row + 1)
        t = zeros(batch.term) + step * (first + 0.5)
        for node in range(n_nodes):
            real, imag = (
                _row(batch.factors, 2 * (row * n_nodes + node)),
                _row(batch.factors, 2 * (row * n_nodes + node) + 1),
            )
            phi_real, phi_imag = _row(batch.phi, 2 * node), _row(batch.phi, 2 * node + 1)
            inverse = 1.0 / (real * real + imag * imag)
            slope = slope + inverse * (phi_imag * real - phi_real * imag)
            bend, t = bend + inverse * t * (phi_real * real + phi_imag * imag), t + step
        _put(batch.dropped, 2 * row, slope)
        _put(batch.dropped, 2 * row + 1, bend)


@inlined
def _condition_small(batch: Batch, n_rows: int, rule: Rule) -> None:
    """E[f(S) | d_j = 1] = sum_m c_m a_j^m E f^(m)(S). The curvature can do with three terms of that."""
    shrink, derivatives = _row(batch.sums, _SHRINK), batch.derivatives
    bend = (_row(derivatives, 1), rule.series[1] * _row(derivatives, 2), rule.series[2] * _row(derivatives, 3))
    for m in range(ORDER + 1):
        _put(derivatives, m, rule.series[m] * _row(derivatives, m))
    for row in range(n_rows):
        a, slope = _row(batch.term, row) * shrink, _row(derivatives, ORDER)
        for m in range(ORDER - 1, -1, -1):
            slope = slope * a + _row(derivatives, m)
        _put(batch.term, row, slope)
        _put(batch.bend, row, ((bend[2] * a + bend[1]) * a + bend[0]) * shrink)


@inlined
def _finish_cells(batch: Batch, period: float) -> None:
    for lane in range(WIDTH):
        mean, side, smoothing = batch.cell[MEAN, lane], batch.cell[SIDE, lane], batch.cell[SMOOTHING, lane]
        # Over all nodes, the rule sums 1 / (t sinh(pi t)) to period / 4 - log 2.
        excess = side * mean if side else smoothing * (period / 4 - batch.sums[_LOSS, lane])
        batch.cell[SOFTPLUS, lane] = mean / 2 + excess
        batch.cell[SIGMOID, lane] = 0.5 + side + batch.derivatives[0, lane]
        batch.cell[BEND, lane] = batch.derivatives[1, lane] / smoothing


@inlined
def _condition_large(batch: Batch, n_large: int) -> None:
    """E = p E[. | kept] + (1 - p) E[. | dropped]. The results go to the terms' own rows."""
    for row in range(n_large):
        for lane in range(WIDTH):
            if batch.large[row, lane] != 0:
                home, odds = batch.large_row[row, lane], 1 / batch.large_keep[row, lane] - 1
                slope, bend = batch.term[home, lane], batch.bend[home, lane]  # Unconditional, as `term` was 0 there
                batch.term[home, lane] = slope + odds * (slope - batch.dropped[2 * row, lane])
                dropped_bend = batch.dropped[2 * row + 1, lane] * batch.sums[_SHRINK, lane]
                batch.bend[home, lane] = bend + odds * (bend - dropped_bend)


@inlined
def integrate(batch: Batch, n_rows: int, n_large: int, intercept: float, rule: Rule) -> bool:
    """Fill the batch's results. False means that a score is infinite."""
    _sum_terms(batch, n_rows, n_large, rule.keep)
    period = _choose_period(batch, intercept, rule.digits)
    if period == math.inf:
        return False
    for m in range(ORDER + 1):  # log(1 - p + p exp(z)) = sum_m k_m z^m, with k_m = p c_(m-1) / m
        _put(batch.powers, m, _row(batch.powers, m) * (rule.keep * rule.series[m] / (m + 1)))
        _put(batch.derivatives, m, zeros(batch.term))
    for row in range(2 * n_large):
        _put(batch.dropped, row, zeros(batch.term))
    _put(batch.sums, _LOSS, zeros(batch.term))

    step, n_nodes = 2 * math.pi / period, math.ceil(period * rule.digits / (2 * math.pi**2))
    ratio = math.exp(-math.pi * step)
    for first in range(0, n_nodes, NODES):
        count, fall = min(NODES, n_nodes - first), math.exp(-math.pi * step * (first + 0.5))
        for node in range(count):
            real, imag = _small_phi(batch, intercept, step * (first + node + 0.5))
            weight, fall = 2 * step * fall / (1 - fall * fall), fall * ratio  # step / sinh(pi t)
            _put(batch.phi, 2 * node, weight * real)
            _put(batch.phi, 2 * node + 1, weight * imag)
        _multiply_large(batch, n_large, period, first, count)
        _add_nodes(batch, step, first, count)
        _add_dropped(batch, n_large, step, first, count)

    _finish_cells(batch, period)
    _condition_small(batch, n_rows, rule)
    _condition_large(batch, n_large)
    return True
