"""Plots along the regularisation path: `pl.path` of the weights, and `pl.cv` of the out-of-fold loss."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.optimize import isotonic_regression

from sc_droplasso import _checks
from sc_droplasso._anndata.labels import pick_groups
from sc_droplasso._anndata.stored import stored_cv, stored_fit, stored_model
from sc_droplasso._colors import distinct_colors
from sc_droplasso._docs import with_passages
from sc_droplasso._model.markers import gene_importance, most_important, ranking
from sc_droplasso.get import cv_results
from sc_droplasso.pl import _layout

_MOST_COUNTS = 6  # Of genes, along the top of a panel
_LINE_HEIGHT = 0.075  # Of a gene's name, as a share of the panel


@with_passages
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
        The classes to draw, a panel each. By default all are, but two classes share one panel.
    n_genes
        How many genes to name: the most important ones at the chosen `alpha`.
    by
        What makes a gene important: see :func:`~sc_droplasso.get.markers`.
    {end of a plot}

    Examples
    --------
    >>> ax = sdl.pl.path(pbmc, groups="CD19+ B", show=False)
    >>> ax.figure.savefig("path.png")
    """
    entry = stored_fit(adata, key)
    model = stored_model(adata, key)
    importance = gene_importance(model, ranking(model, by))
    names = _layout.classes_to_draw(model, groups, ax, 32)
    n_genes = _checks.whole("n_genes", n_genes, 0, 50)
    axes = _layout.panels(ax, len(names), (4.0, max(3.1, 0.9 + 0.17 * n_genes)))
    for panel, (name, title) in zip(axes, names.items(), strict=True):
        code = model.classes.index(name)
        best = model.genes[most_important(model, code, importance)[:n_genes]]
        _draw_path(panel, entry["path"], code, best, n_genes)
        panel.set_title(title, fontsize="medium", fontweight="bold", **_layout.PLAIN)
    return _layout.finish(axes, ax, show)


def _draw_path(ax: Axes, path: Mapping[str, Any], code: int, best: np.ndarray, n_genes: int) -> None:
    """Draw one class's path. The `best` genes are named and then, if they are too few, the largest at its end."""
    n_steps = path["alphas"].shape[1]
    stored = path["coef"][code * n_steps : (code + 1) * n_steps]
    used = np.unique(stored.indices)
    genes = np.asarray(path["genes"])[used]
    coefs = stored[:, used].toarray()
    x = alpha_axis(ax, path["alphas"][code], np.count_nonzero(coefs, axis=1), int(path["step"]))
    rank = {gene: number for number, gene in enumerate(best)}
    top = np.lexsort((-np.abs(coefs[-1]), [rank.get(gene, n_genes) for gene in genes]))[:n_genes]
    lines = [np.column_stack([x, coef]) for coef in np.delete(coefs, top, axis=1).T]
    ax.add_collection(
        LineCollection(lines, colors=_layout.MUTED, linewidths=0.6, rasterized=len(lines) > 200), autolim=False
    )
    low = coefs.min(initial=0)
    high = coefs.max(initial=0)
    margin = 0.06 * (high - low) or 1.0
    ax.set_ylim(low - margin, high + margin)
    ax.set_ylabel("coefficient")

    ends = (coefs[-1, top] - low + margin) / (high - low + 2 * margin)
    # Move the names as little as possible, so that they are a line apart and inside the panel.
    heights = np.empty(len(ends))
    if len(order := np.argsort(ends)):
        gaps = min(_LINE_HEIGHT, 1 / len(ends)) * np.arange(len(ends))
        heights[order] = np.clip(isotonic_regression(ends[order] - gaps).x, 0, 1 - gaps[-1]) + gaps
    looks = zip(top, heights, distinct_colors(len(top)), _layout.shortened(genes[top], 18), strict=True)
    for number, (gene, height, color, name) in enumerate(looks):
        ax.plot(x, coefs[:, gene], color=color, linewidth=1.5, marker="o" if len(x) == 1 else None)
        ax.plot([1, 1.035], [ends[number], height], color=color, linewidth=0.7, transform=ax.transAxes, clip_on=False)
        ax.text(1.045, height, name, color=color, fontsize=8, va="center", transform=ax.transAxes, **_layout.PLAIN)


