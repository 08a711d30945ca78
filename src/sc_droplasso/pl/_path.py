"""`pl.path`."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.optimize import isotonic_regression

from sc_droplasso import _checks
from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_fit, stored_model
from sc_droplasso._anndata.results.tables import StoredPath, class_path
from sc_droplasso._colors import distinct_colors
from sc_droplasso._model.markers import gene_importance, most_important, ranking
from sc_droplasso.pl._layout import MUTED, PLAIN, alpha_axis, finish, panels
from sc_droplasso.pl._names import shortened

_LINE_HEIGHT = 0.075  # Of a gene's name, as a share of the panel


def path(
    adata: AnnData,
    *,
    groups: str | Sequence[str] | None = None,
    n_genes: int = 6,
    by: Literal["contribution", "coefficient"] = "contribution",
    key: str = "droplasso",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot each class's weights against `alpha`. The dashed line is the chosen `alpha`.

    Parameters
    ----------
    adata
        A fitted AnnData.
    groups
        The classes to draw, a panel each; by default all.
    n_genes
        How many genes to name: the most important ones at the chosen `alpha`.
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
    >>> ax = sdl.pl.path(pbmc, groups="CD19+ B", show=False)
    >>> ax.figure.savefig("path.png")
    """
    entry = stored_fit(adata, key)
    model = stored_model(adata, key)
    importance = gene_importance(model, ranking(model, by))
    names = pick_groups(model.classes, groups)
    n_genes = _checks.whole("n_genes", n_genes, 0, 50)
    axes = panels(ax, len(names), (4.0, max(3.1, 0.9 + 0.17 * n_genes)))
    for panel, name, title in zip(axes, names, shortened(names, 32, 3), strict=True):
        code = model.classes.index(name)
        _draw(panel, class_path(entry, code), model.genes[most_important(model, code, importance)[:n_genes]], n_genes)
        panel.set_title(title, fontsize="medium", fontweight="bold", **PLAIN)
    return finish(axes, ax, show)


def _draw(ax: Axes, path: StoredPath, best: np.ndarray, n_genes: int) -> None:
    """Name the `best` genes and then, if they are too few, those that are largest at the end of the path."""
    x = alpha_axis(ax, path.alphas, np.count_nonzero(path.coefs, axis=1), path.step)
    rank = {gene: number for number, gene in enumerate(best)}
    top = np.lexsort((-np.abs(path.coefs[-1]), [rank.get(gene, n_genes) for gene in path.genes]))[:n_genes]
    lines = [np.column_stack([x, coef]) for coef in np.delete(path.coefs, top, axis=1).T]
    ax.add_collection(LineCollection(lines, colors=MUTED, linewidths=0.6, rasterized=len(lines) > 200), autolim=False)
    low = path.coefs.min(initial=0)
    high = path.coefs.max(initial=0)
    margin = 0.06 * (high - low) or 1.0
    ax.set_ylim(low - margin, high + margin)
    ax.set_ylabel("coefficient")

    ends = (path.coefs[-1, top] - low + margin) / (high - low + 2 * margin)
    looks = zip(top, _spread(ends), distinct_colors(len(top)), shortened(path.genes[top], 18), strict=True)
    for number, (gene, height, color, name) in enumerate(looks):
        ax.plot(x, path.coefs[:, gene], color=color, linewidth=1.5, marker="o" if len(x) == 1 else None)
        ax.plot([1, 1.035], [ends[number], height], color=color, linewidth=0.7, transform=ax.transAxes, clip_on=False)
        ax.text(1.045, height, name, color=color, fontsize=8, va="center", transform=ax.transAxes, **PLAIN)


def _spread(heights: np.ndarray) -> np.ndarray:
    """Move names as little as possible so that they are a line apart and inside the panel."""
    if not len(heights):
        return heights
    order = np.argsort(heights)
    gaps = min(_LINE_HEIGHT, 1 / len(heights)) * np.arange(len(heights))
    spread = np.empty(len(heights))
    spread[order] = np.clip(isotonic_regression(heights[order] - gaps).x, 0, 1 - gaps[-1]) + gaps
    return spread
