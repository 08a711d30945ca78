"""The memory in which 16 cells are integrated at once, one to a lane."""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.lanes import WIDTH, aligned

ORDER = 10  # Of the series for small terms
NODES = 24  # Taken at a time, which bounds both the scratch memory and the drift of the recurrence
# A thread keeps its batch between calls, up to this many terms a cell.
_MOST_KEPT = 4096
_thread = threading.local()


class Rule(NamedTuple):
    """How exactly to integrate."""

    digits: float  # The error is about exp(-digits).
    small: float  # Terms up to this size go through the series.
    keep: float  # The small terms' common p
    series: np.ndarray  # c_m, of 1 / (p + (1 - p) exp(-z)) = sum_m c_m z^m


def choose_rule(keep: float, highest_keep: float, accuracy: float) -> Rule:
    """Return the rule for this error in each cell, where p is at least `keep`. docs/method.md derives the bounds."""
    digits = math.log(1 / (accuracy * keep))  # Conditioning on d = 1 divides an error by p.
    # The first neglected term of the series is at most 2e-4 a^11 / p, and t a must stay inside its radius, pi.
    small = min((accuracy * keep / 2e-4) ** (1 / (ORDER + 1)), 0.8 * math.pi**2 / digits)
    return Rule(digits, small if keep == highest_keep else 0.0, keep, _series(keep))


@functools.lru_cache(32)
def _series(keep: float) -> np.ndarray:
    denominator = [(1 - keep) * (-1) ** m / math.factorial(m) for m in range(1, ORDER + 1)]
    series = [1.0]
    for _ in range(ORDER):
        series.append(-sum(map(float.__mul__, denominator, reversed(series))))
    return np.array(series)


class Terms(NamedTuple):
    """What goes in: the a_j of each cell. Shorter cells are padded with terms of 0."""

    small: np.ndarray  # a_j where it is small, else 0
    large: np.ndarray  # The other a_j, moved up
    large_keep: np.ndarray  # Their p_j
    large_row: np.ndarray  # Their row in `small`


class Scratch(NamedTuple):
    """What lies between."""

    log_phi: np.ndarray  # Row m: the small terms' coefficient of (i t)^(m + 1) in log phi
    phi: np.ndarray  # Two rows for each node, real and imaginary: phi times the node's weight
    factors: np.ndarray  # Two rows for each large term and node: its factor of phi
    derivatives: np.ndarray  # Row m: the integral for the expected m-th derivative of the sigmoid
    conditional: np.ndarray  # Row m: the coefficient of a_j^m in E[sigmoid(S) | d_j = 1]
    dropped: np.ndarray  # Two rows for each large term: the integrals of sigmoid and sigmoid' given d_j = 0
    sums: np.ndarray  # By the row names in quadrature.py


class Expectations(NamedTuple):
    """What comes out. `slope` and `bend` have the rows of `Terms.small`."""

    slope: np.ndarray  # E[sigmoid(S) | d_j = 1] - 1/2 - SIDE
    bend: np.ndarray  # E[sigmoid'(S) | d_j = 1]
    cell: np.ndarray  # In float64, by the row names below


# E S, E softplus(S), E sigmoid(S), E sigmoid'(S); -1/2 or 1/2 where S stays on one side of 0; the smoothing
MEAN, SOFTPLUS, SIGMOID, BEND, SIDE, SMOOTHING = range(6)


class Batch(NamedTuple):
    """Each array has a column per cell."""

    terms: Terms
    scratch: Scratch
    out: Expectations


def batch_for(most_terms: int, dtype: np.dtype) -> Batch:
    """Return memory that is this thread's until it asks again."""
    if most_terms > _MOST_KEPT:
        return _new_batch(most_terms, dtype)
    kept = vars(_thread)
    if dtype.char not in kept or len(kept[dtype.char].terms.small) < most_terms:
        kept[dtype.char] = _new_batch(2 * most_terms, dtype)
    return kept[dtype.char]


def _new_batch(most_terms: int, dtype: DTypeLike) -> Batch:
    def rows(count: int, kind: DTypeLike = dtype) -> np.ndarray:
        return aligned(count * WIDTH, kind).reshape(count, WIDTH)

    return Batch(
        Terms(rows(most_terms), rows(most_terms), rows(most_terms), rows(most_terms, np.uint32)),
        Scratch(
            log_phi=rows(ORDER + 1),
            phi=rows(2 * NODES),
            factors=rows(2 * NODES * most_terms),
            derivatives=rows(ORDER + 1),
            conditional=rows(ORDER + 1),
            dropped=rows(2 * most_terms),
            sums=rows(6),
        ),
        Expectations(rows(most_terms), rows(most_terms), rows(6, np.float64)),
    )
