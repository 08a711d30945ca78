"""Plots of genes: a signature, its stability, a panel, and the gene sets that are enriched."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sc_droplasso import _checks, get
from sc_droplasso._anndata.comparison import LEVEL
from sc_droplasso._anndata.labels import pick_groups
from sc_droplasso._anndata.stored import class_stability, stored_fit, stored_model, stored_panel
from sc_droplasso._docs import with_passages
from sc_droplasso._model.markers import gene_importance, most_important, ranking, without_own_marker
from sc_droplasso._model.model import Model
from sc_droplasso.pl import _layout

_MOST_NAMED = 5
_LONGEST_CLASS_NAME = 36

_LONGEST_NAME = 44
_MOST_ROWS = 300
_LARGEST_DOT = 140


@with_passages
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
        The classes to draw, a panel each. By default all are, but two classes share one panel.
    n_genes
        How many genes to draw.
    by
        What makes a gene important: see :func:`~sc_droplasso.get.markers`.
    {end of a plot}

    Examples
    --------
    >>> axes = sdl.pl.signature(pbmc, groups=["CD19+ B", "CD56+ NK"], show=False)
    """
    model = stored_model(adata, key)
    names = _layout.classes_to_draw(model, groups, ax, 24)
    n_genes = _checks.whole("n_genes", n_genes, 1, 200)
    by = ranking(model, by)
    lacking = without_own_marker(model)
    importance = gene_importance(model, by)
    axes = _layout.panels(ax, len(names), (3.2, 1.2 + 0.18 * n_genes))
    for panel, (name, title) in zip(axes, names.items(), strict=True):
        genes = most_important(model, code := model.classes.index(name), importance)
        length = np.sign(model.weights.coef[:, code]) * np.maximum(importance[:, code], 0)
        top = genes[:n_genes][np.argsort(-length[genes[:n_genes]], kind="stable")]
        colors = np.where(length[top] > 0, _layout.UP, _layout.DOWN).tolist()
        panel.barh(np.arange(len(top)), length[top], color=colors or None)
        panel.set_yticks(np.arange(len(top)), _layout.shortened(model.genes[top], 18), fontsize=8, **_layout.PLAIN)
        panel.set_ylim(n_genes - 0.4, -0.6)
        panel.axvline(0, color="0.2", linewidth=0.8)
        remark = "\nno marker of its own" * (name in lacking)
        panel.set_xlabel(f"{by} ({len(top)} of {len(genes):,} genes){remark}", fontsize="small")
        panel.set_title(title, fontsize="medium", fontweight="bold", **_layout.PLAIN)
        panel.locator_params(axis="x", nbins=4)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(False)
    return _layout.finish(axes, ax, show)


