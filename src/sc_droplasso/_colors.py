"""Colours that can be told apart, however many are needed."""

from collections.abc import Sequence

import numpy as np

# matplotlib's usual ones, less its grey, which stands for "none" here
_FIRST = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22", "#17becf")
# The OKLab space, in which distance is seen as difference
_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_TO_LAB = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])
_LIGHTNESS = (0.3, 0.88)  # Between black text and white paper
_LEAST_CHROMA = 0.04
_NOTICEABLE = 0.04


def distinct_colors(count: int, taken: Sequence[str] = ()) -> list[str]:
    """Return so many colours. Each is the farthest from those before it, and from those that are `taken`."""
    from matplotlib.colors import to_hex

    chosen = [] if taken else list(_FIRST[:count])
    levels = np.linspace(0, 1, 16)
    grid = np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(-1, 3)
    lab = _lab(grid)
    is_fit = (lab[:, 0] > _LIGHTNESS[0]) & (lab[:, 0] < _LIGHTNESS[1]) & (np.hypot(*lab[:, 1:].T) > _LEAST_CHROMA)
    distance = np.where(is_fit, np.inf, -1)
    for known in _lab([*taken, *chosen]):
        distance = np.minimum(distance, np.linalg.norm(lab - known, axis=1))
    while len(chosen) < count:
        farthest = np.argmax(distance)
        chosen.append(to_hex(grid[farthest]))
        distance = np.minimum(distance, np.linalg.norm(lab - lab[farthest], axis=1))
    return chosen


def are_distinct(colors: Sequence[str]) -> bool:
    """Tell whether any two differ to the eye."""
    lab = _lab(colors)
    distance = np.linalg.norm(lab[:, None] - lab, axis=2)
    return bool(np.all(distance[np.triu_indices(len(lab), 1)] > _NOTICEABLE))


def _lab(colors: Sequence[str] | np.ndarray) -> np.ndarray:
    from matplotlib.colors import to_rgba_array

    rgb = to_rgba_array(colors)[:, :3]
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    return np.cbrt(linear @ _TO_CONES.T) @ _TO_LAB.T
