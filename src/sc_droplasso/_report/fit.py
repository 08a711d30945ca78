"""What a report says of a fit: its own, or that of its reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso import get, pl
from sc_droplasso._anndata.slots import Columns
from sc_droplasso._anndata.stored import stored_fit
from sc_droplasso._model.model import Model
from sc_droplasso._report import cells, genes, markup
from sc_droplasso._report.cells import Labels, embedding

_POOR_F1 = 0.7
_MOST_IN_CONFUSION = 45
_WORST_SHOWN = 20
_MOST_PATHS = 6
_NOT_RECORDED = "The warnings of this fit are not known: it was made by an earlier release."
_SET_FOR_SCANPY = ("reference", "method", "groupby")


def of_fit(adata: AnnData, obs: pd.DataFrame | None, groupby: str | None, key: str) -> markup.Findings:
    """Describe a fit. `obs` is None where a later annotation has replaced the fit's own labels."""
    entry = stored_fit(adata, key)
    model = get.model(adata, key=key)
    params = entry["params"]
    column = f"“{params['key']}”"
    subject = f"the {len(model.classes):,} types in {column}" if model.family == "binomial" else column
    found = [f"{_signature_for(subject, entry, model)}."]
    sections = [] if obs is None else _cells(adata, obs, groupby, key)
    sections += [genes.of_fit(adata, key), *_evidence(adata, key)]
    options = {name: value for name, value in params.items() if name not in _SET_FOR_SCANPY}
    warnings = [*entry.get("warnings", [_NOT_RECORDED]), *entry.get("stability", {}).get("warnings", ())]
    return markup.Findings(found, _trust(adata, entry, key), warnings, sections, options, _methods(entry, model))


def _trust(adata: AnnData, entry: Mapping[str, Any], key: str) -> list[str]:
    if "cv" not in entry:
        return ["The fit was not cross-validated, so its accuracy is not known and its confidence is not calibrated."]
    cv = entry["cv"]
    held = "Those cells share their samples with the training cells. Expect less for a new donor or another lab."
    if "cv_groups" in entry["params"]:
        held = f"Whole groups of “{entry['params']['cv_groups']}” were held out for that."
    if "confusion" not in cv:
        return [f"In cells that it had not seen, the model has an R² of {cv['r2']:.2f}, where 0 is guessing.", held]
    f1 = get.cv_results(adata, key=key)["f1"]
    right = markup.percent(np.trace(cv["confusion"]) / cv["confusion"].sum())
    accuracy = f"The model labelled {right} of the unseen cells correctly, with a mean F1 of {f1.mean():.2f}."
    return [accuracy, held, *poor_types(f1)]


def poor_types(f1: pd.Series, where: str = "") -> list[str]:
    """Name the types that cross-validation found hard, if there are any."""
    poor = [f"{name} (F1 {value:.2f})" for name, value in f1[f1 < _POOR_F1].sort_values().items()]
    return [f"These types are often mistaken{where}: {markup.some(poor)}."] if poor else []


def _cells(adata: AnnData, obs: pd.DataFrame, groupby: str | None, key: str) -> list[markup.Section]:
    names = Columns.of(key)
    column = names.cv_label if names.cv_label in obs.columns else names.label
    if column not in obs.columns and names.score not in obs.columns:
        return []
    if column not in obs.columns:
        return [markup.Section("Scores", embedding(adata, None, (), obs[names.score].to_numpy(np.float64), "score"))]
    labels = Labels.of(adata, obs, column)
    source = "a model that had not seen it" if column.endswith("_cv_label") else "the model that was trained on it"
    parts = [
        markup.remark(f"Each cell is labelled by {source}."),
        *embedding(adata, labels.codes, labels.colors, None, ""),
        markup.table(labels.legend(), numbers=("#", "Cells")),
    ]
    return [markup.Section("Labels", parts), *([] if groupby is None else [cells.clusters(adata, groupby, key)[0]])]


def cross_validation(adata: AnnData, key: str, suffix: str = "") -> list[markup.Section]:
    """Return the section on the confusion of classes, if there is one."""
    if (counts := stored_fit(adata, key).get("cv", {}).get("confusion")) is None:
        return []
    scores = get.cv_results(adata, key=key)
    text = "Known labels against those from models that had not seen the cell."
    groups = None
    if len(scores) > _MOST_IN_CONFUSION:
        groups = scores["f1"].nsmallest(_WORST_SHOWN).index.tolist()
        text += f" The plot shows the {_WORST_SHOWN} types with the lowest F1."
    errors = counts - np.diag(counts.diagonal())
    mistaken = [
        f"{scores.index[row.argmax()]} ({markup.percent(row.max() / size)})" if row.any() else ""
        for row, size in zip(errors, scores["n_cells"], strict=True)
    ]
    plot = markup.image("The confusion matrix", pl.confusion, adata, groups=groups, key=key)
    parts = [markup.remark(text), plot, *scores_table(scores.assign(mistaken=mistaken))]
    return [markup.Section(f"Cross-validation{suffix}", parts)]


