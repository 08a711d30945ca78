"""From scores to what users read: labels, confidence and probabilities."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from sc_droplasso._anndata.results.hierarchy import Hierarchy
from sc_droplasso._anndata.results.schema import storable_names
from sc_droplasso._anndata.results.write import Slots
from sc_droplasso._messages import logger
from sc_droplasso._model.classifier import Predictions
from sc_droplasso._model.model import Model
from sc_droplasso._record import text_array

_UNASSIGNED, _UNASSIGNED_COLOR, _PARENT_COLORS = "Unassigned", "#d3d3d3", ("#404040", "#8c8c8c", "#665c4a", "#4a5c66")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Labelling:
    """How probabilities become labels and columns. See `tl.predict`."""

    min_confidence: float = 0.0
    reject_novel: bool = False
    hierarchy: Hierarchy | None = None
    clusters: np.ndarray | None = None
    safe_names: bool = False


def annotate(model: Model, predictions: Predictions, key: str, rules: Labelling) -> Slots:
    """Return the slots that both a fit and a prediction write."""
    slots = Slots(key, model.classes)
    if model.family == "binomial":
        proba = slots.obsm[f"{key}_proba"] = softmax(predictions.logits, axis=1)
        calls, confidence, names = proba.argmax(axis=1), proba.max(axis=1), list(model.classes)
        if rules.hierarchy is not None:
            rules.hierarchy.fall_back(proba, calls, confidence, rules.min_confidence)
            names = rules.hierarchy.names
        blank, novel = predictions.blank, predictions.novelty > 1
        confidence[blank] = 0
        calls[blank | (confidence < rules.min_confidence) | (novel & rules.reject_novel)] = len(names)
        names = [*names, unassigned_label(names)]
        if blank.any():
            logger.info(f"{blank.sum():,} cells have none of the model's genes, and are {names[-1]!r}.")
        add_labels(slots, f"{key}_label", calls, names, model)
        slots.obs[f"{key}_confidence"] = confidence
        if rules.clusters is not None:
            add_labels(slots, f"{key}_vote", _vote(calls, confidence, rules.clusters), names, model)
    slots.obs.update(zip(score_columns(model, key, rules.safe_names), predictions.scores.T, strict=True))
    return slots


def add_evidence(slots: Slots, model: Model, predictions: Predictions) -> None:
    """Add the columns that say how far a cell's result can be trusted. They stand last."""
    slots.obs[f"{slots.key}_n_genes"] = predictions.n_genes
    if model._memory is not None:
        slots.obs |= {f"{slots.key}_novelty": predictions.novelty, f"{slots.key}_novel": predictions.novelty > 1}


def unassigned_label(names: Sequence[str]) -> str:
    """Return the label of rejected cells, which must not be that of a class."""
    label = _UNASSIGNED
    while label in names:
        label += " (rejected)"
    return label


def add_labels(slots: Slots, column: str, calls: np.ndarray, names: Sequence[str], model: Model) -> None:
    """Add a column of labels in the training colours. -1 is missing.

    `names` lists the classes, then any parents and the label of rejected cells. Those are categories only where used.
    """
    n_classes = len(model.classes)
    extra = np.unique(calls[calls >= n_classes]).tolist()
    categories = text_array([*model.classes, *(names[code] for code in extra)])
    codes = np.where(calls < n_classes, calls, n_classes + np.searchsorted(extra, calls))
    slots.obs[column] = pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object))
    if model._colors:
        added = (_UNASSIGNED_COLOR if code == len(names) - 1 else _PARENT_COLORS[code % 4] for code in extra)
        slots.uns[f"{column}_colors"] = text_array([*model._colors, *added])


def score_columns(model: Model, key: str, safe_names: bool) -> list[str]:
    """Return a distinct name for each class's score, which h5ad and zarr can both store."""
    if model.family == "gaussian":
        return [f"{key}_score"]
    return [f"{key}_score_{name}" for name in storable_names(model.classes, safe_names)]


def _vote(calls: np.ndarray, confidence: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Return each cluster's commonest call; confidence breaks ties. A cell without a cluster keeps its own."""
    votes = pd.DataFrame({"cluster": clusters, "call": calls, "confidence": confidence})
    tally = votes.groupby(["cluster", "call"])["confidence"].agg(["size", "sum"]).reset_index()
    winner = tally.sort_values(["size", "sum"]).groupby("cluster")["call"].last()
    return np.where(clusters >= 0, winner.loc[clusters].to_numpy(), calls)
