"""`pl.cv`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_cv
from sc_droplasso.get import cv_results
from sc_droplasso.pl._layout import alpha_axis, finish, legend_size, line_styles, panels, plain_legend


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
    >>> ax = sdl.pl.cv(pbmc, show=False)
    """
    curves = cv_results(adata, per="alpha", key=key)
    classes = cv_results(adata, key=key)
    names = [] if groups is None else pick_groups(classes.index, groups)
    (panel,) = panels(ax, 1, (5.5 + (legend_size(["keep_prob 0.5", *names])[1] if names else 0), 3.8))
    class_loss = stored_cv(adata, key)["class_loss"]
    n_steps = class_loss.shape[1]
    candidate, step = divmod(int(np.argmax(curves["chosen"])), n_steps)
    tables = [curves.iloc[first : first + n_steps] for first in range(0, len(curves), n_steps)]
    x = alpha_axis(panel, tables[candidate]["alpha"].to_numpy(), tables[candidate]["n_genes"].to_numpy(), step)

    styles = line_styles(len(tables) + len(names))
    handles = [_draw(panel, x, table, style["color"]) for table, style in zip(tables, styles, strict=False)]
    labels = ["keep_prob " + ("by gene" if np.isnan(keep) else f"{keep:g}") for keep in curves["keep_prob"][::n_steps]]
    for name, style in zip(names, styles[len(tables) :], strict=True):
        handles += panel.plot(x, class_loss[candidate, :, classes.index.get_loc(name)], linewidth=1, **style)
    panel.plot(x[step], tables[candidate]["loss"].iloc[step], "o", color="0.1", fillstyle="none", markersize=9)
    plain_legend(panel, handles, [*labels, *names], beside=bool(names))
    panel.set_ylabel("out-of-fold " + ("log-loss" if "f1" in classes else "squared error"))
    _zoom(panel, curves, class_loss[candidate][:, classes.index.get_indexer(names)], step)
    return finish([panel], ax, show)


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


def _draw(ax: Axes, x: np.ndarray, curve: pd.DataFrame, color: str) -> Line2D:
    loss = curve["loss"].to_numpy()
    error = curve["loss_se"].to_numpy()
    (line,) = ax.plot(
        x, loss, color=color, linewidth=2, marker=".", markersize=10, zorder=3, markevery=curve["measured"].tolist()
    )
    ax.fill_between(x, loss - error, loss + error, color=color, alpha=0.2, linewidth=0)
    return line
