"""Whole counts behind normalised values: within a cell, the values are multiples of one unit."""

import math

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows
from sc_droplasso._kernels.values import with_values

# A cell's smallest value is taken for a count of 1, then 2, and so on.
_LARGEST_SMALLEST_COUNT = 5
_MEAN_ROUNDING = 0.02
_DEEPEST_CELL = 1e8
_RANDOM_ROUNDING = 0.25


def recover_counts(linear: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Return whole counts in proportion to the values, and each cell's depth. Where there are none, it is 0."""
    counts, depth, _ = _recover(linear)
    return with_values(linear, counts), depth


def rounding_of_counts(linear: sparse.csr_array) -> float:
    """Return how far a typical cell's values lie from whole counts: 0 if they are counts, about 0.25 by chance."""
    return float(np.median(_recover(linear)[2])) if linear.shape[0] else _RANDOM_ROUNDING


def two_smallest(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's two smallest distinct values above 0, or infinity."""
    first, second = np.full((2, matrix.shape[0]), np.inf)
    _two_smallest(as_rows(matrix), first, second)
    return first, second


def _recover(linear: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    counts = linear.data.copy()
    depth = np.zeros(linear.shape[0])
    rounding = np.full(linear.shape[0], _RANDOM_ROUNDING)
    _recover_rows(as_rows(linear), counts, depth, rounding)
    return counts, depth, rounding


@kernel
def _recover_rows(rows: Rows, counts: np.ndarray, depth: np.ndarray, least_rounding: np.ndarray) -> None:
    for i in range(len(depth)):
        first = rows.start[i]
        last = rows.start[i + 1]
        smallest = math.inf
        n_values = 0
        for entry in range(first, last):
            if rows.value[entry] > 0:
                smallest = min(smallest, rows.value[entry])
                n_values += 1
        for smallest_count in range(1, _LARGEST_SMALLEST_COUNT + 1):
            unit = smallest_count / smallest
            rounding = 0.0
            total = 0.0
            for entry in range(first, last):
                count = rows.value[entry] * unit
                rounding = rounding + abs(count - np.rint(count))
                total = total + np.rint(count)
            if n_values == 0 or not total < _DEEPEST_CELL:
                break
            least_rounding[i] = min(least_rounding[i], rounding / n_values)
            if rounding < _MEAN_ROUNDING * n_values:
                for entry in range(first, last):
                    counts[entry] = np.rint(rows.value[entry] * unit)
                depth[i] = total
                break


@kernel
def _two_smallest(rows: Rows, first: np.ndarray, second: np.ndarray) -> None:
    for i in range(len(first)):
        for entry in range(rows.start[i], rows.start[i + 1]):
            if rows.value[entry] > 0:
                first[i] = min(first[i], rows.value[entry])
        for entry in range(rows.start[i], rows.start[i + 1]):
            if rows.value[entry] > 1.001 * first[i]:
                second[i] = min(second[i], rows.value[entry])
