"""Runs of rows straight from the three arrays of a CSR matrix in an HDF5 file or a zarr store.

anndata's indexing takes as long again as the reading, and its lazy blocks several times as long. Whatever is not
recognised here is read through anndata.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

Reader = Callable[[slice], sparse.csr_array]


def reader_of_backed(matrix: Any) -> Reader | None:
    """Return a reader for a backed CSR matrix."""
    if getattr(matrix, "format", None) != "csr" or not hasattr(matrix, "group"):
        return None
    return functools.partial(_read_group, matrix.group, matrix.shape[1])


def reader_of_lazy(array: Any) -> Reader | None:
    """Return a reader for a CSR Dask array that is just as anndata's `read_lazy` made it. It can be pickled."""
    layers = list(array.__dask_graph__().layers.values())
    if len(layers) != 1 or getattr(array._meta, "format", None) != "csr":
        return None
    for value, _ in getattr(layers[0], "indices", ()):
        if isinstance(value, functools.partial) and _is_anndatas_reader(value):
            stored, name = value.args
            if isinstance(stored, Path):
                return functools.partial(_read_file, stored, name, array.shape[1])
            return reader_of_backed(stored)
    return None


def _is_anndatas_reader(call: functools.partial[Any]) -> bool:
    module, name = (getattr(call.func, field, "") for field in ("__module__", "__name__"))
    return module.startswith("anndata.") and name == "make_dask_chunk" and len(call.args) == 2 and not call.keywords


def _read_file(path: Path, name: str, n_columns: int, rows: slice) -> sparse.csr_array:
    with h5py.File(path, "r") as file:
        return _read_group(file[name], n_columns, rows)


def _read_group(group: Any, n_columns: int, rows: slice) -> sparse.csr_array:
    pointers = np.asarray(group["indptr"][rows.start : rows.stop + 1], np.int64)
    entries = slice(int(pointers[0]), int(pointers[-1]))
    values, columns, pointers = group["data"][entries], group["indices"][entries], pointers - pointers[0]
    if columns.dtype == np.int32 and len(columns) < 2**31:  # Else scipy would widen the columns too.
        pointers = pointers.astype(np.int32)
    return sparse.csr_array((values, columns, pointers), (rows.stop - rows.start, n_columns))
