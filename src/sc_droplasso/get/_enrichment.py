"""`get.enrichment`."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse, stats

from sc_droplasso import _checks
from sc_droplasso._anndata import stored
from sc_droplasso._anndata.comparison import LEVEL, gene_table, stored_comparison
from sc_droplasso._anndata.frames import spell
from sc_droplasso._anndata.labels import pick_groups
from sc_droplasso._anndata.slots import Columns
from sc_droplasso._data.gene_names import log_spellings, match_names
from sc_droplasso._io.tables import read_gmt
from sc_droplasso._messages import listing
from sc_droplasso._model.components import Components, needs_refit
from sc_droplasso._model.markers import gene_importance, most_important
from sc_droplasso._model.model import Model
from sc_droplasso._record import text_array


def enrichment(
    adata: AnnData | Model,
    gene_sets: Mapping[str, Iterable[str]] | str | PathLike[str],
    *,
    groups: str | Sequence[str] | None = None,
    direction: Literal["up", "down", "both"] = "up",
    key: str = "droplasso",
) -> pd.DataFrame:
    """Test which gene sets are over-represented among each class's genes, by the hypergeometric test.

    The background is the genes that the fit could have chosen: those inside `mask_var` that the reference expresses.
    In a comparison, a type's genes are those with an adjusted p-value of at most 0.05, among those that were tested.
    Names are matched as in :func:`~sc_droplasso.tl.predict`. A set without a gene in the background is not tested.

    Parameters
    ----------
    adata
        A fitted or a compared AnnData, or a model.
    gene_sets
        Each set's genes, or a GMT file.
    groups
        The classes to test; by default all.
    direction
        Test the genes with a positive weight or fold change, a negative one, or any.
    key
        The `key_added` of the fit or the comparison. If both are there, `"droplasso_comparison"` picks the second.

    Returns
    -------
    A row for each `group` and `gene_set`, the smallest `pval` of a group first. `pval_adj` is corrected by Benjamini
    and Hochberg over the group's sets. `fold_enrichment` is `n_shared` over the number expected from `n_genes` of the
    class and `n_set` of the set, among `n_background`. `genes` lists the shared ones, the most important first.
    A comparison adds the `condition`.

    Examples
    --------
    >>> sets = {"B cell receptor": ["CD79A", "CD79B", "BLK"], "Granules": ["GZMB", "GNLY", "PRF1", "GZMA"]}
    >>> sdl.get.enrichment(pbmc, sets, groups="CD56+ NK")["gene_set"].tolist()
    ['Granules', 'B cell receptor']
    """
    sign = {"up": 1, "down": -1, "both": 0}
    wanted = sign[_checks.choice("direction", direction, sign)]
    sets = _read_sets(gene_sets)
    suffix = Columns.of("").comparison
    name = Columns.of(str(key).removesuffix(suffix)).comparison
    if isinstance(adata, AnnData) and key not in stored.fitted_keys(adata) and name in adata.uns:
        universe, lists = _of_comparison(stored_comparison(adata, key.removesuffix(suffix)), groups, wanted)
    else:
        universe, lists = _of_fit(adata, key, groups, wanted)
    all_names, all_members = _members(sets, universe)
    tables = []
    for about, genes, background in lists:
        n_set = all_members[:, background].sum(axis=1)
        names = text_array(all_names)[n_set > 0]
        members = all_members[n_set > 0]
        n_set = n_set[n_set > 0]
        shared = members[:, genes].sorted_indices()
        n_shared = np.diff(shared.indptr)
        pval = np.minimum(stats.hypergeom.sf(n_shared - 1, len(background), n_set, len(genes)), 1)
        columns = {
            **about,
            "gene_set": names,
            "pval": pval,
            "pval_adj": stats.false_discovery_control(pval),
            "fold_enrichment": n_shared * len(background) / (n_set * max(len(genes), 1)),
            "n_shared": n_shared,
            "n_set": n_set,
            "n_genes": len(genes),
            "n_background": len(background),
            "genes": [universe[genes[shared.indices[a:b]]].tolist() for a, b in itertools.pairwise(shared.indptr)],
        }
        tables.append(pd.DataFrame(columns).sort_values("pval", kind="stable"))
    return pd.concat(tables, ignore_index=True)


# Each list has the columns that name it, its genes with the most important first, and its background.
_Lists = list[tuple[dict[str, str], np.ndarray, np.ndarray]]


def _of_fit(adata: AnnData | Model, key: str, groups: Any, sign: int) -> tuple[np.ndarray, _Lists]:
    model = stored.stored_model(adata, key)
    universe, place = _background(adata, model, key)
    importance = gene_importance(model, "contribution")
    lists = []
    for group in pick_groups(model.classes, groups):
        genes = most_important(model, code := model.classes.index(group), importance)
        genes = genes[sign * model.weights.coef[genes, code] >= 0]
        lists.append(({"group": group}, place[genes], np.arange(len(universe))))
    return universe, lists


def _of_comparison(entry: Mapping[str, Any], groups: Any, sign: int) -> tuple[np.ndarray, _Lists]:
    table = gene_table(entry, all_genes=True)
    if table.empty:
        raise ValueError("The comparison has tested no genes. `get.comparison` gives the reasons.")
    table["code"], universe = pd.factorize(table["gene"])
    lists = []
    for group in pick_groups(table["group"].unique(), groups):
        for condition, rows in table[table["group"] == group].groupby("condition", sort=False):
            differing = rows["code"][(rows["pval_adj"] <= LEVEL) & (sign * rows["log2_fold_change"] >= 0)]
            lists.append(({"group": group, "condition": condition}, differing.unique(), rows["code"].unique()))
    return text_array(universe), lists


def _background(adata: AnnData | Model, model: Components, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the genes that the fit could have chosen, and where the model's stand among them."""
    if (detection := model.stats.detection) is None:
        raise needs_refit("Enrichment")
    if "max_genes" not in Model(model).info["options"]:
        eligible = np.flatnonzero(detection.eligible)
        return model.stats.genes[eligible], np.searchsorted(eligible, model.weights.genes)
    if isinstance(adata, Model):
        raise ValueError("A panel model does not hold the genes that it was chosen from. Pass the fitted AnnData.")
    genes = np.asarray(stored.stored_fit(adata, key)["panel"]["eligible"], object)
    place = {name: number for number, name in enumerate(genes)}
    return genes, np.array([place[name] for name in model.genes], np.int64)


