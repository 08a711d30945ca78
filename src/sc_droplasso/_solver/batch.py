"""The memory in which 16 cells are integrated at once, one to a lane."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.lanes import WIDTH, aligned

ORDER = 10  # Of the series for small terms
NODES = 24  # Taken at a time, which bounds both the scratch memory and the drift of the recurrence


class Rule(NamedTuple):
    """How exactly to integrate."""

    digits: float  # The error is about exp(-digits).
    small: float  # Terms up to this size go through the series.
    keep: float  # The small terms' common p
    series: np.ndarray  # c_m, of 1 / (p + (1 - p) exp(-z)) = sum_m c_m z^m


def choose_rule(keep_prob: np.ndarray, accuracy: float) -> Rule:
    """Return the rule for this error in each cell. docs/method.md derives the bounds."""
    keep = float(keep_prob.min())
    digits = math.log(1 / (accuracy * keep))  # Conditioning on d = 1 divides an error by p.
    # The first neglected term of the series is at most 2e-4 a^11 / p, and t a must stay inside its radius, pi.
    small = min((accuracy * keep / 2e-4) ** (1 / (ORDER + 1)), 0.8 * math.pi**2 / digits)
    return Rule(digits, small if keep == keep_prob.max() else 0.0, keep, _series(keep))


@functools.lru_cache(32)
def _series(keep: float) -> np.ndarray:
    denominator = [(1 - keep) * (-1) ** m / math.factorial(m) for m in range(1, ORDER + 1)]
    series = [1.0]
    for _ in range(ORDER):
        series.append(-sum(map(float.__mul__, denominator, reversed(series))))
    return np.array(series)


class Batch(NamedTuple):
    """Each array has a column per cell. Shorter cells are padded with terms of 0."""

    term: np.ndarray  # a_j where it is small, else 0. Result: E[sigmoid(S) | d_j = 1] - 1/2 - SIDE
    bend: np.ndarray  # Result: E[sigmoid'(S) | d_j = 1]
    large: np.ndarray  # The other a_j, moved up
    large_keep: np.ndarray  # Their p_j
    large_row: np.ndarray  # Their row in `term`
    dropped: np.ndarray  # Two rows each: the integrals of sigmoid and sigmoid' given d_j = 0
    factors: np.ndarray  # Two rows for each node: their factor of phi
    phi: np.ndarray  # Two rows for each node
    powers: np.ndarray  # Row m: the sum of the small a_j^(m + 1)
    derivatives: np.ndarray  # Row m: the integral for the expected m-th derivative of the sigmoid
    sums: np.ndarray  # Scratch for sums over the terms
    cell: np.ndarray  # In float64, by the row names below


# E S, E softplus(S), E sigmoid(S), E sigmoid'(S); -1/2 or 1/2 where S stays on one side of 0; the smoothing
MEAN, SOFTPLUS, SIGMOID, BEND, SIDE, SMOOTHING = range(6)


def new_batch(most_terms: int, dtype: DTypeLike) -> Batch:
    """Allocate it."""

    def rows(count: int, kind: DTypeLike = dtype) -> np.ndarray:
        return aligned(count * WIDTH, kind).reshape(count, WIDTH)

    return Batch(
        term=rows(most_terms),
        bend=rows(most_terms),
        large=rows(most_terms),
        large_keep=rows(most_terms),
        large_row=rows(most_terms, np.uint32),
        dropped=rows(2 * most_terms),
        factors=rows(2 * NODES * most_terms),
        phi=rows(2 * NODES),
        powers=rows(ORDER + 1),
        derivatives=rows(ORDER + 1),
        sums=rows(6),
        cell=rows(6, np.float64),
    )
