"""`pl.comparison`."""

from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from sc_droplasso import _checks, get
from sc_droplasso._anndata.stored import LEVEL, stored_comparison
from sc_droplasso.pl._layout import MUTED, PLAIN, UP, finish, panels, shortened, wrapped


def comparison(
    adata: AnnData, *, n_genes: int = 4, key: str = "droplasso", ax: Axes | None = None, show: bool | None = None
) -> Axes | list[Axes] | None:
    """Plot how well each cell type shows the condition, after :func:`~sc_droplasso.tl.compare`.

    A type is red if its adjusted p-value is at most 0.05. Beside it stand that value and its most stable genes, with
    an arrow for their direction in the second condition.

    Parameters
    ----------
    adata
        The AnnData that was compared.
    n_genes
        The most genes to name for a type.
    key
        The `key_added` of the comparison.
    ax
        Axes to draw on.
    show
        Show the figure. By default it is shown unless `ax` is given or `sc.settings.autoshow` is off.

    Returns
    -------
    If the figure is not shown, the axes.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(400, effect=0.15)
    >>> adata.obs["donor"] = [f"donor {cell % 8}" for cell in range(400)]
    >>> sdl.tl.compare(adata, "label", sample_key="donor")
    >>> axes = sdl.pl.comparison(adata, show=False)
    """
    first, second = stored_comparison(adata, key)["conditions"]
    n_genes = _checks.whole("n_genes", n_genes, 0, 20)
    table = get.comparison(adata, key=key).sort_values("auc", ascending=False, kind="stable")
    genes = get.comparison(adata, per="gene", key=key)
    remarks = [_remark(row, genes[genes["group"] == row.Index][:n_genes]) for row in table.itertuples()]
    names = shortened(table.index, 36)
    width = 3.5 + 0.07 * (max(map(len, names)) + max(map(len, remarks)))
    (panel,) = axes = panels(ax, 1, (width, 1.3 + 0.26 * len(table)))

    y = np.arange(len(table))
    colors = np.where(table["pval_adj"] <= LEVEL, UP, MUTED).tolist()
    panel.hlines(y, 0.5, table["auc"].fillna(0.5), colors=colors)
    panel.scatter(table["auc"], y, c=colors, zorder=3, clip_on=False)
    panel.axvline(0.5, color="0.2", linestyle="--", linewidth=1)
    panel.set(xlim=(min(0.48, table["auc"].fillna(0.5).min() - 0.02), 1.02), ylim=(len(table) - 0.4, -0.6))
    panel.set_yticks(y, names, fontsize=9, **PLAIN)
    right = panel.secondary_yaxis("right")
    right.set_yticks(y, remarks, fontsize=8, **PLAIN)
    right.tick_params(length=0)
    panel.set_xlabel(f"AUC on held-out samples\nred: adjusted p ≤ {LEVEL}", fontsize="small")
    title = "\nagainst ".join(shortened([second, first], 44))
    panel.set_title(title, fontsize="medium", fontweight="bold", **PLAIN)
    panel.grid(False)
    return finish(axes, ax, show)


def _remark(row: Any, genes: Any) -> str:
    reason = row.note.partition(":")[0]
    if np.isnan(row.pval):
        return f"not tested: {reason}"
    named = [f"{wrapped(each.gene, 14, 1)}{'↑' if each.difference > 0 else '↓'}" for each in genes.itertuples()]
    if 0 < len(named) < row.n_genes:
        named.append(f"and {row.n_genes - len(named):,} more")
    return f"adj. p = {row.pval_adj:.2g}{f' ({reason})' if reason else ''}   {' '.join(named)}".rstrip()
