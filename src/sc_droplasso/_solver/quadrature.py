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
from sc_droplasso._solver.batch import (
    BEND,
    MEAN,
    NODES,
    ORDER,
    SIDE,
    SIGMOID,
    SMOOTHING,
    SOFTPLUS,
    Batch,
    Expectations,
    Rule,
    Scratch,
    Terms,
)

# Beyond this range of scores the loss is smoothed at a scale of range / _MAX_PERIOD, so that time is bounded.
_MAX_PERIOD = 50_000.0
# Added to each factor's imaginary part, so that no factor is exactly zero and each can be divided out again.
_NUDGE = 1e-18
# The rows of `sums`: E S - b, the sum of a_j^2, the most that S can stray from its mean; 1 / smoothing, whether the
# cell needs the quadrature at all; and the integral for the loss
_MEAN, _SQUARES, _SPREAD, _SHRINK, _LIVE, _LOSS = range(6)


@inlined
def _row(array: np.ndarray, row: int) -> Lanes:
    return load(array, WIDTH * row)


@inlined
def _put(array: np.ndarray, row: int, lanes: Lanes) -> None:
    store(array, WIDTH * row, lanes)


@inlined
def _sum_terms(terms: Terms, scratch: Scratch, n_rows: int, n_large: int, rule: Rule) -> None:
    """Fill `log_phi`, and the rows of `sums` that tell the range of S."""
    spread = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = s11 = zeros(scratch.sums)  # Named, to stay in registers
    for row in range(n_rows):
        a = _row(terms.small, row)
        a2 = a * a
        a3, a4 = a2 * a, a2 * a2
        a7 = a3 * a4
        spread, s1, s2, s3, s4 = spread + larger(a, 0.0 - a), s1 + a, s2 + a2, s3 + a3, s4 + a4
        s5, s6, s7, s8 = s5 + a4 * a, s6 + a3 * a3, s7 + a7, s8 + a4 * a4
        s9, s10, s11 = s9 + a7 * a2, s10 + a7 * a3, s11 + a7 * a4
    powers = (s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11)
    keep = rule.keep
    for m in range(ORDER + 1):  # log(1 - p + p exp(z)) = sum_m k_m z^m, with k_m = p c_(m-1) / m
        _put(scratch.log_phi, m, powers[m] * (keep * rule.series[m] / (m + 1)))

    mean, squares, spread = keep * s1, s2, max(keep, 1 - keep) * spread
    for row in range(n_large):
        a, p = _row(terms.large, row), _row(terms.large_keep, row)
        random = larger(a, 0.0 - a) * ((1.0 - p) / (1.0 - p + 1e-30))  # 0 for a term that is never dropped
        mean, squares, spread = mean + p * a, squares + random * random, spread + larger(p, 1.0 - p) * random
    _put(scratch.sums, _MEAN, mean)
    _put(scratch.sums, _SQUARES, squares)
    _put(scratch.sums, _SPREAD, spread)


@inlined
def _choose_period(scratch: Scratch, out: Expectations, intercept: float, digits: float) -> float:
    """Return 2 pi / step for the batch, and note the cells that need no quadrature or need smoothing."""
    period = 0.0
    for lane in range(WIDTH):
        mean, proxy = intercept + scratch.sums[_MEAN, lane], scratch.sums[_SQUARES, lane] / 4  # Hoeffding, for every p
        tail = proxy / 2 + digits if proxy <= 2 * digits else math.sqrt(2 * proxy * digits)
        reach = min(tail, scratch.sums[_SPREAD, lane] + digits)
        if not abs(mean) + reach < math.inf:
            return math.inf
        one_sided, smoothing = abs(mean) >= reach, max(1.0, (abs(mean) + reach) / _MAX_PERIOD)
        out.cell[MEAN, lane], out.cell[SMOOTHING, lane] = mean, smoothing
        out.cell[SIDE, lane] = math.copysign(0.5, mean) if one_sided else 0.0
        scratch.sums[_SHRINK, lane], scratch.sums[_LIVE, lane] = 1 / smoothing, not one_sided
        period = max(period, 0.0 if one_sided else min(abs(mean) + reach, _MAX_PERIOD + digits))
    return period


