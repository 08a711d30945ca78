"""What the plots share: panels, the axis of alpha, and users' text."""

import math
import sys
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

# Users' text is never read as mathematics or as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
UP = "#b2182b"
DOWN = "#2166ac"
MUTED = "0.78"
_MOST_PANELS = 120
_MOST_COUNTS = 6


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


def wrapped(text: str, width: int, most_lines: int = 3) -> str:
    """Fit a name into a few lines. The middle of a very long one goes, since siblings differ at either end."""
    if len(text) <= width:
        return text
    lines = textwrap.wrap(text, width)
    if len(lines) <= most_lines:
        return "\n".join(lines)
    if most_lines == 1:
        return f"{text[: width // 2]}…{text[-(width // 2) :]}"
    return "\n".join([*lines[: most_lines - 1], f"…{text[1 - width :]}"])


def plain_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], **placement: Any) -> None:
    """Add a legend. Its texts are set afterwards, because it may drop a label that starts with an underscore."""
    legend = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize="small", **placement)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=wrapped(label, 36, 2), **PLAIN)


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
