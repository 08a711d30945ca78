"""Sparse matrices of cells: the checked form that kernels read, parts of it, and arithmetic on its values."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from sc_droplasso._kernels.jit import kernel

# Kernels work in float32, and square the values. A smaller value counts as zero, and a larger one as infinite.
NEGLIGIBLE = 1e-15
LARGEST = 1e15


class Rows(NamedTuple):
    """A CSR matrix as plain arrays.

    Unsigned indices spare numba its test for negative ones. The arrays are read-only, so that one compiled
    signature serves writable and read-only input.
    """

    start: np.ndarray
    column: np.ndarray
    value: np.ndarray

    def __reduce__(self) -> Any:
        return frozen, tuple(self)

    def as_csr(self, n_columns: int) -> sparse.csr_array:
        arrays = self.value, self.column.view(np.int32), self.start.view(np.int64)
        return sparse.csr_array(arrays, shape=(len(self.start) - 1, n_columns))

    def n_entries(self, rows: np.ndarray) -> int:
        """Return the number of stored values in these rows."""
        return int((self.start[1:][rows] - self.start[rows]).sum())


def frozen(*arrays: np.ndarray) -> Rows:
    """Return these arrays as read-only `Rows`."""
    views = [array.view() for array in arrays]
    for view in views:
        view.flags.writeable = False
    return Rows(*views)


def as_csr(matrix: Any) -> sparse.csr_array:
    """Return a CSR matrix as kernels may read it, sharing the input's memory where it can.

    Its values are floats, none of them negligible. Its indices are signed, in range and without duplicates.
    """
    if not sparse.issparse(matrix):
        matrix = sparse.csr_array(_as_floats(np.asarray(matrix)))
    elif matrix.format == "csc":
        matrix = by_rows(matrix)
    elif matrix.format != "csr":
        matrix = matrix.tocsr()
    csr = _canonical(sharing(_as_floats(matrix.data), matrix.indices, matrix.indptr, matrix.shape[1]))
    # The usual matrix has only positive values, and passes the first, quick test.
    if not csr.data.min(initial=1) >= NEGLIGIBLE and np.any((np.abs(csr.data) < NEGLIGIBLE) & (csr.data != 0)):
        csr = csr.copy()
        csr.data[np.abs(csr.data) < NEGLIGIBLE] = 0
        csr.eliminate_zeros()
    return csr


def by_rows(matrix: Any) -> sparse.csr_array:
    """Convert a CSC matrix. scipy would not check its indices first."""
    return as_csr(sharing(matrix.data, matrix.indices, matrix.indptr, matrix.shape[0])).T.tocsr()


def _as_floats(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise TypeError(f"The matrix holds {values.dtype} values; it must hold real numbers.")
    if values.dtype.kind == "f":
        return values.astype(np.float32 if values.itemsize <= 4 else np.float64, copy=False)
    fits_float32 = values.size == 0 or max(float(values.max()), -float(values.min())) <= 2**24
    return values.astype(np.float32 if fits_float32 else np.float64)


def _canonical(csr: sparse.csr_array) -> sparse.csr_array:
    """Check the indices, which kernels do not, and sum duplicates. The usual matrix passes in one quick look."""
    is_whole = csr.indptr[0] == 0 and csr.indptr[-1] <= len(csr.indices) == len(csr.data)
    if is_whole and csr.indices.dtype == np.int32 and _columns_rise(*as_rows(csr)[:2], csr.shape[1]):
        csr.has_canonical_format = True
        return csr
    in_range = len(csr.indices) == 0 or 0 <= csr.indices.min() <= csr.indices.max() < csr.shape[1]
    if not is_whole or not in_range or np.any(np.diff(csr.indptr) < 0):
        raise ValueError("The sparse matrix is damaged: its indices point outside it.")
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


@kernel
def _columns_rise(start: np.ndarray, column: np.ndarray, n_columns: int) -> bool:
    for i in range(len(start) - 1):
        if not start[i] <= start[i + 1] <= start[-1]:
            return False
        row = column[start[i] : start[i + 1]]
        n_falls = 0
        for k in range(len(row) - 1):
            n_falls += row[np.uint64(k + 1)] <= row[np.uint64(k)]
        if n_falls or (len(row) and row[-1] >= n_columns):
            return False
    return True


def as_rows(matrix: sparse.csr_array) -> Rows:
    """View a CSR matrix as kernels read it."""
    column = np.ascontiguousarray(matrix.indices, dtype=np.int32).view(np.uint32)
    return frozen(matrix.indptr.astype(np.uint64), column, np.ascontiguousarray(matrix.data))


def row_blocks(matrix: sparse.csr_array, size: int = 1000) -> Iterator[sparse.csr_array]:
    """Yield views of a few rows at a time, which keep what is derived from them small."""
    for first in range(0, matrix.shape[0], size):
        yield row_view(matrix, slice(first, min(first + size, matrix.shape[0])))


def row_view(matrix: Any, rows: slice) -> sparse.csr_array:
    """Slice a CSR matrix by its pointers, which is several times faster than scipy's general indexing."""
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    return sharing(matrix.data[entries], matrix.indices[entries], pointers - pointers[0], matrix.shape[1])


