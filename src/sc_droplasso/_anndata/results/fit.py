"""What a fit stores beyond scores and labels. docs/formats.md describes it."""

import dataclasses
import json
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sc_droplasso._anndata.inputs.labels import Labels
from sc_droplasso._anndata.inputs.matrix import Matrix
from sc_droplasso._anndata.results.annotation import Labelling, add_evidence, add_labels, annotate
from sc_droplasso._anndata.results.tables import class_scores
from sc_droplasso._anndata.results.write import Slots
from sc_droplasso._messages import logger
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import decide
from sc_droplasso._model.markers import gene_importance, markers_first
from sc_droplasso._options import FitSettings
from sc_droplasso._pipeline.result import CrossValidation, Fit
from sc_droplasso._record import text_array
from sc_droplasso._solver.settings import ExactSolver

_MOST_RANKED_GENES = 100
# `sc.pl.rank_genes_groups*` reads these, and `use_raw`.
_FOR_SCANPY = {"reference": "rest", "method": "logreg", "groupby": None}
# HDF5 describes the fields of a record array in 64 kB, and a field of text takes this much beside its name.
_HEADER_BYTES = 60_000
_FIELD_BYTES = 72


def fit_slots(
    fit: Fit, labels: Labels, matrix: Matrix, var_names: pd.Index, given: Mapping[str, Any], settings: FitSettings
) -> Slots:
    """Return everything that `tl.fit` writes."""
    key = given["key_added"]
    model = fit.model
    decision = decide(model.rule, fit.evidence) if model.family == "binomial" else None
    slots = annotate(model, fit.evidence, decision, key, Labelling(safe_names=given["safe_names"]))
    coef = np.zeros((len(matrix.genes), len(model.classes)))
    coef[fit.columns] = model.weights.coef
    slots.varm[f"{key}_coef"] = over_var(coef, matrix.var.index, var_names)
    params = _params(fit, given, settings)
    cv = None if fit.cv is None else _cv(fit.cv, labels, settings)
    slots.entry = {
        "params": params,
        "inputs": _inputs(fit, labels, given, settings),
        "model": _with_provenance(model, params, cv).to_record(),
        "alpha": np.array([result.alphas[fit.step] for result in fit.classes]),
        "n_cells": int(np.count_nonzero(labels.target.sample_weight)),
        "n_cells_sampled": fit.n_sampled,
        "path": _path(fit, matrix.genes),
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
        slots.entry["panel"] = {"genes": genes, "gain": fit.panel.gain, "eligible": eligible}
        slots.entry["panel"] |= {} if fit.panel.f1 is None else {"cv_scores": fit.panel.f1}
    if fit.cv is not None and cv is not None:
        slots.entry["cv"] = cv | {"candidate": fit.candidate}
        if model.family == "binomial":
            add_labels(slots, f"{key}_cv_label", np.nan_to_num(fit.cv.y_pred, nan=-1).astype(int), model.classes, model)
        else:
            slots.obs[f"{key}_cv_score"] = fit.cv.y_pred
    add_evidence(slots, model, fit.evidence, decision)
    return slots


def _with_provenance(model: Components, params: Mapping[str, Any], cv: Mapping[str, Any] | None) -> Components:
    assert model.provenance is not None
    scores: Mapping[str, Any] = {}
    if cv is not None:
        scores = class_scores(cv["confusion"]) if "confusion" in cv else {name: [cv[name]] for name in ("r2", "rmse")}
    options = {name: value for name, value in params.items() if name not in _FOR_SCANPY}
    about = model.provenance._replace(
        options=json.dumps(options, default=lambda value: value.item()),
        cv_names=tuple(scores),
        cv_scores=np.array(list(scores.values()), np.float64),
    )
    return dataclasses.replace(model, provenance=about)


def over_var(table: np.ndarray, fitted_names: pd.Index, var_names: pd.Index) -> np.ndarray:
    """Lay a table of the matrix's genes over `var`, whose genes differ when the matrix is `.raw`."""
    if fitted_names.equals(var_names):
        return table
    unique = np.flatnonzero(~fitted_names.duplicated(keep=False))
    rows = np.append(unique, -1)[fitted_names[unique].get_indexer(var_names)]
    return np.where(rows[:, None] >= 0, table[rows], 0)


def _inputs(fit: Fit, labels: Labels, given: Mapping[str, Any], settings: FitSettings) -> dict[str, Any]:
    """Keep what `params` cannot, so that the problem can be posed again: its size, and options given as arrays."""
    allowed = np.isfinite(settings.penalty_factor)
    groups = np.full(len(allowed), -1) if settings.dropout_groups is None else settings.dropout_groups
    arrays = {
        "mask_obs": labels.target.sample_weight > 0,
        "mask_var": allowed,
        "penalty_factor": np.where(allowed, settings.penalty_factor, 1),
        "dropout_groups": np.where(groups < 0, -1 - np.arange(len(groups)), groups),  # A group of one is none.
    }
    kept = {name: array for name, array in arrays.items() if not isinstance(given[name], str | None)}
    return {"n_obs": len(labels.target.values), "n_genes": len(allowed), "columns": fit.columns, **kept}


def _params(fit: Fit, given: Mapping[str, Any], settings: FitSettings) -> dict[str, Any]:
    """Keep the arguments that are single values, and what "auto" or a list of candidates came to."""
    params = _single_values({name: value for name, value in given.items() if name not in ("n_jobs", "copy")})
    if not isinstance(given["keep_prob"], str):
        params["keep_prob"] = float(settings.keep_probs[fit.candidate][0])
    return params | {
        "family": fit.model.family,
        "depth_correction": bool(fit.model.stats.depth_total or fit.model.stats.renormalise),
        "solver": "exact" if isinstance(settings.solver, ExactSolver) else "sgd",
        "solver_settings": _single_values(dataclasses.asdict(settings.solver)),
        **_FOR_SCANPY,
        "groupby": given["key"],
        "use_raw": bool(given["use_raw"]),
    }


def _single_values(values: Mapping[str, Any]) -> dict[str, Any]:
    single = {name: value for name, value in values.items() if isinstance(value, str | Real | np.bool_)}
    return {name: value if np.asarray(value).dtype != object else str(value) for name, value in single.items()}


def _path(fit: Fit, genes: np.ndarray) -> dict[str, Any]:
    coefs = sparse.vstack([result.coefs for result in fit.classes], format="csr")
    used = np.unique(coefs.indices)
    return {
        "genes": text_array(genes[used]),
        "coef": sparse.csr_matrix(coefs[:, used]),
        "alphas": np.array([result.alphas for result in fit.classes]),
        "intercepts": np.array([result.intercepts for result in fit.classes]),
        "step": fit.step,
    }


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
        logger.info(
            "An h5ad file cannot hold the records of `sc.pl.rank_genes_groups` for so many classes: use `get.markers`."
        )
        return {}
    importance = gene_importance(model, "contribution")
    size = min(*n_markers[shown], _MOST_RANKED_GENES)
    ranks = np.column_stack([markers_first(model.weights.coef[:, k], importance[:, k])[:size] for k in shown])
    return {
        "names": np.rec.fromarrays(list(names[ranks].T), [(model.classes[k], "O") for k in shown]),
        "scores": np.rec.fromarrays(list(importance[ranks, shown].T), [(model.classes[k], "f4") for k in shown]),
    }
