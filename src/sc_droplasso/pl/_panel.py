"""`pl.panel`."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sc_droplasso import _checks
from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_model, stored_panel
from sc_droplasso.pl._layout import MUTED, PLAIN, finish, legend_size, line_styles, panels, plain_legend
from sc_droplasso.pl._names import shortened

_MOST_NAMED = 5
_LONGEST_NAME = 36


def panel(
    adata: AnnData,
    *,
    groups: str | Sequence[str] | None = None,
    n_genes: int = 50,
    key: str = "droplasso",
    ax: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the out-of-fold F1 against the size of a panel, and below it what each gene was chosen for.

    Red means that a high level of the gene speaks for the class, and blue that it speaks against it. Without
    cross-validation there is only that second plot. See :func:`~sc_droplasso.get.panel`.

    Parameters
    ----------
    adata
        An AnnData that was fitted with `max_genes`.
    groups
        The classes whose curves are named; by default the five that the panel serves worst.
    n_genes
        How many of the first genes the second plot shows.
    key
        The `key_added` of the fit.
    ax
        The axes to draw on, one for each plot.
    show
        Show the figure. By default it is shown unless `ax` is given or `sc.settings.autoshow` is off.

    Returns
    -------
    The axes, if the figure is not shown.

    Examples
    --------
    >>> sdl.tl.fit(pbmc, "bulk_labels", use_raw=True, max_genes=20)
    >>> curve, genes = sdl.pl.panel(pbmc, show=False)
    """
    stored = stored_panel(adata, key)
    model = stored_model(adata, key)
    genes = stored["genes"][: _checks.whole("n_genes", n_genes, 1, 300)]
    scores = stored.get("cv_scores")
    if not len(genes):
        raise ValueError("The panel has no genes: none of those that the fit could choose varies.")
    named = None if groups is None else [model.classes.index(name) for name in pick_groups(model.classes, groups)]
    if named is None:
        named = [] if scores is None else np.argsort(scores[-1], kind="stable")[:_MOST_NAMED].tolist()
    rows = shortened(model.classes, _LONGEST_NAME)
    heights = [3.0] * (scores is not None) + [0.16 * max(len(rows), 3)]
    if ax is None:
        legend = legend_size(["mean of all classes", *(rows[code] for code in named)])[1]
        size = 0.8 + legend + 0.07 * max(map(len, rows)) + 0.14 * max(len(genes), 30), sum(heights) + 1.7
        axes = list(
            plt.subplots(len(heights), figsize=size, height_ratios=heights, layout="constrained", squeeze=False)[1].flat
        )
    else:
        axes = panels(ax, len(heights), (0, 0))
    if scores is not None:
        _draw_curves(axes[0], scores, model.classes, named)
    _draw_gains(axes[-1], stored["gain"][: len(genes)], genes, rows)
    return finish(axes, ax, show)


def _draw_curves(ax: Axes, scores: np.ndarray, classes: Sequence[str], named: list[int]) -> None:
    size = np.arange(len(scores)) + 1
    is_regression = len(classes) == 1
    handles = ax.plot(
        size, scores.mean(axis=1), color="0.1", linewidth=2.2, zorder=3, marker="." if len(size) < 5 else None
    )
    if not is_regression:
        ax.plot(size, scores, color=MUTED, linewidth=0.6, zorder=1)
        for code, style in zip(named, line_styles(len(named)), strict=True):
            handles += ax.plot(size, scores[:, code], linewidth=1.2, **style)
        labels = ["mean of all classes", *(classes[code] for code in named)]
        plain_legend(ax, handles, labels, beside=True)
    ax.set(xlabel="genes in the panel", ylabel="out-of-fold " + ("R²" if is_regression else "F1"), ylim=(0, 1.02))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(True, color="0.93")


def _draw_gains(ax: Axes, gain: np.ndarray, genes: np.ndarray, rows: list[str]) -> None:
    relative = gain / np.maximum(np.abs(gain).max(axis=1, keepdims=True), 1e-300)
    ax.imshow(relative.T, cmap="RdBu_r", vmin=-1.15, vmax=1.15, aspect="auto")
    ax.set_yticks(range(len(rows)), rows, fontsize=8, **PLAIN)
    ax.set_xticks(range(len(genes)), shortened(genes, 18), fontsize=8, rotation=90, **PLAIN)
    ax.set_xlabel("genes in their order of choice (red: speaks for the class, blue: against it)")
    ax.grid(False)
