"""Checks on the files behind a matrix: that none is missing, and that none changes while it is read.

Zarr reads a chunk that has no file as zeros.
"""

import contextlib
import io
import pickle
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from sc_droplasso._messages import warn

_SPARSE_PARTS = ("data", "indices", "indptr")
_CHUNK_NAME = re.compile(r"c|(c[./])?\d+([./]\d+)*")


def stores_behind(lazy: Any) -> list[Any]:
    """Return the zarr and HDF5 arrays and groups that something lazy reads, and the paths that it names.

    They sit inside partial functions, closures and tasks, whose form changes with Dask. A pickler visits them all.
    """
    if sparse.issparse(lazy) or isinstance(lazy, np.ndarray):
        return []
    kinds: tuple[type, ...] = (Path, h5py.Dataset, h5py.Group)
    if zarr := sys.modules.get("zarr"):
        kinds += (zarr.Array, zarr.Group)
    found = {}

    def note(value: Any) -> int | None:
        """Whatever gets an id is not copied."""
        if isinstance(value, kinds):
            found[id(value)] = value
        return 0 if isinstance(value, (*kinds, np.ndarray)) else None

    graph = lazy.__dask_graph__() if hasattr(lazy, "__dask_graph__") else None
    # Closures need cloudpickle, which comes with the Dask that makes them.
    pickler = type("Finder", (sys.modules.get("cloudpickle", pickle).Pickler,), {"persistent_id": staticmethod(note)})
    for part in [getattr(lazy, "group", lazy)] if graph is None else graph.layers.values():
        with contextlib.suppress(Exception):  # What cannot be pickled tells us nothing, and can still be read.
            pickler(io.BytesIO()).dump(part)
    return list(found.values())


def paths_behind(lazy: Any) -> list[Path]:
    """Return the files and folders on this machine that something lazy reads."""
    paths = set()
    for stored in stores_behind(lazy):
        if isinstance(stored, Path):
            if stored.is_file():  # A folder that a task names may be where it writes.
                paths.add(stored)
        elif isinstance(stored, h5py.Dataset | h5py.Group):
            if stored.file.mode != "r":
                stored.file.flush()  # Or earlier writes would change the file later.
            paths.add(Path(stored.file.filename))
        elif root := getattr(stored.store, "root", None) or getattr(stored.store, "path", None):
            paths.add(Path(root) if Path(root).is_file() else Path(root, stored.path))
    return sorted(path for path in paths if path.exists())


@contextlib.contextmanager
def unchanged(paths: list[Path]) -> Iterator[None]:
    """Raise an error if one of these files changes within the block, because what was read may mix two versions."""
    before = list(map(_stamps, paths))
    try:
        yield
    finally:
        for path, stamps in zip(paths, before, strict=True):
            if _stamps(path) != stamps:
                raise ValueError(
                    f"{str(path)!r} was changed while it was being read. Nothing was written. "
                    "Open it again once it is finished."
                )


def _stamps(path: Path) -> set[tuple[int, int, int]]:
    stamps = set()
    for file in path.rglob("*") if path.is_dir() else [path]:
        with contextlib.suppress(OSError):
            status = file.stat()
            stamps.add((status.st_ino, status.st_size, status.st_mtime_ns))
    return stamps


def check_complete(lazy: Any) -> None:
    """Refuse a sparse matrix that lacks a file. Warn of any other array, whose chunks may really be all zero.

    It takes a zarr array or group, or anything that reads one: a backed matrix, a Dask array, a lazy column.
    """
    if zarr := sys.modules.get("zarr"):
        found = [stored for stored in stores_behind(lazy) if isinstance(stored, zarr.Array | zarr.Group)]
        for stored in {(str(stored.store), stored.path): stored for stored in found}.values():
            if isinstance(stored, zarr.Array):
                _check_dense(stored)
            elif all(part in stored for part in _SPARSE_PARTS):
                _check_sparse(stored)
            else:
                for _, array in stored.arrays():
                    _check_dense(array)


def _check_dense(array: Any) -> None:
    is_mask = array.path.endswith("/mask")  # Of missing values, and so all zero as a rule
    if not is_mask and (n_missing := _count_missing(array)):
        warn(
            f"{n_missing / _count_files(array):.1%} of the chunks of {array.path!r} have no file in the zarr store, "
            "and are read as zeros, or as the first category. Zarr leaves out chunks that hold nothing else. If there "
            "is no such run of values, the store is incomplete: copy it again."
        )


def _check_sparse(group: Any) -> None:
    missing = {part: count for part in _SPARSE_PARTS if (count := _count_missing(group[part]))}
    if missing and not _adds_up(group, missing):
        part, count = next(iter(missing.items()))
        raise ValueError(
            f"The zarr store is incomplete: {group[part].path!r} lacks {count / _count_files(group[part]):.1%} of its "
            "chunk files, which would be read as zeros. Copy the store again. If the matrix really stores long runs "
            "of zeros, call `eliminate_zeros()` on it and write it again."
        )


def _adds_up(group: Any, missing: dict[str, int]) -> bool:
    """Tell whether the files were left out for holding true zeros: of empty first rows, or of a last index of 0."""
    if "data" in missing:
        return False
    pointers = group["indptr"][...]
    indices = group["indices"]
    if np.any(pointers[1:] < pointers[:-1]) or pointers[-1] != indices.shape[0]:
        return False
    if "indptr" in missing and np.diff(pointers).max() > max(group.attrs["shape"]):
        return False
    if "indices" not in missing:
        return True
    size = _file_shape(indices)[0]
    last = (indices.shape[0] - 1) // size * size
    # No row names a column twice, so only rows of one entry can fill a file with zeros.
    alone = np.all(np.isin(np.arange(last + 1, indices.shape[0]), pointers))
    return bool(missing["indices"] == 1 and alone and not indices[last:].any())


def _file_shape(array: Any) -> tuple[int, ...]:
    return getattr(array, "shards", None) or array.chunks


def _count_files(array: Any) -> int:
    return int(np.prod(np.ceil(np.divide(array.shape, np.maximum(_file_shape(array), 1)))))


def _count_missing(array: Any) -> int:
    """Return the number of chunk files that an array lacks, or 0 if its store cannot list them."""
    if not hasattr(array.store, "list_prefix"):
        return _count_files(array) - array.nchunks_initialized
    from zarr.core.sync import sync

    prefix = f"{array.path}/".lstrip("/")

    async def list_names() -> set[str]:
        return {key.removeprefix(prefix) async for key in array.store.list_prefix(prefix)}

    try:
        names = sync(list_names())
    except (NotImplementedError, OSError):
        return 0
    # Whatever can be listed shows the array's metadata.
    return max(_count_files(array) - sum(map(bool, map(_CHUNK_NAME.fullmatch, names))), 0) if names else 0
