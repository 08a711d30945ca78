"""Expectations of softplus, the sigmoid and its derivative over the dropout masks, for 16 cells at once.

The score is S = b + sum_j d_j a_j with independent d_j ~ Bernoulli(p_j). With its characteristic function
phi(t) = exp(i t b) prod_j (1 - p_j + p_j exp(i t a_j)), and integrals over t > 0:

    E softplus(S) = log 2 + E S / 2 + int (1 - Re phi) / (t sinh(pi t))
    E sigmoid(S)  = 1 / 2           + int Im phi / sinh(pi t)

They are taken by the midpoint rule. Only the few large terms are multiplied out at each node. The many small
ones enter log phi through the sums of their powers. docs/method.md derives all of this, with the error bounds.
"""

import functools
import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.jit import inlined
from sc_droplasso._kernels.lanes import (
    WIDTH,
    Lanes,
    absolute,
    add_to_row,
    cis_minus_one,
    decay,
    lane_max,
    lane_sum,
    lanes_above,
    larger,
    prefetch,
    put_row,
    row_of,
    square_root,
    times,
    trailing_zeros,
    where_above,
    zeros,
)
from sc_droplasso._solver.tiles import Counts, Terms, term_of
from sc_droplasso._threads import aligned

ORDER = 10  # Of the series for small terms
SLIGHT_ORDER = 5  # And for slight ones
NODES = 24  # Taken at a time, which bounds both the scratch memory and the drift of the recurrence
# A thread keeps its batch between calls, up to this many genes.
_MOST_KEPT = 4096
_thread = threading.local()
# Beyond this range of scores the loss is smoothed at a scale of range / _MAX_PERIOD, so that time is bounded.
_MAX_PERIOD = 50_000.0
# Added to each factor's imaginary part, so that no factor is exactly zero and each can be divided out again.
_NUDGE = 1e-18

# E S - b, the sum of a^2 over the random terms, and the most that S can stray from its mean
_Range = tuple[Lanes, Lanes, Lanes]


class QuadratureRule(NamedTuple):
    """How exactly to integrate."""

    digits: float  # The error is about exp(-digits).
    small: float  # Terms up to this size go through the series.
    slight: float  # And up to this size through the shorter one.
    keep: float  # The p of those terms. One with another p is never small.
    series: np.ndarray  # c_m, of 1 / (p + (1 - p) exp(-z)) = sum_m c_m z^m


def choose_rule(keep: float, accuracy: float) -> QuadratureRule:
    """Return the rule for this error in each cell, where p is at least `keep`. docs/method.md derives the bounds."""
    digits = math.log(1 / (accuracy * keep))  # Conditioning on d = 1 divides an error by p.
    # The first neglected term of the series is at most 2e-4 a^11 / p, and t a must stay inside its radius, pi.
    small = min((accuracy * keep / 2e-4) ** (1 / (ORDER + 1)), 0.8 * math.pi**2 / digits)
    slight = min((accuracy * keep / 3.2e-4) ** (1 / (SLIGHT_ORDER + 1)), small)  # Likewise, with 3.2e-4 a^6 / p
    return QuadratureRule(digits, small, slight, keep, _series(keep))


@functools.lru_cache(32)
def _series(keep: float) -> np.ndarray:
    denominator = [(1 - keep) * (-1) ** m / math.factorial(m) for m in range(1, ORDER + 1)]
    series = [1.0]
    for _ in range(ORDER):
        series.append(-sum(map(float.__mul__, denominator, reversed(series))))
    return np.array(series)


class LargeTerms(NamedTuple):
    """The terms that the series cannot take. Each cell's are moved up, and the rest of its lane holds terms of 0.

    A place is row * WIDTH + lane.
    """

    marks: np.ndarray  # For each term that is large somewhere: its number, and then a bit for each such lane
    source: np.ndarray  # For each large value: its place among all terms
    place: np.ndarray  # And its place here
    free: np.ndarray  # Per lane: the next place
    value: np.ndarray  # By place, like the rest
    keep: np.ndarray
    residual: np.ndarray  # v_i E[loss' | d = 1]
    hessian: np.ndarray  # E[loss'' | d = 1]


