"""Where in an HDF5 file or a zarr store the cells are: at its root, or in one modality of a MuData."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd
import zarr

from sc_droplasso._messages import listing

_PLAIN = ("obs", "0.2.0"), ("obsm", "0.1.0"), ("uns", "0.1.0")
_RNA_NAMES = {"rna", "gex", "scrna", "mrna", "geneexpression", "expression", "transcriptome"}


def is_store(path: Path) -> bool:
    """Go by the content, since pipelines do not always keep a file's ending."""
    if path.is_dir():
        return any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    return path.is_file() and h5py.is_hdf5(path)


def open_store(path: Path) -> Any:
    """Return the root group, which stays open for as long as anything in it is used."""
    return zarr.open_group(path, mode="r") if path.is_dir() else h5py.File(path, "r")


@contextmanager
def reading_store(path: Path) -> Iterator[Any]:
    """Yield the root group."""
    root = open_store(path)
    try:
        yield root
    finally:
        if isinstance(root, h5py.File):
            root.close()


def has_plain_layout(group: Any) -> bool:
    """Tell an AnnData whose parts stand under their own names, so that they can be read and replaced one by one.

    Files from before anndata 0.8, and those written with `compat="0.14"`, are laid out otherwise.
    """
    return all(name in group and group[name].attrs.get("encoding-version") == version for name, version in _PLAIN)


def choose_modality(path: Path, root: Any, asked: str | None) -> str:
    """Return the modality that was asked for, the only one, or the one that holds RNA by its name or its features."""
    names = sorted(root["mod"])
    if asked is not None:
        if asked not in names:
            raise KeyError(f"`--modality`: {str(path)!r} has no modality {asked!r}. It has: {listing(names)}.")
        return asked
    by_name = [name for name in names if "".join(filter(str.isalpha, name.casefold())) in _RNA_NAMES]
    found = names if len(names) == 1 else by_name or [name for name in names if _holds_genes(root["mod"][name])]
    if len(found) != 1:
        raise ValueError(
            f"Cannot tell which modality of {str(path)!r} holds the RNA: it has {listing(names)}. "
            "Name one with `--modality`."
        )
    return found[0]


def _holds_genes(modality: Any) -> bool:
    var = ad.io.read_elem(modality["var"])
    return "feature_types" in var and set(var["feature_types"]) == {"Gene Expression"}


def with_shared_columns(obs: pd.DataFrame, root: Any, modality: str) -> pd.DataFrame:
    """Add the columns of a MuData's own `obs`, where labels from a joint analysis are kept."""
    shared = ad.io.read_elem(root["obs"]) if "obs" in root else pd.DataFrame()
    new = [name for name in shared if name.removeprefix(f"{modality}:") not in obs]
    if not new or not shared.index.is_unique:
        return obs
    added = shared[new].reindex(obs.index)
    return obs.assign(**{name: values.array for name, values in added.items()})
