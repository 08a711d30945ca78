"""The labels of an annotated AnnData, counted by cluster."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata import frames


class Tally(NamedTuple):
    """Clusters by labels, and what else is known of each cluster."""

    counts: pd.DataFrame
    ranked: np.ndarray  # Each cluster's labels, the commonest first. Confidence breaks ties.
    confidence: np.ndarray
    novel: np.ndarray  # The share of novel cells; NaN without novelty


def tally(adata: AnnData, groupby: str, key: str) -> Tally:
    """Count the labels in each cluster. Cells without a cluster or a label are left out."""
    frames.check_anndata(adata, "query")
    obs = frames.in_memory(adata.obs)
    if f"{key}_label" not in obs.columns or f"{key}_confidence" not in obs.columns:
        raise KeyError(f"There are no labels in obs['{key}_label']. Run `tl.predict` with a model of classes first.")
    clusters, names = frames.as_names(frames.column(obs, groupby, "groupby", "obs"))
    labels, label_names = frames.as_names(obs[f"{key}_label"])
    if not (used := (clusters >= 0) & (labels >= 0)).any():
        raise ValueError(f"obs[{groupby!r}] is missing in every annotated cell.")
    present, clusters = np.unique(clusters[used], return_inverse=True)

    def summed(weights: np.ndarray | None) -> np.ndarray:
        pairs = clusters * len(label_names) + labels[used]
        return np.bincount(pairs, weights, len(present) * len(label_names)).reshape(len(present), -1)

    counts, confidence = summed(None), summed(obs[f"{key}_confidence"].to_numpy(np.float64)[used])
    novel = np.full(len(present), np.nan)
    if f"{key}_novel" in obs.columns:
        novel = summed(obs[f"{key}_novel"].to_numpy(np.float64, na_value=np.nan)[used]).sum(axis=1)
    index = pd.Index([names[number] for number in present], dtype=object, name=groupby)
    sizes = counts.sum(axis=1)
    table = pd.DataFrame(counts, index, pd.Index(label_names, dtype=object))
    return Tally(table, np.lexsort((-confidence, -counts)), confidence.sum(axis=1) / sizes, novel / sizes)
