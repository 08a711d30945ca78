"""What a report says of the results of `tl.compare`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from anndata import AnnData

from sc_droplasso import get, pl
from sc_droplasso._anndata.comparison import LEVEL, shortage_of_samples, stored_comparison
from sc_droplasso._report.markup import (
    PAPER,
    Findings,
    Section,
    counted,
    image,
    package_name,
    remark,
    rounded,
    some,
    table,
)

_MOST_IN_PLOT = 60
_MOST_GENES = 100


def of_comparison(adata: AnnData, key: str) -> Findings:
    """Rank the cell types, and list their genes and their shares."""
    entry = stored_comparison(adata, key)
    params = entry["params"]
    types = get.comparison(adata, key=key).sort_values(["pval_adj", "auc"], ascending=[True, False], kind="stable")
    tested = types["pval"].notna()
    showing = types.index[types["pval_adj"] <= LEVEL].tolist()
    found = [shortage] if (shortage := shortage_of_samples(entry["groups"])) else []
    if showing or not shortage:
        where = f"{len(showing):,} of {counted(tested.sum(), 'tested group')} of cells"
        named = f": {some(showing, 10)}." if showing else "."
        found.insert(0, f"An effect of {_effect(entry)} shows in {where}, at an adjusted p-value of {LEVEL}{named}")
    if stable := [f"{name} ({', '.join(genes[:3])})" for name, genes in types["genes"].items() if len(genes)]:
        found.append(f"These groups have stable genes, of which the first are: {some(stable)}.")
    allowed = f"The analysis allows for {some(list(params['covariates']), 20, ',')}. " if "covariates" in params else ""
    trust = [
        f"The unit of the test is the sample ({params['sample_key']}), not the cell. A group has at most "
        f"{types['n_samples'].max():,} donors, {types['n_paired'].max():,} of them in several conditions.",
        f"Among a group's stable genes, at most {params['max_false']:g} is expected to be false.",
        f"{allowed}Anything else that differs between the conditions' samples is taken for their effect.",
    ]
    if not tested.all():
        trust.append(f"Too few cells or samples left these groups untested: {some(types.index[~tested].tolist())}.")

    columns = {
        "Group": types.index,
        "AUC": rounded(types["auc"], ".2f"),
        "p": rounded(types["pval"], ".2g"),
        "Adjusted p": rounded(types["pval_adj"], ".2g"),
        "Samples": types["n_samples"],
        "Cells": types["n_cells"].map("{:,}".format),
        "Stable genes": types["n_genes"],
    }
    if "tested" in entry:
        genes = get.comparison(adata, per="gene", all_genes=True, key=key).query(f"pval_adj <= {LEVEL}")
        columns["Genes that differ"] = genes.groupby("group")["gene"].nunique().reindex(types.index, fill_value=0)
    numbers = list(columns)[1:]
    columns |= {"Note": types["note"]} if (types["note"] != "").any() else {}
    text = (
        "Each point is a sample, judged by models that have not seen it. The AUC says how well the condition of one of "
        f"its cells can be told: 0.5 is chance. A gene differs if its adjusted p-value is at most {LEVEL}."
    )
    plots = [image("The samples of each group", pl.comparison, adata, key=key)] if len(types) <= _MOST_IN_PLOT else []
    sections = [Section("Comparison", [remark(text), *plots, table(columns, numbers=numbers)])]
    sections.append(_genes(adata, types.index.tolist(), key))
    if "composition" in entry:
        shares = get.comparison(adata, per="composition", key=key).sort_values("pval", kind="stable")
        changed = shares["group"][shares["pval_adj"] <= LEVEL].tolist()
        line = f"The abundance of {some(changed)} changes, relative to the other groups."
        found.append(line if changed else "No group is shown to change its abundance.")
        sections.append(_composition(adata, shares, key))
    options = {name: " ".join(each) if name == "covariates" else each for name, each in params.items()}
    return Findings(found, trust, list(entry.get("warnings", ())), sections, options, _methods(entry))


def _effect(entry: Mapping[str, Any]) -> str:
    first, *others = (f"“{name}”" for name in entry["conditions"])
    if "score" in entry.get("samples", ()):
        return f"the score “{entry['params']['key']}”"
    return f"{' or '.join(others)} against {first}"


def _genes(adata: AnnData, order: list[str], key: str) -> Section:
    genes = get.comparison(adata, per="gene", key=key).drop_duplicates(["group", "gene", "higher_in"])
    if genes.empty:
        return Section("Stable genes", [remark("No gene is stable in any group.")])
    groups = [name for name in order if name in set(genes["group"])]
    columns = {"Group": groups}
    for condition in stored_comparison(adata, key)["conditions"][::-1]:
        higher = genes[genes["higher_in"] == condition]
        lists = (higher["gene"][higher["group"] == name].tolist() for name in groups)
        columns[f"Higher in {condition}"] = [some(each, _MOST_GENES, ",") for each in lists]
    text = "These genes are chosen in most halves of the samples, and pass a test. The most stable come first."
    return Section("Stable genes", [remark(text), table(columns)])


def _composition(adata: AnnData, shares: pd.DataFrame, key: str) -> Section:
    of_conditions = {f"Share in {name[6:]}": rounded(shares[name], ".1%") for name in shares.filter(regex="^share_")}
    columns = {"Group": shares["group"], **of_conditions, "Adjusted p": rounded(shares["pval_adj"], ".2g")}
    text = "Shares add up to one, so each group is tested against the half of the other groups that change least."
    parts = [remark(text), table(columns, numbers=list(columns)[1:])]
    if len(shares) <= _MOST_IN_PLOT:
        parts.insert(1, image("Each group's share of each sample", pl.comparison, adata, per="composition", key=key))
    return Section("Composition", parts)


def _methods(entry: Mapping[str, Any]) -> str:
    params = entry["params"]
    within = f" within each group of cells (“{params['groupby']}”)" if "groupby" in params else ""
    allowed = f" and {', '.join(params['covariates'])} as covariates" if "covariates" in params else ""
    text = (
        f"The effect of {_effect(entry)} was tested{within} using {package_name(entry.get('package_version'))}, with "
        f"{params['sample_key']} as the unit{allowed}. The AUC is that of {PAPER}, on held-out samples. A group's "
        "p-value comes from permuting whole samples. Stable genes were found by stability selection on halves of the "
        f"samples, with the expected number of false genes held to {params['max_false']:g}."
    )
    if "tested" in entry:
        text += " Genes were tested on each sample's summed values, by a quasi-likelihood F-test (Lund et al., 2012)."
    if "composition" in entry:
        text += " So were the groups' numbers of cells, relative to the groups that changed least."
    return f"{text} P-values were adjusted by the method of Benjamini and Hochberg."
