"""The stored form of a comparison, and its tables. docs/formats.md describes it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import false_discovery_control

from sc_droplasso._anndata.frames import check_anndata, loaded
from sc_droplasso._anndata.slots import Columns, is_ours
from sc_droplasso._messages import listing
from sc_droplasso._pipeline.comparison import Cohort, Comparison
from sc_droplasso._record import FORMAT_VERSION, check_version, text_array

# At which results are called significant
LEVEL = 0.05
_OF_GENES = ("log2_fold_change", "pval", "stability", "stable", "difference")


def comparison_entry(
    found: Comparison, cohort: Cohort, genes: np.ndarray, donors: Sequence[str], types: Sequence[str]
) -> dict[str, Any]:
    """Return the stored form of a comparison, without its options and warnings."""
    n_cells = cohort.n_cells
    auc, pval, least_pval = np.full((3, len(types)), np.nan)
    scores = np.full(n_cells.shape, np.nan)
    tested: dict[str, list[np.ndarray]] = {name: [] for name in ("group", "gene", "condition", "pval_adj", *_OF_GENES)}
    for code, result in found.of_type.items():
        auc[code] = result.auc
        pval[code], least_pval[code] = result.test
        scores[code] = result.scores
        for place, level in enumerate(result.levels):
            columns = {name: getattr(result, name)[:, place] for name in _OF_GENES} | {"gene": result.genes}
            columns |= {"pval_adj": _adjusted(columns["pval"]), "group": code, "condition": level}
            order = np.lexsort((-np.abs(columns["log2_fold_change"]), columns["pval"]))
            for name, values in columns.items():
                tested[name].append(np.broadcast_to(values, len(order))[order])
    pval_adj = _adjusted(pval)
    notes = list(found.notes)
    for code in np.flatnonzero((least_pval > LEVEL) | ((pval <= least_pval) & (pval_adj > LEVEL))).tolist():
        reach = f"{LEVEL}" if least_pval[code] > LEVEL else f"an adjusted {LEVEL}"
        note = f"too few samples to reach {reach}: the least p-value is {least_pval[code]:.2g}"
        notes[code] = "; ".join(filter(None, [note, notes[code]]))
    per_donor = np.array([np.bincount(cohort.donors, row > 0) for row in n_cells])
    entry = {
        "format_version": FORMAT_VERSION,
        "conditions": text_array(cohort.conditions),
        "groups": {
            "group": text_array(types),
            "note": text_array(notes),
            "auc": auc,
            "pval": pval,
            "pval_adj": pval_adj,
            "least_pval": least_pval,
            "n_cells": n_cells.sum(axis=1),
            "n_samples": np.sum(per_donor > 0, axis=1),
            "n_paired": np.sum(per_donor > 1, axis=1),
        },
        "gene_names": text_array(genes),
        "tested": {name: np.concatenate(parts or [np.zeros(0, int)]) for name, parts in tested.items()},
        "samples": {
            "sample": text_array(donors)[cohort.donors],
            "condition": cohort.level,
            "n_cells": n_cells,
            "probability": scores,
            **({} if cohort.score is None else {"score": cohort.score}),
        },
    }
    if found.composition is not None:
        change, pvals = found.composition
        entry["composition"] = {"log2_fold_change": change, "pval": pvals[:, 0], "pval_adj": _adjusted(pvals[:, 0])}
    return entry


def _adjusted(pval: np.ndarray) -> np.ndarray:
    adjusted = pval.copy()
    adjusted[~np.isnan(pval)] = false_discovery_control(pval[~np.isnan(pval)])
    return adjusted


def shortage_of_samples(groups: Mapping[str, Any]) -> str:
    """Return a sentence on the types that no effect could make significant, or nothing if that has not mattered."""
    least = groups["least_pval"]
    n_tested = np.sum(~np.isnan(least))
    is_significant = groups["pval_adj"] <= LEVEL
    # Once some types are significant, the adjustment has spared the others, unless they stand at their least value.
    is_short = (least * n_tested > LEVEL) & ~is_significant & ((groups["pval"] <= least) | ~is_significant.any())
    if not (is_short := is_short | (least > LEVEL)).any():
        return ""
    text = f"There are too few samples to reach a p-value of {LEVEL}"
    if least[is_short].min() <= LEVEL:
        text += f" after adjusting for {n_tested:,} groups of cells, unless many of them differ"
    return (
        f"{text}: the design allows {least[is_short].min():.2g} at best. So a type's p-value cannot show a difference "
        f"in: {listing(groups['group'][is_short], 5)}. Use the AUC and the genes' own p-values."
    )


def stored_comparison(adata: AnnData, key: str) -> Mapping[str, Any]:
    check_anndata(adata)
    name = Columns.of(key).comparison
    if not is_ours(entry := adata.uns.get(name)) or "groups" not in entry:
        raise KeyError(f"There is no comparison in uns[{name!r}]. Run `sc_droplasso.tl.compare` first.")
    check_version(entry, f"uns[{name!r}]")
    return loaded(entry)


def part_of(entry: Mapping[str, Any], name: str) -> Any:
    """Return a part that format 3 lacks."""
    if "tested" not in entry:
        raise ValueError("A comparison of release 0.3.0 holds only its types and stable genes. Run `tl.compare` again.")
    if name not in entry:
        raise ValueError(
            "The composition was not tested. That takes `groupby` with two types, and rows that are cells."
        )
    return entry[name]


def contrast_names(entry: Mapping[str, Any]) -> np.ndarray:
    """Return the name that each condition has in a table of fold changes. A slope goes by the name of its score."""
    return text_array([entry["params"]["key"]] * 2 if "score" in entry.get("samples", ()) else entry["conditions"])


def gene_table(entry: Mapping[str, Any], all_genes: bool) -> pd.DataFrame:
    """Return the tested genes, or the stable ones with the most stable first."""
    if all_genes or "tested" in entry:
        tested = part_of(entry, "tested")
        table = pd.DataFrame(tested)[all_genes | (tested["stable"] > 0)]
        table = table.assign(gene=text_array(entry["gene_names"])[table["gene"]], stable=table["stable"] > 0)
    else:
        unknown = dict.fromkeys(["log2_fold_change", "pval", "pval_adj"], np.nan)
        table = pd.DataFrame(entry["genes"]).assign(condition=1, stable=True, **unknown)
    if not all_genes:
        table = table.iloc[np.lexsort((-table["difference"].abs(), -table["stability"], table["group"]))]
    is_higher = table["log2_fold_change"].fillna(table["difference"]) > 0
    table = table.assign(
        group=text_array(entry["groups"]["group"])[table["group"]],
        higher_in=text_array(entry["conditions"])[table["condition"] * is_higher],
        condition=contrast_names(entry)[table["condition"]],
    )
    columns = "group gene stability higher_in difference condition log2_fold_change pval pval_adj stable"
    return table[columns.split()].reset_index(drop=True)
