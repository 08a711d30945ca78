"""`pl.clusters`."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from sc_droplasso._anndata.results.clusters import tally
from sc_droplasso.pl._layout import PLAIN, finish, guide_lines, panels
from sc_droplasso.pl._names import shortened

_MOST_ROWS = 500
_MOST_WITH_NUMBERS = 30
_LONGEST_NAME = 44


def clusters(
    query: AnnData, groupby: str, *, key: str = "droplasso", ax: Axes | None = None, show: bool | None = None
) -> Axes | list[Axes] | None:
    """Plot the share of each cluster's cells that got each label, and in red the share that is novel.

    A row with one dark square is a cluster that has a name. Several squares mean that it is mixed. A red square means
    that the reference probably lacks its type. Labels that no cell got are left out.

    Parameters
    ----------
    query
        An annotated AnnData.
    groupby
        The column of `obs` with the clusters.
    key
        The `key_added` of the prediction.
    ax
        The axes to draw on.
    show
        Show the figure. By default it is shown unless `ax` is given or `sc.settings.autoshow` is off.

    Returns
    -------
    The axes, if the figure is not shown.

    Examples
    --------
    >>> ax = sdl.pl.clusters(pbmc, "louvain", show=False)
    """
    counts, ranked, _, novel = tally(query, groupby, key)
    if max(counts.shape) > _MOST_ROWS:
        raise ValueError(f"{max(counts.shape):,} clusters or labels are too many to draw. The limit is {_MOST_ROWS}.")
    sizes = counts.sum(axis=1)
    # Labels stand in the order of the first cluster that they name, so that named clusters form a diagonal.
    order = list(dict.fromkeys([*ranked[:, 0], *np.flatnonzero(counts.any(axis=0))]))
    shares = counts.div(sizes, axis=0).to_numpy()[:, order]
    rows = [f"{name} ({size:,})" for name, size in zip(shortened(sizes.index, _LONGEST_NAME), sizes, strict=True)]
    columns = shortened(counts.columns[order], _LONGEST_NAME)
    n_rows, n_labels = shares.shape
    with_numbers = max(shares.shape) <= _MOST_WITH_NUMBERS

    square = 0.36 if with_numbers else 0.16
    left = 0.07 * max(map(len, rows))
    below = 0.07 * max(map(len, columns))
    (panel,) = panels(ax, 1, (2 + left + square * max(n_labels + 2, 6), 1 + below + square * max(n_rows, 5)))
    image = panel.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    panel.figure.colorbar(image, ax=panel, label="share of the cluster's cells", aspect=max(15, n_rows))
    places = np.arange(n_labels, dtype=float)
    if not np.isnan(novel).all():
        edges = n_labels, n_labels + 1, n_rows - 0.5, -0.5
        panel.imshow(novel[:, None], cmap="Reds", vmin=0, vmax=1, aspect="auto", extent=edges)
        panel.axvline(n_labels - 0.25, color="0.2", linewidth=0.8)
        shares = np.column_stack([shares, novel])
        places = np.append(places, n_labels + 0.5)
        columns = [*columns, "novel"]
    panel.set_xlim(-0.5, places[-1] + 0.5)
    panel.set_yticks(range(n_rows), rows, fontsize=8, **PLAIN)
    panel.set_xticks(places, columns, fontsize=8, rotation=90, **PLAIN)
    panel.set_ylabel(f"{groupby} (cells)", **PLAIN)
    panel.set_xlabel("label")
    panel.grid(False)
    if not with_numbers:
        guide_lines(panel, n_rows, n_labels)
    for row, column in np.argwhere((shares >= 0.05) & with_numbers):
        color = "white" if shares[row, column] > 0.55 else "0.1"
        panel.text(
            places[column], row, f"{shares[row, column]:.0%}", color=color, fontsize=6.5, ha="center", va="center"
        )
    return finish([panel], ax, show)
