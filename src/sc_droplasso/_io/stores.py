"""HDF5 files and zarr stores: where an AnnData or MuData has its cells, and the layouts of loom and Cell Ranger."""

import html
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import zarr
from anndata import AnnData
from scipy import sparse

from sc_droplasso._checks import plain_name
from sc_droplasso._kernels.csr import as_csr, sharing
from sc_droplasso._messages import listing, logger

_PLAIN = ("obs", "0.2.0"), ("obsm", "0.1.0"), ("uns", "0.1.0")
_RNA_NAMES = {"rna", "gex", "scrna", "mrna", "geneexpression", "expression", "transcriptome"}
_RANGER_PARTS = {"data", "indices", "indptr", "barcodes"}
# From the names in the file, of version 2 or later, to scanpy's
_RANGER_COLUMNS = {"gene_names": "name", "genes": "gene_ids", "id": "gene_ids", "feature_type": "feature_types"}
_LOOM_GENES = ("Gene", "var_names", "gene_names", "gene_name", "Accession")
_LOOM_CELLS = ("CellID", "obs_names", "cell_names")
_BLOCK_VALUES = 20_000_000


def as_anndata(values: Any, obs: pd.DataFrame, var: pd.DataFrame, **slots: Any) -> AnnData:
    """Return cells by genes. Where duplicate names matter, the fit or the match of genes says so."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")
        return AnnData(values, obs=obs, var=var, **slots)


def gene_expression(values: Any, obs: pd.DataFrame, var: pd.DataFrame) -> AnnData:
    """Leave out the other features, if any is typed as a gene, and make the symbols unique as scanpy does."""
    values = sparse.csr_matrix(values, dtype=np.float32)
    kept = np.array([plain_name(str(kind)) == "geneexpression" for kind in var.get("feature_types", ())])
    if 0 < kept.sum() < len(var):
        values = values[:, kept]
        var = var[kept]
    adata = as_anndata(values, obs, var)
    adata.var_names_make_unique()
    return adata


def on_all_cells(parts: Sequence[AnnData]) -> tuple[list[sparse.csr_matrix], pd.DataFrame]:
    """Return each part's matrix with a row for every barcode of any part, and the `obs` of those."""
    if all(part.obs_names.equals(parts[0].obs_names) for part in parts):
        return [part.X for part in parts], parts[0].obs
    obs = pd.concat([part.obs for part in parts])
    obs = obs[~obs.index.duplicated()]
    matrices = []
    for part in parts:
        places = obs.index.get_indexer(part.obs_names), np.arange(part.n_obs)
        matrices.append(sparse.csr_matrix((np.ones(part.n_obs, np.float32), places), (len(obs), part.n_obs)) @ part.X)
    return matrices, obs


def is_store(path: Path) -> bool:
    """Tell whether a path is an HDF5 file or a zarr store, by its content. Pipelines may change a file's ending."""
    if path.is_dir():
        return any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    return path.is_file() and h5py.is_hdf5(path)


def open_store(path: Path) -> Any:
    """Return the root group, which stays open for as long as anything in it is used."""
    return zarr.open_group(path, mode="r") if path.is_dir() else h5py.File(path, "r")


@contextmanager
def reading_store(path: Path) -> Iterator[Any]:
    root = open_store(path)
    with root if isinstance(root, h5py.File) else nullcontext():
        yield root


def has_plain_layout(group: Any) -> bool:
    """Tell whether an AnnData's parts are stored under their own names, so that they can be read one by one.

    Files from before anndata 0.8, and those written with `compat="0.14"`, are laid out otherwise.
    """
    return all(name in group and group[name].attrs.get("encoding-version") == version for name, version in _PLAIN)


def cells_in(path: Path, root: Any, modality: str | None) -> tuple[Any, str | None]:
    """Return the group with the cells, and its modality in a MuData. By default that is the one that holds RNA."""
    if "mod" not in root:
        return root, None
    names = sorted(root["mod"])
    if modality is not None and modality not in names:
        raise KeyError(f"`modality`: {str(path)!r} has no modality {modality!r}. It has: {listing(names)}.")
    by_name = [name for name in names if "".join(filter(str.isalpha, name.casefold())) in _RNA_NAMES]
    found = [modality] if modality is not None else names if len(names) == 1 else by_name
    for name in [] if found else names:
        if set(ad.io.read_elem(root["mod"][name]["var"]).get("feature_types", ())) == {"Gene Expression"}:
            found.append(name)
    if len(found) != 1:
        raise ValueError(f"Cannot tell where {str(path)!r} has RNA: it has {listing(names)}. Name one with `modality`.")
    if modality is None:
        logger.info(f"Reading the modality {found[0]!r} of {str(path)!r}.")
    return root["mod"][found[0]], found[0]


