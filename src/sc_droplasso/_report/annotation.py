"""What a report says of the results of `tl.predict`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata.results.annotation import unassigned_label
from sc_droplasso._report import cells, methods
from sc_droplasso._report.cells import MOSTLY, Labels
from sc_droplasso._report.embedding import embedding
from sc_droplasso._report.markup import Findings, Section, alarming, counted, percent, remark, some, table

_SURE = 0.9
_NOT_RECORDED = (
    "The warnings of this annotation are not known: it was joined with other data, or made by an earlier release."
)


def of_annotation(
    adata: AnnData, obs: pd.DataFrame, record: Mapping[str, Any], groupby: str | None, key: str
) -> Findings:
    """`record` is what the prediction left in `uns`, which a join may have dropped."""
    if f"{key}_label" in obs.columns:
        found, trust, sections = _of_labels(adata, obs, record, groupby, key)
    else:
        score = obs[f"{key}_score"].to_numpy(np.float64)
        low, median, high = np.nanquantile(score, [0.05, 0.5, 0.95])
        found = [f"{counted(len(obs), 'cell')} got a score: {median:.3g} as a median, {low:.3g} to {high:.3g} in 90%."]
        trust = ["A score has no measure of confidence. Its scale can shift between labs."]
        sections = [Section("Scores", embedding(adata, None, (), score, "score"))]
    if "n_genes_matched" in record:
        trust.append(
            f"The data have {record['n_genes_matched']:,} of the reference's {record['n_reference_genes']:,} genes."
        )
    if len(pairs := record.get("indistinguishable", ())):
        trust.append(f"Their genes cannot tell these types apart: {some([' and '.join(pair) for pair in pairs])}.")
    warnings = list(record.get("warnings", [_NOT_RECORDED]))
    read_with = {name: value for name, value in record.get("read_with", {}).items() if name != "gene_map"}
    options = {"adapt": record["adapt"]} if "adapt" in record else {}
    options |= {**record.get("options", {}), **read_with}
    return Findings(found, trust, warnings, sections, options, methods.of_annotation(record, f"{key}_label" in obs))


def _of_labels(
    adata: AnnData, obs: pd.DataFrame, record: Mapping[str, Any], groupby: str | None, key: str
) -> tuple[list[str], list[str], list[Section]]:
    labels = Labels.of(adata, obs, f"{key}_label")
    confidence, novel, mixed = (_values(obs, f"{key}_{name}") for name in ("confidence", "novel", "mixed"))
    used = labels.codes >= 0
    rejected = unassigned_label(list(record.get("classes", ())))
    shares = labels.sizes / used.sum()
    named = [f"{name} ({percent(share)})" for name, share in zip(labels.names, shares, strict=True) if name != rejected]
    found = [
        f"{counted(int(used.sum()), 'cell')} got {counted(len(named), 'label')}"
        + (f": {some(named)}." if named else ".")
    ]
    if rejected in labels.names:
        found.append(f"{percent(shares[labels.names.index(rejected)])} of the cells are left {rejected}.")

    is_assigned = np.array([name != rejected for name in labels.names] + [False])[labels.codes]
    sure = is_assigned & (confidence >= _SURE) & (novel != 1)
    trust = [f"{percent(sure[used].mean())} of the cells have a sure label: confidence {_SURE} or more, and not novel."]
    columns: dict[str, Any] = labels.legend() | {
        "Share": map(percent, shares),
        "Confidence": map("{:.2f}".format, labels.means(confidence)),
        "Sure": map(percent, labels.means(sure)),
    }
    if not np.isnan(novel[used]).any():
        found.append(f"{percent(novel[used].mean())} of the cells are novel: unlike every type of the reference.")
        by_label = labels.means(novel)
        columns["Novel"] = [alarming(percent(share), share > MOSTLY) for share in by_label]
        if doubted := [
            name for name, share in zip(labels.names, by_label, strict=True) if share > MOSTLY and name != rejected
        ]:
            trust.append(f"Do not rely on these labels, most of whose cells are novel: {some(doubted)}.")
    if np.nansum(mixed):
        found.append(f"{percent(np.nanmean(mixed))} look like two cells together.")
    if {"table", "markers"} & set(record.get("kinds", ())):
        trust.append(
            "A table of profiles or a list of markers has no cells to check the confidence on: take it as a ranking."
        )
    trust.append("A type or a tissue that the reference lacks can still get a sure label, most often a relative's.")

    listed = table(columns, numbers=[name for name in columns if name != "Label"])
    reading = remark("Confidence is the probability of a cell's label, averaged here over the label's cells.")
    sections = [
        Section("Labels", [*embedding(adata, labels.codes, labels.colors, confidence, "confidence"), reading, listed])
    ]
    if groupby is not None:
        section, novel_clusters = cells.clusters(adata, groupby, key)
        sections.append(section)
        if novel_clusters:
            quoted = some([f"“{name}”" for name in novel_clusters], 10)
            found.append(f"These groups of “{groupby}” are mostly novel, and may be new types: {quoted}.")
    return found, trust, sections


def _values(obs: pd.DataFrame, column: str) -> np.ndarray:
    """NaN where an earlier release, or a join, has left none."""
    return obs[column].to_numpy(np.float64, na_value=np.nan) if column in obs.columns else np.full(len(obs), np.nan)
