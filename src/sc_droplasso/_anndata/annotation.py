"""From scores to what users read: labels, confidence and probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sc_droplasso._anndata.slots import Slots
from sc_droplasso._model.model import Model
from sc_droplasso._model.record import text_array
from sc_droplasso._model.scoring import Scored
from sc_droplasso._report import logger

UNASSIGNED, _UNASSIGNED_COLOR = "Unassigned", "#d3d3d3"
# A column is a folder in a zarr store, and most file systems end names at 255 bytes.
_LONGEST_NAME_BYTES = 150


def annotate(
    model: Model, scored: Scored, key: str, min_confidence: float = 0.0, clusters: np.ndarray | None = None
) -> Slots:
    """Return the slots that both a fit and a prediction write."""
    slots = Slots(key)
    scores = dict(zip(score_columns(model, key), scored.scores.T, strict=True))
    if model.family == "binomial":
        proba = slots.obsm[f"{key}_proba"] = model._calibration.probabilities(scored.scores)
        blank = ~scored.has_genes if len(model.coef) else np.zeros(len(proba), bool)
        confidence = np.where(blank, 0.0, proba.max(axis=1))
        calls = np.where(blank | (confidence < min_confidence), len(model.classes), proba.argmax(axis=1))
        if blank.any():
            logger.info(f"{blank.sum():,} cells have none of the model's genes, and are {UNASSIGNED!r}.")
        add_labels(slots, f"{key}_label", calls, model)
        slots.obs[f"{key}_confidence"] = confidence
        if clusters is not None:
            add_labels(slots, f"{key}_vote", _vote(calls, confidence, clusters), model)
    slots.obs.update(scores)
    return slots


def add_labels(slots: Slots, name: str, calls: np.ndarray, model: Model) -> None:
    """Add a column of calls in the training colours. -1 is missing, and one past the last class is unassigned."""
    categories: list[Any] = list(model.classes)
    colors, unassigned = list(model._colors), calls == len(categories)
    if unassigned.any():
        if UNASSIGNED not in categories:
            categories, colors = [*categories, UNASSIGNED], colors and [*colors, _UNASSIGNED_COLOR]
        calls = np.where(unassigned, categories.index(UNASSIGNED), calls)
    slots.obs[name] = pd.Categorical.from_codes(calls, pd.Index(text_array(categories), dtype=object))
    if colors:
        slots.uns[f"{name}_colors"] = text_array(colors)


def score_columns(model: Model, key: str) -> list[str]:
    """Return a distinct name for each class's score, which h5ad and zarr can both store."""
    return (
        [f"{key}_score"] if model.family == "gaussian" else [f"{key}_score_{name}" for name in _storable(model.classes)]
    )


def _storable(classes: Sequence[str]) -> list[str]:
    safe = {
        name: name.replace("/", "_").replace("\\", "_").encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore")
        for name in classes
    }
    taken = {name for name in classes if safe[name] == name}  # These keep their own name.
    for name in sorted(set(classes) - taken):
        stem, number = safe[name], 1
        while safe[name] in taken:
            number += 1
            safe[name] = f"{stem}_{number}"
        taken.add(safe[name])
    return [safe[name] for name in classes]


def _vote(calls: np.ndarray, confidence: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Return each cluster's commonest call; confidence breaks ties. A cell without a cluster keeps its own."""
    votes = pd.DataFrame({"cluster": clusters, "call": calls, "confidence": confidence})
    tally = votes.groupby(["cluster", "call"])["confidence"].agg(["size", "sum"]).reset_index()
    winner = tally.sort_values(["size", "sum"]).groupby("cluster")["call"].last()
    return np.where(clusters >= 0, winner.loc[clusters].to_numpy(), calls)
