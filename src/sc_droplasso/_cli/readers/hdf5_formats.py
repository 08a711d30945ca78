"""The HDF5 files of pipelines: loom, and the layouts of Cell Ranger, which CellBender writes too."""

import html

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sc_droplasso._cli.readers.features import as_anndata, gene_expression, on_all_cells
from sc_droplasso._kernels.rows import as_csr, sharing
from sc_droplasso._messages import listing, logger

_RANGER_PARTS = {"data", "indices", "indptr", "barcodes"}
# From the names in the file, of version 2 or later, to scanpy's
_RANGER_COLUMNS = {"gene_names": "name", "genes": "gene_ids", "id": "gene_ids", "feature_type": "feature_types"}
_LOOM_GENES = ("Gene", "var_names", "gene_names", "gene_name", "Accession")
_LOOM_CELLS = ("CellID", "obs_names", "cell_names")
_BLOCK_VALUES = 20_000_000


def is_loom(root: h5py.File) -> bool:
    """Tell it from the files of Cell Ranger, whose "matrix" is a group."""
    return isinstance(root.get("matrix"), h5py.Dataset)


def read_cell_ranger(root: h5py.File) -> AnnData:
    """Read every group that holds a matrix. Version 2 has one for each genome, whose genes are put side by side."""
    groups = {
        name: group for name, group in root.items() if isinstance(group, h5py.Group) and set(group) >= _RANGER_PARTS
    }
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
    layers = {name: _sparse_transpose(layer) for name, layer in root.get("layers", {}).items()}
    adata = as_anndata(_sparse_transpose(root["matrix"]), obs, var, layers=layers)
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


def _sparse_transpose(matrix: h5py.Dataset) -> sparse.csr_matrix:
    n_genes, n_cells = matrix.shape
    size = max(_BLOCK_VALUES // max(n_genes, 1), 1)
    blocks = [as_csr(matrix[:, first : first + size].T) for first in range(0, max(n_cells, 1), size)]
    return sparse.csr_matrix(sparse.vstack(blocks))
