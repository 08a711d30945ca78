"""Products of dense rows, whose length is an odd multiple of `WIDTH`.

They are too small, and too many, for BLAS. An odd length also spreads the rows over the cache.
"""

import numpy as np

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, Index, Lanes, lane_sum, load, store, zeros

_Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def row_product(left: np.ndarray, left_row: int, right: np.ndarray, right_row: Index) -> float:
    """Return `left[left_row] @ right[right_row]`."""
    width = left.shape[1]
    first = left_row * width
    second = right_row * width
    even = load(left, first) * load(right, second)
    odd = zeros(left)
    for k in range(WIDTH, width, 2 * WIDTH):
        odd = odd + load(left, first + k) * load(right, second + k)
        even = even + load(left, first + k + WIDTH) * load(right, second + k + WIDTH)
    return lane_sum(even + odd)


@inlined
def add_row(target: np.ndarray, row: Index, source: np.ndarray, source_row: int, factor: float) -> None:
    """Do `target[row] += factor * source[source_row]`."""
    width = target.shape[1]
    for k in range(0, width, WIDTH):
        store(target, row * width + k, load(target, row * width + k) + factor * load(source, source_row * width + k))


@inlined
def _plus_products(sums: _Four, lanes: Lanes, others: _Four) -> _Four:
    return (
        sums[0] + lanes * others[0],
        sums[1] + lanes * others[1],
        sums[2] + lanes * others[2],
        sums[3] + lanes * others[3],
    )


@inlined
def _four_rows(rows: np.ndarray, first: int, column: int) -> _Four:
    """The last row stands in for those beyond it."""
    last = len(rows) - 1
    width = rows.shape[1]
    return (
        load(rows, first * width + column),
        load(rows, min(first + 1, last) * width + column),
        load(rows, min(first + 2, last) * width + column),
        load(rows, min(first + 3, last) * width + column),
    )


@inlined
def _put_four(out: np.ndarray, row: int, first: int, sums: _Four) -> None:
    totals = (lane_sum(sums[0]), lane_sum(sums[1]), lane_sum(sums[2]), lane_sum(sums[3]))
    last = len(out) - 1
    for k in range(4):
        j = np.uint64(min(row, last))
        column = np.uint64(min(first + k, last))
        out[j, column] = out[column, j] = totals[k]


@kernel
def multiply_rows(rows: np.ndarray, out: np.ndarray) -> None:
    """Fill in `rows @ rows.T`, four rows by four at a time."""
    zero = zeros(rows)
    for j in range(0, len(rows), 4):
        for k in range(0, j + 1, 4):
            first = second = third = fourth = (zero, zero, zero, zero)
            for column in range(0, rows.shape[1], WIDTH):
                left = _four_rows(rows, j, column)
                right = _four_rows(rows, k, column)
                first = _plus_products(first, left[0], right)
                second = _plus_products(second, left[1], right)
                third = _plus_products(third, left[2], right)
                fourth = _plus_products(fourth, left[3], right)
            _put_four(out, j, k, first)
            _put_four(out, j + 1, k, second)
            _put_four(out, j + 2, k, third)
            _put_four(out, j + 3, k, fourth)
