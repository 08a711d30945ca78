"""Sentences for the methods of a paper, from what the calls have stored."""

from collections.abc import Mapping
from typing import Any

from sc_droplasso._model.model import Model
from sc_droplasso._report.markup import counted

_PAPER = "DropLasso (Khalfaoui and Vert, 2018), a lasso trained under dropout noise"
_KINDS = {
    "model": "a reference's DropLasso signatures (Khalfaoui and Vert, 2018) and mean expression profiles",
    "signature": "a reference's DropLasso signatures (Khalfaoui and Vert, 2018)",
    "table": "a table of expression profiles",
    "markers": "lists of marker genes",
}


def of_fit(entry: Mapping[str, Any], model: Model) -> str:
    """Describe a fit."""
    params = entry["params"]
    subject = (
        f"{counted(len(model.classes), 'cell type')}, each against the rest,"
        if model.family == "binomial"
        else params["key"]
    )
    keep_prob = params["keep_prob"]
    keep = (
        f"a keep probability of {keep_prob:g}" if isinstance(keep_prob, float) else "a keep probability for each gene"
    )
    text = (
        f"A signature of {counted(len(model.genes), 'gene')} for {subject} was learnt from {entry['n_cells']:,} cells "
        f"with {_package(model.info.get('version'))}, which implements {_PAPER}, here with {keep}."
    )
    if "max_genes" in params:
        text += f" The genes were limited to a panel of at most {params['max_genes']}, chosen by forward selection."
    if "batch_key" in params:
        text += f" Types were compared within each {params['batch_key']}."
    if "cv" in entry:
        held = f", with whole groups of {params['cv_groups']} held out" if "cv_groups" in params else ""
        purpose = "Accuracy was measured" if "alpha" in params else "The penalty was chosen, and accuracy measured,"
        text += f" {purpose} by {entry['cv']['n_folds']}-fold cross-validation{held}."
    if "stability" in entry:
        text += (
            f" Stable genes were found by stability selection on {entry['stability']['n_halves']:,} halves of the data."
        )
    return text


def of_annotation(record: Mapping[str, Any], has_labels: bool) -> str:
    """Describe a prediction."""
    kinds = " together with ".join(_KINDS[kind] for kind in dict.fromkeys(record.get("kinds", ()))) or "a reference"
    verb = "labelled" if has_labels else "scored"
    text = f"Cells were {verb} with {_package(record.get('package_version'))}, from {kinds}"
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


def of_comparison(entry: Mapping[str, Any]) -> str:
    """Describe a comparison."""
    first, second = entry["conditions"]
    params = entry["params"]
    within = f" within each group of cells (“{params['groupby']}”)" if "groupby" in params else ""
    return (
        f"The condition “{second}” was compared with “{first}”{within} "
        f"using {_package(entry.get('package_version'))}, with {params['sample_key']} as the unit. "
        f"The AUC is that of {_PAPER}, on held-out samples. P-values come from "
        "permuting whole samples, and were adjusted by the method of Benjamini and Hochberg. Genes were found by "
        f"stability selection on halves of the samples, with the expected number of false genes held to "
        f"{params['max_false']:g}."
    )


def _package(version: str | None) -> str:
    return f"sc-droplasso {version}" if version else "sc-droplasso"
