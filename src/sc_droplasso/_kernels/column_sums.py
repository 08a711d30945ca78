"""Weighted sums of every gene over some cells. Several weights share a pass, for little more than the cost of one."""

from collections.abc import Sequence

import numpy as np

from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.lanes import LINE, WIDTH, add_scaled, add_to_row, row_of
from sc_droplasso._kernels.rows import Rows
from sc_droplasso._kernels.scratch import scratch


def weighted_column_sums(
    rows: Rows, cells: np.ndarray, weights: Sequence[np.ndarray], n_columns: int, *, in_float32: bool = False
) -> list[np.ndarray]:
    """Return `X[cells].T @ weight` for each weight. Sums that may be taken `in_float32` need half of the cache."""
    if len(weights) == 1:
        sums = np.zeros(n_columns)
        _add_rows(rows, cells, weights[0], sums)
        return [sums]
    results: list[np.ndarray] = []
    dtype = np.float32 if in_float32 else np.float64
    while batch := weights[len(results) :]:
        is_wide = in_float32 and len(batch) > LINE
        width = WIDTH if is_wide else LINE
        batch = batch[:width]
        source = _zeros("weights", len(cells), width, dtype)
        sums = _zeros("sums", n_columns, width, dtype)
        source[:, : len(batch)] = np.transpose(batch)
        (_add_rows_to_lanes if is_wide else _add_rows_to_lines)(rows, cells, source, sums)
        results.extend(np.array(sums[:, : len(batch)].T, np.float64, order="C"))
    return results


def class_means(rows: Rows, y: np.ndarray, n_columns: int) -> np.ndarray:
    """Return the mean of each gene (column) in each class (row). Every class has a cell."""
    members = (np.flatnonzero(y == code) for code in range(y.max() + 1))
    return np.array(
        [weighted_column_sums(rows, cells, [np.full(len(cells), 1 / len(cells))], n_columns)[0] for cells in members]
    )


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
