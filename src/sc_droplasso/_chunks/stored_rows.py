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

from sc_droplasso._kernels.rows import sharing
from sc_droplasso._kernels.scratch import scratch

# Its rows may be valid only until the thread reads again, because fresh memory is slow.
Reader = Callable[[slice], sparse.csr_array]


def reader_of_backed(matrix: Any) -> Reader | None:
    """Return a reader for a backed CSR matrix."""
    if getattr(matrix, "format", None) != "csr" or not hasattr(matrix, "group"):
        return None
    return functools.partial(_read_group, matrix.group, matrix.shape[1])


def reader_of_lazy(array: Any) -> Reader | None:
    """Return a reader for a CSR Dask array that is just as anndata's `read_lazy` made it. It can be pickled."""
    layers = list(array.__dask_graph__().layers.values())
    if len(layers) != 1:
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
    pointers = pointers - pointers[0]
    values, columns = (_read_part(_opened(group, part), part, entries) for part in ("data", "indices"))
    if not len(values) == len(columns) == pointers[-1]:
        raise ValueError("its row pointers do not fit its values")
    return sharing(values, columns, pointers, n_columns)


def _opened(group: Any, name: str) -> Any:
    """HDF5's cache of chunks would only copy each value once more."""
    if not isinstance(group, h5py.Group):
        return group[name]
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_chunk_cache(1, 0, 1.0)
    return h5py.Dataset(h5py.h5d.open(group.id, name.encode(), access))


def _read_part(stored: Any, name: str, entries: slice) -> np.ndarray:
    is_plain = isinstance(stored, h5py.Dataset) and stored.dtype in (np.int32, np.float32, np.float64)
    if not (is_plain and 0 <= entries.start < entries.stop <= len(stored)):
        return stored[entries]
    stored.read_direct(found := scratch(f"stored {name}", entries.stop - entries.start, stored.dtype), entries)
    return found
