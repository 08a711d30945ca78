"""The section on donors: those that a fit has held out, or those of a query."""

from typing import Any

from anndata import AnnData
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from sc_droplasso import get, pl
from sc_droplasso._report.markup import Findings, Section, counted, image, percent, remark, table

_MOST_ROWS = 300


def add_samples(findings: Findings, adata: AnnData, sample_key: str | None, key: str) -> None:
    """Add the held-out donors or, with `sample_key`, those of the query."""
    found = (
        get.cv_results(adata, per="sample", key=key) if sample_key is None else get.samples(adata, sample_key, key=key)
    )
    text = "Each point is a donor, judged by the mean score of its cells. "
    if sample_key is not None:
        text += "A shift between labs moves all donors alike, so check the result on some whose label you know."
    elif "label" in found:
        text += "The model had not seen the donor, and the confidence is calibrated on donors."
        recall = percent(balanced_accuracy_score(found["truth"], found["label"]))
        line = f"Of {counted(len(found), 'unseen sample')}, {recall} got the right label, as a mean over the classes."
        if found["truth"].nunique() == 2:
            last = found["truth"].iloc[0]
            line += f" Their AUC is {roc_auc_score(found['truth'] == last, found[f'proba_{last}']):.2f}; 0.5 is chance."
        findings.trust.insert(0, line)
    titles = {"sample": "Sample", "n_cells": "Cells", "truth": "Truth", "label": "Label"}
    titles |= {"confidence": "Confidence", "score": "Score"}
    columns: dict[str, Any] = {
        title: [
            format(each, ".2f" if name == "confidence" else ".3g") if isinstance(each, float) else each
            for each in found[name]
        ]
        for name, title in titles.items()
        if name in found
    }
    parts = [remark(text), image("A point for each donor", pl.samples, adata, sample_key, key=key)]
    parts += [table(columns, numbers=("Cells", "Confidence", "Score"))] if len(found) <= _MOST_ROWS else []
    findings.sections.insert(0, Section("Donors" if sample_key else "Held-out donors", parts))
