"""Turning the output of a fit or a prediction into columns and records. docs/formats.md describes them."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sc_droplasso._anndata.labels import Labels
from sc_droplasso._anndata.matrix import Matrix
from sc_droplasso._anndata.references import read_pairs
from sc_droplasso._anndata.slots import UNASSIGNED, Columns, Slots, storable_names
from sc_droplasso._anndata.stored import class_scores, rank_labels
from sc_droplasso._anndata.training import FitOptions
from sc_droplasso._colors import distinct_colors
from sc_droplasso._io.text import without_exponent
from sc_droplasso._messages import listing, logger
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import Decision, Evidence, decide
from sc_droplasso._model.markers import gene_importance, markers_first
from sc_droplasso._model.vocabulary import Choices
from sc_droplasso._ontology.graph import Graph, Hierarchy, ontology
from sc_droplasso._ontology.terms import term_of
from sc_droplasso._pipeline.fit import CrossValidation, Fit
from sc_droplasso._pipeline.folds import describes_donors
from sc_droplasso._pipeline.paths import FitSettings
from sc_droplasso._record import text_array
from sc_droplasso._solver.settings import ExactSolver

# A label or a term is sure from this probability on.
SURE = 0.9

_UNASSIGNED_COLOR = "#d3d3d3"
_PARENT_COLORS = ("#404040", "#8c8c8c", "#665c4a", "#4a5c66")
_MOST_RANKED_GENES = 100
# `sc.pl.rank_genes_groups*` reads these, and `use_raw`.
_FOR_SCANPY = {"reference": "rest", "method": "logreg", "groupby": None}
# HDF5 describes the fields of a record array in 64 kB, and a field of text takes this much beside its name.
_HEADER_BYTES = 60_000
_FIELD_BYTES = 72


def read_hierarchy(parents: Any, classes: Sequence[str]) -> Hierarchy:
    """Check the `parents` option."""
    parent: dict[str, str] = {}
    spelt = {" ".join(name.split()): name for name in classes}  # A spreadsheet may have changed the spaces.
    for pair in read_pairs(parents, "parents", classes):
        plain = (" ".join(without_exponent(each).split()) for each in pair)
        child, name = (each if each in classes else spelt.get(key, each) for each, key in zip(pair, plain, strict=True))
        if child != name and parent.setdefault(child, name) != name:
            raise ValueError(f"`parents` gives {child!r} two parents, {parent[child]!r} and {name!r}. Keep one.")
    if parent.keys().isdisjoint(classes):
        raise KeyError(
            f"`parents` must map classes to their parents, but it maps {listing(parent)}, and the classes are: "
            f"{listing(classes, 30)}."
        )
    if orphans := [name for name in classes if name not in parent and name not in parent.values()]:
        logger.info(f"`parents` has no parent for {listing(orphans)}.")
    for name in classes:
        line = [name]
        while line[-1] in parent:
            if parent[line[-1]] in line:
                raise ValueError(f"`parents` goes round in a circle: {listing(line)}.")
            line.append(parent[line[-1]])
    return Hierarchy.of(Graph({child: [name] for child, name in parent.items()}), classes)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Labelling:
    """How probabilities become labels and columns. See `tl.predict`."""

    min_confidence: float = 0.0
    reject_novel: bool = False
    hierarchy: Hierarchy | None = None  # Of `parents`
    choices: Choices | None = None
    clusters: np.ndarray | None = None
    safe_names: bool = False


def annotate(
    model: Components,
    evidence: Evidence,
    decision: Decision | None,
    key: str,
    rules: Labelling,
    cv: np.ndarray | None = None,
) -> Slots:
    """Return the results for each cell. A fit also gives its out-of-fold labels or values, as `cv`."""
    columns = Columns.of(key)
    # Only the classes of a ready-made reference have no scores. They are too many for a legend.
    slots = Slots(key, model.classes, n_listed=evidence.scores.shape[1])
    empty = evidence.empty
    if decision is not None:
        proba = slots.obsm[columns.proba] = decision.proba
        y_pred = decision.label.copy()
        confidence = rules.choices.confidence(decision) if rules.choices else proba[np.arange(len(proba)), y_pred]
        names = list(model.classes)
        if rules.hierarchy is not None:
            nodes, sums = rules.hierarchy.finest_sure(proba, y_pred, rules.min_confidence)
            falls_back = (confidence < rules.min_confidence) & (nodes >= 0)
            y_pred[falls_back] = nodes[falls_back]
            confidence[falls_back] = sums[falls_back]
            names = rules.hierarchy.nodes
        terms = [*model.terms, *(term_of(name).id for name in names[len(model.classes) :]), ""]
        confidence[empty] = 0
        y_pred[empty | (confidence < rules.min_confidence) | (decision.is_novel & rules.reject_novel)] = len(names)
        names = [*names, unassigned_label(names)]
        if empty.any():
            logger.info(f"{empty.sum():,} cells have none of the model's genes, and are {names[-1]!r}.")
        _add_labels(slots, columns.label, y_pred, names, model)
        slots.obs[columns.confidence] = confidence
        if (clusters := rules.clusters) is not None:  # A cell without a cluster keeps its own label.
            commonest = rank_labels(clusters + 1, y_pred, confidence, y_pred.max() + 1)[1][clusters + 1, 0]
            _add_labels(slots, columns.vote, np.where(clusters >= 0, commonest, y_pred), names, model)

    scored = storable_names(model.classes, rules.safe_names)[: slots.n_listed]
    of_scores = [f"{columns.score}_{name}" for name in scored]
    slots.obs.update(zip([columns.score] if decision is None else of_scores, evidence.scores.T, strict=True))
    if model.signature is None and (unknown := text_array(of_scores)[np.isnan(evidence.scores[0])].tolist()):
        slots.unknown = set(unknown)
        logger.info(f"Tables and markers have no DropLasso model, so the scores of {len(unknown):,} classes are NaN.")
    if cv is not None and decision is None:
        slots.obs[columns.cv_score] = cv
    elif cv is not None:
        _add_labels(slots, columns.cv_label, np.nan_to_num(cv, nan=-1).astype(int), model.classes, model)

    slots.obs[columns.n_genes] = evidence.n_genes
    if decision is not None:
        if evidence.signs:
            slots.obs |= {columns.novelty: decision.novelty, columns.novel: decision.is_novel}
            slots.obs[columns.mixed] = decision.mixed
        others = evidence.logits.copy()
        others[np.arange(len(others)), decision.label] = -np.inf
        runner_up = np.where(empty, len(model.classes), others.argmax(axis=1))
        _add_labels(slots, columns.runner_up, runner_up, [*model.classes, unassigned_label(model.classes)], model)
        slots.obs[columns.term] = _categorical(terms, y_pred)
        slots.obs[columns.sure_term], slots.obs[columns.sure_label] = _sure_terms(model, decision, empty)
    return slots


def _sure_terms(model: Components, decision: Decision, empty: np.ndarray) -> tuple[pd.Categorical, pd.Categorical]:
    """Return the finest term that is sure, and its name. A class without a term is a node by itself."""
    graph = ontology()
    own = [term or f"\0{name}" for name, term in zip(model.classes, model.terms, strict=True)]
    hierarchy = Hierarchy.of(graph, own, graph.is_type)
    nodes = np.where(empty | decision.is_novel, -1, hierarchy.finest_sure(decision.proba, decision.label, SURE)[0])
    terms = [node * (node[0] != "\0") for node in hierarchy.nodes]
    # A term that is newer than our ontology goes by its class's name.
    names = [graph.names.get(node) or model.classes[own.index(node)] for node in hierarchy.nodes]
    return _categorical([*terms, ""], nodes), _categorical([*names, ""], nodes)


def _categorical(texts: Sequence[str], codes: np.ndarray) -> pd.Categorical:
    """Return each cell's text, with only those as categories that occur. Empty text is missing."""
    used = sorted({texts[code] for code in np.unique(codes)} - {""})
    places = np.array([used.index(text) if text in used else -1 for text in texts])
    return pd.Categorical.from_codes(places[codes], pd.Index(used, dtype=object))


