"""`get.clusters`."""

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata.results.clusters import tally


def clusters(query: AnnData, groupby: str, *, key: str = "droplasso") -> pd.DataFrame:
    """Return a row for each cluster, from which to name it.

    A low `share` means that the cluster is mixed, or lies between two classes. A high `novel_share` means that it is
    probably of a type that the reference lacks, whatever its label.

    Parameters
    ----------
    query
        An annotated AnnData.
    groupby
        The column of `obs` with the clusters.
    key
        The `key_added` of the prediction.

    Returns
    -------
    Indexed by cluster: the commonest `label` and its `share` of the cells, the `runner_up` (missing if there is none)
    and its `runner_up_share`, the mean `confidence`, the `novel_share`, and `n_cells`.

    Examples
    --------
    >>> table = sdl.get.clusters(pbmc, "louvain")
    >>> pbmc.obs["name"] = pbmc.obs["louvain"].map(table["label"])
    """
    counts, ranked, confidence, novel = tally(query, groupby, key)
    n_cells = counts.sum(axis=1).to_numpy()
    names = counts.columns.to_numpy(object)
    shares = np.take_along_axis(counts.to_numpy(), ranked, axis=1) / n_cells[:, None]
    second_share = shares[:, 1] if len(names) > 1 else np.zeros(len(shares))
    columns = {
        "label": names[ranked[:, 0]],
        "share": shares[:, 0],
        "runner_up": np.where(second_share > 0, names[ranked[:, min(1, len(names) - 1)]], np.nan),
        "runner_up_share": second_share,
        "confidence": confidence,
        "novel_share": novel,
        "n_cells": n_cells,
    }
    return pd.DataFrame(columns, index=counts.index)
