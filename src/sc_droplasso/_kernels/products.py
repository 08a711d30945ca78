"""Products of sparse cells with dense weights: a sum for each cell, or a sum for each gene."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.csr import Rows, as_rows
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.lanes import LINE, WIDTH, add_scaled, add_to_row, load, put_row, row_of, store, zeros
from sc_droplasso._threads import aligned, scratch


class Products(NamedTuple):
    products: np.ndarray
    squares: np.ndarray  # The sum of the squared values
    n_detected: np.ndarray  # The number of values that are not 0


class Table(NamedTuple):
    """Weights for all columns of a matrix, laid out for the kernel."""

    values: np.ndarray  # Already multiplied by `scale`, and padded to whole lanes
    scale: np.ndarray
    n_outputs: int

    @classmethod
    def of(cls, weights: np.ndarray, scale: np.ndarray, rows: np.ndarray, n_rows: int) -> "Table":
        """Put the weights in these rows, and zeros in the others."""
        width = WIDTH * max(math.ceil(weights.shape[1] / WIDTH), 1)
        table = cls(aligned(n_rows * width, np.float64).reshape(-1, width), np.zeros(n_rows), weights.shape[1])
        table.values[:] = 0
        table.values[rows, : table.n_outputs] = weights * scale[:, None]
        table.scale[rows] = scale
        return table

    def times(self, chunk: sparse.csr_array, row_of: np.ndarray | None = None) -> Products:
        """Multiply `chunk * scale` by the weights. `row_of` gives each column's row, or 0 to pass over it."""
        n_cells = chunk.shape[0]
        out = Products(np.empty((n_cells, self.values.shape[1])), np.empty(n_cells), np.empty(n_cells, np.int32))
        used = np.empty(max(chunk.shape[1], 1) + 1, np.uint32)
        row_of = used[:0] if row_of is None else row_of
        _multiply(as_rows(chunk), row_of, self.scale, self.values, used, np.empty(len(used), chunk.dtype), out)
        return out._replace(products=out.products[:, : self.n_outputs])


def multiply(
    chunk: sparse.csr_array, columns: np.ndarray, table: np.ndarray, scale: np.ndarray | None = None
) -> Products:
    """Multiply `chunk[:, columns] * scale` by `table`, without making that matrix. Other columns may hold NaN."""
    rows = 1 + np.arange(len(columns))
    row_of = np.zeros(chunk.shape[1], np.uint32)
    row_of[columns] = rows
    return Table.of(table, np.ones(len(rows)) if scale is None else scale, rows, 1 + len(rows)).times(chunk, row_of)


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
    """Do the work of `Table.times`. `used` and `values` are scratch, and an empty `row_of` takes all columns."""
    width = table.shape[1]
    for i in range(len(out.squares)):
        columns = rows.column[rows.start[i] : rows.start[i + 1]]
        stored = rows.value[rows.start[i] : rows.start[i + 1]]
        found = np.uint64(0 if len(row_of) else len(stored))
        for k in range(found):
            used[k] = columns[k]
            values[k] = stored[k]
        for k in range(len(stored) if len(row_of) else 0):  # No branch: it could not be predicted.
            row = row_of[columns[k]]
            used[found] = row
            values[found] = stored[k]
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


def weighted_column_sums(
    rows: Rows, cells: np.ndarray, weights: Sequence[np.ndarray], n_columns: int, *, in_float32: bool = False
) -> list[np.ndarray]:
    """Return `X[cells].T @ weight` for each weight. Sums that may be taken `in_float32` need half of the cache."""
    if len(weights) == 1:
        sums = np.zeros(n_columns)
        _add_rows(rows, cells, weights[0], sums)
        return [sums]
    sums = transposed_times(rows, cells, np.transpose(weights), n_columns, np.float32 if in_float32 else np.float64)
    return list(np.array(sums.T, np.float64, order="C"))


def transposed_times(
    rows: Rows, cells: np.ndarray, weights: np.ndarray, n_columns: int, dtype: type = np.float32
) -> np.ndarray:
    """Return `X[cells].T @ weights`."""
    result: np.ndarray = np.empty((n_columns, weights.shape[1]), dtype)
    width = WIDTH if dtype == np.float32 and weights.shape[1] > LINE else LINE
    for first in range(0, weights.shape[1], width):
        batch = weights[:, first : first + width]
        source = _zeros("weights", len(cells), width, dtype)
        sums = _zeros("sums", n_columns, width, dtype)
        source[:, : batch.shape[1]] = batch
        (_add_rows_to_lanes if width == WIDTH else _add_rows_to_lines)(rows, cells, source, sums)
        result[:, first : first + width] = sums[:, : batch.shape[1]]
    return result


def column_sums(matrix: sparse.csr_array, weight: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """Return `matrix[cells].T @ weight` in float64, by default over all cells."""
    cells = np.arange(len(weight)) if cells is None else cells
    return weighted_column_sums(as_rows(matrix), cells, [weight], matrix.shape[1])[0]


def _zeros(name: str, n_rows: int, width: int, dtype: type) -> np.ndarray:
    values = scratch(name, n_rows * width, dtype).reshape(-1, width)
    values[:] = 0
    return values


@kernel
def _add_rows(rows: Rows, cells: np.ndarray, weight: np.ndarray, sums: np.ndarray) -> None:
    for k, i in enumerate(cells):
        factor = weight[k]
        for entry in range(rows.start[i], rows.start[i + 1]):
            sums[rows.column[entry]] += factor * rows.value[entry]


@kernel
def _add_rows_to_lines(rows: Rows, cells: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    for k, i in enumerate(cells):
        for entry in range(rows.start[i], rows.start[i + 1]):
            add_scaled(sums, rows.column[entry], weights, k, rows.value[entry])


@kernel
def _add_rows_to_lanes(rows: Rows, cells: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    for k, i in enumerate(cells):
        weight = row_of(weights, k)
        for entry in range(rows.start[i], rows.start[i + 1]):
            add_to_row(sums, rows.column[entry], weight * rows.value[entry])


def times(rows: Rows, weights: np.ndarray) -> np.ndarray:
    """Return `X @ weights` in float32."""
    parts = []
    for first in range(0, weights.shape[1], WIDTH):
        batch = weights[:, first : first + WIDTH]
        source = _zeros("weights", len(weights), WIDTH, np.float32)
        source[:, : batch.shape[1]] = batch
        _sum_rows(rows, source, sums := np.empty((len(rows.start) - 1, WIDTH), np.float32))
        parts.append(sums[:, : batch.shape[1]])
    return np.hstack(parts)


@kernel
def _sum_rows(rows: Rows, weights: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(sums)):
        total = zeros(sums)
        for entry in range(rows.start[i], rows.start[i + 1]):
            total = total + row_of(weights, rows.column[entry]) * rows.value[entry]
        put_row(sums, i, total)
