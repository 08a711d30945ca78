"""Products of a chunk of cells with a table of weights on some of its columns."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.lanes import WIDTH, aligned, load, store, zeros
from sc_droplasso._kernels.rows import Rows, as_rows
from sc_droplasso._model.scaling import Scaling


class Products(NamedTuple):
    """The results for each cell."""

    products: np.ndarray
    squares: np.ndarray  # The sum of the squared values
    n_shown: np.ndarray  # The number of values that are not 0


def multiply(
    chunk: sparse.csr_array, columns: np.ndarray, table: np.ndarray, scale: np.ndarray | None = None
) -> Products:
    """Multiply `chunk[:, columns] * scale` by `table`, without making that matrix."""
    (n_cells, n_genes), (n_columns, n_outputs) = chunk.shape, table.shape
    slot = np.full(n_genes, -1, np.int32)
    slot[columns] = np.arange(n_columns)
    width = WIDTH * math.ceil(n_outputs / WIDTH)
    padded = aligned(n_columns * width, np.float64).reshape(n_columns, width)
    padded[:, :n_outputs], padded[:, n_outputs:] = table, 0
    out = Products(np.empty((n_cells, width)), np.empty(n_cells), np.empty(n_cells, np.int32))
    scratch = np.empty(n_columns + 1, np.int32), np.empty(n_columns + 1)
    _multiply_rows(as_rows(chunk), slot, np.ones(n_columns) if scale is None else scale, padded, *scratch, out)
    return out._replace(products=out.products[:, :n_outputs])


class Scored(NamedTuple):
    """Linear scores of some cells."""

    scores: np.ndarray  # Cells by classes
    n_genes: np.ndarray  # How many of the model's genes each cell shows


class Linear(NamedTuple):
    """Linear models on the columns of one matrix."""

    scaling: Scaling
    columns: np.ndarray
    coef: np.ndarray  # Columns by classes
    intercept: np.ndarray

    def score(self, chunk: sparse.csr_array) -> Scored:
        """Score a chunk."""
        values, depth_scale = self.scaling.apply(chunk)
        products, _, n_genes = multiply(values, self.columns, self.coef)
        return Scored(products * depth_scale[:, None] + self.intercept, n_genes)


@kernel
def _multiply_rows(
    rows: Rows,
    slot: np.ndarray,
    scale: np.ndarray,
    table: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
    out: Products,
) -> None:
    """`slot` holds each column's row in `table`, or -1. `slots` and `values` are scratch."""
    width = table.shape[1]
    for i in range(len(out.squares)):
        found, squares = np.uint64(0), 0.0
        for entry in range(rows.start[i], rows.start[i + 1]):  # No branch: it could not be predicted.
            row, x = slot[rows.column[entry]], rows.value[entry]
            slots[found], values[found] = row, x
            found += np.uint64((row >= 0) & (x != 0))
        for k in range(found):
            values[k] *= scale[np.uint32(slots[k])]
            squares += values[k] * values[k]
        out.squares[i], out.n_shown[i] = squares, found
        for first in range(0, width, WIDTH):
            product = zeros(table)
            for k in range(found):
                product = product + values[k] * load(table, slots[k] * width + first)
            store(out.products, i * width + first, product)
