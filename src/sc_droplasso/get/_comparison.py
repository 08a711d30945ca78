"""`get.comparison`."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata.comparison import contrast_names, gene_table, part_of, stored_comparison
from sc_droplasso._anndata.stored import warn_of_change
from sc_droplasso._record import text_array


def comparison(
    adata: AnnData,
    *,
    per: Literal["group", "gene", "composition", "sample"] = "group",
    all_genes: bool = False,
    key: str = "droplasso",
) -> pd.DataFrame:
    """Return the results of :func:`~sc_droplasso.tl.compare`.

    Parameters
    ----------
    adata
        The AnnData that was compared.
    per
        What a row is: a cell type, a stable gene of a type, a type's share of the cells, or a sample of a type.
    all_genes
        With `per="gene"`, list every tested gene, the smallest p-value first.
    key
        The `key_added` of the comparison.

    Returns
    -------
    Per `"group"`, a table whose index is the cell types, in category order:

    `auc`
        The area under the ROC curve for the cells of held-out samples: 0.5 is chance.
    `pval`, `pval_adj`
        For any difference, from permuting samples; and adjusted over the types that were tested (Benjamini-Hochberg).
    `n_samples`, `n_paired`, `n_cells`
        The values of `sample_key` that have cells of the type, those that have it in several conditions, and the cells.
    `genes`, `n_genes`
        The list of stable genes, the most stable first, and its length.
    `note`
        Why a type or a condition was not tested, or that the samples are too few to reach 0.05.

    Per `"gene"`, a row for each `group`, `gene` and `condition` after the first:

    `log2_fold_change`, `higher_in`
        Against the first condition, or for one unit of a score, net of the covariates; and where the gene is higher.
    `pval`, `pval_adj`
        Of that change, and adjusted over the genes of this type and condition.
    `stability`, `stable`
        The share of the halves whose DropLasso model selects the gene, and whether it is a stable gene.
    `difference`
        The plain difference, or slope, of the samples' mean log-normalised values. It allows for nothing.

    Per `"composition"`, a row for each `group`: `share_<condition>`, which is the mean over samples; `log2_fold_change`
    relative to the types that change least, with `_<condition>` if there are several; `pval` and `pval_adj`.

    Per `"sample"`, a row for each `group`, `sample` and `condition`: its `n_cells`, their `share` of the sample, and
    their mean held-out `probability` of not being of the first condition, or of having a high score.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(1600, effect=0.2, correlation=0)
    >>> adata.obs["donor"] = [f"donor {cell % 8}" for cell in range(1600)]
    >>> sdl.tl.compare(adata, "label", sample_key="donor")
    >>> sdl.get.comparison(adata)[["n_samples", "n_paired"]].to_numpy().tolist()
    [[8, 8]]
    """
    entry = stored_comparison(adata, key)
    _checks.choice("per", per, ("group", "gene", "composition", "sample"))
    if _checks.flag("all_genes", all_genes) and per != "gene":
        raise ValueError('`all_genes=True` lists genes, so it needs `per="gene"`.')
    warn_of_change(adata, entry, "comparison")
    if per in ("composition", "sample"):
        return _composition(entry) if per == "composition" else _samples(entry)
    genes = gene_table(entry, all_genes)
    if per == "gene":
        return genes
    groups = entry["groups"]
    names = text_array(groups["group"])
    lists = [list(dict.fromkeys(genes["gene"][genes["group"] == name])) for name in names]
    columns = {name: groups[name] for name in ("auc", "pval", "pval_adj", "n_samples", "n_paired", "n_cells")}
    columns |= {"genes": lists, "n_genes": list(map(len, lists)), "note": text_array(groups["note"])}
    return pd.DataFrame(columns, index=pd.Index(names, name="group"))


def _samples(entry: Mapping[str, Any]) -> pd.DataFrame:
    samples = part_of(entry, "samples")
    n_cells = samples["n_cells"]
    group, sample = np.indices(n_cells.shape).reshape(2, -1)
    columns = {
        "group": text_array(entry["groups"]["group"])[group],
        "sample": text_array(samples["sample"])[sample],
        "condition": samples.get("score", text_array(entry["conditions"])[samples["condition"]])[sample],
        "n_cells": n_cells.ravel(),
        "share": np.ravel(n_cells / n_cells.sum(axis=0)),
        "probability": samples["probability"].ravel(),
    }
    return pd.DataFrame(columns)


def _composition(entry: Mapping[str, Any]) -> pd.DataFrame:
    found = part_of(entry, "composition")
    shares = entry["samples"]["n_cells"] / entry["samples"]["n_cells"].sum(axis=0)
    columns = {"group": text_array(entry["groups"]["group"])}
    for level, name in enumerate(entry["conditions"]):
        columns[f"share_{name}"] = shares[:, entry["samples"]["condition"] == level].mean(axis=1)
    for name, change in zip(later := contrast_names(entry)[1:], found["log2_fold_change"].T, strict=True):
        columns["log2_fold_change" + f"_{name}" * (len(later) > 1)] = change
    return pd.DataFrame(columns | {name: found[name] for name in ("pval", "pval_adj")})