def _read_sets(gene_sets: Any) -> dict[str, list[str]]:
    if isinstance(gene_sets, str | PathLike):
        return read_gmt(gene_sets)
    if not isinstance(gene_sets, Mapping | pd.Series):
        raise TypeError(f"`gene_sets` must map names to genes, or be a GMT file, not {type(gene_sets).__name__}.")
    for name, genes in gene_sets.items():
        if isinstance(genes, str | bytes) or not isinstance(genes, Iterable):
            raise TypeError(f"`gene_sets` must give a list of genes for each set, but {name!r} has {genes!r}.")
    return {spell(name): [spell(gene) for gene in genes if not pd.isna(gene)] for name, genes in gene_sets.items()}


def _members(sets: Mapping[str, list[str]], background: np.ndarray) -> tuple[list[str], sparse.csr_array]:
    """Return the sets that have a gene in the background, and which genes those are."""
    listed = list(dict.fromkeys(gene for genes in sets.values() for gene in genes))
    column, counts = match_names(listed, background)
    if not np.any(column >= 0):
        raise ValueError(
            f"No gene of `gene_sets` is among those of the fit. The sets have names like {listing(listed[:3])}; the "
            f"fit has {listing(background[:3])}. Fit with `gene_symbols` set to a `var` column that matches."
        )
    log_spellings(counts)
    place = dict(zip(listed, column.tolist(), strict=True))
    found = {name: sorted(known) for name, genes in sets.items() if (known := {place[gene] for gene in genes} - {-1})}
    starts = np.cumsum([0, *map(len, found.values())])
    arrays = np.ones(starts[-1], np.int64), np.concatenate(list(found.values())), starts
    return list(found), sparse.csr_array(arrays, shape=(len(found), len(background)))
