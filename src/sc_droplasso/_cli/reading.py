"""Files of cells, as an AnnData whose X is the one matrix that is needed."""

import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import zarr
from anndata import AnnData

from sc_droplasso._anndata.matrix import choose_matrix, raw_var
from sc_droplasso._report import listing, logger

# Larger files are worked on from disk.
LARGE_BYTES = 250_000_000
_PLAIN = ("obs", "0.2.0"), ("obsm", "0.1.0"), ("uns", "0.1.0")


def read_cells(path: Path, layer: str | None, use_raw: bool, counts_layer: str | None = None) -> AnnData:
    """Return `obs`, `uns` and the chosen matrix with its `var`."""
    if has_plain_layout(path) and _size(path) > LARGE_BYTES:
        logger.info(f"{str(path)!r} is large, so its matrix stays on disk.")
        return _open(path, layer, use_raw, counts_layer)
    whole = read_whole(path)
    values, _, var = choose_matrix(whole, layer, use_raw)
    layers = {name: whole.layers[name] for name in whole.layers if name and name == counts_layer and not use_raw}
    return rebuilt(whole, values, var, layers)


def rebuilt(adata: AnnData, values: Any, var: Any, layers: dict[str, Any]) -> AnnData:
    """Return the same cells with another matrix."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")  # Reading has said so already.
        return AnnData(values, obs=adata.obs, var=var, uns=adata.uns, layers=layers)


def read_whole(path: Path) -> AnnData:
    """Read any of the formats into memory."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
    try:
        if is_anndata(path):
            return ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path)
        return _read_cell_ranger(path)
    except MemoryError:
        raise
    except Exception as error:  # The readers raise whatever they happen to trip over.
        raise ValueError(
            f"Cannot read {str(path)!r} as an .h5ad file, a .zarr store or Cell Ranger output "
            f"({type(error).__name__}: {error})."
        ) from error


def is_anndata(path: Path) -> bool:
    """Go by the content, since pipelines do not always keep a file's ending."""
    if path.is_dir():
        return any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    try:
        with h5py.File(path, "r") as file:
            return "obs" in file
    except OSError:
        return False


def has_plain_layout(path: Path) -> bool:
    """Tell an AnnData whose parts stand under their own names, so that they can be read and replaced one by one.

    Files from before anndata 0.8, and those written with `compat="0.14"`, are laid out otherwise.
    """
    if not is_anndata(path):
        return False
    with nullcontext(zarr.open_group(path, mode="r")) if path.is_dir() else h5py.File(path, "r") as store:
        return all(name in store and store[name].attrs.get("encoding-version") == version for name, version in _PLAIN)


def _read_cell_ranger(path: Path) -> AnnData:
    import scanpy as sc

    readers = getattr(sc, "io", sc)  # Newer scanpy has moved them.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = readers.read_10x_mtx(path) if path.is_dir() else readers.read_10x_h5(path)
    adata.var_names_make_unique()  # As scanpy does for the folder, and its users do for the file
    return adata


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]))


def _open(path: Path, layer: str | None, use_raw: bool, counts_layer: str | None) -> AnnData:
    """Backed mode would load every layer, and does not exist for zarr."""
    store: Any = zarr.open_group(path, mode="r") if path.is_dir() else h5py.File(path, "r")
    if layer is not None and use_raw:
        raise ValueError("Pass either `layer` or `use_raw=True`, not both.")
    if counts_layer is not None:
        raise ValueError("`counts_layer` cannot be read out of core. Leave it out: counts are then recovered from X.")
    name = "raw/X" if use_raw else "X" if layer is None else f"layers/{layer}"
    if name not in store:
        raise KeyError(f"{str(path)!r} has no {name!r}. Its layers are: {listing(store.get('layers', ()))}.")
    values = ad.io.sparse_dataset(store[name]) if isinstance(store[name], h5py.Group | zarr.Group) else store[name]
    obs, var = ad.io.read_elem(store["obs"]), ad.io.read_elem(store["var"])
    if use_raw:
        var = raw_var(ad.io.read_elem(store["raw/var"]), var)
    return AnnData(values, obs=obs, var=var, uns=ad.io.read_elem(store["uns"]))