def with_shared_columns(obs: pd.DataFrame, root: Any, modality: str) -> pd.DataFrame:
    """Add the columns of a MuData's own `obs`, where labels from a joint analysis are kept."""
    shared = ad.io.read_elem(root["obs"]) if "obs" in root else pd.DataFrame()
    new = [name for name in shared if name.removeprefix(f"{modality}:") not in obs]
    if not new or not shared.index.is_unique:
        return obs
    added = shared[new].reindex(obs.index)
    return obs.assign(**{name: values.array for name, values in added.items()})


def read_cell_ranger(root: h5py.File) -> AnnData:
    """Read every group that holds a matrix. Version 2 has one for each genome, whose genes are put side by side."""
    groups = {name: item for name, item in root.items() if isinstance(item, h5py.Group) and set(item) >= _RANGER_PARTS}
    if not groups:
        raise ValueError(f"it has no matrix of counts, only {listing(root)}")
    parts = list(map(_read_group, groups.values()))
    if len(parts) == 1:
        return parts[0]
    logger.info(f"Reading the genes of all genomes: {listing(groups)}.")
    matrices, obs = on_all_cells(parts)
    var = pd.concat([part.var.assign(genome=name) for name, part in zip(groups, parts, strict=True)])
    return gene_expression(sparse.hstack(matrices), obs, var)


def read_loom(root: h5py.File) -> AnnData:
    """Read the matrix and the layers, which are dense and genes by cells, and the attributes of one dimension."""
    n_genes, n_cells = root["matrix"].shape
    obs = _loom_attributes(root.get("col_attrs", {}), n_cells, _LOOM_CELLS)
    var = _loom_attributes(root.get("row_attrs", {}), n_genes, _LOOM_GENES)
    size = max(_BLOCK_VALUES // max(n_genes, 1), 1)

    def transposed(matrix: h5py.Dataset) -> sparse.csr_matrix:
        blocks = [as_csr(matrix[:, first : first + size].T) for first in range(0, max(n_cells, 1), size)]
        return sparse.csr_matrix(sparse.vstack(blocks))

    layers = {name: transposed(layer) for name, layer in root.get("layers", {}).items()}
    adata = as_anndata(transposed(root["matrix"]), obs, var, layers=layers)
    adata.var_names_make_unique()
    return adata


def _read_group(group: h5py.Group) -> AnnData:
    barcodes = _values(group["barcodes"])
    features = group.get("features", group)
    n_genes = len(features["name" if "name" in features else "gene_names"])
    others = {name: item for name, item in features.items() if name not in (*_RANGER_PARTS, "shape", "_all_tag_keys")}
    var = _columns(others, n_genes).rename(columns=_RANGER_COLUMNS)
    if "gene_id" in var:  # The features are probes.
        var = var.rename(columns={"gene_ids": "probe_ids", "gene_id": "gene_ids"})
    values = as_csr(sharing(group["data"][:], group["indices"][:], group["indptr"][:], n_genes))
    return gene_expression(values, pd.DataFrame(index=barcodes), var.set_index("name").rename_axis(None))


def _loom_attributes(group: h5py.Group, length: int, naming: tuple[str, ...]) -> pd.DataFrame:
    frame = _columns(group, length)
    texts = [name for name, values in frame.items() if values.dtype.kind not in "biuf"]
    for name in texts:  # Loom 2 is ASCII, with XML's entities for all other characters.
        frame[name] = [html.unescape(text) if "&#" in text else text for text in frame[name]]
    candidates = [name for name in naming if name in frame] + [name for name in texts if frame[name].is_unique]
    index = frame.pop(candidates[0]) if candidates else frame.index
    return frame.set_axis([str(name) for name in index])


def _columns(items: h5py.Group | dict[str, h5py.Dataset], length: int) -> pd.DataFrame:
    columns = {
        name: _values(item)
        for name, item in items.items()
        if isinstance(item, h5py.Dataset) and item.shape == (length,) and not item.dtype.names
    }
    return pd.DataFrame(columns, index=range(length))


def _values(dataset: h5py.Dataset) -> np.ndarray:
    return dataset.asstr("utf-8")[:] if h5py.check_string_dtype(dataset.dtype) else dataset[:]
