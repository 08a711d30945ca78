"""`get.markers`."""

from collections.abc import Sequence
from typing import Literal

from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_model
from sc_droplasso._messages import listing, logger
from sc_droplasso._model.markers import gene_importance, most_important, ranking, without_own_marker
from sc_droplasso._model.model import Model


def markers(
    adata: AnnData | Model,
    *,
    n_genes: int = 5,
    groups: str | Sequence[str] | None = None,
    by: Literal["contribution", "coefficient"] = "contribution",
    key: str = "droplasso",
) -> dict[str, list[str]]:
    """Return each class's up-regulated genes, the most important first, as `scanpy.pl.dotplot` takes them.

    A class may have no marker of its own: no gene that is clearly higher in it than in every other class. It is then
    named in the log, and its list is empty. :func:`signature` still shows the genes that tell it apart together.

    Parameters
    ----------
    adata
        A fitted AnnData, or a model.
    n_genes
        The most genes for a class.
    groups
        The classes to list; by default all. A class without a positive weight is left out.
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
    if possible != by:
        logger.info("A model of release 0.1.0 ranks its genes by coefficient. Refit it to rank them by contribution.")
    lacking = [name for name in without_own_marker(model) if name in names] if possible == "contribution" else []
    if lacking:
        logger.warning(
            f"These classes have no marker of their own, only genes that they share or that differ little: "
            f'{listing(lacking, 20)}. `by="coefficient"` lists those.'
        )
    importance = gene_importance(model, possible)
    all_genes = model.genes
    found = {}
    for name in names:
        genes = most_important(model, code := model.classes.index(name), importance)
        if len(genes := genes[model.weights.coef[genes, code] > 0]):
            found[name] = [] if name in lacking else all_genes[genes[importance[genes, code] > 0][:n_genes]].tolist()
    return found