@with_passages
def cv(
    adata: AnnData,
    *,
    groups: str | Sequence[str] | None = None,
    key: str = "droplasso",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the out-of-fold loss against `alpha`, with a band of one standard error and a curve per `keep_prob`.

    Dots mark the alphas that were cross-validated, and the ring the one that was chosen.

    Parameters
    ----------
    adata
        An AnnData that was fitted with cross-validation.
    groups
        Classes whose own cells' loss is drawn too, for the chosen `keep_prob`.
    {end of a plot}

    Examples
    --------
    >>> ax = sdl.pl.cv(pbmc, show=False)
    """
    curves = cv_results(adata, per="alpha", key=key)
    classes = cv_results(adata, key=key)
    names = [] if groups is None else pick_groups(classes.index, groups)
    (panel,) = _layout.panels(ax, 1, (5.5 + (_layout.legend_size(["keep_prob 0.5", *names])[1] if names else 0), 3.8))
    class_loss = stored_cv(adata, key)["class_loss"]
    n_steps = class_loss.shape[1]
    candidate, step = divmod(int(np.argmax(curves["chosen"])), n_steps)
    tables = [curves.iloc[first : first + n_steps] for first in range(0, len(curves), n_steps)]
    x = alpha_axis(panel, tables[candidate]["alpha"].to_numpy(), tables[candidate]["n_genes"].to_numpy(), step)

    styles = _layout.line_styles(len(tables) + len(names))
    handles = []
    for table, style in zip(tables, styles, strict=False):
        loss, error = table[["loss", "loss_se"]].to_numpy().T
        dots: dict[str, Any] = {"marker": ".", "markersize": 10, "markevery": table["measured"].tolist()}
        handles += panel.plot(x, loss, color=style["color"], linewidth=2, zorder=3, **dots)
        panel.fill_between(x, loss - error, loss + error, color=style["color"], alpha=0.2, linewidth=0)
    labels = ["keep_prob " + ("by gene" if np.isnan(keep) else f"{keep:g}") for keep in curves["keep_prob"][::n_steps]]
    for name, style in zip(names, styles[len(tables) :], strict=True):
        handles += panel.plot(x, class_loss[candidate, :, classes.index.get_loc(name)], linewidth=1, **style)
    panel.plot(x[step], tables[candidate]["loss"].iloc[step], "o", color="0.1", fillstyle="none", markersize=9)
    _layout.plain_legend(panel, handles, [*labels, *names], beside=bool(names))
    panel.set_ylabel("out-of-fold " + ("log-loss" if "f1" in classes else "squared error"))
    _zoom(panel, curves, class_loss[candidate][:, classes.index.get_indexer(names)], step)
    return _layout.finish([panel], ax, show)


def _zoom(ax: Axes, curves: pd.DataFrame, class_loss: np.ndarray, step: int) -> None:
    """Leave the sparsest models above the frame, where their loss would flatten the part that decides."""
    n_steps = len(class_loss)
    first = min(step, n_steps // 3)
    loss, error = (curves[name].to_numpy().reshape(-1, n_steps) for name in ("loss", "loss_se"))
    shown = np.concatenate([(loss - error)[:, first:], (loss + error)[:, first:], class_loss[first:].T])
    low = shown.min()
    high = shown.max()
    if loss.max() > (top := high + 0.35 * (high - low)) > high:
        ax.set_ylim(low - 0.08 * (high - low), top)
        if curves["n_genes"].iloc[0] == 0:
            ax.set_ylabel(f"{ax.get_ylabel()} (no genes: {loss[0, 0]:.3g})")


def alpha_axis(ax: Axes, alphas: np.ndarray, n_genes: np.ndarray, chosen: int) -> np.ndarray:
    """Lay alpha out from large to small, mark the chosen one and count genes along the top; return the positions."""
    x = alphas.copy()
    if x[-1] == 0:  # A log axis has no 0, so it stands a little beyond the smallest alpha.
        x[-1] = x[-2] / 3 if len(x) > 1 else 1.0
    ax.set_xscale("log")
    ax.set_xlim(x[0] * 1.15, x[-1] / 1.15)
    ax.xaxis.set_major_locator(LogLocator(subs=(1,) if x[0] > 90 * x[-1] else (1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel("alpha (the last point is 0)" if alphas[-1] == 0 else "alpha")
    ax.axvline(x[chosen], color="0.2", linestyle="--", linewidth=1, zorder=1)
    ax.grid(False)

    top = ax.secondary_xaxis("top")
    steps = np.unique(np.linspace(0, len(x) - 1, _MOST_COUNTS).round().astype(int))
    top.set_xticks(x[steps], [str(count) for count in n_genes[steps]], fontsize="x-small")
    top.set_xticks([], minor=True)
    top.set_xlabel("genes", fontsize="x-small", labelpad=2)
    return x
