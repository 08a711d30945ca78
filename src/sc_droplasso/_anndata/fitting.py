"""A whole fit on an AnnData, for `tl.fit` and for the command."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.inputs import features, label_checks
from sc_droplasso._anndata.inputs.labels import read_groups, read_labels
from sc_droplasso._anndata.inputs.matrix import read_counts, read_matrix
from sc_droplasso._anndata.inputs.options import read_settings
from sc_droplasso._anndata.results import write as slots
from sc_droplasso._anndata.results.fit import fit_slots
from sc_droplasso._anndata.results.tables import class_scores
from sc_droplasso._data.reference import take_in
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._model.model import Model
from sc_droplasso._pipeline.fit import Data, train
from sc_droplasso._threads import computing

_MISPLACED = "Check that the labels are in the order of the cells: join them by cell name, not by position."


def run_fit(adata: AnnData, given: Mapping[str, Any], *, normalise: bool = False) -> AnnData | None:
    """Fit with all the arguments of `tl.fit`. With `normalise`, counts are log-normalised as they are read."""
    frames.check_anndata(adata)
    given = {**given, **{name: frames.column_name(adata.obs, given[name]) for name in ("key", "cv_groups", "mask_obs")}}
    slots.check_destination(adata, given["key_added"], given["copy"], (given["key"], given["cv_groups"]))
    _checks.flag("safe_names", given["safe_names"])
    obs, n_threads = (
        frames.checked(adata.obs, given["key"], given["cv_groups"], given["mask_obs"]),
        _checks.n_jobs(given["n_jobs"]),
    )
    matrix = read_matrix(adata, given["layer"], given["use_raw"], given["gene_symbols"], n_threads)
    labels = read_labels(adata, obs, given["key"], given["family"], given["mask_obs"], given["groups"])
    settings = read_settings(given, matrix, n_threads)
    donors = read_groups(obs, given["cv_groups"], labels.target)
    counts = read_counts(adata, given["counts_layer"], matrix)
    features.warn_of_names(matrix)
    label_checks.warn_of_confounding(obs, given["key"], labels.target)
    not_genes = features.not_genes(matrix, None if given["mask_var"] is None else np.isfinite(settings.penalty))

    with matrix.reading(), computing():
        reference = take_in(matrix.source, matrix.genes, labels.target, matrix.hints, not_genes, normalise)
        label_checks.warn_of_copies(reference.originals, matrix.cells)
        settings = dataclasses.replace(settings, penalty=np.where(reference.left_out, np.inf, settings.penalty))
        result = train(Data(reference, labels.target, donors, counts), settings).in_order(labels.order, labels.colors)
        results = fit_slots(result, labels, matrix, adata.var_names, given, settings)
    if given["mask_var"] is None:
        features.warn_of_non_genes(result.model.genes)
    _summarise(result.model, results.entry)

    adata = adata.copy() if given["copy"] else adata
    slots.write(adata, results)
    return adata if given["copy"] else None


def _summarise(model: Model, entry: Mapping[str, Any]) -> None:
    """Say what came of the fit. It comes before the writing, because a warning may be set to raise."""
    if not len(model.genes):
        cause = (
            f"no gene predicts the labels better than chance. {_MISPLACED}"
            if "cv" in entry
            else "`alpha` is too large, or there is no signal."
        )
        warn(f"The model has no genes, only intercepts: {cause}")
    elif "cv" in entry and label_checks.is_at_chance(entry["cv"]):
        warn(f"Out of fold, the model is no better than chance, so do not trust its genes. {_MISPLACED}")
    elif empty := [name for name, weights in zip(model.classes, model.coef.T, strict=True) if not weights.any()]:
        warn(f"These classes have no genes, only an intercept: {listing(empty)}. A smaller `alpha` may give them some.")

    subject = f"{len(model.classes):,} classes" if model.family == "binomial" else repr(model.classes[0])
    line = f"Fitted {subject} with {len(model.genes):,} genes."
    if "confusion" in (cv := entry.get("cv", {})):
        accuracy, f1 = np.trace(cv["confusion"]) / cv["confusion"].sum(), class_scores(cv["confusion"])["f1"].mean()
        line += f" Out of fold: accuracy {accuracy:.3f}, macro-F1 {f1:.3f}."
    elif cv:
        line += f" Out of fold: R2 {cv['r2']:.3f}."
    logger.info(line)
