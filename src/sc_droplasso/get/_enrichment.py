"""`get.enrichment`."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse, stats

from sc_droplasso import _checks
from sc_droplasso._anndata.frames import spell
from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_fit, stored_model
from sc_droplasso._data.genes.matching import match_names
from sc_droplasso._messages import listing, logger
from sc_droplasso._model.components import Components, needs_refit
from sc_droplasso._model.markers import gene_importance, most_important
from sc_droplasso._model.model import Model
from sc_droplasso._text.gene_sets import read_gmt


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
    Names are matched as in :func:`~sc_droplasso.tl.predict`. A set without a gene in the background is not tested.

    Parameters
    ----------
    adata
        A fitted AnnData, or a model.
    gene_sets
        Each set's genes, or a GMT file.
    groups
        The classes to test; by default all.
    direction
        Test the genes with a positive weight, a negative one, or any.
    key
        The `key_added` of the fit.

    Returns
    -------
    A row for each `group` and `gene_set`, the smallest `pval` of a group first. `pval_adj` is corrected by Benjamini
    and Hochberg over the group's sets. `fold_enrichment` is `n_shared` over the number expected from `n_genes` of the
    class and `n_set` of the set, among `n_background`. `genes` lists the shared ones, the most important first.

    Examples
    --------
    >>> sets = {"B cell receptor": ["CD79A", "CD79B", "BLK"], "Granules": ["GZMB", "GNLY", "PRF1", "GZMA"]}
    >>> sdl.get.enrichment(pbmc, sets, groups="CD56+ NK")["gene_set"].tolist()
    ['Granules', 'B cell receptor']
    """
    model = stored_model(adata, key)
    sign = {"up": 1, "down": -1, "both": 0}
    wanted = sign[_checks.choice("direction", direction, sign)]
    background, place = _background(adata, model, key)
    names, members = _members(_read_sets(gene_sets), background)
    n_set = members.sum(axis=1)
    importance = gene_importance(model, "contribution")
    tables = []
    for group in pick_groups(model.classes, groups):
        genes = most_important(model, code := model.classes.index(group), importance)
        genes = place[genes[wanted * model.weights.coef[genes, code] >= 0]]
        shared = members[:, genes].sorted_indices()
        n_shared = np.diff(shared.indptr)
        pval = np.minimum(stats.hypergeom.sf(n_shared - 1, len(background), n_set, len(genes)), 1)
        columns = {
            "group": group,
            "gene_set": names,
            "pval": pval,
            "pval_adj": stats.false_discovery_control(pval),
            "fold_enrichment": n_shared * len(background) / (n_set * max(len(genes), 1)),
            "n_shared": n_shared,
            "n_set": n_set,
            "n_genes": len(genes),
            "n_background": len(background),
            "genes": [each.tolist() for each in np.split(background[genes[shared.indices]], shared.indptr[1:-1])],
        }
        tables.append(pd.DataFrame(columns).sort_values("pval", kind="stable"))
    return pd.concat(tables, ignore_index=True)


def _background(adata: AnnData | Model, model: Components, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the genes that the fit could have chosen, and where the model's stand among them."""
    if (detection := model.stats.detection) is None:
        raise needs_refit("Enrichment")
    if "max_genes" not in Model(model).info["options"]:
        eligible = np.flatnonzero(detection.eligible)
        return model.stats.genes[eligible], np.searchsorted(eligible, model.weights.genes)
    if isinstance(adata, Model):
        raise ValueError("A panel model does not hold the genes that it was chosen from. Pass the fitted AnnData.")
    genes = np.asarray(stored_fit(adata, key)["panel"]["eligible"], object)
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
    for spelling, count in counts.items():
        if count and spelling != "exactly":
            logger.info(f"Matched {count:,} gene names {spelling}.")
    place = dict(zip(listed, column.tolist(), strict=True))
    found = {name: sorted(known) for name, genes in sets.items() if (known := {place[gene] for gene in genes} - {-1})}
    starts = np.cumsum([0, *map(len, found.values())])
    arrays = np.ones(starts[-1], np.int64), np.concatenate(list(found.values())), starts
    return list(found), sparse.csr_array(arrays, shape=(len(found), len(background)))
