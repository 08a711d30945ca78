"""The files behind a matrix, and whether they stay as they are while it is read."""

import contextlib
import io
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse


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
    """Return its files and folders on this machine."""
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
    """Refuse what was read meanwhile if a file has changed: it may mix two versions. That explains any error too."""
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