def sharing(values: np.ndarray, columns: np.ndarray, pointers: np.ndarray, n_columns: int) -> sparse.csr_array:
    """Return the matrix of these very arrays. scipy's constructor would copy a small part of a large array."""
    # scipy needs one signed type for both, where a file may have any. uint16 could not count the entries.
    index_type = np.int32 if np.can_cast(columns.dtype, np.int32) and len(columns) < 2**31 else np.int64
    matrix = sparse.csr_array((len(pointers) - 1, n_columns))
    matrix.data = values
    matrix.indices = columns.astype(index_type, copy=False)
    matrix.indptr = pointers.astype(index_type, copy=False)
    return matrix


def take(
    rows: Rows, cells: np.ndarray, scale: np.ndarray, columns: np.ndarray, n_columns: int, dtype: DTypeLike
) -> Rows:
    """Return `scale[:, None] * X[cells][:, columns]`, where X has `n_columns`."""
    new_column = np.full(n_columns, -1, np.int32)
    n_kept = len(columns)
    new_column[columns] = np.arange(n_kept)
    # Room for the worst case, and for the entry that the loop writes before it decides
    room = min(rows.n_entries(cells), len(cells) * n_kept) + 1
    out = Rows(np.zeros(len(cells) + 1, np.uint64), np.empty(room, np.uint32), np.empty(room, dtype))
    if n_kept:
        _take(rows, cells, scale, new_column, out)
    return frozen(out.start, out.column[: out.start[-1]], out.value[: out.start[-1]])


@kernel
def _take(rows: Rows, cells: np.ndarray, scale: np.ndarray, new_column: np.ndarray, out: Rows) -> None:
    filled = np.uint64(0)
    for k, i in enumerate(cells):
        for entry in range(rows.start[i], rows.start[i + 1]):  # No branch: it could not be predicted.
            column = new_column[rows.column[entry]]
            out.column[filled] = column
            out.value[filled] = rows.value[entry]
            filled += np.uint64(column >= 0)
        out.start[k + 1] = filled
        factor = scale[k]
        if factor != 1:
            for entry in range(out.start[k], filled):
                out.value[entry] *= factor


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
    return with_values(matrix, unlogged(matrix.data))


def without_zeros(matrix: sparse.csr_array) -> sparse.csr_array:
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
    """Sum each row within the mask. An empty `gene_mask` means all columns."""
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
    is_detected = matrix.data > 0
    columns = matrix.indices if is_detected.all() else matrix.indices[is_detected]
    return np.bincount(columns, minlength=matrix.shape[1])
