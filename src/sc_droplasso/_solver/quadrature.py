"""Expectations of softplus, the sigmoid and its derivative over one cell's dropout masks.

The score is S = sum_j d_j a_j with independent d_j ~ Bernoulli(p_j); the intercept is a term with p = 1.
With its characteristic function phi(t) = prod_j (1 - p_j + p_j exp(i t a_j)), and integrals over t > 0:

    E softplus(S) = log 2 + E S / 2 + int (1 - Re phi) / (t sinh(pi t))
    E sigmoid(S)  = 1 / 2           + int Im phi / sinh(pi t)
    E sigmoid'(S) =                   int t Re phi / sinh(pi t)

They are taken by the midpoint rule, with a step and a cut-off that bound the error by about exp(-digits).
docs/method.md derives the rule and the bounds. Terms lie across the lanes and nodes follow by recurrence, in
batches of `WIDTH` nodes, which bounds both the recurrence's drift and the scratch memory.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._solver.jit import inlined
from sc_droplasso._solver.lanes import (
    WIDTH,
    Lanes,
    aligned,
    is_float32,
    lane_numbers,
    larger,
    largest,
    load,
    nearest_whole,
    store,
    total,
    unzip,
    zeros,
)

# Beyond this range of scores the loss is smoothed at a scale of range / _MAX_PERIOD, so that time is bounded.
_MAX_PERIOD = 50_000.0
# Added to each factor's imaginary part, so that no factor is exactly zero and each can be divided out again.
_NUDGE = 1e-18
# Taylor coefficients of sin(pi x) / x and cos(pi x) in x^2, and of exp(x) - 1, highest first.
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(10, -1, -1))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(13, 0, -1))
_TERMS_ONLY_FLOAT64_NEEDS = 4


class Cell(NamedTuple):
    """Scratch memory for one cell. The first four arrays have an entry per term, padded to whole lanes."""

    term: np.ndarray  # a_j, and 0 in the padding
    keep: np.ndarray  # p_j, and 1 in the padding
    slope: np.ndarray  # Result: E[sigmoid(S) | d_j = 1]
    bend: np.ndarray  # Result: E[sigmoid'(S) | d_j = 1]
    factors: np.ndarray  # Each term's factor of phi, at each node of a batch
    products: np.ndarray  # Each lane's product of factors, at each node of a batch
    weighted: np.ndarray  # phi times the rule's weights, at each node of a batch


def new_cell(most_terms: int, dtype: DTypeLike) -> Cell:
    """Allocate scratch memory."""
    padded = WIDTH * (most_terms // WIDTH + 2)
    sizes = [padded] * 4 + [2 * WIDTH * padded, 2 * WIDTH * (WIDTH + 1), 4 * WIDTH]
    return Cell(*(aligned(size, dtype) for size in sizes))


@inlined
def _describe(cell: Cell, n_terms: int, digits: float) -> tuple[float, float, float, float]:
    """Return E S, how far S strays below and above it (with the margin), and the rule's cut-off."""
    widest_cut = digits / math.pi
    mean = squares = spread = lean = smooth = smoothest = zeros(cell.term)
    for start in range(0, n_terms, WIDTH):
        a, p = load(cell.term, start), load(cell.keep, start)
        q = 1.0 - p
        random = a * (q / (q + 1e-30))  # 0 for a term that is never dropped
        mean = mean + p * a
        squares = squares + random * random
        spread = spread + larger(random, 0.0 - random)
        lean = lean + random * (q - p)
        # A lower bound on the term's share of the Gaussian decay of |phi|, valid up to the widest cut.
        damping = larger(1.0 - a * a * (widest_cut**2 / 24), 0.0) * a
        variance = p * q * damping * damping
        smooth, smoothest = smooth + variance, larger(smoothest, variance)

    proxy = total(squares) / 4  # Hoeffding's bound on the variance holds for every p.
    tail = proxy / 2 + digits if proxy <= 2 * digits else math.sqrt(2 * proxy * digits)
    extent, skew = total(spread) / 2 + digits, total(lean) / 2
    decay = max(total(smooth) - largest(smoothest), 0.0)  # Conditioning removes one term.
    cut = 2 * digits / (math.pi + math.sqrt(math.pi**2 + 2 * decay * digits))
    return total(mean), min(tail, extent - skew), min(tail, extent + skew), cut


