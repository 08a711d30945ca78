"""Plots with a point for each sample: `pl.comparison` of conditions, and `pl.samples` of donors' labels."""

from typing import Any, Literal

import matplotlib
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sc_droplasso import _checks, get
from sc_droplasso._anndata.comparison import LEVEL, stored_comparison
from sc_droplasso._colors import distinct_colors
from sc_droplasso._docs import with_passages
from sc_droplasso.get._samples import sample_table
from sc_droplasso.pl._layout import DOWN, MUTED, PLAIN, UP, finish, panels, plain_legend, shortened, wrapped

_MOST_ROWS = 150


@with_passages
def comparison(
    adata: AnnData,
    *,
    per: Literal["group", "composition"] = "group",
    n_genes: int = 4,
    key: str = "droplasso",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot a row for each cell type and a point for each sample, after :func:`~sc_droplasso.tl.compare`.

    A type's figures stand beside it, in bold if its adjusted p-value is at most 0.05. An arrow gives a stable gene's
    direction against the first condition. A sample has no point if the others were too few to fit a model. A comparison
    of release 0.3.0 has no samples, and shows the AUC instead.

    Parameters
    ----------
    adata
        The AnnData that was compared.
    per
        `"group"` shows what models that have not seen a sample say of its cells. `"composition"` shows the type's
        share of the sample's cells.
    n_genes
        The most genes to name for a type.
    {end of a plot}

    Examples
    --------
    >>> adata = sdl.datasets.simulate(1600, effect=0.2, correlation=0)
    >>> adata.obs["donor"] = [f"donor {cell % 8}" for cell in range(1600)]
    >>> sdl.tl.compare(adata, "label", sample_key="donor")
    >>> axes = sdl.pl.comparison(adata, show=False)
    """
    entry = stored_comparison(adata, key)
    n_genes = _checks.whole("n_genes", n_genes, 0, 20)
    conditions = shortened(entry["conditions"], 30)
    if _checks.choice("per", per, ("group", "composition")) == "group":
        table = get.comparison(adata, key=key).sort_values("auc", ascending=False, kind="stable")
        genes = get.comparison(adata, per="gene", key=key).drop_duplicates(["group", "gene"])
        remarks = [_remark(row, genes[genes["group"] == row.Index][:n_genes]) for row in table.itertuples()]
        meaning = "held-out probability of\n" + (conditions[1] if len(conditions) == 2 else f"not {conditions[0]}")
        meaning += f"\n↑ higher than in {conditions[0]}" * bool(n_genes and len(genes))
    else:
        table = get.comparison(adata, per=per, key=key).set_index("group").sort_values("pval", kind="stable")
        remarks = [f"adj. p = {pval:.2g}" if pval >= 0 else "no cells" for pval in table["pval_adj"]]
        meaning = "share of the sample's cells"
    names = shortened(table.index, 36)
    width = 4.2 + 0.07 * (max(map(len, names)) + max(map(len, "\n".join(remarks).split("\n"))))
    (panel,) = axes = panels(ax, 1, (width, 1.7 + (0.12 + 0.11 * len(conditions)) * len(table)))
    if "samples" in entry:
        rows = entry["groups"]["group"].tolist()
        _draw_samples(panel, entry["samples"], [rows.index(name) for name in table.index], conditions, per)
    else:
        meaning = "AUC on held-out samples"
        panel.scatter(table["auc"], np.arange(len(table)), color=UP)
    panel.set_ylim(len(table) - 0.5, -0.5)
    panel.set_yticks(range(len(table)), names, fontsize=9, **PLAIN)
    right = panel.secondary_yaxis("right")
    right.set_yticks(range(len(table)), remarks, fontsize=8, **PLAIN)
    right.tick_params(length=0)
    for label, pval in zip(right.get_yticklabels(), table["pval_adj"], strict=True):
        label.set_fontweight("bold" if pval <= LEVEL else "normal")
    panel.set_xlabel(meaning, fontsize="small", **PLAIN)
    panel.grid(False)
    return finish(axes, ax, show)


def _draw_samples(ax: Axes, samples: Any, rows: list[int], conditions: list[str], per: str) -> None:
    """Draw each type's samples, with each condition, or each level of a score, at its own height."""
    values = (samples["probability"] if per == "group" else samples["n_cells"] / samples["n_cells"].sum(axis=0))[rows]
    if "score" in samples:
        place = (samples["score"] - samples["score"].min()) / np.ptp(samples["score"])
        ends = matplotlib.colormaps["viridis"]([0.0, 0.9])
        colors = matplotlib.colormaps["viridis"](0.9 * place)
        conditions = [f"{name} ({end(samples['score']):.3g})" for name, end in zip(conditions, (min, max), strict=True)]
    else:
        spread = np.random.default_rng(0).uniform(0.25, 0.75, values.shape[1])
        place = (samples["condition"] + spread) / len(conditions)
        ends = matplotlib.colors.to_rgba_array([DOWN, UP] if len(conditions) == 2 else distinct_colors(len(conditions)))
        colors = ends[samples["condition"]]
    y = np.arange(len(rows))[:, None] + 0.7 * (place - 0.5)
    size = np.clip(400 / values.shape[1], 6, 22)
    ax.scatter(values.ravel(), y.ravel(), size, np.tile(colors, (len(rows), 1)), alpha=0.8, linewidths=0, zorder=3)
    for row in range(1, len(rows), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0)
    if per == "group":
        ax.axvline(0.5, color="0.2", linestyle="--", linewidth=1)
        ax.set_xlim(-0.03, 1.03)
    else:  # Roots let rare types show beside common ones.
        ax.set_xscale("function", functions=(lambda x: np.sign(x) * np.abs(x) ** 0.5, lambda x: x * np.abs(x)))
        ax.set_xticks(ticks := [0, 0.01, 0.05, 0.1, 0.25, 0.5, 1], [f"{tick:.0%}" for tick in ticks], fontsize=8)
        ax.set_xlim(-0.0005, 1.05 * values.max())
    handles = [Line2D([], [], marker="o", linestyle="", color=color) for color in ends]
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": min(len(ends), 3)}
    plain_legend(ax, handles, conditions, handletextpad=0, **above)


def _remark(row: Any, genes: pd.DataFrame) -> str:
    reason = row.note.partition(":")[0]
    if np.isnan(row.pval):
        return f"not tested: {reason}"
    rises = genes["log2_fold_change"].fillna(genes["difference"]) > 0
    named = [f"{wrapped(gene, 14, 1)}{'↑' if up else '↓'}" for gene, up in zip(genes["gene"], rises, strict=True)]
    if 0 < len(named) < row.n_genes:
        named.append(f"and {row.n_genes - len(named):,} more")
    limit = " (few samples)" * reason.startswith("too few samples")
    return f"AUC {row.auc:.2f}, adj. p = {row.pval_adj:.2g}{limit}\n{' '.join(named)}".rstrip()


@with_passages
def samples(
    adata: AnnData,
    sample_key: str | None = None,
    *,
    key: str = "droplasso",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot a point for each donor: those that a fit has held out, by their true label, or those of a query.

    Parameters
    ----------
    adata
        An AnnData that was fitted with `cv_groups`, or with `sample_key` an annotated one.
    sample_key
        The column of `obs` with the donors of a query. See :func:`~sc_droplasso.get.samples`.
    {end of a plot}

    Examples
    --------
    >>> adata = sdl.datasets.simulate(400, effect=0.3)
    >>> adata.obs["donor"] = adata.obs["label"].astype(str) + [str(cell // 100) for cell in range(400)]
    >>> ax = sdl.pl.samples(sdl.tl.fit(adata, "label", layer="log1p", cv_groups="donor", cv=2, copy=True), show=False)
    """
    is_query = sample_key is not None
    table = sample_table(adata, sample_key, key)
    if "score" in table and not is_query:
        (panel,) = axes = panels(ax, 1, (4.2, 3.8))
        panel.scatter(table["truth"], table["score"], 22, DOWN, linewidths=0)
        panel.axline((table["truth"].mean(),) * 2, slope=1, color=MUTED, zorder=0)
        panel.set(xlabel="true value", ylabel="held-out score")
        return finish(axes, ax, show)
    classes = [name.removeprefix("proba_") for name in table.filter(regex="^proba_")]
    rows = table["sample" if is_query else "truth"]
    if len(classes) == 2:
        x = table[f"proba_{classes[1]}"].to_numpy()
        meaning = f"probability of {shortened(classes, 30)[1]}"
    elif is_query:
        x = table["confidence" if classes else "score"].to_numpy()
        rows = rows + (": " + table["label"] if classes else "")
        meaning = "confidence" if classes else "score"
    else:
        x = table.filter(regex="^proba_").to_numpy()[np.arange(len(table)), list(map(classes.index, rows))]
        meaning = "probability of the true label"
    names = rows.iloc[np.argsort(-x, kind="stable")].tolist() if is_query else classes
    y = np.array(list(map(names.index, rows))) + np.random.default_rng(0).uniform(-0.3, 0.3, len(x)) * (not is_query)
    labels = shortened(names, 36)
    height = 1 + min(len(names), _MOST_ROWS) * (0.17 if is_query else 0.5 if len(names) < 6 else 0.25)
    (panel,) = axes = panels(ax, 1, (4.2 + 0.07 * max(map(len, labels)), height))
    is_wrong = table["label"] != table["truth"] if "truth" in table else np.zeros(len(x), bool)
    panel.scatter(x, y, 22, np.where(is_wrong, UP, DOWN).tolist(), alpha=0.8, linewidths=0, zorder=3)
    step = 1 + (len(names) - 1) // _MOST_ROWS
    panel.set_yticks(range(len(names))[::step], labels[::step], fontsize=8, **PLAIN)
    panel.set(xlim=(-0.03, 1.03) if classes else None, ylim=(len(names) - 0.4, -0.6))
    if len(classes) == 2:
        panel.axvline(0.5, color="0.2", linestyle="--", linewidth=1)
    panel.set_xlabel(meaning if is_query else f"held-out {meaning}\nred: labelled wrongly", fontsize="small", **PLAIN)
    panel.grid(False)
    return finish(axes, ax, show)