def _evidence(adata: AnnData, key: str) -> list[markup.Section]:
    """Return the sections on cross-validation, the path and any panel."""
    entry = stored_fit(adata, key)
    sections = cross_validation(adata, key)
    if len(entry.get("panel", {}).get("genes", ())):
        listed = markup.remark(f"The genes in their order of choice: {', '.join(entry['panel']['genes'])}.")
        sections.append(markup.Section("Panel", [listed, markup.image("The panel", pl.panel, adata, key=key)]))
    model = get.model(adata, key=key)
    sizes = pd.Series(model.info.get("n_cells") or dict.fromkeys(model.classes, 0))
    names = sizes.sort_values(ascending=False, kind="stable").index[:_MOST_PATHS]
    images = [markup.image("The loss along the path", pl.cv, adata, key=key)] if "cv" in entry else []
    if len(sizes) == 2:
        images.append(markup.image("The path", pl.path, adata, key=key))
    else:
        images += [markup.image(f"The path of {name}", pl.path, adata, groups=[name], key=key) for name in names]
    text = "From left to right the penalty, alpha, falls and genes enter. The dashed line is the model that was chosen."
    if len(names) < len(sizes):
        text += f" The weights are shown for the {len(names)} largest types."
    return [*sections, markup.Section("Path", [markup.remark(text), markup.tag("div", *images, class_="figures")])]


def scores_table(scores: pd.DataFrame) -> list[markup.Html]:
    """Return the cross-validated scores by type, the lowest first."""
    scores = scores.sort_values("f1", kind="stable")
    columns = {
        "Type": scores.index,
        "Cells": scores["n_cells"].map("{:,}".format),
        "Recall": scores["recall"].map(markup.percent),
        "Precision": scores["precision"].map(markup.percent),
        "F1": [markup.alarming(f"{value:.2f}", value < _POOR_F1) for value in scores["f1"]],
    }
    columns |= {"Most often taken for": scores["mistaken"]} if "mistaken" in scores else {}
    text = (
        "Recall is the share of a type's cells that are found, and precision the share of the cells with its label "
        "that are of it. F1 joins both."
    )
    return [markup.remark(text), markup.table(columns, numbers=("Cells", "Recall", "Precision", "F1"))]


def _methods(entry: Mapping[str, Any], model: Model) -> str:
    params = entry["params"]
    subject = params["key"]
    if model.family == "binomial":
        subject = f"{len(model.classes):,} classes, each against the rest,"
    keep = f"of {params['keep_prob']:g}" if isinstance(params["keep_prob"], float) else "for each gene"
    text = f"{_signature_for(subject, entry, model)} with {markup.package_name(model.info.get('version'))}"
    text += f", which implements {markup.PAPER}, here with a keep probability {keep}."
    if params.get("weighted_penalty") and len(model.classes) > 2 and "max_genes" not in params:
        text += " Negative weights, and genes that all cells express, were penalised more."
    if params.get("dropout_groups") == "auto":
        text += " Ribosomal genes were dropped together, and so were mitochondrial genes."
    if params.get("donors_weigh_alike"):
        text += f" Within a class, each {params['cv_groups']} had the same weight."
    if "max_genes" in params:
        text += f" The genes were limited to a panel of at most {params['max_genes']}, chosen by forward selection."
    if "batch_key" in params:
        text += f" Types were compared within each {params['batch_key']}."
    if "cv" in entry:
        held = f", with whole groups of {params['cv_groups']} held out" if "cv_groups" in params else ""
        purpose = "Accuracy was measured" if "alpha" in params else "The penalty was chosen, and accuracy measured,"
        text += f" {purpose} by {entry['cv']['n_folds']}-fold cross-validation{held}."
    if "stability" in entry:
        text += f" Stable genes come from stability selection on {entry['stability']['n_halves']:,} halves of the data."
    return text


def _signature_for(subject: str, entry: Mapping[str, Any], model: Model) -> str:
    size = markup.counted(len(model.genes), "gene")
    return f"A signature of {size} for {subject} was learnt from {entry['n_cells']:,} cells"
