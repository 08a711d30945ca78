"""`pl.stability`."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from sc_droplasso import _checks
from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_fit, stored_model
from sc_droplasso._anndata.results.stability import class_stability
from sc_droplasso.pl._layout import DOWN, MUTED, PLAIN, UP, finish, panels
from sc_droplasso.pl._names import shortened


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
        The classes to draw, a panel each; by default all.
    n_genes
        How many genes to draw.
    key
        The `key_added` of the fit.
    ax
        Axes to draw on, one per panel.
    show
        Show the figure. By default it is shown unless `ax` is given or `sc.settings.autoshow` is off.

    Returns
    -------
    If the figure is not shown, the axes: one, or a list of several.

    Examples
    --------
    >>> adata = sdl.tl.stability(pbmc, n_splits=5, copy=True)
    >>> axes = sdl.pl.stability(adata, groups=["CD19+ B", "CD56+ NK"], show=False)
    """
    if (record := stored_fit(adata, key).get("stability")) is None:
        raise KeyError(f"The fit in uns[{key!r}] has no stability. Run `sc_droplasso.tl.stability` first.")
    classes = stored_model(adata, key).classes
    names = pick_groups(classes, groups)
    n_genes = _checks.whole("n_genes", n_genes, 1, 200)
    axes = panels(ax, len(names), (3.2, 1.3 + 0.15 * n_genes))
    for panel, name, title in zip(axes, names, shortened(names, 24, 3), strict=True):
        table = class_stability(record, classes.index(name))
        top = table.iloc[np.lexsort((-table["difference"].abs(), -table["stability"]))].query("stability > 0")[:n_genes]
        colors = np.where(top["stable"], np.where(top["difference"] > 0, UP, DOWN), MUTED)
        panel.barh(np.arange(len(top)), top["stability"], color=colors.tolist() or None)
        panel.set_yticks(np.arange(len(top)), shortened(top["gene"], 18), fontsize=8, **PLAIN)
        panel.set(xlim=(0, 1), ylim=(n_genes - 0.4, -0.6), xticks=[0, 0.5, 1])
        panel.axvline(record["threshold"], color="0.2", linestyle="--", linewidth=1)
        panel.set_xlabel(
            f"share of {record['n_halves']:,} halves\n{table['stable'].sum():,} stable: red up, blue down",
            fontsize="small",
        )
        panel.set_title(title, fontsize="medium", fontweight="bold", **PLAIN)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(False)
    return finish(axes, ax, show)