def unassigned_label(names: Sequence[str]) -> str:
    """Return the label of rejected cells, which must not be that of a class."""
    label = UNASSIGNED
    while label in names:
        label += " (rejected)"
    return label


def _add_labels(slots: Slots, column: str, y_pred: np.ndarray, names: Sequence[str], model: Components) -> None:
    """Add a column of labels in the training colours. -1 is missing.

    `names` lists the classes, then any parents and the label of rejected cells. Those are categories only where used.
    """
    n_classes = slots.n_listed
    extra = np.unique(y_pred[y_pred >= n_classes]).tolist()
    categories = text_array([*model.classes[:n_classes], *(names[code] for code in extra)])
    codes = np.where(y_pred < n_classes, y_pred, n_classes + np.searchsorted(extra, y_pred))
    slots.obs[column] = pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object))
    if model.colors:
        parents = list(_PARENT_COLORS)
        if len(extra) > len(parents):  # Only this needs matplotlib.
            parents += distinct_colors(len(extra), [*model.colors, *parents])
        added = (_UNASSIGNED_COLOR if code == len(names) - 1 else parents.pop(0) for code in extra)
        slots.uns[f"{column}_colors"] = text_array([*model.colors, *added])


def fit_slots(
    fit: Fit, labels: Labels, matrix: Matrix, var_names: pd.Index, options: FitOptions, settings: FitSettings
) -> Slots:
    """Return everything that `tl.fit` writes."""
    key = options.key_added
    model = fit.model
    decision = decide(model.rule, fit.evidence) if model.family == "binomial" else None
    rules = Labelling(safe_names=options.safe_names)
    slots = annotate(model, fit.evidence, decision, key, rules, fit.cv.y_pred if fit.cv else None)
    coef = np.zeros((len(matrix.genes), len(model.classes)))
    coef[fit.columns] = model.weights.coef
    slots.varm[Columns.of(key).coef] = over_var(coef, matrix.var.index, var_names)
    params = _params(fit, options, settings)
    if fit.donors is not None and describes_donors(fit.donors.donor):
        params["donors_weigh_alike"] = True
    cv = None if fit.cv is None else _cv(fit.cv, labels, settings)
    scores: Mapping[str, Any] = {}
    if cv is not None:
        scores = class_scores(cv["confusion"]) if "confusion" in cv else {name: [cv[name]] for name in ("r2", "rmse")}
    assert model.provenance is not None
    provenance = model.provenance._replace(
        options=json.dumps({name: params[name] for name in params if name not in _FOR_SCANPY}, default=np.generic.item),
        cv_names=tuple(scores),
        cv_scores=np.array(list(scores.values()), np.float64),
    )
    path = sparse.vstack([result.coefs for result in fit.classes], format="csr")
    used = np.unique(path.indices)
    slots.entry = {
        "params": params,
        "inputs": _inputs(fit, labels, options, settings),
        "model": dataclasses.replace(model, provenance=provenance).to_record(),
        "alpha": np.array([result.alphas[fit.step] for result in fit.classes]),
        "n_cells": int(np.count_nonzero(labels.target.sample_weight)),
        "n_cells_sampled": fit.n_sampled,
        "path": {
            "genes": text_array(matrix.genes[used]),
            "coef": sparse.csr_matrix(path[:, used]),
            "alphas": np.array([result.alphas for result in fit.classes]),
            "intercepts": np.array([result.intercepts for result in fit.classes]),
            "step": fit.step,
        },
        "convergence": {
            "violation": np.array([result.final.violation for result in fit.classes]),
            "converged": np.array([result.final.converged for result in fit.classes]),
            "n_iter": np.array([result.final.n_iter for result in fit.classes]),
            "n_passes": fit.n_passes,
        },
        **_ranked_genes(fit, text_array(matrix.var.index[fit.columns])),
    }
    if fit.panel is not None:
        genes, eligible = (text_array(matrix.genes[each]) for each in (fit.panel.columns, fit.eligible))
        slots.entry["panel"] = {"genes": genes, "level": fit.panel.level, "gain": fit.panel.gain, "eligible": eligible}
        slots.entry["panel"] |= {} if fit.panel.f1 is None else {"cv_scores": fit.panel.f1}
    if cv is not None:
        slots.entry["cv"] = cv | {"candidate": fit.candidate}
    return slots


