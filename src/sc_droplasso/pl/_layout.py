"""What the plots share: panels, the axis of alpha, and users' text."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from sc_droplasso._colors import distinct_colors
from sc_droplasso.pl._names import shortened

# Users' text is never read as mathematics or as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
UP = "#b2182b"
DOWN = "#2166ac"
MUTED = "0.78"
_MOST_PANELS = 120
_MOST_COUNTS = 6
_EASY_COLORS = 9
_LEGEND_ROWS = 17
_LEGEND_WIDTH = 40


def panels(ax: Axes | Sequence[Axes] | None, n_panels: int, size: tuple[float, float]) -> list[Axes]:
    """Return the user's axes, or a new grid of panels of this size in inches."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) != n_panels:
            raise ValueError(
                f"`ax` has {len(axes)} axes, but there are {n_panels} panels to draw. Choose with `groups`."
            )
        return axes
    if n_panels > _MOST_PANELS:
        raise ValueError(f"{n_panels:,} panels are too many for one figure. Choose up to {_MOST_PANELS} with `groups`.")
    n_rows = math.ceil(n_panels / max(4, round(math.sqrt(n_panels))))
    n_columns = math.ceil(n_panels / n_rows)
    figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained")
    return [figure.add_subplot(n_rows, n_columns, number + 1) for number in range(n_panels)]


def finish(axes: list[Axes], given: Any, show: bool | None) -> Axes | list[Axes] | None:
    """Show a figure that we made, or hand back its axes."""
    if show or (show is None and given is None and _autoshow()):
        plt.show()
        return None
    return axes[0] if len(axes) == 1 else axes


def _autoshow() -> bool:
    """Follow scanpy's setting. If scanpy has not been imported, nobody has changed it."""
    return "scanpy" not in sys.modules or bool(sys.modules["scanpy"].settings.autoshow)


def line_styles(count: int) -> list[dict[str, Any]]:
    """Return a look for each of so many lines. Beyond a few colours, the dashes differ too."""
    dashes = ("-", "--", "-.", ":") if count > _EASY_COLORS else ("-",)
    return [{"color": color, "linestyle": dashes[k % len(dashes)]} for k, color in enumerate(distinct_colors(count))]


def legend_size(labels: Sequence[str]) -> tuple[int, float]:
    """Return the columns of a legend beside a panel, and its width in inches."""
    n_columns = math.ceil(len(labels) / _LEGEND_ROWS)
    return n_columns, n_columns * (0.7 + 0.068 * min(max(map(len, labels)), _LEGEND_WIDTH + 4))


def guide_lines(ax: Axes, n_rows: int, n_columns: int) -> None:
    """Lead the eye from a square of a large matrix to its names."""
    ax.hlines(np.arange(5, n_rows, 5) - 0.5, -0.5, n_columns - 0.5, color="0.85", linewidth=0.5)
    ax.vlines(np.arange(5, n_columns, 5) - 0.5, -0.5, n_rows - 0.5, color="0.85", linewidth=0.5)


def plain_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], *, beside: bool) -> None:
    """Add a legend, inside the panel or beside it.

    Its texts are set afterwards, because it may drop a label that starts with an underscore.
    """
    placement: dict[str, Any] = (
        {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "ncols": legend_size(labels)[0]} if beside else {}
    )
    legend = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize=8, labelspacing=0.35, **placement)
    for text, label in zip(legend.get_texts(), shortened(labels, _LEGEND_WIDTH), strict=True):
        text.set(text=label, **PLAIN)


def alpha_axis(ax: Axes, alphas: np.ndarray, n_genes: np.ndarray, chosen: int) -> np.ndarray:
    """Lay alpha out from large to small, mark the chosen one and count genes along the top; return the positions."""
    x = alphas.copy()
    if x[-1] == 0:  # A log axis has no 0, so it stands a little beyond the smallest alpha.
        x[-1] = x[-2] / 3 if len(x) > 1 else 1.0
    ax.set_xscale("log")
    ax.set_xlim(x[0] * 1.15, x[-1] / 1.15)
    ax.xaxis.set_major_locator(LogLocator(subs=(1,) if x[0] > 90 * x[-1] else (1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel("alpha (the last point is 0)" if alphas[-1] == 0 else "alpha")
    ax.axvline(x[chosen], color="0.2", linestyle="--", linewidth=1, zorder=1)
    ax.grid(False)

    top = ax.secondary_xaxis("top")
    steps = np.unique(np.linspace(0, len(x) - 1, _MOST_COUNTS).round().astype(int))
    top.set_xticks(x[steps], [str(count) for count in n_genes[steps]], fontsize="x-small")
    top.set_xticks([], minor=True)
    top.set_xlabel("genes", fontsize="x-small", labelpad=2)
    return x
