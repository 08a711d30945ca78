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
    confidence = obs[f"{key}_confidence"].to_numpy(np.float64)[used]
    counts, ranked = rank_labels(clusters, labels[used], confidence, len(label_names))
    novel = np.full(len(clusters), np.nan)
    if f"{key}_novel" in obs.columns:
        novel = obs[f"{key}_novel"].to_numpy(np.float64, na_value=np.nan)[used]
    index = pd.Index([names[number] for number in present], dtype=object, name=groupby)
    table = pd.DataFrame(counts, index, pd.Index(label_names, dtype=object))
    return Tally(table, ranked, *(np.bincount(clusters, each) / counts.sum(axis=1) for each in (confidence, novel)))


def rank_labels(
    clusters: np.ndarray, labels: np.ndarray, confidence: np.ndarray, n_labels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts, clusters by labels, and each cluster's labels from the commonest. Confidence breaks ties."""
    size = (clusters.max() + 1) * n_labels
    counts, summed = (
        np.bincount(clusters * n_labels + labels, each, size).reshape(-1, n_labels) for each in (None, confidence)
    )
    return counts, np.lexsort((-summed, -counts))
