"""A model's record as an HDF5 file, which any language can read."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sc_droplasso._atomic import replacing

_FORMAT = "sc-droplasso model"


def write_record(path: str | PathLike[str], record: Mapping[str, Any]) -> None:
    """Write dictionaries as groups, arrays as datasets, and single values as attributes."""
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs["format"] = _FORMAT
        _write_group(file, record)


def _write_group(group: h5py.Group, record: Mapping[str, Any]) -> None:
    for name, value in record.items():
        if isinstance(value, dict):
            _write_group(group.create_group(name), value)
        elif not isinstance(value, np.ndarray):
            group.attrs[name] = value
        elif value.dtype == object:
            group.create_dataset(name, data=value, dtype=h5py.string_dtype())
        else:
            # Most weights are 0, and every reader of HDF5 knows these filters.
            filters = {"fletcher32": True, "shuffle": True, "compression": "gzip", "compression_opts": 1}
            group.create_dataset(name, data=value, **(filters if value.size else {}))


def _read_group(group: h5py.Group, depth: int) -> dict[str, Any]:
    record = dict(group.attrs)
    for name, item in group.items():
        if isinstance(item, h5py.Dataset):
            record[name] = (item.asstr() if item.dtype == object else item)[()]
        elif isinstance(item, h5py.Group) and depth:
            record[name] = _read_group(item, depth - 1)
    return record


def read_record(path: str | PathLike[str]) -> dict[str, Any]:
    """Read what `write_record` wrote."""
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no model file {str(path)!r}.")
    try:
        # Given a name, HDF5 would take a lock, which fails while another program has the file open.
        with Path(path).open("rb") as stored, h5py.File(stored, "r") as file:
            record = dict(file.attrs)
            if str(record.get("format")) == _FORMAT:
                return _read_group(file, depth=1)
    except PermissionError:
        raise
    except (OSError, KeyError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{str(path)!r} is truncated or damaged, or is not a model file: {error}") from error
    hint = " For a fitted AnnData, read it with anndata and pass the object." if "encoding-type" in record else ""
    raise ValueError(f"{str(path)!r} is an HDF5 file, but not an sc-droplasso model file.{hint}")
