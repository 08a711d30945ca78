"""The memory in which 16 cells are integrated at once, one to a lane."""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.lanes import WIDTH, aligned
from sc_droplasso._solver.loss.terms import Terms

ORDER = 10  # Of the series for small terms
SLIGHT_ORDER = 5  # And for slight ones
NODES = 24  # Taken at a time, which bounds both the scratch memory and the drift of the recurrence
# A thread keeps its batch between calls, up to this many genes.
_MOST_KEPT = 4096
_thread = threading.local()


class Rule(NamedTuple):
    """How exactly to integrate."""

    digits: float  # The error is about exp(-digits).
    small: float  # Terms up to this size go through the series.
    slight: float  # And up to this size through the shorter one.
    keep: float  # The p of those terms. One with another p is never small.
    series: np.ndarray  # c_m, of 1 / (p + (1 - p) exp(-z)) = sum_m c_m z^m


def choose_rule(keep: float, accuracy: float) -> Rule:
    """Return the rule for this error in each cell, where p is at least `keep`. docs/method.md derives the bounds."""
    digits = math.log(1 / (accuracy * keep))  # Conditioning on d = 1 divides an error by p.
    # The first neglected term of the series is at most 2e-4 a^11 / p, and t a must stay inside its radius, pi.
    small = min((accuracy * keep / 2e-4) ** (1 / (ORDER + 1)), 0.8 * math.pi**2 / digits)
    slight = min((accuracy * keep / 3.2e-4) ** (1 / (SLIGHT_ORDER + 1)), small)  # Likewise, with 3.2e-4 a^6 / p
    return Rule(digits, small, slight, keep, _series(keep))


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
    """Its last three arrays are rows of lanes."""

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
