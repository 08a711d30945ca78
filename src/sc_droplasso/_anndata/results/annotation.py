"""From scores to what users read: labels, confidence and probabilities."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sc_droplasso._anndata.results.clusters import rank_labels
from sc_droplasso._anndata.results.hierarchy import Hierarchy
from sc_droplasso._anndata.results.schema import storable_names
from sc_droplasso._anndata.results.write import Slots
from sc_droplasso._colors import distinct_colors
from sc_droplasso._messages import logger
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import Decision, Evidence
from sc_droplasso._record import text_array

_UNASSIGNED = "Unassigned"
_UNASSIGNED_COLOR = "#d3d3d3"
_PARENT_COLORS = ("#404040", "#8c8c8c", "#665c4a", "#4a5c66")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Labelling:
    """How probabilities become labels and columns. See `tl.predict`."""

    min_confidence: float = 0.0
    reject_novel: bool = False
    hierarchy: Hierarchy | None = None
    clusters: np.ndarray | None = None
    safe_names: bool = False


def annotate(model: Components, evidence: Evidence, decision: Decision | None, key: str, rules: Labelling) -> Slots:
    """Return the slots that both a fit and a prediction write."""
    slots = Slots(key, model.classes)
    if decision is not None:
        proba = slots.obsm[f"{key}_proba"] = decision.proba
        y_pred = decision.label.copy()
        confidence = proba[np.arange(len(proba)), y_pred]
        names = list(model.classes)
        if rules.hierarchy is not None:
            rules.hierarchy.fall_back(proba, y_pred, confidence, rules.min_confidence)
            names = rules.hierarchy.names
        empty = evidence.empty
        novel = decision.is_novel
        confidence[empty] = 0
        y_pred[empty | (confidence < rules.min_confidence) | (novel & rules.reject_novel)] = len(names)
        names = [*names, unassigned_label(names)]
        if empty.any():
            logger.info(f"{empty.sum():,} cells have none of the model's genes, and are {names[-1]!r}.")
        add_labels(slots, f"{key}_label", y_pred, names, model)
        slots.obs[f"{key}_confidence"] = confidence
        if rules.clusters is not None:
            add_labels(slots, f"{key}_vote", _vote(y_pred, confidence, rules.clusters), names, model)
    slots.obs.update(zip(score_columns(model, key, rules.safe_names), evidence.scores.T, strict=True))
    return slots


def mark_unknown_scores(slots: Slots, model: Components, scores: np.ndarray, rules: Labelling) -> None:
    """Allow the score columns of classes without a signature to be NaN, and say what cannot be had."""
    is_unknown = np.isnan(scores[0])
    slots.unknown = set(text_array(score_columns(model, slots.key, rules.safe_names))[is_unknown])
    if slots.unknown:
        logger.info(
            f"Tables and markers have no DropLasso model, so the scores of {is_unknown.sum():,} classes are NaN."
        )


def add_evidence(slots: Slots, model: Components, evidence: Evidence, decision: Decision | None) -> None:
    """Add the columns that say how far a cell's result can be trusted. They stand last."""
    slots.obs[f"{slots.key}_n_genes"] = evidence.n_genes
    if decision is not None:
        if evidence.signs:
            slots.obs |= {f"{slots.key}_novelty": decision.novelty, f"{slots.key}_novel": decision.is_novel}
            slots.obs[f"{slots.key}_mixed"] = decision.mixed
        others = evidence.logits.copy()
        others[np.arange(len(others)), decision.label] = -np.inf
        runner_up = np.where(evidence.empty, len(model.classes), others.argmax(axis=1))
        add_labels(slots, f"{slots.key}_runner_up", runner_up, [*model.classes, unassigned_label(model.classes)], model)


def unassigned_label(names: Sequence[str]) -> str:
    """Return the label of rejected cells, which must not be that of a class."""
    label = _UNASSIGNED
    while label in names:
        label += " (rejected)"
    return label


def add_labels(slots: Slots, column: str, y_pred: np.ndarray, names: Sequence[str], model: Components) -> None:
    """Add a column of labels in the training colours. -1 is missing.

    `names` lists the classes, then any parents and the label of rejected cells. Those are categories only where used.
    """
    n_classes = len(model.classes)
    extra = np.unique(y_pred[y_pred >= n_classes]).tolist()
    categories = text_array([*model.classes, *(names[code] for code in extra)])
    codes = np.where(y_pred < n_classes, y_pred, n_classes + np.searchsorted(extra, y_pred))
    slots.obs[column] = pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object))
    if model.colors:
        parents = itertools.chain(_PARENT_COLORS, _further_colors(len(extra), model.colors))
        added = (_UNASSIGNED_COLOR if code == len(names) - 1 else next(parents) for code in extra)
        slots.uns[f"{column}_colors"] = text_array([*model.colors, *added])


def _further_colors(count: int, taken: Sequence[str]) -> Iterator[str]:
    """A generator, so that matplotlib is loaded only if they are needed."""
    yield from distinct_colors(count, [*taken, *_PARENT_COLORS])


def score_columns(model: Components, key: str, safe_names: bool) -> list[str]:
    """Return a distinct name for each class's score, which h5ad and zarr can both store."""
    if model.family == "gaussian":
        return [f"{key}_score"]
    return [f"{key}_score_{name}" for name in storable_names(model.classes, safe_names)]


def _vote(y_pred: np.ndarray, confidence: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Return each cluster's commonest label. A cell without a cluster keeps its own."""
    _, ranked = rank_labels(clusters + 1, y_pred, confidence, y_pred.max() + 1)
    return np.where(clusters >= 0, ranked[clusters + 1, 0], y_pred)
