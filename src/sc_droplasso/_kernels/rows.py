"""The sparse matrix that kernels read, and parts of it."""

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
        """View it as scipy's."""
        arrays = self.value, self.column.view(np.int32), self.start.view(np.int64)
        return sparse.csr_array(arrays, shape=(len(self.start) - 1, n_columns))

    def n_entries(self, rows: np.ndarray) -> int:
        """Return the number of stored values in these rows."""
        return int((self.start[1:][rows] - self.start[rows]).sum())

    def row_of_entries(self) -> np.ndarray:
        """Return the row of each stored value."""
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start).astype(np.intp))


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
    if _has_negligible(csr.data):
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
    """Kernels do not check their indices. The usual matrix passes in one quick look, which spares scipy its own."""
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


def _has_negligible(values: np.ndarray) -> bool:
    """The usual matrix has positive values alone, and passes in one quick look."""
    return not values.min(initial=1) >= NEGLIGIBLE and bool(np.any((np.abs(values) < NEGLIGIBLE) & (values != 0)))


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
