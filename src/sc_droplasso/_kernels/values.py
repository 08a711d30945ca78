"""Arithmetic on the stored values of a CSR matrix."""

import copy

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows


def unlogged(values: np.ndarray) -> np.ndarray:
    """Undo log1p. Values too large to be logs stay finite, so that the check of units can report them."""
    half = np.minimum(values, 60) / 2
    growth = np.exp(half + half)
    growth += 1
    growth *= np.tanh(half, out=half)  # This is expm1 to a few roundings. numpy vectorises these two, and not that.
    return growth


def with_values(matrix: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    """Return a matrix of the same pattern, which shares its indices."""
    result = copy.copy(matrix)  # The constructor checks the indices, and may copy them.
    result.data = values
    return result


def in_float32(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return it in the precision that the kernels are usually compiled for."""
    with np.errstate(over="ignore"):  # Such a value counts as infinite anyway.
        return with_values(matrix, matrix.data.astype(np.float32, copy=False))


def undo_log(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix without its log1p."""
    return with_values(matrix, unlogged(matrix.data))


def without_zeros(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return a compact copy."""
    return _entries(matrix, np.flatnonzero(matrix.data != 0))


def _entries(matrix: sparse.csr_array, kept: np.ndarray) -> sparse.csr_array:
    pointers = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], pointers), shape=matrix.shape)


def row_sums(matrix: sparse.csr_array, gene_mask: np.ndarray | None = None) -> np.ndarray:
    """Sum each row in float64, without a float64 copy of the matrix."""
    sums = np.empty(matrix.shape[0])
    _row_sums(as_rows(matrix), np.empty(0, bool) if gene_mask is None or gene_mask.all() else gene_mask, sums)
    return sums


@kernel
def _row_sums(rows: Rows, gene_mask: np.ndarray, sums: np.ndarray) -> None:
    """An empty `gene_mask` means all columns."""
    for i in range(len(sums)):
        total = 0.0
        values = rows.value[rows.start[i] : rows.start[i + 1]]
        columns = rows.column[rows.start[i] : rows.start[i + 1]]
        if len(gene_mask):
            for k in range(len(values)):
                value = values[k]  # Read before the test, so that the loop has no branch.
                total += value if gene_mask[columns[k]] else 0.0
        else:
            for k in range(len(values)):
                total += values[k]
        sums[i] = total


def log_normalised(linear: sparse.csr_array, total: float | np.ndarray) -> sparse.csr_array:
    """Return log1p of the values, after scaling each row to `total`."""
    linear = without_zeros(linear)
    factor = scale_to(total, row_sums(linear)).astype(linear.dtype)
    with np.errstate(invalid="ignore", divide="ignore"):  # Bad values become NaN, which scoring reports.
        return with_values(linear, np.log1p(linear.data * np.repeat(factor, np.diff(linear.indptr))))


def scale_to(wanted: float | np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return the factors that bring totals to the wanted one. An empty cell gets 1."""
    return np.divide(wanted, totals, out=np.ones(len(totals)), where=totals > 0)


def scaled_rows(matrix: sparse.csr_array, factor: np.ndarray) -> sparse.csr_array:
    """Return the matrix with each row multiplied by its factor."""
    return with_values(matrix, matrix.data * np.repeat(factor.astype(matrix.dtype), np.diff(matrix.indptr)))


def only_columns(matrix: sparse.csr_array, kept: np.ndarray) -> sparse.csr_array:
    """Return a matrix of the same shape, whose other columns are empty."""
    return _entries(matrix, np.flatnonzero(kept.take(matrix.indices) & (matrix.data != 0)))


def detection_counts(matrix: sparse.csr_array) -> np.ndarray:
    """Return the number of cells in which each gene is above 0."""
    counts = np.zeros(matrix.shape[1], np.int32)
    _count_rows(as_rows(matrix), counts)
    return counts


@kernel
def _count_rows(rows: Rows, counts: np.ndarray) -> None:
    for entry in range(len(rows.value)):
        counts[rows.column[entry]] += rows.value[entry] > 0
