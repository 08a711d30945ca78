"""Heatmaps of labels: `pl.confusion` against known ones, and `pl.clusters` by cluster."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.labels import pick_groups
from sc_droplasso._anndata.slots import Columns
from sc_droplasso._anndata.stored import fitted_keys, stored_cv, stored_fit, stored_model, tally
from sc_droplasso._docs import with_passages
from sc_droplasso.pl._layout import PLAIN, finish, panels, shortened

_MOST_CLASSES = 500
_MOST_WITH_NUMBERS = 28
_LONGEST_NAME = 44


@with_passages
def confusion(
    adata: AnnData,
    truth: str | None = None,
    *,
    groups: str | Sequence[str] | None = None,
    key: str = "droplasso",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot known labels against predicted ones. Numbers count cells, and the colour is their share of the row.

    Parameters
    ----------
    adata
        A fitted or an annotated AnnData.
    truth
        A column of `obs` with known labels, to set against those of :func:`~sc_droplasso.tl.predict`.
        By default the training labels are set against the cross-validated ones.
    groups
        The known labels to draw, a row each; by default all.
    {end of a plot}

    Examples
    --------
    >>> ax = sdl.pl.confusion(pbmc, show=False)
    """
    frames.check_anndata(adata)
    if truth is not None:
        table = _against(frames.in_memory(adata.obs), truth, key)
    elif key not in fitted_keys(adata) and Columns.of(key).label in adata.obs.columns:
        raise ValueError("These cells were annotated, not fitted. Pass the column of `obs` with their known labels.")
    elif (model := stored_model(adata, key)).family == "gaussian":
        column = Columns.of(key).cv_score
        raise ValueError(f"A regression has no classes to confuse. Plot obs[{column!r}] against the response.")
    else:
        table = pd.DataFrame(stored_cv(adata, key)["confusion"], list(model.classes), list(model.classes))
    if groups is not None:
        table = table.loc[pick_groups(table.index, groups)]
        table = table.loc[:, table.any(axis=0) | table.columns.isin(table.index)]
    if max(table.shape) > _MOST_CLASSES:
        raise ValueError(f"{max(table.shape):,} labels are too many to draw. Choose {_MOST_CLASSES} with `groups`.")
    counts = table.to_numpy()
    texts = [[f"{n / 1000:.0f}k" if n >= 10_000 else str(n or "") for n in row] for row in counts]
    rows, columns = (shortened(names, _LONGEST_NAME) for names in table.axes)
    panel = _heatmap(ax, counts / counts.sum(axis=1, keepdims=True), texts, rows, columns, "share of the row")
    panel.set_ylabel(truth or str(stored_fit(adata, key)["params"]["key"]), **PLAIN)
    panel.set_xlabel("cross-validated label" if truth is None else "predicted label")
    return finish([panel], ax, show)


def _against(obs: pd.DataFrame, truth: str, key: str) -> pd.DataFrame:
    rows, row_names = frames.names_of(obs, truth, "truth")
    columns, column_names = frames.names_of(obs, Columns.of(key).label, "key")
    known = (rows >= 0) & (columns >= 0)
    if not known.any():
        raise ValueError(f"obs[{truth!r}] is missing in every cell.")
    table = pd.crosstab(np.array(row_names, object)[rows[known]], np.array(column_names, object)[columns[known]])
    # Labels that both sides have come first and in one order, so that agreement lies on the diagonal.
    shared = [name for name in row_names if name in table.index and name in table.columns]
    return table.loc[
        [*shared, *(name for name in row_names if name in table.index and name not in shared)],
        [*shared, *(name for name in column_names if name in table.columns and name not in shared)],
    ]


@with_passages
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
    {end of a plot}

    Examples
    --------
    >>> ax = sdl.pl.clusters(pbmc, "louvain", show=False)
    """
    counts, ranked, _, novel = tally(query, groupby, key)
    if max(counts.shape) > _MOST_CLASSES:
        raise ValueError(f"{max(counts.shape):,} clusters or labels are too many. The limit is {_MOST_CLASSES}.")
    sizes = counts.sum(axis=1)
    # Labels stand in the order of the first cluster that they name, so that named clusters form a diagonal.
    order = list(dict.fromkeys([*ranked[:, 0], *np.flatnonzero(counts.any(axis=0))]))
    shares = counts.div(sizes, axis=0).to_numpy()[:, order]
    rows = [f"{name} ({size:,})" for name, size in zip(shortened(sizes.index, _LONGEST_NAME), sizes, strict=True)]
    columns = shortened(counts.columns[order], _LONGEST_NAME)
    has_novel = not np.isnan(novel).all()
    if has_novel:
        shares = np.column_stack([shares, novel])
        columns = [*columns, "novel"]
    texts = [[f"{share:.0%}" if share >= 0.05 else "" for share in row] for row in shares]
    panel = _heatmap(ax, shares, texts, rows, columns, "share of the cluster's cells")
    if has_novel:
        edges = len(order) - 0.5, len(order) + 0.5, len(rows) - 0.5, -0.5
        panel.imshow(novel[:, None], cmap="Reds", vmin=0, vmax=1, aspect="auto", extent=edges)
        panel.axvline(edges[0], color="0.2", linewidth=1.5)
        panel.set_xlim(-0.5, edges[1])
    panel.set_ylabel(f"{groupby} (cells)", **PLAIN)
    panel.set_xlabel("label")
    return finish([panel], ax, show)


def _heatmap(
    ax: Axes | None, shares: np.ndarray, texts: list[list[str]], rows: list[str], columns: list[str], meaning: str
) -> Axes:
    """Draw shares as blue squares. A small matrix gets its `texts`, and a large one lines that lead to the names."""
    is_small = max(shares.shape) <= _MOST_WITH_NUMBERS
    square = 0.38 if is_small else 0.16
    width = 2 + 0.07 * max(map(len, rows)) + square * max(len(columns), 5)
    (panel,) = panels(ax, 1, (width, 1 + 0.07 * max(map(len, columns)) + square * max(len(rows), 5)))
    image = panel.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    panel.figure.colorbar(image, ax=panel, label=meaning, aspect=max(15, len(rows)))
    panel.set_yticks(range(len(rows)), rows, fontsize=8, **PLAIN)
    panel.set_xticks(range(len(columns)), columns, fontsize=8, rotation=90, **PLAIN)
    panel.grid(False)
    if not is_small:
        panel.hlines(np.arange(5, len(rows), 5) - 0.5, -0.5, len(columns) - 0.5, color="0.85", linewidth=0.5)
        panel.vlines(np.arange(5, len(columns), 5) - 0.5, -0.5, len(rows) - 0.5, color="0.85", linewidth=0.5)
    for row, column in np.argwhere((np.array(texts) != "") & is_small):
        color = "white" if shares[row, column] > 0.55 else "0.1"
        panel.text(column, row, texts[row][column], color=color, fontsize=7, ha="center", va="center")
    return panel
