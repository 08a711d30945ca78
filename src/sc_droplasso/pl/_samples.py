"""`pl.samples`."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from sc_droplasso import get
from sc_droplasso.pl._layout import DOWN, MUTED, PLAIN, UP, finish, panels, shortened

_MOST_ROWS = 150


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
    >>> adata = sdl.datasets.simulate(400, effect=0.3)
    >>> adata.obs["donor"] = adata.obs["label"].astype(str) + [str(cell // 100) for cell in range(400)]
    >>> ax = sdl.pl.samples(sdl.tl.fit(adata, "label", layer="log1p", cv_groups="donor", cv=2, copy=True), show=False)
    """
    is_query = sample_key is not None
    table = (
        get.cv_results(adata, per="sample", key=key) if sample_key is None else get.samples(adata, sample_key, key=key)
    )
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