def over_var(table: np.ndarray, fitted_names: pd.Index, var_names: pd.Index) -> np.ndarray:
    """Lay a table of the matrix's genes over `var`, whose genes differ when the matrix is `.raw`."""
    if fitted_names.equals(var_names):
        return table
    unique = np.flatnonzero(~fitted_names.duplicated(keep=False))
    rows = np.append(unique, -1)[fitted_names[unique].get_indexer(var_names)]
    return np.where(rows[:, None] >= 0, table[rows], 0)


def _inputs(fit: Fit, labels: Labels, options: FitOptions, settings: FitSettings) -> dict[str, Any]:
    """Return what `tl.stability` needs beside `params`: the size of the data, and the options given as arrays."""
    allowed = np.isfinite(settings.penalty_factor)
    groups = np.full(len(allowed), -1) if settings.dropout_groups is None else settings.dropout_groups
    arrays = {
        "mask_obs": labels.target.sample_weight > 0,
        "mask_var": allowed,
        "penalty_factor": np.where(allowed, settings.penalty_factor, 1),
        "dropout_groups": np.where(groups < 0, -1 - np.arange(len(groups)), groups),  # A group of one is none.
    }
    kept = {name: array for name, array in arrays.items() if not isinstance(getattr(options, name), str | None)}
    return {"n_obs": len(labels.target.values), "n_genes": len(allowed), "columns": fit.columns, **kept}


