"""The tables of a fit: its model, genes, accuracy and panel."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata import stored
from sc_droplasso._anndata.labels import pick_groups
from sc_droplasso._messages import listing, logger
from sc_droplasso._model.components import Components
from sc_droplasso._model.markers import (
    gene_importance,
    higher_than,
    most_important,
    nearest_class,
    ranking,
    without_own_marker,
)
from sc_droplasso._model.model import Model
from sc_droplasso.get._samples import sample_table

# A gene serves the classes that gain at least this share of what the first one does.
_SERVES = 0.3


def model(adata: AnnData, *, key: str = "droplasso") -> Model:
    """Return the fitted model by itself, to save or to predict with. It is whole even after genes were cut.

    Parameters
    ----------
    adata
        A fitted AnnData.
    key
        The `key_added` of the fit.

    Examples
    --------
    >>> sdl.get.model(pbmc).write("pbmc.h5")
    """
    record = None if isinstance(adata, Model) else stored.stored_fit(adata, key)["model"]
    return Model(stored.stored_model(adata, key), record)


def signature(
    adata: AnnData | Model, *, groups: str | Sequence[str] | None = None, key: str = "droplasso"
) -> pd.DataFrame:
    """Return each class's genes and their weights.

    Parameters
    ----------
    adata
        A fitted AnnData, or a model.
    groups
        The classes to list; by default all.
    key
        The `key_added` of the fit.

    Returns
    -------
    A row for each non-zero weight, with `group`, `gene`, `coefficient`, `rank` and `contribution`. Rank 1 is a class's
    most positive weight; its negative weights come last. The contribution is the weight times the gene's excess in the
    class over the other cells, and tells better how much a gene matters. It is NaN for a model of release 0.1.0.

    After :func:`~sc_droplasso.tl.stability`, an AnnData's table also has `stability` and `stable`. Genes without a
    weight are then listed too, last and with a coefficient of 0, if they are stable. Where `cv_groups` has left a
    class with fewer genes than a half selects, so are the genes that are selected most often.

    Examples
    --------
    >>> sdl.get.signature(pbmc, groups="CD19+ B").columns.tolist()
    ['group', 'gene', 'coefficient', 'rank', 'contribution']
    """
    model = stored.stored_model(adata, key)
    record = None if isinstance(adata, Model) else stored.stored_fit(adata, key).get("stability")
    weights = model.weights
    tables = []
    for group in pick_groups(model.classes, groups):
        code = model.classes.index(group)
        table = pd.DataFrame({"group": group, "gene": model.genes, "coefficient": weights.coef[:, code], "rank": 0})
        table["contribution"] = np.nan if weights.contribution is None else weights.contribution[:, code]
        is_listed = table["coefficient"] != 0
        if record is not None:
            selected = stored.class_stability(record, code)
            table = table.reindex(selected.index).assign(group=group, **selected[["gene", "stability", "stable"]])
            table = table.fillna({"coefficient": 0.0, "contribution": 0.0})
            is_listed = (table["coefficient"] != 0) | selected["listed"]
        table = table[is_listed]
        is_zero = table["coefficient"] == 0
        table = table.iloc[np.lexsort((-table["coefficient"].mask(is_zero, table.get("stability", 0)), is_zero))]
        tables.append(table.assign(rank=np.arange(len(table)) + 1))
    return pd.concat(tables, ignore_index=True)


def markers(
    adata: AnnData | Model,
    *,
    n_genes: int = 5,
    groups: str | Sequence[str] | None = None,
    versus: str | Sequence[str] | None = None,
    by: Literal["contribution", "coefficient"] = "contribution",
    key: str = "droplasso",
) -> dict[str, list[str]]:
    """Return each class's up-regulated genes, the most important first, as `scanpy.pl.dotplot` takes them.

    A class may have no marker of its own: no gene that is clearly higher in it than in every other class. It then gets
    the genes that are higher in it than in its nearest sibling, and the log names that sibling. If there is no such
    gene either, the log says so and the list is empty. :func:`signature` still shows the genes that work together.

    Parameters
    ----------
    adata
        A fitted AnnData, or a model.
    n_genes
        The most genes for a class.
    groups
        The classes to list; by default all. A class without a positive weight is left out.
    versus
        Give the genes that are clearly higher than in each of these classes, whether or not the model uses them.
        These classes get no list themselves, unless `groups` names them.
    by
        `"contribution"` is a gene's weight times its excess in the class over the other cells. `"coefficient"` is the
        weight alone, which favours rarely detected genes, and lists genes for every class. A model of release 0.1.0
        has only that.
    key
        The `key_added` of the fit.

    Examples
    --------
    >>> markers = sdl.get.markers(pbmc, n_genes=3)
    >>> "CD79A" in markers["CD19+ B"]
    True
    >>> axes = sc.pl.dotplot(pbmc, markers, "bulk_labels", show=False)
    """
    model = stored.stored_model(adata, key)
    n_genes = _checks.whole("n_genes", n_genes, 1)
    names = pick_groups(model.classes, groups)
    possible = ranking(model, by)
    if versus is not None:
        others = pick_groups(model.classes, versus, "versus")
        asked = names if groups is not None else [name for name in names if name not in others] or names
        return _against(model, {name: [other for other in others if other != name] for name in asked}, n_genes)
    if possible != by:
        logger.info("A model of release 0.1.0 ranks its genes by coefficient. Refit it to rank them by contribution.")
    lacking = [name for name in without_own_marker(model) if name in names] if possible == "contribution" else []
    siblings = {name: [model.classes[nearest_class(model, model.classes.index(name))]] for name in lacking}
    if lacking:
        pairs = "; ".join(f"{name!r} against {sibling!r}" for name, (sibling,) in siblings.items())
        logger.warning(f"These classes have no marker of their own, and are set against the nearest class: {pairs}.")
    of_siblings = _against(model, siblings, n_genes)
    importance = gene_importance(model, possible)
    all_genes = model.genes
    found = {}
    for name in names:
        genes = most_important(model, code := model.classes.index(name), importance)
        genes = genes[model.weights.coef[genes, code] > 0]
        if name in of_siblings and (len(genes) or of_siblings[name]):
            found[name] = of_siblings[name]
        elif len(genes):
            found[name] = all_genes[genes[importance[genes, code] > 0][:n_genes]].tolist()
    return found


def _against(model: Components, others: dict[str, list[str]], n_genes: int) -> dict[str, list[str]]:
    found = {}
    for name, rivals in others.items():
        if not rivals:
            raise ValueError(f"`versus` sets {name!r} against itself alone. Name another class.")
        genes = higher_than(model, model.classes.index(name), [model.classes.index(each) for each in rivals])
        found[name] = genes[:n_genes].tolist()
    if empty := [name for name, genes in found.items() if not genes]:
        logger.warning(
            f"No single gene is clearly higher in these classes than in those they are set against, so their lists "
            f'are empty: {listing(empty, 20)}. `by="coefficient"` lists the genes that the model leans on.'
        )
    return found


def cv_results(
    adata: AnnData, *, per: Literal["class", "alpha", "sample"] = "class", key: str = "droplasso"
) -> pd.DataFrame:
    """Return the results of cross-validation.

    Parameters
    ----------
    adata
        An AnnData that was fitted with cross-validation.
    per
        What a row is.
    key
        The `key_added` of the fit.

    Returns
    -------
    Per class, indexed by `group`: the out-of-fold `precision`, `recall` and `f1`, then `n_cells`, `n_genes` and
    `alpha`. Regression has `r2` and `rmse` in place of the first three.

    Per alpha, for each `keep_prob` (NaN if it differs by gene): `alpha` (the classes' geometric mean), the
    out-of-fold `loss` and its `loss_se`, `n_genes`, whether it was `chosen`, and whether the loss was `measured`.
    Between the measured alphas it is interpolated; list the `alphas` of the fit to measure them all.

    Per sample, after a fit with `cv_groups`: a row for each donor and true label. It has the `truth`, and the columns
    of :func:`samples` from a model that has not seen the donor.

    Examples
    --------
    >>> table = sdl.get.cv_results(pbmc)
    >>> bool(table.loc["CD19+ B", "f1"] > 0.9)
    True
    """
    if _checks.choice("per", per, ("class", "alpha", "sample")) == "sample":
        return sample_table(adata, None, key)
    entry = stored.stored_fit(adata, key)
    stored.warn_of_change(adata, entry, "fit")
    cv = stored.stored_cv(adata, key)
    model = stored.stored_model(adata, key)
    if per == "class":
        if model.family == "binomial":
            columns = stored.class_scores(cv["confusion"]) | {"n_cells": cv["confusion"].sum(axis=1)}
        else:
            columns = {"r2": cv["r2"], "rmse": cv["rmse"], "n_cells": entry["n_cells"]}
        columns |= {"n_genes": np.count_nonzero(model.weights.coef, axis=0), "alpha": entry["alpha"]}
        return pd.DataFrame(columns, index=pd.Index(model.classes, name="group"))

    alphas = entry["path"]["alphas"]
    candidate, step = np.indices(cv["loss"].shape).reshape(2, -1)
    with np.errstate(divide="ignore"):
        typical = np.where(np.ptp(alphas, axis=0) == 0, alphas[0], np.exp(np.log(alphas).mean(axis=0)))
    columns = {"keep_prob": cv["keep_prob"][candidate], "alpha": typical[step]}
    columns |= {name: cv[name].ravel() for name in ("loss", "loss_se", "n_genes")}
    is_chosen = (candidate == cv["candidate"]) & (step == entry["path"]["step"])
    return pd.DataFrame(columns).assign(chosen=is_chosen, measured=cv["measured"].ravel() if "measured" in cv else True)


def panel(adata: AnnData, *, key: str = "droplasso") -> pd.DataFrame:
    """Return a panel's genes in the order in which they were chosen, and how well each first part of it does.

    Panels are nested: the first 20 genes are the panel that `max_genes=20` gives. The accuracy is out of fold, and each
    fold chooses a panel of its own. It is that of the multinomial regression that chooses the genes;
    :func:`cv_results` has that of the final model.

    Parameters
    ----------
    adata
        An AnnData that was fitted with `max_genes`.
    key
        The `key_added` of the fit.

    Returns
    -------
    A row for each `gene`, with the `size` of the panel up to it, the classes that it `serves`, and whether it is
    `in_model`, that is, has a weight. With cross-validation there follow that panel's `macro_f1`, and `f1_<class>` for
    each class. Regression has `r2` instead. Last comes `count_share`, the gene's share of the whole panel's counts in
    the reference; it is NaN for a fit of release 0.3.0 or earlier.

    Examples
    --------
    >>> sdl.tl.fit(pbmc, "bulk_labels", use_raw=True, max_genes=20)
    >>> table = sdl.get.panel(pbmc)
    >>> bool(table["macro_f1"].iloc[19] > table["macro_f1"].iloc[2])
    True
    """
    record = stored.stored_panel(adata, key)
    model = stored.stored_model(adata, key)
    genes = np.asarray(record["genes"], object)
    gain = np.abs(record["gain"])
    serves = [[model.classes[k] for k in np.argsort(-row) if row[k] >= _SERVES * row.max() > 0] for row in gain]
    columns = {
        "size": np.arange(len(genes)) + 1,
        "gene": genes,
        "serves": pd.Series(serves, dtype=object),
        "in_model": pd.Index(genes).isin(model.genes),
    }
    level = record.get("level", np.full(len(genes), np.nan))
    if (scores := record.get("cv_scores")) is not None and model.family == "gaussian":
        columns["r2"] = scores[:, 0]
    elif scores is not None:
        columns["macro_f1"] = scores.mean(axis=1)
        columns |= {f"f1_{name}": values for name, values in zip(model.classes, scores.T, strict=True)}
    return pd.DataFrame(columns | {"count_share": level / level.sum()})
