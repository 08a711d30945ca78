"""Products of a chunk of cells with a table of weights on some of its columns."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.lanes import WIDTH, aligned, load, store, zeros
from sc_droplasso._kernels.rows import Rows, as_rows


class Products(NamedTuple):
    """The results for each cell."""

    products: np.ndarray
    squares: np.ndarray  # The sum of the squared values
    n_detected: np.ndarray  # The number of values that are not 0


def multiply(
    chunk: sparse.csr_array, columns: np.ndarray, table: np.ndarray, scale: np.ndarray | None = None
) -> Products:
    """Multiply `chunk[:, columns] * scale` by `table`, without making that matrix. Other columns may hold NaN."""
    n_cells, n_genes = chunk.shape
    n_columns, n_outputs = table.shape
    row_of = np.zeros(n_genes, np.uint32)  # Row 0 stands for the other columns.
    row_of[columns] = 1 + np.arange(n_columns)
    scale = np.append(0.0, np.ones(n_columns) if scale is None else scale)
    width = WIDTH * max(math.ceil(n_outputs / WIDTH), 1)
    padded = aligned(len(scale) * width, np.float64).reshape(-1, width)
    padded[:] = 0
    np.multiply(table, scale[1:, None], out=padded[1:, :n_outputs])
    out = Products(np.empty((n_cells, width)), np.empty(n_cells), np.empty(n_cells, np.int32))
    used = np.empty(n_columns + 1, np.uint32)
    _multiply(as_rows(chunk), row_of, scale, padded, used, np.empty(len(used), chunk.dtype), out)
    return out._replace(products=out.products[:, :n_outputs])


@kernel
def _multiply(
    rows: Rows,
    row_of: np.ndarray,
    scale: np.ndarray,
    table: np.ndarray,
    used: np.ndarray,
    values: np.ndarray,
    out: Products,
) -> None:
    """`used` and `values` are scratch, for a cell's entries in the table's columns."""
    width = table.shape[1]
    for i in range(len(out.squares)):
        found = np.uint64(0)
        for entry in range(rows.start[i], rows.start[i + 1]):  # No branch: it could not be predicted.
            row = row_of[rows.column[entry]]
            used[found] = row
            values[found] = rows.value[entry]
            found += np.uint64(row != 0)
        for first in range(0, width, 2 * WIDTH):
            has_right = first + WIDTH < width
            left = right = zeros(table)
            square = 0.0
            n_detected = 0
            for k in range(found):
                row = used[k]
                x = np.float64(values[k])
                left = left + x * load(table, row * width + first)
                if has_right:
                    right = right + x * load(table, row * width + first + WIDTH)
                x *= scale[row]
                square = square + x * x
                n_detected = n_detected + (x != 0)
            store(out.products, i * width + first, left)
            if has_right:
                store(out.products, i * width + first + WIDTH, right)
            out.squares[i] = square
            out.n_detected[i] = n_detected