class Scratch(NamedTuple):
    """What lies between the terms and their expectations."""

    log_phi: np.ndarray  # Row m: the small terms' coefficient of (i t)^(m + 1) in log phi
    phi: np.ndarray  # Two rows for each node, real and imaginary: phi times the node's weight
    factors: np.ndarray  # Two rows for each large term and node: its factor of phi


class Integrals(NamedTuple):
    """What the quadrature finds. Those of the sigmoid lack 1/2 + SIDE, and all are of the smoothed loss."""

    derivatives: np.ndarray  # Row m: the expected m-th derivative of the sigmoid
    dropped: np.ndarray  # Two rows for each large term: the expected sigmoid and its derivative, given d = 0
    cell: np.ndarray  # By the row names below


# E S - b; -1/2 or 1/2 where S stays on one side of 0, else 0; 1 / smoothing; the integral for the loss
MEAN, SIDE, SHRINK, LOSS = range(4)


class Batch(NamedTuple):
    """All memory that the quadrature of one tile needs. The last three arrays are rows of lanes."""

    terms: Terms
    large: LargeTerms
    scratch: Scratch
    integrals: Integrals
    residual: np.ndarray  # Per term: v_i E[loss' | d = 1]
    hessian_ratio: np.ndarray  # Per term: E[loss'' | d = 1] / E loss''
    sums: np.ndarray  # Per gene: its gradient over the last few tiles.


def batch_for(n_genes: int, longest_row: int, dtype: np.dtype) -> Batch:
    """Return memory that is this thread's until it asks again."""
    if n_genes > _MOST_KEPT:
        return _new_batch(n_genes, min(n_genes, longest_row), dtype)
    kept = vars(_thread)
    if dtype.char not in kept or len(kept[dtype.char].terms.of_gene) < n_genes:
        kept[dtype.char] = _new_batch(2 * n_genes, 2 * n_genes, dtype)
    return kept[dtype.char]


def _new_batch(n_genes: int, n_large: int, dtype: DTypeLike) -> Batch:
    def places(n_rows: int) -> np.ndarray:
        return aligned(n_rows * WIDTH, dtype)

    def rows(count: int) -> np.ndarray:
        return places(count).reshape(count, WIDTH)

    def numbers(count: int) -> np.ndarray:
        return np.empty(count, np.uint32)

    n_terms = n_genes + 2
    n_places = WIDTH * n_large
    by_term = numbers(n_terms), np.empty(n_terms, dtype), np.empty(n_terms)
    by_place = (places(n_large + 1) for _ in range(4))
    return Batch(
        Terms(
            *by_term, of_gene=numbers(n_genes), of_group=numbers(n_terms), others=numbers(n_genes), merged=rows(n_terms)
        ),
        LargeTerms(np.empty(n_terms, np.int64), numbers(n_places), numbers(n_places), numbers(WIDTH), *by_place),
        Scratch(log_phi=rows(ORDER + 1), phi=rows(2 * NODES), factors=rows(2 * NODES * n_large)),
        Integrals(derivatives=rows(ORDER + 1), dropped=rows(2 * n_large), cell=rows(4)),
        residual=places(n_terms),
        hessian_ratio=places(n_terms),
        sums=places(n_genes + 1),
    )


@inlined
def _sum_slight(terms: Terms, counts: Counts, tile: np.ndarray) -> tuple[Lanes, ...]:
    """Return the sums of the first six powers."""
    s1 = s2 = s3 = s4 = s5 = s6 = zeros(tile)  # Named, to stay in registers
    for term in range(counts.first_slight, counts.n_terms):
        prefetch(tile, tile.size + WIDTH * terms.row[np.uint64(term)])  # For the next tile, while there is work to do
        a = term_of(terms, tile, term)
        a2 = a * a
        a3 = a2 * a
        s1 = s1 + a
        s2 = s2 + a2
        s3 = s3 + a3
        s4 = s4 + a2 * a2
        s5 = s5 + a2 * a3
        s6 = s6 + a3 * a3
    return s1, s2, s3, s4, s5, s6


