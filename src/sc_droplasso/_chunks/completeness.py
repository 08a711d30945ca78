"""Whether a zarr store has all files of a matrix. Zarr reads a chunk that has no file as zeros."""

import contextlib
import io
import math
import sys
from typing import Any

import numpy as np

from sc_droplasso._report import warn

_SPARSE_PARTS = ("data", "indices", "indptr")


def check_complete(matrix: Any) -> None:
    """Refuse a sparse matrix that lacks a file, and warn of a dense one, whose chunks may really be all zero.

    The matrix is a zarr array or group, a backed matrix or a Dask array. Any other passes.
    """
    if "zarr" not in sys.modules:
        return
    import zarr

    sources = _sources_of(matrix) if hasattr(matrix, "__dask_graph__") else [getattr(matrix, "group", matrix)]
    for stored in sources:
        if isinstance(stored, zarr.Group) and all(part in stored for part in _SPARSE_PARTS):
            _check_sparse(stored)
        elif isinstance(stored, zarr.Array) and stored.ndim == 2 and 0 < (share := _share_stored(stored)) < 1:
            warn(
                f"{1 - share:.1%} of the chunks of {stored.path!r} have no file in the zarr store, and are read as "
                "zeros. Zarr leaves out chunks that are all zero. If the matrix has no such blocks, the store is "
                "incomplete: copy it again."
            )


def _check_sparse(group: Any) -> None:
    shares = {part: _share_stored(group[part]) for part in _SPARSE_PARTS}
    if not any(shares.values()):
        return  # The matrix is empty, or the store cannot list its files.
    lacking = [part for part, share in shares.items() if share < 1]
    if lacking and not _adds_up(group, lacking):
        raise ValueError(
            f"The zarr store is incomplete: {group[lacking[0]].path!r} lacks {1 - shares[lacking[0]]:.1%} of its chunk "
            "files, which would be read as zeros. Copy the store again. If the matrix really stores long runs of "
            "zeros, call `eliminate_zeros()` on it and write it again."
        )


def _adds_up(group: Any, lacking: list[str]) -> bool:
    """Tell whether the files were left out for holding true zeros: of empty first rows, or of a last index of 0."""
    pointers, indices = group["indptr"][...], group["indices"]
    if "data" in lacking or np.any(pointers[1:] < pointers[:-1]) or pointers[-1] != indices.shape[0]:
        return False
    if "indptr" in lacking and np.diff(pointers).max() > max(group.attrs["shape"]):
        return False
    if "indices" not in lacking:
        return True
    size = _file_shape(indices)[0]
    n_files, last = math.ceil(indices.shape[0] / size), (indices.shape[0] - 1) // size * size
    # No row names a column twice, so only rows of one entry can fill a file with zeros.
    alone = np.all(np.isin(np.arange(last + 1, indices.shape[0]), pointers))
    return bool(round(_share_stored(indices) * n_files) == n_files - 1 and alone and not indices[last:].any())


def _file_shape(array: Any) -> tuple[int, ...]:
    return getattr(array, "shards", None) or array.chunks


def _share_stored(array: Any) -> float:
    """Return the share of an array's files that exist; 0 where they cannot be listed."""
    shape = _file_shape(array)
    n_files = math.prod(math.ceil(length / size) for length, size in zip(array.shape, shape, strict=True))
    try:
        n_stored = array.nchunks_initialized
    except (NotImplementedError, OSError):
        return 0.0
    # Zarr has counted a shard as all of its chunks since it has had a count of shards.
    per_file = math.prod(shape) // math.prod(array.chunks) if hasattr(array, "_nshards_initialized") else 1
    return min(n_stored / max(n_files * per_file, 1), 1.0)


def _sources_of(array: Any) -> list[Any]:
    """Return the zarr arrays and groups that a Dask array reads.

    They sit inside partial functions, closures and tasks whose form changes with Dask. A pickler visits them all.
    """
    import cloudpickle
    import zarr

    found = {}

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, zarr.Array | zarr.Group):
                found[str(value.store), value.path] = value
            # Whatever gets an id is not copied.
            return 0 if isinstance(value, zarr.Array | zarr.Group | np.ndarray) else None

    for layer in array.__dask_graph__().layers.values():
        with contextlib.suppress(Exception):  # A layer that cannot be pickled tells us nothing, and still computes.
            Finder(io.BytesIO()).dump(layer)
    return list(found.values())
