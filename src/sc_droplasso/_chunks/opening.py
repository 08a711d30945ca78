"""The `Source` that suits a matrix."""

import functools
import itertools
import sys
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.completeness import check_complete
from sc_droplasso._chunks.files import paths_behind
from sc_droplasso._chunks.source import LocalSource, Source
from sc_droplasso._chunks.stored_rows import reader_of_backed, reader_of_lazy
from sc_droplasso._kernels.rows import by_rows, row_view
from sc_droplasso._messages import warn

_SPARSE_CHUNK_ROWS = 5000
_FEWEST_CHUNK_VALUES = 500_000
_DENSE_CHUNK_VALUES = 20_000_000
_BY_GENE = "The matrix is stored by gene (CSC), so it is loaded whole. Store it as CSR to work from disk."


def open_matrix(matrix: Any, n_jobs: int) -> Source:
    """Wrap an array, a sparse matrix, a backed matrix or a Dask array, without reading it."""
    n_cells, n_genes = matrix.shape
    dense_rows = int(np.clip(_DENSE_CHUNK_VALUES // n_genes, 1, _SPARSE_CHUNK_ROWS))
    check_complete(matrix)
    if is_dask(matrix):
        return _open_dask(matrix, dense_rows, n_jobs)
    if getattr(matrix, "format", None) == "csc" and hasattr(matrix, "to_memory"):
        warn(_BY_GENE)
        matrix = matrix.to_memory()
    if sparse.issparse(matrix):
        # Even a small matrix has a few chunks for the threads to share.
        size = min(_SPARSE_CHUNK_ROWS, max(_FEWEST_CHUNK_VALUES * n_cells // max(matrix.nnz, 1), -(-n_cells // 4), 1))
        read = functools.partial(row_view, by_rows(matrix) if matrix.format == "csc" else matrix.tocsr())
        return LocalSource(read, matrix.shape, _even_chunks(n_cells, size), True, n_jobs, shares_memory=True)
    if isinstance(matrix, np.ndarray):
        return LocalSource(
            np.asarray(matrix).__getitem__, matrix.shape, _even_chunks(n_cells, dense_rows), True, n_jobs
        )

    lock = threading.Lock()
    reader = reader_of_backed(matrix)

    def read_backed(rows: slice) -> Any:
        with lock:  # Backed matrices do not promise to be thread-safe.
            return matrix[rows] if reader is None else reader(rows)

    chunks = _even_chunks(n_cells, _SPARSE_CHUNK_ROWS if hasattr(matrix, "format") else dense_rows)
    return LocalSource(read_backed, matrix.shape, chunks, False, n_jobs)


def is_dask(matrix: Any) -> bool:
    """Tell a Dask array without importing Dask."""
    return hasattr(matrix, "__dask_graph__")


def _even_chunks(n_cells: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, n_cells)) for start in range(0, n_cells, size)]


def _open_dask(array: Any, dense_rows: int, n_jobs: int) -> Source:
    if np.isnan(array.shape).any():
        raise ValueError("The Dask array's chunk sizes are unknown. Call `compute_chunk_sizes()` on it first.")
    from dask.array.utils import meta_from_array

    client = _client_for(array)
    block = meta_from_array(array)
    if getattr(block, "format", None) == "csc" and array.numblocks[0] == 1:
        warn(_BY_GENE)
        if client is None:  # Once, and not again in every pass
            whole = LocalSource(lambda _: array.compute(scheduler="synchronous"), array.shape, [], False, n_jobs)
            return open_matrix(whole.rows(slice(0, array.shape[0])), n_jobs)
    if array.numblocks[1] > 1:
        array = array.rechunk({1: -1})
    chunks = _runs_of_blocks(array.chunks[0], _SPARSE_CHUNK_ROWS if sparse.issparse(block) else dense_rows)
    reader = reader_of_lazy(array) if getattr(block, "format", None) == "csr" else None
    if client is not None:
        from sc_droplasso._chunks.cluster import ClusterSource

        return ClusterSource(array, reader, chunks, client, n_jobs, paths_behind(array))
    read = reader or (lambda rows: array[rows].compute(scheduler="synchronous"))
    return LocalSource(read, array.shape, chunks, False, n_jobs)


def _runs_of_blocks(block_rows: Sequence[int], size: int) -> list[slice]:
    """Join small blocks, since each chunk returns sums as long as the list of genes."""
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
