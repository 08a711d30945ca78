"""What the readers of pipelines' output share: joining matrices by barcode, and naming the genes."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sc_droplasso._checks import plain_name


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