@inlined
def _sum_small(
    terms: Terms, counts: Counts, tile: np.ndarray, rule: QuadratureRule, log_phi: np.ndarray, marks: np.ndarray
) -> tuple[_Range, Any]:
    """Fill `log_phi` from the small terms, and mark the others. Return the former's range, and the number of marks."""
    s1, s2, s3, s4, s5, s6 = _sum_slight(terms, counts, tile)
    s7 = s8 = s9 = s10 = s11 = zeros(tile)
    spread = square_root(s2 * (counts.n_terms - counts.first_slight))  # At least the sum of their sizes
    keep = rule.keep
    small = tile.dtype.type(rule.small)
    n_marks = np.uint64(0)
    for term in range(1, counts.first_slight):
        prefetch(tile, tile.size + WIDTH * terms.row[np.uint64(term)])
        a = term_of(terms, tile, term)
        limit = small if terms.keep[np.uint64(term)] == keep else tile.dtype.type(0)
        large = lanes_above(absolute(a), limit)
        marks[n_marks] = term << WIDTH | large
        n_marks += np.uint64(large != 0)
        a = where_above(absolute(a), limit, 0.0, a)
        a2 = a * a
        a3 = a2 * a
        a4 = a2 * a2
        a7 = a3 * a4
        spread = spread + absolute(a)
        s1 = s1 + a
        s2 = s2 + a2
        s3 = s3 + a3
        s4 = s4 + a4
        s5 = s5 + a4 * a
        s6 = s6 + a3 * a3
        s7 = s7 + a7
        s8 = s8 + a4 * a4
        s9 = s9 + a7 * a2
        s10 = s10 + a7 * a3
        s11 = s11 + a7 * a4
    powers = (s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11)
    for m in range(ORDER + 1):  # log(1 - p + p exp(z)) = sum_m k_m z^m, with k_m = p c_(m-1) / m
        put_row(log_phi, m, powers[m] * (keep * rule.series[m] * (1 / (m + 1))))
    return (keep * s1, s2, max(keep, 1 - keep) * spread), np.int64(n_marks)


