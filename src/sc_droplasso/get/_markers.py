"""`get.markers`."""

from collections.abc import Sequence

from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._model.model import Model
from sc_droplasso.get._signature import signature


def markers(
    adata: AnnData | Model, *, n_genes: int = 5, groups: str | Sequence[str] | None = None, key: str = "droplasso"
) -> dict[str, list[str]]:
    """Return each class's up-regulated genes, heaviest first, as `scanpy.pl.dotplot` takes them.

    Parameters
    ----------
    adata
        A fitted AnnData, or a model.
    n_genes
        The most genes for a class.
    groups
        The classes to list; by default all. A class without a positive weight is left out.
    key
        The `key_added` of the fit.

    Examples
    --------
    >>> markers = sdl.get.markers(pbmc, n_genes=3)
    >>> "CD79A" in markers["CD19+ B"]
    True
    >>> axes = sc.pl.dotplot(pbmc, markers, "bulk_labels", show=False)
    """
    table = signature(adata, groups=groups, key=key)
    top = table[(table["coefficient"] > 0) & (table["rank"] <= _checks.whole("n_genes", n_genes, 1))]
    return {group: rows["gene"].tolist() for group, rows in top.groupby("group", sort=False)}
