"""`pl.enrichment`."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from sc_droplasso import _checks, get
from sc_droplasso._model.model import Model
from sc_droplasso.pl._layout import PLAIN, finish, panels
from sc_droplasso.pl._names import shortened

_SIGNIFICANT = 0.05
_LONGEST_NAME = 44
_MOST_ROWS = 300
_LARGEST_DOT = 140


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
    key
        The `key_added` of the fit.
    ax
        The axes to draw on.
    show
        Show the figure. By default it is shown unless `ax` is given or `sc.settings.autoshow` is off.

    Returns
    -------
    The axes, if the figure is not shown.

    Examples
    --------
    >>> sets = {"B cell receptor": ["CD79A", "CD79B", "BLK"], "Granules": ["GZMB", "GNLY", "PRF1", "GZMA"]}
    >>> ax = sdl.pl.enrichment(pbmc, sets, show=False)
    """
    table = get.enrichment(adata, gene_sets, groups=groups, direction=direction, key=key)
    classes = list(dict.fromkeys(table["group"]))
    shared = table[table["n_shared"] > 0]
    best = shared.groupby("group", sort=False).head(_checks.whole("n_sets", n_sets, 1))
    sets = list(dict.fromkeys((best if len(best) else table.head(n_sets))["gene_set"]))
    if max(len(sets), len(classes)) > _MOST_ROWS:
        raise ValueError(f"More than {_MOST_ROWS} sets or classes are too many to draw. Use `groups` and `n_sets`.")
    dots = shared[shared["gene_set"].isin(sets)]
    rows, columns = (shortened(names, _LONGEST_NAME) for names in (sets, classes))

    width = 2.4 + 0.075 * max(map(len, rows)) + 0.22 * max(len(classes), 5)
    (panel,) = panels(ax, 1, (width, 0.6 + 0.07 * max(map(len, columns)) + 0.22 * max(len(sets), 11)))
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
        edgecolors=np.where(dots["pval_adj"] < _SIGNIFICANT, "0.1", "0.75").tolist(),
        linewidths=0.8,
    )
    shrink = min(1.0, 12 / len(sets)) * 0.4
    extend = "max" if strength.max(initial=0) > 10 else "neither"
    panel.figure.colorbar(
        drawn, ax=panel, label="-log10 adjusted p", shrink=shrink, anchor=(0, 0), aspect=10, extend=extend
    )
    counts = sorted({1, (most + 1) // 2, most})
    handles = [panel.plot([], [], "o", color="0.5", markersize=(_LARGEST_DOT * n / most) ** 0.5)[0] for n in counts]
    panel.legend(
        handles, map(str, counts), title="genes", loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False
    ).set_in_layout(False)
    panel.set_yticks(range(len(sets)), rows, fontsize=8, **PLAIN)
    panel.set_xticks(range(len(classes)), columns, fontsize=8, rotation=90, **PLAIN)
    panel.set(xlim=(-0.7, len(classes) - 0.3), ylim=(len(sets) - 0.3, -0.7), axisbelow=True)
    panel.grid(True, color="0.93")
    return finish([panel], ax, show)
