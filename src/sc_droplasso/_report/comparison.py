"""What a report says of the results of `tl.compare`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from sc_droplasso import get, pl
from sc_droplasso._anndata.stored import LEVEL, stored_comparison
from sc_droplasso._report.markup import PAPER, Findings, Section, counted, image, package_name, remark, some, table

_MOST_IN_PLOT = 60
_MOST_GENES = 100


def of_comparison(adata: AnnData, key: str) -> Findings:
    """Rank the cell types, and list their stable genes."""
    entry = stored_comparison(adata, key)
    first, second = entry["conditions"]
    types = get.comparison(adata, key=key).sort_values(["pval_adj", "auc"], ascending=[True, False], kind="stable")
    tested = types["pval"].notna()
    showing = types.index[types["pval_adj"] <= LEVEL].tolist()
    found = [
        f"“{second}” is shown to differ from “{first}” in {len(showing):,} of {counted(tested.sum(), 'tested group')} "
        f"of cells, at an adjusted p-value of {LEVEL}" + (f": {some(showing, 10)}." if showing else ".")
    ]
    groups = entry["groups"]
    is_limited = (groups["pval"] <= groups["least_pval"]) & (groups["pval_adj"] > LEVEL)
    if limited := groups["group"][is_limited].tolist():
        found.append(f"These may well differ, with the smallest p-value that so few samples allow: {some(limited)}.")
    if stable := [f"{name} ({', '.join(genes[:3])})" for name, genes in types["genes"].items() if len(genes)]:
        found.append(f"These groups have stable genes, of which the first are: {some(stable)}.")
    trust = [
        f"The unit of the test is the sample ({entry['params']['sample_key']}), not the cell. A group has at most "
        f"{types['n_samples'].max():,} samples, {types['n_paired'].max():,} of them paired.",
        f"Among a group's stable genes, at most {entry['params']['max_false']:g} is expected to be false.",
        "Whatever else differs between the samples of the two conditions, such as a batch, is found too.",
    ]
    if not tested.all():
        trust.append(f"Too few cells or samples left these groups untested: {some(types.index[~tested].tolist())}.")

    def rounded(column: str, form: str) -> list[str]:
        return ["" if np.isnan(value) else format(value, form) for value in types[column]]

    columns = {
        "Group": types.index,
        "AUC": rounded("auc", ".2f"),
        "p": rounded("pval", ".2g"),
        "Adjusted p": rounded("pval_adj", ".2g"),
        "Samples": types["n_samples"],
        "Cells": types["n_cells"].map("{:,}".format),
        "Stable genes": types["n_genes"],
    }
    numbers = list(columns)[1:]
    columns |= {"Note": types["note"]} if (types["note"] != "").any() else {}
    parts = [remark("The AUC says how well the condition of a cell from an unseen sample can be told: 0.5 is chance.")]
    if len(types) <= _MOST_IN_PLOT:
        parts.append(image("The AUC of each group", pl.comparison, adata, key=key))
    parts.append(table(columns, numbers=numbers))
    sections = [Section("Comparison", parts), _genes(adata, types.index.tolist(), key)]
    return Findings(found, trust, list(entry.get("warnings", ())), sections, dict(entry["params"]), _methods(entry))


def _genes(adata: AnnData, order: list[str], key: str) -> Section:
    genes = get.comparison(adata, per="gene", key=key)
    if genes.empty:
        return Section("Stable genes", [remark("No gene is stable in any group.")])
    groups = [name for name in order if name in set(genes["group"])]
    columns = {"Group": groups}
    for condition in stored_comparison(adata, key)["conditions"][::-1]:
        higher = genes[genes["higher_in"] == condition]
        lists = (higher["gene"][higher["group"] == name].tolist() for name in groups)
        columns[f"Higher in {condition}"] = [
            ", ".join(each[:_MOST_GENES]) + ", …" * (len(each) > _MOST_GENES) for each in lists
        ]
    text = "These genes are chosen in most halves of the samples, and pass a test. The most stable come first."
    return Section("Stable genes", [remark(text), table(columns)])


def _methods(entry: Mapping[str, Any]) -> str:
    first, second = entry["conditions"]
    params = entry["params"]
    within = f" within each group of cells (“{params['groupby']}”)" if "groupby" in params else ""
    return (
        f"The condition “{second}” was compared with “{first}”{within} "
        f"using {package_name(entry.get('package_version'))}, with {params['sample_key']} as the unit. "
        f"The AUC is that of {PAPER}, on held-out samples. P-values come from "
        "permuting whole samples, and were adjusted by the method of Benjamini and Hochberg. Genes were found by "
        f"stability selection on halves of the samples, with the expected number of false genes held to "
        f"{params['max_false']:g}."
    )