@inlined
def _turn(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Return exp(2 pi i turns) - 1. Leaving out the 1 keeps the digits of small angles."""
    x = turns - nearest_whole(turns)
    square = x * x
    sine = cosine = x - x
    for k in range(len(_SINE)):
        if k >= _TERMS_ONLY_FLOAT64_NEEDS or not is_float32(x):
            sine, cosine = sine * square + _SINE[k], cosine * square + _COSINE[k]
    sine = sine * x
    return -2.0 * sine * sine, 2.0 * sine * cosine


@inlined
def _times(real: Lanes, imag: Lanes, by_real: Lanes, by_imag: Lanes) -> tuple[Lanes, Lanes]:
    return real * by_real - imag * by_imag, real * by_imag + imag * by_real


@inlined
def _read(array: np.ndarray, pair: int) -> tuple[Lanes, Lanes]:
    return load(array, 2 * WIDTH * pair), load(array, 2 * WIDTH * pair + WIDTH)


@inlined
def _write(array: np.ndarray, pair: int, real: Lanes, imag: Lanes) -> None:
    store(array, 2 * WIDTH * pair, real)
    store(array, 2 * WIDTH * pair + WIDTH, imag)


@inlined
def _multiply_factors(cell: Cell, n_terms: int, frequency: float, first: int, n_nodes: int) -> None:
    """Fill `factors` and `products` at t = 2 pi frequency (k + 1/2), for `n_nodes` nodes from k = `first`."""
    zero = zeros(cell.term)
    for node in range(n_nodes):
        _write(cell.products, node, zero + 1.0, zero)
    for block in range((n_terms + WIDTH - 1) // WIDTH):
        a, p = load(cell.term, WIDTH * block), load(cell.keep, WIDTH * block)
        real, imag = _turn(a * (frequency * (first + 0.5)))
        step_real, step_imag = _times(real, imag, real + 2.0, imag) if first == 0 else _turn(a * frequency)
        # The factor is 1 + z with z = p (exp(i t a) - 1). One node on, z becomes z + (p + z) step.
        real, imag, push_real, push_imag = p * real, p * imag, p * step_real, p * step_imag
        for node in range(n_nodes):
            factor_real, factor_imag = real + 1.0, imag + _NUDGE
            _write(cell.factors, block * n_nodes + node, factor_real, factor_imag)
            so_far_real, so_far_imag = _read(cell.products, node)
            so_far_real, so_far_imag = _times(so_far_real, so_far_imag, factor_real, factor_imag)
            _write(cell.products, node, so_far_real, so_far_imag)
            real, imag = (
                (real + push_real) + (real * step_real - imag * step_imag),
                (imag + push_imag) + (real * step_imag + imag * step_real),
            )


@inlined
def _gather_phi(cell: Cell, n_nodes: int) -> tuple[Lanes, Lanes]:
    """Multiply each node's lanes together. Lane k of the result is phi at node k, and 0 past the last node."""
    zero, n_left = zeros(cell.term), n_nodes
    for _ in range(4):  # Each round halves a node's lanes, and packs two vectors into one.
        _write(cell.products, n_left, zero, zero)
        n_left = (n_left + 1) // 2
        for pair in range(n_left):
            first, second = _read(cell.products, 2 * pair), _read(cell.products, 2 * pair + 1)
            real, by_real = unzip(first[0], second[0])
            imag, by_imag = unzip(first[1], second[1])
            real, imag = _times(real, imag, by_real, by_imag)
            _write(cell.products, pair, real, imag)
    return _read(cell.products, 0)


@inlined
def _over_sinh(x: Lanes) -> Lanes:
    """Return 1 / sinh(x) for x up to 80, by doubling exp(x / 256) - 1."""
    small, growth = x * (1 / 256), x - x
    for k in range(len(_EXPONENTIAL)):
        if k >= 2 * _TERMS_ONLY_FLOAT64_NEEDS or not is_float32(x):
            growth = (growth + _EXPONENTIAL[k]) * small
    for _ in range(8):
        growth = growth * (growth + 2.0)
    return 1.0 / growth + 1.0 / (growth + 2.0)


@inlined
def _weigh_nodes(cell: Cell, step: float, first: int, n_nodes: int) -> tuple[float, float, float]:
    """Fill `weighted`; return this batch's share of the integrals of Re phi / t, Im phi and t Re phi over sinh."""
    t = (lane_numbers(cell.term) + (first + 0.5)) * step
    weight = step * _over_sinh(math.pi * t)
    real, imag = _gather_phi(cell, n_nodes)
    real, imag = weight * real, weight * imag
    _write(cell.weighted, 0, real, imag)
    _write(cell.weighted, 1, t * real, t * imag)
    return total(real / t), total(imag), total(t * real)


@inlined
def _add_dropped(cell: Cell, n_terms: int, n_nodes: int) -> None:
    """Add this batch's share of the integrals given d_j = 0, for which phi loses its factor j."""
    weighted = cell.weighted
    for block in range((n_terms + WIDTH - 1) // WIDTH):
        slope, bend = load(cell.slope, WIDTH * block), load(cell.bend, WIDTH * block)
        for node in range(n_nodes):
            real, imag = _read(cell.factors, block * n_nodes + node)
            inverse = 1.0 / (real * real + imag * imag)
            slope = slope + inverse * (weighted[node + WIDTH] * real - weighted[node] * imag)
            bend = bend + inverse * (weighted[node + 2 * WIDTH] * real + weighted[node + 3 * WIDTH] * imag)
        store(cell.slope, WIDTH * block, slope)
        store(cell.bend, WIDTH * block, bend)


@inlined
def _fill(cell: Cell, n_terms: int, slope: float) -> None:
    for start in range(0, n_terms, WIDTH):
        store(cell.slope, start, slope)
        store(cell.bend, start, 0.0)


@inlined
def integrate(cell: Cell, n_terms: int, digits: float) -> tuple[float, float, float, float]:
    """Return the expected S, softplus(S), sigmoid(S) and sigmoid'(S), and fill `slope` and `bend`."""
    mean, below, above, cut = _describe(cell, n_terms, digits)
    if not abs(mean) + below + above < math.inf:
        _fill(cell, n_terms, 0.0)
        return 0.0, math.inf, 0.0, 0.0
    if mean + above <= 0 or mean - below >= 0:  # Every likely score lies far on one side of 0.
        side = 1.0 if mean > 0 else 0.0
        _fill(cell, n_terms, side)
        return mean, side * mean, side, 0.0

    period = max(mean + above, below - mean)
    smoothing = 1.0
    if period > _MAX_PERIOD:
        smoothing, period, cut = period / _MAX_PERIOD, _MAX_PERIOD + digits, digits / math.pi
    step = 2 * math.pi / period
    n_nodes = int(cut / step) + 1
    loss = slope = bend = 0.0
    _fill(cell, n_terms, 0.0)
    for first in range(0, n_nodes, WIDTH):
        batch = min(WIDTH, n_nodes - first)
        _multiply_factors(cell, n_terms, 1 / (period * smoothing), first, batch)
        more_loss, more_slope, more_bend = _weigh_nodes(cell, step, first, batch)
        loss, slope, bend = loss + more_loss, slope + more_slope, bend + more_bend
        _add_dropped(cell, n_terms, batch)

    for start in range(0, n_terms, WIDTH):  # E = p E[. | kept] + (1 - p) E[. | dropped]
        p = load(cell.keep, start)
        odds = (1.0 - p) / p
        store(cell.slope, start, (slope - load(cell.slope, start)) * odds + (0.5 + slope))
        store(cell.bend, start, ((bend - load(cell.bend, start)) * odds + bend) * (1 / smoothing))
    # Over all nodes, the rule sums 1 / (t sinh(pi t)) to period / 4 - log 2.
    return mean, smoothing * (period / 4 - loss) + mean / 2, 0.5 + slope, bend / smoothing
