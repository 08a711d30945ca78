"""Runs of rows from a CSR matrix in an HDF5 or zarr group."""

from typing import Any

import numpy as np
from scipy import sparse


def is_stored_by_row(matrix: Any) -> bool:
    """Tell a backed CSR matrix that shows its group."""
    return getattr(matrix, "format", None) == "csr" and hasattr(matrix, "group")


def read_rows(group: Any, n_columns: int, rows: slice) -> sparse.csr_array:
    """Read straight from the three arrays. anndata's own indexing spends as long again on holding the GIL."""
    pointers = np.asarray(group["indptr"][rows.start : rows.stop + 1], np.int64)
    entries = slice(int(pointers[0]), int(pointers[-1]))
    values, columns = group["data"][entries], group["indices"][entries]
    # With pointers of another type, scipy would convert the columns.
    index_type = columns.dtype if len(columns) < 2**31 and columns.dtype == np.int32 else np.int64
    return sparse.csr_array(
        (values, columns, (pointers - pointers[0]).astype(index_type)), (rows.stop - rows.start, n_columns)
    )
