"""Wrapping any matrix as a `Source`: an array, a sparse or backed matrix, or a Dask array.

A CSR matrix in a file is read straight from its three arrays, because anndata's indexing takes as long again as the
reading. Whatever is not recognised here is read through anndata.
"""

import functools
import itertools
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from sc_droplasso._chunks.integrity import check_complete, paths_behind
from sc_droplasso._chunks.source import Reader, Source, read_checked
from sc_droplasso._kernels.csr import by_rows, row_view, sharing
from sc_droplasso._messages import warn
from sc_droplasso._threads import scratch

_SPARSE_CHUNK_ROWS = 5000
_FEWEST_CHUNK_VALUES = 500_000
_DENSE_CHUNK_VALUES = 20_000_000
_BY_GENE = "The matrix is stored by gene (CSC), so it is loaded whole. Store it as CSR to work from disk."


def open_matrix(matrix: Any, n_jobs: int) -> Source:
    """Wrap a matrix without reading it."""
    n_cells, n_genes = matrix.shape
    size = int(np.clip(_DENSE_CHUNK_VALUES // n_genes, 1, _SPARSE_CHUNK_ROWS))
    check_complete(matrix)
    if is_dask(matrix):
        return _open_dask(matrix, size, n_jobs)

    def source(read: Reader, size: int, **kind: Any) -> Source:
        chunks = [slice(start, min(start + size, n_cells)) for start in range(0, n_cells, size)]
        return Source(read=read, shape=matrix.shape, chunks=chunks, n_jobs=n_jobs, **kind)

    if getattr(matrix, "format", None) == "csc" and hasattr(matrix, "to_memory"):
        warn(_BY_GENE)
        matrix = matrix.to_memory()
    if sparse.issparse(matrix):
        # Even a small matrix has a few chunks for the threads to share.
        size = min(_SPARSE_CHUNK_ROWS, max(_FEWEST_CHUNK_VALUES * n_cells // max(matrix.nnz, 1), -(-n_cells // 4), 1))
        read = functools.partial(row_view, by_rows(matrix) if matrix.format == "csc" else matrix.tocsr())
        return source(read, size, in_memory=True, shares_memory=True)
    if isinstance(matrix, np.ndarray):
        return source(np.asarray(matrix).__getitem__, size, in_memory=True)
    lock = threading.Lock()
    reader = _reader_of_backed(matrix) or matrix.__getitem__

    def read_backed(rows: slice) -> Any:
        with lock:  # Backed matrices do not promise to be thread-safe.
            return reader(rows)

    return source(read_backed, _SPARSE_CHUNK_ROWS if hasattr(matrix, "format") else size)


def _open_dask(array: Any, dense_rows: int, n_jobs: int) -> Source:
    if np.isnan(array.shape).any():
        raise ValueError("The Dask array's chunk sizes are unknown. Call `compute_chunk_sizes()` on it first.")
    from dask.array.utils import meta_from_array

    client = _client_for(array)
    block = meta_from_array(array)
    if getattr(block, "format", None) == "csc" and array.numblocks[0] == 1:
        warn(_BY_GENE)
        if client is None:  # Load it once, rather than again in every pass.
            whole = read_checked(lambda _: array.compute(scheduler="synchronous"), slice(0, array.shape[0]))
            return open_matrix(whole, n_jobs)
    if array.numblocks[1] > 1:
        array = array.rechunk({1: -1})
    chunks = _runs_of_blocks(array.chunks[0], _SPARSE_CHUNK_ROWS if sparse.issparse(block) else dense_rows)
    read = _reader_of_lazy(array) if getattr(block, "format", None) == "csr" else None
    if client is None:
        read = read or (lambda rows: array[rows].compute(scheduler="synchronous"))
        return Source(read=read, shape=array.shape, chunks=chunks, n_jobs=n_jobs)
    from sc_droplasso._chunks.cluster import ClusterSource

    on_cluster = {"array": array, "client": client, "paths": paths_behind(array)}
    return ClusterSource(read=read, shape=array.shape, chunks=chunks, n_jobs=n_jobs, **on_cluster)


def _reader_of_backed(matrix: Any) -> Reader | None:
    is_csr = getattr(matrix, "format", None) == "csr" and hasattr(matrix, "group")
    return functools.partial(_read_group, matrix.group, matrix.shape[1]) if is_csr else None


def _reader_of_lazy(array: Any) -> Reader | None:
    """Return a reader that can be pickled, for a CSR Dask array that is just as anndata's `read_lazy` made it."""
    layers = list(array.__dask_graph__().layers.values())
    for call, _ in getattr(layers[0], "indices", ()) if len(layers) == 1 else ():
        if isinstance(call, functools.partial) and len(call.args) == 2 and not call.keywords:
            module, function = (getattr(call.func, field, "") for field in ("__module__", "__name__"))
            if module.startswith("anndata.") and function == "make_dask_chunk":
                stored, name = call.args
                if isinstance(stored, Path):
                    return functools.partial(_read_file, stored, name, array.shape[1])
                return _reader_of_backed(stored)
    return None


def _read_file(path: Path, name: str, n_columns: int, rows: slice) -> sparse.csr_array:
    with h5py.File(path, "r") as file:
        return _read_group(file[name], n_columns, rows)


def _read_group(group: Any, n_columns: int, rows: slice) -> sparse.csr_array:
    pointers = np.asarray(group["indptr"][rows.start : rows.stop + 1], np.int64)
    entries = slice(int(pointers[0]), int(pointers[-1]))
    pointers = pointers - pointers[0]
    values, columns = (_read_part(group, part, entries) for part in ("data", "indices"))
    if not len(values) == len(columns) == pointers[-1]:
        raise ValueError("its row pointers do not fit its values")
    return sharing(values, columns, pointers, n_columns)


def is_dask(matrix: Any) -> bool:
    """Tell a Dask array without importing Dask."""
    return hasattr(matrix, "__dask_graph__")


def _runs_of_blocks(block_rows: Sequence[int], size: int) -> list[slice]:
    """Return the rows of each chunk. Small blocks are joined, because each chunk returns sums over all genes."""
    n_cells = sum(block_rows)
    size = min(size, max(1, n_cells // 8))  # A small array still gives every worker something to do.
    edges = [0]
    for edge in itertools.accumulate(block_rows):
        if edge - edges[-1] >= size or edges[-1] < edge == n_cells:
            edges.append(edge)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _client_for(array: Any) -> Any:
    """Return the client that holds the array's blocks, or else the one that Dask itself would compute it on."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client, futures_of

    owners = [future.client for future in futures_of(array)]
    client = owners[0] if owners else getattr(get_scheduler(collections=[array]), "__self__", None)
    return client if isinstance(client, Client) else None


def _read_part(group: Any, name: str, entries: slice) -> np.ndarray:
    """Read from an HDF5 file into scratch memory, and past its cache of chunks, which would only copy once more."""
    if not isinstance(group, h5py.Group):
        return group[name][entries]
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_chunk_cache(1, 0, 1.0)
    stored = h5py.Dataset(h5py.h5d.open(group.id, name.encode(), access))
    if stored.dtype not in (np.int32, np.float32, np.float64) or not 0 <= entries.start < entries.stop <= len(stored):
        return stored[entries]
    stored.read_direct(found := scratch(f"stored {name}", entries.stop - entries.start, stored.dtype), entries)
    return found