@inlined
def _small_phi(scratch: Scratch, intercept: float, t: float) -> tuple[Lanes, Lanes]:
    """Return exp(i t b + sum_m k_m (i t)^m sum_j a_j^m), over the small terms."""
    time = t * _row(scratch.sums, _SHRINK)
    minus_square = 0.0 - time * time
    even = odd = zeros(scratch.sums)
    for m in range(ORDER, -1, -2):
        odd = odd * minus_square + _row(scratch.log_phi, m)
        if m > 0:
            even = (even + _row(scratch.log_phi, m - 1)) * minus_square
    size = decay(even) * _row(scratch.sums, _LIVE)
    real, imag = cis_minus_one((odd + intercept) * time * (0.5 / math.pi))
    return size * real + size, size * imag


@inlined
def _multiply_large(terms: Terms, scratch: Scratch, n_large: int, period: float, first: int, n_nodes: int) -> None:
    """Multiply `phi` by each large term's factor, and keep the factors."""
    for row in range(n_large):
        turns, p = _row(terms.large, row) * _row(scratch.sums, _SHRINK) * (1 / period), _row(terms.large_keep, row)
        real, imag = cis_minus_one(turns * (first + 0.5))
        step_real, step_imag = times(real, imag, real + 2.0, imag) if first == 0 else cis_minus_one(turns)
        # The factor is 1 + z with z = p (exp(i t a) - 1). One node on, z becomes z + (p + z) step.
        real, imag, push_real, push_imag = p * real, p * imag, p * step_real, p * step_imag
        for node in range(n_nodes):
            factor_real, factor_imag = real + 1.0, imag + _NUDGE
            _put(scratch.factors, 2 * (row * n_nodes + node), factor_real)
            _put(scratch.factors, 2 * (row * n_nodes + node) + 1, factor_imag)
            product = times(_row(scratch.phi, 2 * node), _row(scratch.phi, 2 * node + 1), factor_real, factor_imag)
            _put(scratch.phi, 2 * node, product[0])
            _put(scratch.phi, 2 * node + 1, product[1])
            turned = times(real, imag, step_real, step_imag)
            real, imag = (real + push_real) + turned[0], (imag + push_imag) + turned[1]


@inlined
def _add_nodes(scratch: Scratch, step: float, first: int, n_nodes: int) -> None:
    """Add to the integrals. The m-th derivative of the sigmoid has Im (i t)^m phi in place of Im phi."""
    for node in range(n_nodes):
        t = step * (first + node + 0.5)
        real, imag = _row(scratch.phi, 2 * node), _row(scratch.phi, 2 * node + 1)
        _put(scratch.sums, _LOSS, _row(scratch.sums, _LOSS) + real * (1 / t))
        power = zeros(scratch.sums) + 1.0
        for m in range(ORDER + 1):
            _put(scratch.derivatives, m, _row(scratch.derivatives, m) + power * (real if m % 2 else imag))
            power = power * (-t if m % 2 else t)


@inlined
def _add_dropped(scratch: Scratch, n_large: int, step: float, first: int, n_nodes: int) -> None:
    """Add to each large term's integrals given d_j = 0, for which phi loses its factor j."""
    for row in range(n_large):
        slope, bend = _row(scratch.dropped, 2 * row), _row(scratch.dropped, 2 * row + 1)
        t = zeros(scratch.sums) + step * (first + 0.5)
        for node in range(n_nodes):
            real, imag = (
                _row(scratch.factors, 2 * (row * n_nodes + node)),
                _row(scratch.factors, 2 * (row * n_nodes + node) + 1),
            )
            phi_real, phi_imag = _row(scratch.phi, 2 * node), _row(scratch.phi, 2 * node + 1)
            inverse = 1.0 / (real * real + imag * imag)
            slope = slope + inverse * (phi_imag * real - phi_real * imag)
            bend, t = bend + inverse * t * (phi_real * real + phi_imag * imag), t + step
        _put(scratch.dropped, 2 * row, slope)
        _put(scratch.dropped, 2 * row + 1, bend)


