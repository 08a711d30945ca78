"""`get.markers`."""

from collections.abc import Sequence
from typing import Literal

from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_model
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
    model = stored_model(adata, key)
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
        logger.warning(
            f"These classes have no marker of their own, and are set against their nearest sibling: {pairs}."
        )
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