@with_passages
def stability(
    adata: AnnData,
    *,
    groups: str | Sequence[str] | None = None,
    n_genes: int = 25,
    key: str = "droplasso",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot how often each class's genes are selected, after :func:`~sc_droplasso.tl.stability`.

    Stable genes are red if they are higher in the class, and blue if lower. The others are grey: they fall short of
    the dashed line, or do not pass the test.

    Parameters
    ----------
    adata
        The AnnData with the fit.
    groups
        The classes to draw, a panel each. By default all are, but two classes share one panel.
    n_genes
        How many genes to draw.
    {end of a plot}

    Examples
    --------
    >>> adata = sdl.tl.stability(pbmc, n_splits=5, copy=True)
    >>> axes = sdl.pl.stability(adata, groups=["CD19+ B", "CD56+ NK"], show=False)
    """
    if (record := stored_fit(adata, key).get("stability")) is None:
        raise KeyError(f"The fit in uns[{key!r}] has no stability. Run `sc_droplasso.tl.stability` first.")
    model = stored_model(adata, key)
    names = _layout.classes_to_draw(model, groups, ax, 24)
    n_genes = _checks.whole("n_genes", n_genes, 1, 200)
    axes = _layout.panels(ax, len(names), (3.2, 1.3 + 0.15 * n_genes))
    for panel, (name, title) in zip(axes, names.items(), strict=True):
        table = class_stability(record, model.classes.index(name))
        top = table.iloc[np.lexsort((-table["difference"].abs(), -table["stability"]))].query("stability > 0")[:n_genes]
        colors = np.where(top["stable"], np.where(top["difference"] > 0, _layout.UP, _layout.DOWN), _layout.MUTED)
        panel.barh(np.arange(len(top)), top["stability"], color=colors.tolist() or None)
        panel.set_yticks(np.arange(len(top)), _layout.shortened(top["gene"], 18), fontsize=8, **_layout.PLAIN)
        panel.set(xlim=(0, 1), ylim=(n_genes - 0.4, -0.6), xticks=[0, 0.5, 1])
        panel.axvline(record["threshold"], color="0.2", linestyle="--", linewidth=1)
        legend = f"{table['stable'].sum():,} stable: red up, blue down"
        panel.set_xlabel(f"share of {record['n_halves']:,} halves\n{legend}", fontsize="small")
        panel.set_title(title, fontsize="medium", fontweight="bold", **_layout.PLAIN)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(False)
    return _layout.finish(axes, ax, show)


@with_passages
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
    {end of a plot}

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
    rows = _layout.shortened(model.classes, _LONGEST_CLASS_NAME)
    heights = [3.0] * (scores is not None) + [0.16 * max(len(rows), 3)]
    if ax is None:
        legend = _layout.legend_size(["mean of all classes", *(rows[code] for code in named)])[1]
        size = 0.8 + legend + 0.07 * max(map(len, rows)) + 0.14 * max(len(genes), 30), sum(heights) + 1.7
        axes = list(np.ravel(plt.subplots(len(heights), figsize=size, height_ratios=heights, layout="constrained")[1]))
    else:
        axes = _layout.panels(ax, len(heights), (0, 0))
    if scores is not None:
        _draw_curves(axes[0], scores, model.classes, named)
    gain = stored["gain"][: len(genes)]
    relative = gain / np.maximum(np.abs(gain).max(axis=1, keepdims=True), 1e-300)
    axes[-1].imshow(relative.T, cmap="RdBu_r", vmin=-1.15, vmax=1.15, aspect="auto")
    axes[-1].set_yticks(range(len(rows)), rows, fontsize=8, **_layout.PLAIN)
    axes[-1].set_xticks(range(len(genes)), _layout.shortened(genes, 18), fontsize=8, rotation=90, **_layout.PLAIN)
    axes[-1].set_xlabel("genes in their order of choice (red: speaks for the class, blue: against it)")
    axes[-1].grid(False)
    return _layout.finish(axes, ax, show)


def _draw_curves(ax: Axes, scores: np.ndarray, classes: Sequence[str], named: list[int]) -> None:
    size = np.arange(len(scores)) + 1
    is_regression = len(classes) == 1
    marker = "." if len(size) < 5 else None
    handles = ax.plot(size, scores.mean(axis=1), color="0.1", linewidth=2.2, zorder=3, marker=marker)
    if not is_regression:
        ax.plot(size, scores, color=_layout.MUTED, linewidth=0.6, zorder=1)
        for code, style in zip(named, _layout.line_styles(len(named)), strict=True):
            handles += ax.plot(size, scores[:, code], linewidth=1.2, **style)
        labels = ["mean of all classes", *(classes[code] for code in named)]
        _layout.plain_legend(ax, handles, labels, beside=True)
    ax.set(xlabel="genes in the panel", ylabel="out-of-fold " + ("R²" if is_regression else "F1"), ylim=(0, 1.02))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(True, color="0.93")


@with_passages
def enrichment(
    adata: AnnData | Model,
    gene_sets: Mapping[str, Iterable[str]] | str | PathLike[str],
    *,
    groups: str | Sequence[str] | None = None,
    n_sets: int = 3,
    direction: Literal["up", "down", "both"] = "up",
    key: str = "droplasso",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the gene sets that are most enriched in each class. See :func:`~sc_droplasso.get.enrichment`.

    A dot's area is the number of shared genes, and its colour the adjusted p-value. A dark rim marks one below 0.05.

    Parameters
    ----------
    adata
        A fitted AnnData, or a model.
    gene_sets
        Each set's genes, or a GMT file.
    groups
        The classes to draw; by default all.
    n_sets
        How many sets each class brings.
    direction
        Test the genes with a positive weight, a negative one, or any.
    {end of a plot}

    Examples
    --------
    >>> sets = {"B cell receptor": ["CD79A", "CD79B", "BLK"], "Granules": ["GZMB", "GNLY", "PRF1", "GZMA"]}
    >>> ax = sdl.pl.enrichment(pbmc, sets, show=False)
    """
    table = get.enrichment(adata, gene_sets, groups=groups, direction=direction, key=key)
    if "condition" in table and table["condition"].nunique() > 1:
        table["group"] += ": " + table["condition"]
    classes = list(dict.fromkeys(table["group"]))
    shared = table[table["n_shared"] > 0]
    best = shared.groupby("group", sort=False).head(_checks.whole("n_sets", n_sets, 1))
    sets = list(dict.fromkeys((best if len(best) else table.head(n_sets))["gene_set"]))
    if max(len(sets), len(classes)) > _MOST_ROWS:
        raise ValueError(f"More than {_MOST_ROWS} sets or classes are too many to draw. Use `groups` and `n_sets`.")
    dots = shared[shared["gene_set"].isin(sets)]
    rows, columns = (_layout.shortened(names, _LONGEST_NAME) for names in (sets, classes))

    width = 2.4 + 0.075 * max(map(len, rows)) + 0.22 * max(len(classes), 5)
    (panel,) = _layout.panels(ax, 1, (width, 0.6 + 0.07 * max(map(len, columns)) + 0.22 * max(len(sets), 11)))
    strength = -np.log10(np.maximum(dots["pval_adj"].to_numpy(), 1e-300))
    most = dots["n_shared"].to_numpy().max(initial=1)
    drawn = panel.scatter(
        [classes.index(name) for name in dots["group"]],
        [sets.index(name) for name in dots["gene_set"]],
        s=_LARGEST_DOT * dots["n_shared"].to_numpy() / most,
        c=strength,
        cmap="Reds",
        vmin=0,
        vmax=np.clip(strength.max(initial=0), 2, 10),
        edgecolors=np.where(dots["pval_adj"] < LEVEL, "0.1", "0.75").tolist(),
        linewidths=0.8,
    )
    shrink = min(1.0, 12 / len(sets)) * 0.4
    extend = "max" if strength.max(initial=0) > 10 else "neither"
    panel.figure.colorbar(drawn, label="-log10 adjusted p", shrink=shrink, anchor=(0, 0), aspect=10, extend=extend)
    counts: list[Any] = sorted({1, (most + 1) // 2, most})
    handles = [panel.plot([], [], "o", color="0.5", markersize=(_LARGEST_DOT * n / most) ** 0.5)[0] for n in counts]
    legend = panel.legend(handles, counts, title="genes", loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    legend.set_in_layout(False)
    panel.set_yticks(range(len(sets)), rows, fontsize=8, **_layout.PLAIN)
    panel.set_xticks(range(len(classes)), columns, fontsize=8, rotation=90, **_layout.PLAIN)
    panel.set(xlim=(-0.7, len(classes) - 0.3), ylim=(len(sets) - 0.3, -0.7), axisbelow=True)
    panel.grid(True, color="0.93")
    return _layout.finish([panel], ax, show)