@inlined
def _condition_small(terms: Terms, scratch: Scratch, out: Expectations, n_rows: int, rule: Rule) -> None:
    """E[f(S) | d_j = 1] = sum_m c_m a_j^m E f^(m)(S). The curvature can do with three terms of that."""
    shrink, derivatives = _row(scratch.sums, _SHRINK), scratch.derivatives
    bend = (_row(derivatives, 1), rule.series[1] * _row(derivatives, 2), rule.series[2] * _row(derivatives, 3))
    for m in range(ORDER + 1):
        _put(scratch.conditional, m, rule.series[m] * _row(derivatives, m))
    for row in range(n_rows):
        a, slope = _row(terms.small, row) * shrink, _row(scratch.conditional, ORDER)
        for m in range(ORDER - 1, -1, -1):
            slope = slope * a + _row(scratch.conditional, m)
        _put(out.slope, row, slope)
        _put(out.bend, row, ((bend[2] * a + bend[1]) * a + bend[0]) * shrink)


@inlined
def _finish_cells(scratch: Scratch, out: Expectations, period: float) -> None:
    for lane in range(WIDTH):
        mean, side, smoothing = out.cell[MEAN, lane], out.cell[SIDE, lane], out.cell[SMOOTHING, lane]
        # Over all nodes, the rule sums 1 / (t sinh(pi t)) to period / 4 - log 2.
        excess = side * mean if side else smoothing * (period / 4 - scratch.sums[_LOSS, lane])
        out.cell[SOFTPLUS, lane] = mean / 2 + excess
        out.cell[SIGMOID, lane] = 0.5 + side + scratch.derivatives[0, lane]
        out.cell[BEND, lane] = scratch.derivatives[1, lane] / smoothing


@inlined
def _condition_large(terms: Terms, scratch: Scratch, out: Expectations, n_large: int) -> None:
    """E = p E[. | kept] + (1 - p) E[. | dropped]. The results go to the terms' own rows."""
    for row in range(n_large):
        for lane in range(WIDTH):
            if terms.large[row, lane] != 0:
                home, odds = terms.large_row[row, lane], 1 / terms.large_keep[row, lane] - 1
                slope, bend = out.slope[home, lane], out.bend[home, lane]  # Unconditional, as `small` is 0 there
                out.slope[home, lane] = slope + odds * (slope - scratch.dropped[2 * row, lane])
                dropped_bend = scratch.dropped[2 * row + 1, lane] * scratch.sums[_SHRINK, lane]
                out.bend[home, lane] = bend + odds * (bend - dropped_bend)


@inlined
def integrate(batch: Batch, n_rows: int, n_large: int, intercept: float, rule: Rule) -> bool:
    """Fill the batch's results. False means that a score is infinite."""
    terms, scratch, out = batch
    _sum_terms(terms, scratch, n_rows, n_large, rule)
    period = _choose_period(scratch, out, intercept, rule.digits)
    if period == math.inf:
        return False
    for m in range(ORDER + 1):
        _put(scratch.derivatives, m, zeros(scratch.sums))
    for row in range(2 * n_large):
        _put(scratch.dropped, row, zeros(scratch.sums))
    _put(scratch.sums, _LOSS, zeros(scratch.sums))

    step, n_nodes = 2 * math.pi / period, math.ceil(period * rule.digits / (2 * math.pi**2))
    ratio = math.exp(-math.pi * step)
    for first in range(0, n_nodes, NODES):
        count, fall = min(NODES, n_nodes - first), math.exp(-math.pi * step * (first + 0.5))
        for node in range(count):
            real, imag = _small_phi(scratch, intercept, step * (first + node + 0.5))
            weight, fall = 2 * step * fall / (1 - fall * fall), fall * ratio  # step / sinh(pi t)
            _put(scratch.phi, 2 * node, weight * real)
            _put(scratch.phi, 2 * node + 1, weight * imag)
        _multiply_large(terms, scratch, n_large, period, first, count)
        _add_nodes(scratch, step, first, count)
        _add_dropped(scratch, n_large, step, first, count)

    _finish_cells(scratch, out, period)
    _condition_small(terms, scratch, out, n_rows, rule)
    _condition_large(terms, scratch, out, n_large)
    return True
