"""Log-normalising a reference of raw counts as it is read."""

from typing import Any

import numpy as np
from anndata import AnnData
from anndata.abc import CSRDataset
from scipy import sparse

from sc_droplasso._chunks.opening import open_matrix
from sc_droplasso._cli.reading import rebuilt
from sc_droplasso._kernels.rows import as_csr
from sc_droplasso._kernels.values import log_normalised
from sc_droplasso._model.scoring import Linear, NonFiniteError
from sc_droplasso._report import logger

_TARGET_SUM = 10_000


def normalise_counts(adata: AnnData) -> AnnData:
    """Return the cells log-normalised if they hold raw counts, and as they are otherwise."""
    if 0 in adata.shape:
        return adata
    source = open_matrix(adata.X, 1)
    try:
        survey = Linear.empty(np.ones(adata.n_vars, bool)).score(source.head()).survey
    except NonFiniteError:
        return adata  # The fit will name the cell and the gene.
    if survey.units != "counts":
        return adata
    logger.info(f"The reference holds raw counts. They are normalised to {_TARGET_SUM:,} per cell, then log1p.")
    values = log_normalised(as_csr(adata.X), _TARGET_SUM) if source.in_memory else _NormalisedRows(adata.X)
    layers = {name: adata.layers[name] for name in adata.layers if name}
    return rebuilt(adata, values, adata.var, layers)


class _NormalisedRows(CSRDataset):
    """A matrix on disk whose rows are normalised on the way in."""

    def __init__(self, counts: Any) -> None:
        self._counts = counts

    shape = property(lambda self: self._counts.shape)
    dtype = np.dtype(np.float32)
    backend = "hdf5"
    group = append = None  # Newer anndata declares these, and uses them only to write.

    def __getitem__(self, rows: Any) -> sparse.csr_array:
        return log_normalised(as_csr(self._counts[rows]), _TARGET_SUM)

    def to_memory(self) -> sparse.csr_array:
        return self[:]
