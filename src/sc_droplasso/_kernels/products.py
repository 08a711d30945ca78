"""Products of a chunk of cells with a table of weights on some of its columns."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, aligned, load, store, zeros
from sc_droplasso._kernels.rows import Rows, as_rows

# Up to this width, multiplying an unused gene by zeros costs less than skipping it.
_NARROW = 2 * WIDTH
# The table's first row is for genes that are ignored, and its second for those that only count in the total.
_IGNORED = 0
_ONLY_COUNTED = 1
_FIRST_ROW = 2
_HUGE = 1e300


class Products(NamedTuple):
    """The results for each cell."""

    products: np.ndarray
    squares: np.ndarray  # The sum of the squared values
    n_detected: np.ndarray  # The number of values that are not 0
    totals: np.ndarray  # Of the unscaled values in the genes of the mask


def multiply(
    chunk: sparse.csr_array,
    columns: np.ndarray,
    table: np.ndarray,
    scale: np.ndarray | None = None,
    gene_mask: np.ndarray | None = None,
) -> Products:
    """Multiply `chunk[:, columns] * scale` by `table`, without making that matrix."""
    n_cells, n_genes = chunk.shape
    n_columns, n_outputs = table.shape
    row_of = np.full(n_genes, _IGNORED, np.uint32)
    if gene_mask is not None:
        row_of[gene_mask] = _ONLY_COUNTED
    row_of[columns] = _FIRST_ROW + np.arange(n_columns)
    scale = np.append(np.zeros(_FIRST_ROW), np.ones(n_columns) if scale is None else scale)
    width = WIDTH * math.ceil((n_outputs + 1) / WIDTH)
    padded = aligned(len(scale) * width, np.float64).reshape(-1, width)
    padded[:] = 0
    np.multiply(table, scale[_FIRST_ROW:, None], out=padded[_FIRST_ROW:, :n_outputs])
    padded[_ONLY_COUNTED:, -1] = 1
    products = np.empty((n_cells, width))
    squares = np.empty(n_cells)
    n_detected = np.empty(n_cells, np.int32)
    if width <= _NARROW:
        _multiply_narrow(as_rows(chunk), row_of, scale, padded, products, squares, n_detected)
    else:
        scratch = np.empty(n_columns + 1, np.uint32), np.empty(n_columns + 1)
        _multiply_wide(as_rows(chunk), row_of, scale, padded, *scratch, products, squares, n_detected)
    return Products(products[:, :n_outputs], squares, n_detected, products[:, -1])


@inlined
def _finite(value: float) -> float:
    """An ignored gene may hold NaN, which its zeros would not cancel."""
    value = value if value > -_HUGE else -_HUGE
    return value if value < _HUGE else _HUGE


@kernel
def _multiply_narrow(
    rows: Rows,
    row_of: np.ndarray,
    scale: np.ndarray,
    table: np.ndarray,
    products: np.ndarray,
    squares: np.ndarray,
    n_detected: np.ndarray,
) -> None:
    width = table.shape[1]
    for i in range(len(squares)):
        left = right = zeros(table)
        square = 0.0
        shown = 0
        for entry in range(rows.start[i], rows.start[i + 1]):
            row = row_of[rows.column[entry]]
            x = _finite(np.float64(rows.value[entry]))
            left = left + x * load(table, row * width)
            if width > WIDTH:
                right = right + x * load(table, row * width + WIDTH)
            x *= scale[row]
            square = square + x * x
            shown = shown + (x != 0)
        store(products, (i + 1) * width - WIDTH, right)
        store(products, i * width, left)
        squares[i] = square
        n_detected[i] = shown


@kernel
def _multiply_wide(
    rows: Rows,
    row_of: np.ndarray,
    scale: np.ndarray,
    table: np.ndarray,
    used: np.ndarray,
    values: np.ndarray,
    products: np.ndarray,
    squares: np.ndarray,
    n_detected: np.ndarray,
) -> None:
    """`used` and `values` are scratch."""
    width = table.shape[1]
    for i in range(len(squares)):
        found = np.uint64(0)
        square = 0.0
        total = 0.0
        for entry in range(rows.start[i], rows.start[i + 1]):  # No branch: it could not be predicted.
            row = row_of[rows.column[entry]]
            x = _finite(np.float64(rows.value[entry]))
            used[found] = row
            values[found] = x
            total = total + x * (row != _IGNORED)
            found += np.uint64((row >= _FIRST_ROW) & (x != 0))
        for first in range(0, width, WIDTH):
            product = zeros(table)
            for k in range(found):
                product = product + values[k] * load(table, used[k] * width + first)
            store(products, i * width + first, product)
        for k in range(found):
            square += (values[k] * scale[used[k]]) ** 2
        products[i, width - 1] = total
        squares[i] = square
        n_detected[i] = found