def _params(fit: Fit, options: FitOptions, settings: FitSettings) -> dict[str, Any]:
    """Return the options that are single values, with what "auto" or a list of candidates was resolved to."""
    params = _single_values({name: value for name, value in vars(options).items() if name != "n_jobs"})
    if not isinstance(options.keep_prob, str):
        params["keep_prob"] = float(settings.keep_probs[fit.candidate][0])
    if settings.dropout_groups is None and params.get("dropout_groups") == "auto":
        del params["dropout_groups"]
    return params | {
        "family": fit.model.family,
        "weighted_penalty": settings.weighs_penalty,
        "depth_correction": bool(fit.model.stats.depth_total or fit.model.stats.renormalise),
        "solver": "exact" if isinstance(settings.solver, ExactSolver) else "sgd",
        "solver_settings": _single_values(dataclasses.asdict(settings.solver)),
        **_FOR_SCANPY,
        "groupby": options.key,
        "use_raw": bool(options.use_raw),
    }


def _single_values(values: Mapping[str, Any]) -> dict[str, Any]:
    single = {name: value for name, value in values.items() if isinstance(value, str | Real | np.bool_)}
    return {name: value if np.asarray(value).dtype != object else str(value) for name, value in single.items()}


def _cv(cv: CrossValidation, labels: Labels, settings: FitSettings) -> dict[str, Any]:
    target = labels.target
    record = {
        "loss": cv.loss,
        "loss_se": cv.error,
        "class_loss": cv.class_loss,
        "n_genes": cv.n_genes,
        "measured": cv.measured,
        "keep_prob": np.array([keep[0] if np.ptp(keep) == 0 else np.nan for keep in settings.keep_probs]),
        "n_folds": cv.n_folds,
        "thinned_depths": np.array(cv.downsampled_depths, np.float64),
    }
    truth = target.values[target.sample_weight > 0]
    y_pred = cv.y_pred[target.sample_weight > 0]
    if target.family == "gaussian":
        squared = float(np.mean((truth - y_pred) ** 2))
        return record | {"rmse": squared**0.5, "r2": 1 - squared / float(np.var(truth))}
    confusion = np.zeros((len(labels.order),) * 2, np.int64)
    places = np.array([labels.order.index(name) for name in target.classes])
    np.add.at(confusion, (places[truth], y_pred.astype(int)), 1)
    return record | {"confusion": confusion}


def _ranked_genes(fit: Fit, names: np.ndarray) -> dict[str, np.ndarray]:
    """Return the markers as `sc.pl.rank_genes_groups*` wants them: equally many for each class that has any."""
    model = fit.model
    n_markers = (model.weights.coef > 0).sum(axis=0)
    shown = [k for k, name in enumerate(model.classes) if name and n_markers[k]]  # A field cannot be called "".
    if model.family == "gaussian" or not shown:
        return {}
    if sum(len(model.classes[k].encode()) + _FIELD_BYTES for k in shown) > _HEADER_BYTES:
        logger.info("For so many classes, h5ad cannot store what `sc.pl.rank_genes_groups` needs. Use `get.markers`.")
        return {}
    importance = gene_importance(model, "contribution")
    size = min(*n_markers[shown], _MOST_RANKED_GENES)
    ranks = np.column_stack([markers_first(model.weights.coef[:, k], importance[:, k])[:size] for k in shown])
    return {
        "names": np.rec.fromarrays(list(names[ranks].T), [(model.classes[k], "O") for k in shown]),
        "scores": np.rec.fromarrays(list(importance[ranks, shown].T), [(model.classes[k], "f4") for k in shown]),
    }