@inlined
def _collect_large(terms: Terms, tile: np.ndarray, large: LargeTerms, n_marks: int) -> tuple[Any, Any]:
    """Move the marked values up. Return the number of rows that they fill, and their own."""
    for row in range(min(n_marks, len(large.value) // WIDTH)):
        put_row(large.value, row, 0.0)
        put_row(large.keep, row, 1.0)
    for lane in range(WIDTH):
        large.free[lane] = lane
    n_values = last = np.uint64(0)
    for mark in large.marks[:n_marks]:
        term = np.uint64(mark >> WIDTH)
        lanes = mark & (1 << WIDTH) - 1
        values = tile[terms.row[term]]
        factor = terms.factor[term]
        keep = terms.keep[term]
        while lanes:
            cell = np.uint64(trailing_zeros(lanes))
            place = large.free[cell]
            large.value[place] = factor * values[cell]
            large.keep[place] = keep
            large.source[n_values] = term * np.uint64(WIDTH) + cell
            large.place[n_values] = place
            large.free[cell] = place + WIDTH
            n_values += np.uint64(1)
            lanes = lanes & lanes - 1
    for place in large.free:
        last = max(last, np.uint64(place))
    return np.int64(last) // WIDTH, np.int64(n_values)


@inlined
def _widened(of_small: _Range, large: LargeTerms, n_large: int) -> _Range:
    mean, squares, spread = of_small
    for row in range(n_large):
        a = row_of(large.value, row)
        p = row_of(large.keep, row)
        random = where_above(1.0 - p, 0.0, absolute(a), 0.0)
        mean = mean + p * a
        squares = squares + random * random
        spread = spread + larger(p, 1.0 - p) * random
    return mean, squares, spread


@inlined
def _choose_period(of_terms: _Range, intercept: float, digits: float, cell: np.ndarray) -> float:
    """Return 2 pi / step for the batch, and note the cells that need no quadrature or need smoothing."""
    mean, squares, spread = of_terms
    proxy = squares * 0.25  # Hoeffding, for every p
    distance = absolute(mean + intercept)
    tail = where_above(proxy, 2 * digits, square_root(proxy * (2 * digits)), proxy * 0.5 + digits)
    reach = where_above(tail, spread + digits, spread + digits, tail)
    extent = distance + reach
    put_row(cell, MEAN, mean)
    put_row(cell, SIDE, where_above(reach, distance, 0.0, where_above(mean + intercept, 0.0, 0.5, -0.5)))
    put_row(cell, SHRINK, where_above(extent, _MAX_PERIOD, _MAX_PERIOD / extent, 1.0))
    if not lane_sum(extent) < math.inf:
        return math.inf
    return min(lane_max(where_above(reach, distance, extent, 0.0)), _MAX_PERIOD + digits)


@inlined
def _small_phi(scratch: Scratch, cell: np.ndarray, intercept: float, t: float) -> tuple[Lanes, Lanes]:
    """Return the modulus of exp(i t b + sum_m k_m (i t)^m sum a^m), over the small terms, and its angle in turns."""
    time = t * row_of(cell, SHRINK)
    minus_square = 0.0 - time * time
    even = odd = zeros(cell)
    for m in range(ORDER, -1, -2):
        odd = odd * minus_square + row_of(scratch.log_phi, m)
        if m > 0:
            even = (even + row_of(scratch.log_phi, m - 1)) * minus_square
    return where_above(absolute(row_of(cell, SIDE)), 0.0, 0.0, decay(even)), (odd + intercept) * time * (0.5 / math.pi)


@inlined
def _start_phi(scratch: Scratch, cell: np.ndarray, intercept: float, step: float, first: int, n_nodes: int) -> None:
    """Fill `phi` from the small terms, with each node's weight, step / sinh(pi t)."""
    fall = math.exp(-math.pi * step * (first + 0.5))
    ratio = math.exp(-math.pi * step)
    for node in range(n_nodes):
        size, turns = _small_phi(scratch, cell, intercept, step * (first + node + 0.5))
        put_row(scratch.phi, 2 * node, size * (2 * step * fall / (1 - fall * fall)))
        put_row(scratch.phi, 2 * node + 1, turns)
        fall *= ratio
    for node in range(n_nodes):  # Two short loops overlap their nodes better than one long one.
        size = row_of(scratch.phi, 2 * node)
        real, imag = cis_minus_one(row_of(scratch.phi, 2 * node + 1))
        put_row(scratch.phi, 2 * node, size * real + size)
        put_row(scratch.phi, 2 * node + 1, size * imag)


@inlined
def _last_time(log_phi: np.ndarray, cell: np.ndarray, rule: QuadratureRule) -> float:
    """Return the t at which |phi| exp(-pi t) has fallen to the error allowed.

    A small term's factor is at most exp(-2 p (1 - p) sin(t a / 2)^2), and t a stays below 0.8 pi.
    """
    shrink = row_of(cell, SHRINK)
    half_variance = -lane_max(
        where_above(absolute(row_of(cell, SIDE)), 0.0, -1e30, (0.0 - row_of(log_phi, 1)) * shrink * shrink)
    )
    angle = rule.small * rule.digits / (2 * math.pi)
    rate = half_variance * (1 - angle * angle / 6) ** 2
    return 2 * rule.digits / (math.pi + math.sqrt(math.pi**2 + 4 * rate * rule.digits))


@inlined
def _multiply_large(
    large: LargeTerms, n_large: int, scratch: Scratch, per_node: Lanes, first: int, n_nodes: int
) -> None:
    """Multiply `phi` by each large term's factor, and keep the factors. A term of 1 turns by `per_node`."""
    for row in range(n_large):
        turns = row_of(large.value, row) * per_node
        p = row_of(large.keep, row)
        real, imag = cis_minus_one(turns * (first + 0.5))
        step_real, step_imag = times(real, imag, real + 2.0, imag) if first == 0 else cis_minus_one(turns)
        # The factor is 1 + z with z = p (exp(i t a) - 1). One node on, z becomes z + (p + z) step.
        real = p * real
        imag = p * imag
        push_real = p * step_real
        push_imag = p * step_imag
        for node in range(n_nodes):
            factor_real = real + 1.0
            factor_imag = imag + _NUDGE
            put_row(scratch.factors, 2 * (row * n_nodes + node), factor_real)
            put_row(scratch.factors, 2 * (row * n_nodes + node) + 1, factor_imag)
            product = times(row_of(scratch.phi, 2 * node), row_of(scratch.phi, 2 * node + 1), factor_real, factor_imag)
            put_row(scratch.phi, 2 * node, product[0])
            put_row(scratch.phi, 2 * node + 1, product[1])
            next_real = (real - imag * step_imag) + (push_real + real * step_real)
            imag = (imag + imag * step_real) + (push_imag + real * step_imag)
            real = next_real


@inlined
def _add_nodes(phi: np.ndarray, out: Integrals, step: float, first: int, n_nodes: int) -> None:
    """Add to the integrals. The m-th derivative of the sigmoid has Im (i t)^m phi in place of Im phi."""
    loss = d0 = d1 = d2 = d3 = d4 = d5 = d6 = d7 = d8 = d9 = d10 = zeros(phi)
    for node in range(n_nodes):
        t = zeros(phi) + step * (first + node + 0.5)
        real = row_of(phi, 2 * node)
        imag = row_of(phi, 2 * node + 1)
        t2 = t * t
        loss = loss + real / t
        real = real * t
        t4 = t2 * t2
        t6 = t4 * t2
        t8 = t4 * t4
        d0 = d0 + imag
        d2 = d2 - imag * t2
        d4 = d4 + imag * t4
        d6 = d6 - imag * t6
        d8 = d8 + imag * t8
        d1 = d1 + real
        d3 = d3 - real * t2
        d5 = d5 + real * t4
        d7 = d7 - real * t6
        d9 = d9 + real * t8
        d10 = d10 - imag * t8 * t2
    add_to_row(out.cell, LOSS, loss)
    sums = (d0, d1, d2, d3, d4, d5, d6, d7, d8, d9, d10)
    for m in range(ORDER + 1):
        add_to_row(out.derivatives, m, sums[m])


@inlined
def _add_dropped(scratch: Scratch, dropped: np.ndarray, n_large: int, step: float, first: int, n_nodes: int) -> None:
    """Add to each large term's integrals given d = 0, for which phi loses that term's factor."""
    for row in range(n_large):
        residual = row_of(dropped, 2 * row)
        hessian = row_of(dropped, 2 * row + 1)
        t = zeros(dropped) + step * (first + 0.5)
        for node in range(n_nodes):
            place = 2 * (row * n_nodes + node)
            real = row_of(scratch.factors, place)
            imag = row_of(scratch.factors, place + 1)
            phi_real = row_of(scratch.phi, 2 * node)
            phi_imag = row_of(scratch.phi, 2 * node + 1)
            inverse = 1.0 / (real * real + imag * imag)
            residual = residual + inverse * (phi_imag * real - phi_real * imag)
            hessian = hessian + inverse * t * (phi_real * real + phi_imag * imag)
            t = t + step
        put_row(dropped, 2 * row, residual)
        put_row(dropped, 2 * row + 1, hessian)


@inlined
def integrate(
    terms: Terms,
    counts: Counts,
    tile: np.ndarray,
    intercept: float,
    rule: QuadratureRule,
    large: LargeTerms,
    scratch: Scratch,
    out: Integrals,
) -> tuple[float, int, int]:
    """Fill `out` and `large`. Return the period, infinite if a score is, and the large rows and values."""
    of_small, n_marks = _sum_small(terms, counts, tile, rule, scratch.log_phi, large.marks)
    n_large, n_values = _collect_large(terms, tile, large, n_marks)
    period = _choose_period(_widened(of_small, large, n_large), intercept, rule.digits, out.cell)
    for m in range(ORDER + 1):
        put_row(out.derivatives, m, 0.0)
    for row in range(2 * n_large):
        put_row(out.dropped, row, 0.0)
    put_row(out.cell, LOSS, 0.0)
    if not 0 < period < math.inf:
        return period, n_large, n_values

    step = 2 * math.pi / period
    n_nodes = math.ceil(_last_time(scratch.log_phi, out.cell, rule) / step)
    for first in range(0, n_nodes, NODES):
        count = min(NODES, n_nodes - first)
        _start_phi(scratch, out.cell, intercept, step, first, count)
        _multiply_large(large, n_large, scratch, row_of(out.cell, SHRINK) * (1 / period), first, count)
        _add_nodes(scratch.phi, out, step, first, count)
        _add_dropped(scratch, out.dropped, n_large, step, first, count)
    return period, n_large, n_values
