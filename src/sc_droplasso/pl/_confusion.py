"""`pl.confusion`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import fitted_keys, stored_cv, stored_fit, stored_model
from sc_droplasso.pl._layout import PLAIN, finish, guide_lines, panels
from sc_droplasso.pl._names import shortened

_MOST_CLASSES = 500
_MOST_CLASSES_WITH_COUNTS = 25
_LONGEST_NAME = 44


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
    key
        The `key_added` of the fit or the prediction.
    ax
        The axes to draw on.
    show
        Show the figure. By default it is shown unless `ax` is given or `sc.settings.autoshow` is off.

    Returns
    -------
    The axes, if the figure is not shown.

    Examples
    --------
    >>> ax = sdl.pl.confusion(pbmc, show=False)
    """
    frames.check_anndata(adata)
    table = _out_of_fold(adata, key) if truth is None else _against(frames.in_memory(adata.obs), truth, key)
    if groups is not None:
        table = table.loc[pick_groups(table.index, groups)]
        table = table.loc[:, table.any(axis=0) | table.columns.isin(table.index)]
    if max(table.shape) > _MOST_CLASSES:
        raise ValueError(
            f"{max(table.shape):,} labels are too many to draw. Choose up to {_MOST_CLASSES} with `groups`."
        )
    counts = table.to_numpy()
    with_counts = max(table.shape) <= _MOST_CLASSES_WITH_COUNTS
    shares = counts / counts.sum(axis=1, keepdims=True)
    rows, columns = (shortened(names, _LONGEST_NAME) for names in table.axes)

    square = 0.4 if with_counts else 0.16
    left = 0.07 * max(map(len, rows))
    below = 0.07 * max(map(len, columns))
    (panel,) = panels(ax, 1, (1.8 + left + square * max(len(columns), 5), 1 + below + square * max(len(rows), 5)))
    image = panel.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    panel.figure.colorbar(image, ax=panel, label="share of the row", aspect=max(15, len(rows)))
    panel.set_yticks(range(len(rows)), rows, fontsize=8, **PLAIN)
    panel.set_xticks(range(len(columns)), columns, fontsize=8, rotation=90, **PLAIN)
    panel.set_ylabel(truth or str(stored_fit(adata, key)["params"]["key"]), **PLAIN)
    panel.set_xlabel("cross-validated label" if truth is None else "predicted label")
    panel.grid(False)
    if not with_counts:
        guide_lines(panel, *counts.shape)
    for row, column in np.argwhere(counts * with_counts):
        color = "white" if shares[row, column] > 0.55 else "0.1"
        count = counts[row, column]
        text = str(count) if count < 10_000 else f"{count / 1000:.0f}k"
        panel.text(column, row, text, color=color, fontsize=7, ha="center", va="center")
    return finish([panel], ax, show)


def _out_of_fold(adata: AnnData, key: str) -> pd.DataFrame:
    if key not in fitted_keys(adata) and f"{key}_label" in adata.obs.columns:
        raise ValueError("These cells were annotated, not fitted. Pass the column of `obs` with their known labels.")
    model = stored_model(adata, key)
    if model.family == "gaussian":
        raise ValueError(f"A regression has no classes to confuse. Plot obs['{key}_cv_score'] against the response.")
    return pd.DataFrame(stored_cv(adata, key)["confusion"], list(model.classes), list(model.classes))


def _against(obs: pd.DataFrame, truth: str, key: str) -> pd.DataFrame:
    rows, row_names = frames.as_names(frames.column(obs, truth, "truth", "obs"))
    columns, column_names = frames.as_names(frames.column(obs, f"{key}_label", "key", "obs"))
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
