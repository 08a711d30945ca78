"""`pl.signature`."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from sc_droplasso import _checks
from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_model
from sc_droplasso._model.markers import gene_importance, most_important, ranking, without_own_marker
from sc_droplasso._model.model import Model
from sc_droplasso.pl._layout import DOWN, PLAIN, UP, finish, panels
from sc_droplasso.pl._names import shortened


def signature(
    adata: AnnData | Model,
    *,
    groups: str | Sequence[str] | None = None,
    n_genes: int = 10,
    by: Literal["contribution", "coefficient"] = "contribution",
    key: str = "droplasso",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot each class's most important genes as bars: red for a positive weight, blue for a negative one.

    Parameters
    ----------
    adata
        A fitted AnnData, or a model.
    groups
        The classes to draw, a panel each; by default all.
    n_genes
        How many genes to draw.
    by
        What makes a gene important: see :func:`~sc_droplasso.get.markers`.
    key
        The `key_added` of the fit.
    ax
        Axes to draw on, one per panel.
    show
        Show the figure. By default it is shown unless `ax` is given or `sc.settings.autoshow` is off.

    Returns
    -------
    If the figure is not shown, the axes: one, or a list of several.

    Examples
    --------
    >>> axes = sdl.pl.signature(pbmc, groups=["CD19+ B", "CD56+ NK"], show=False)
    """
    model = stored_model(adata, key)
    names = pick_groups(model.classes, groups)
    n_genes = _checks.whole("n_genes", n_genes, 1, 200)
    by = ranking(model, by)
    lacking = without_own_marker(model)
    importance = gene_importance(model, by)
    axes = panels(ax, len(names), (3.2, 1.2 + 0.18 * n_genes))
    for panel, name, title in zip(axes, names, shortened(names, 24, 3), strict=True):
        genes = most_important(model, code := model.classes.index(name), importance)
        length = np.sign(model.weights.coef[:, code]) * np.maximum(importance[:, code], 0)
        top = genes[:n_genes][np.argsort(-length[genes[:n_genes]], kind="stable")]
        panel.barh(np.arange(len(top)), length[top], color=np.where(length[top] > 0, UP, DOWN).tolist() or None)
        panel.set_yticks(np.arange(len(top)), shortened(model.genes[top], 18), fontsize=8, **PLAIN)
        panel.set_ylim(n_genes - 0.4, -0.6)
        panel.axvline(0, color="0.2", linewidth=0.8)
        remark = "\nno marker of its own" * (name in lacking)
        panel.set_xlabel(f"{by} ({len(top)} of {len(genes):,} genes){remark}", fontsize="small")
        panel.set_title(title, fontsize="medium", fontweight="bold", **PLAIN)
        panel.locator_params(axis="x", nbins=4)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(False)
    return finish(axes, ax, show)
