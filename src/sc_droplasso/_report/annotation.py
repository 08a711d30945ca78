"""What a report says of the results of `tl.predict`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata.results import SURE, unassigned_label
from sc_droplasso._anndata.slots import Columns
from sc_droplasso._anndata.stored import commonest_sure, edited_labels
from sc_droplasso._record import text_array
from sc_droplasso._report import cells
from sc_droplasso._report.cells import MOSTLY, Labels, embedding
from sc_droplasso._report.markup import (
    Findings,
    Section,
    alarming,
    counted,
    package_name,
    percent,
    remark,
    rounded,
    some,
    table,
)

_KINDS = {
    "model": "a reference's DropLasso signatures (Khalfaoui and Vert, 2018) and mean expression profiles",
    "profiles": "a reference's mean expression profiles",
    "signature": "a reference's DropLasso signatures (Khalfaoui and Vert, 2018)",
    "table": "a table of expression profiles",
    "ready-made": "the mean expression profiles of NanoString's Cell Profile Library (Danaher et al., 2022)",
    "markers": "lists of marker genes",
}
_MINOR = ("Cells", "Sure", "Finest sure type")
_NOT_RECORDED = "The warnings of this annotation are not known: it was joined with others, or made by an old release."


def of_annotation(
    adata: AnnData, obs: pd.DataFrame, record: Mapping[str, Any], groupby: str | None, key: str
) -> Findings:
    """Describe an annotation. `record` is what the prediction left in `uns`, and is empty after a join."""
    edited = edited_labels(adata, obs, key)
    if Columns.of(key).label in obs.columns:
        found, trust, sections = _of_labels(adata, obs, record, edited, groupby, key)
    else:
        score = obs[Columns.of(key).score].to_numpy(np.float64)
        low, median, high = np.nanquantile(score, [0.05, 0.5, 0.95])
        found = [f"{counted(len(obs), 'cell')} got a score: {median:.3g} as a median, {low:.3g} to {high:.3g} in 90%."]
        trust = ["A score has no measure of confidence. Its scale can shift between labs."]
        sections = [Section("Scores", embedding(adata, None, (), score, "score"))]
    if "n_genes_matched" in record:
        matched = record["n_genes_matched"]
        trust.append(f"The data have {matched:,} of the reference's {record['n_reference_genes']:,} genes.")
    if len(pairs := record.get("indistinguishable", ())):
        trust.append(f"Their genes cannot tell these types apart: {some([' and '.join(pair) for pair in pairs])}.")
    warnings = list(record.get("warnings", [_NOT_RECORDED]))
    options = {"adapt": record["adapt"]} if "adapt" in record else {}
    options |= record.get("options", {})
    options |= {name: value for name, value in record.get("read_with", {}).items() if np.ndim(value) == 0}
    methods = _methods(record, Columns.of(key).label in obs)
    methods += f" The labels of {counted(int(edited.sum()), 'cell')} were then edited by the user." * bool(edited.any())
    return Findings(found, trust, warnings, sections, options, methods)


def _of_labels(
    adata: AnnData, obs: pd.DataFrame, record: Mapping[str, Any], edited: np.ndarray, groupby: str | None, key: str
) -> tuple[list[str], list[str], list[Section]]:
    labels = Labels.of(adata, obs, Columns.of(key).label)
    wanted = Columns.of(key).confidence, Columns.of(key).novel, Columns.of(key).mixed
    missing = pd.Series(np.nan, obs.index)  # An earlier release, or a join, may have left a column out.
    confidence, novel, mixed = (obs.get(name, missing).to_numpy(np.float64, na_value=np.nan) for name in wanted)
    confidence = np.where(edited, np.nan, confidence)
    used = labels.codes >= 0
    rejected = unassigned_label(list(record.get("classes", ())))
    shares = labels.sizes / used.sum()
    named = [f"{name} ({percent(share)})" for name, share in zip(labels.names, shares, strict=True) if name != rejected]
    which = f": {some(named)}" if named else ""
    found = [f"{counted(int(used.sum()), 'cell')} got {counted(len(named), 'label')}{which}."]
    if rejected in labels.names:
        found.append(f"{percent(shares[labels.names.index(rejected)])} of the cells are left {rejected}.")

    is_assigned = np.array([name != rejected for name in labels.names] + [False])[labels.codes]
    sure = is_assigned & (confidence >= SURE) & (novel != 1)
    trust = [f"{percent(sure[used].mean())} of the cells have a sure label: confidence {SURE} or more, and not novel."]
    columns: dict[str, Any] = labels.legend() | {"Share": map(percent, shares)}
    columns |= {"Confidence": rounded(labels.means(confidence), ".2f"), "Sure": map(percent, labels.means(sure))}
    if edited.any():
        found.append(f"The user has edited the labels of {counted(edited.sum(), 'cell')}. They have no confidence.")
        columns["Edited by the user"] = [percent(share) if share else "" for share in labels.means(edited)]
    if not np.isnan(novel[used]).any():
        found.append(f"{percent(novel[used].mean())} of the cells are novel: unlike every type of the reference.")
        by_label = labels.means(novel)
        columns["Novel"] = [alarming(percent(share), share > MOSTLY) for share in by_label]
        if doubted := [name for name in text_array(labels.names)[by_label > MOSTLY] if name != rejected]:
            trust.append(f"Do not rely on these labels, most of whose cells are novel: {some(doubted)}.")
    if (sure_labels := obs.get(Columns.of(key).sure_label)) is not None and sure_labels[used].notna().any():
        sure_labels = sure_labels.mask(edited)
        trust.append(f"{percent(sure_labels[used].notna().mean())} are sure of their label or of a broader type.")
        found_sure = [commonest_sure(sure_labels[labels.codes == code]) for code in range(len(labels.names))]
        columns["Finest sure type"] = [f"{name} ({percent(share)})" if share else "" for name, share in found_sure]
    if np.nansum(mixed):
        found.append(f"{percent(np.nanmean(mixed))} look like two cells together.")
    if {"table", "markers"} & set(record.get("kinds", ())):
        trust.append("A table or a list of markers has no cells to check the confidence on, so take it as a ranking.")
    trust.append("A type or a tissue that the reference lacks can still get a sure label, most often a relative's.")

    listed = table(columns, numbers=list(columns.keys() - {"Label", "Finest sure type"}), minor=_MINOR)
    reading = remark("Confidence is the probability of a cell's label, averaged here over the label's cells.")
    drawn = embedding(adata, labels.codes, labels.colors, confidence, "confidence")
    sections = [Section("Labels", [*drawn, reading, listed])]
    if groupby is not None:
        section, novel_clusters = cells.clusters(adata, groupby, key)
        sections.append(section)
        if novel_clusters:
            quoted = some([f"“{name}”" for name in novel_clusters], 10)
            found.append(f"These groups of “{groupby}” are mostly novel, and may be new types: {quoted}.")
    return found, trust, sections


def _methods(record: Mapping[str, Any], has_labels: bool) -> str:
    used = list(record.get("kinds", ()))
    if not record.get("used_signature", len(used) == 1):
        used = ["profiles" if kind == "model" else kind for kind in used]
    kinds = " together with ".join(_KINDS[kind] for kind in dict.fromkeys(used)) or "a reference"
    verb = "labelled" if has_labels else "scored"
    text = f"Cells were {verb} with {package_name(record.get('package_version'))}, from {kinds}"
    if "n_genes_matched" in record:
        text += f", on {counted(record['n_genes_matched'], 'shared gene')}"
    text += "."
    if record.get("adapt"):
        text += " Labels were then corrected by the cluster structure of the data."
    options = record.get("options", {})
    if "min_confidence" in options:
        fate = "given a parent type or left unassigned" if options.get("parents") else "left unassigned"
        text += f" Cells whose label had a probability below {options['min_confidence']:g} were {fate}."
    if options.get("reject_novel"):
        text += " Cells unlike every type of the reference were left unassigned."
    return text
