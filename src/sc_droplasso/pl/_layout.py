"""What the plots share: panels, legends, and users' names, cut to fit and still told apart."""

import itertools
import math
import sys
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from sc_droplasso._anndata.labels import pick_groups
from sc_droplasso._colors import distinct_colors
from sc_droplasso._model.components import Components

# Users' text is never read as mathematics or as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
UP = "#b2182b"
DOWN = "#2166ac"
MUTED = "0.78"
_MOST_PANELS = 120
_EASY_COLORS = 9
_LEGEND_ROWS = 17
_LEGEND_WIDTH = 40
# A difference counts as shown if so many characters from it on are.
_SHOWN = 6


def panels(ax: Axes | Sequence[Axes] | None, n_panels: int, size: tuple[float, float]) -> list[Axes]:
    """Return the user's axes, or a new grid of panels of this size in inches."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) != n_panels:
            raise ValueError(f"`ax` has {len(axes)} axes, but there are {n_panels} panels. Choose with `groups`.")
        return axes
    if n_panels > _MOST_PANELS:
        raise ValueError(f"{n_panels:,} panels are too many for one figure. Choose up to {_MOST_PANELS} with `groups`.")
    n_rows = math.ceil(n_panels / max(4, round(math.sqrt(n_panels))))
    n_columns = math.ceil(n_panels / n_rows)
    figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained")
    return [figure.add_subplot(n_rows, n_columns, number + 1) for number in range(n_panels)]


def classes_to_draw(model: Components, groups: Any, ax: Any, width: int) -> dict[str, str]:
    """Return the title of each class that gets a panel. Two classes share one model, and by default one panel."""
    names = pick_groups(model.classes, groups)
    is_mirrored = len(model.classes) == 2 and np.array_equal(model.weights.coef[:, 0], -model.weights.coef[:, 1])
    if is_mirrored and groups is None and np.size(np.array(ax, dtype=object)) == 1:
        down, up = shortened(names, width - 4, 2)
        return {names[1]: f"up: {up}\ndown: {down}"}
    return dict(zip(names, shortened(names, width, 3), strict=True))


def finish(axes: list[Axes], given: Any, show: bool | None) -> Axes | list[Axes] | None:
    """Show a figure that we made, or hand back its axes."""
    autoshow = "scanpy" not in sys.modules or sys.modules["scanpy"].settings.autoshow  # Unimported, it has its default.
    if show or (show is None and given is None and autoshow):
        plt.show()
        return None
    return axes[0] if len(axes) == 1 else axes


def line_styles(count: int) -> list[dict[str, Any]]:
    """Return a look for each of so many lines. Beyond a few colours, the dashes differ too."""
    dashes = ("-", "--", "-.", ":") if count > _EASY_COLORS else ("-",)
    return [{"color": color, "linestyle": dashes[k % len(dashes)]} for k, color in enumerate(distinct_colors(count))]


def legend_size(labels: Sequence[str]) -> tuple[int, float]:
    """Return the columns of a legend beside a panel, and its width in inches."""
    n_columns = math.ceil(len(labels) / _LEGEND_ROWS)
    return n_columns, n_columns * (0.7 + 0.068 * min(max(map(len, labels)), _LEGEND_WIDTH + 4))


def plain_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], *, beside: bool = False, **at: Any) -> None:
    """Add a legend. Its texts are set afterwards, because it may drop a label that starts with an underscore."""
    at |= {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "ncols": legend_size(labels)[0]} if beside else {}
    legend = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize=8, labelspacing=0.35, **at)
    for text, label in zip(legend.get_texts(), shortened(labels, _LEGEND_WIDTH), strict=True):
        text.set(text=label, **PLAIN)


def wrapped(text: str, width: int, most_lines: int = 3) -> str:
    """Fit a name into a few lines. A very long one loses its middle, because sibling types differ at the ends."""
    if len(text) <= width:
        return text
    lines = textwrap.wrap(text, width)
    if len(lines) <= most_lines:
        return "\n".join(lines)
    if most_lines == 1:
        return f"{text[: width // 2]}…{text[-(width // 2) :]}"
    return "\n".join([*lines[: most_lines - 1], f"…{text[1 - width :]}"])


def shortened(names: Iterable[str], width: int, most_lines: int = 1) -> list[str]:
    """Fit each name as `wrapped` does, but keep the place where it differs from the name that is most like it."""
    names = list(names)
    shared = dict.fromkeys(names, 0)
    for first, second in itertools.pairwise(sorted(shared)):
        length = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False)))
        shared[first] = max(shared[first], length)
        shared[second] = length
    short = {name: _around(name, length, width, most_lines) for name, length in shared.items()}
    counts = Counter(short.values())
    numbers = {name: f" ({place})" * (counts[text] > 1) for place, (name, text) in enumerate(short.items(), 1)}
    return [short[name] + numbers[name] for name in names]


def _around(name: str, parting: int, width: int, most_lines: int) -> str:
    text = wrapped(name, width, most_lines)
    start = max(name.rfind(" ", 0, parting + 1) + 1, parting - _SHOWN, 0)
    if "".join(name[start : parting + _SHOWN].split()) in "".join(text.split()):
        return text
    room = width * most_lines // 4
    rest = name[start:]
    return textwrap.fill(f"{name[:room]}…{rest[: 2 * room + _SHOWN]}{'…' * (len(rest) > 2 * room + _SHOWN)}", width + 4)
