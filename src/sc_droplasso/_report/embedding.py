"""The cells on the user's own embedding."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patheffects import withStroke

from sc_droplasso._anndata import frames
from sc_droplasso._report.figures import image, side_by_side
from sc_droplasso._report.markup import Html, remark

# More points would only cover each other.
_MOST_DRAWN = 100_000
_FEWEST_OF_A_LABEL = 50
# The room that a label's number takes, as a share of the plot
_NUMBER_SIZE = np.array([0.05, 0.035])
_SIZE = (5.3, 5.0)
_FEW_LABELS = 25  # More get a larger plot.


def embedding(
    adata: AnnData, codes: np.ndarray | None, colors: Sequence[str], values: np.ndarray | None, meaning: str
) -> list[Html]:
    """Draw the labels, by their `codes`, and beside them some `values` with their `meaning`."""
    name = next((name for name in frames.EMBEDDINGS if name in adata.obsm and _is_plane(adata.obsm[name])), None)
    if name is None:
        return [remark("The data hold no embedding, such as a UMAP, so the cells are not drawn.")]
    stored = adata.obsm[name]
    points = np.asarray(stored.iloc[:, :2] if hasattr(stored, "iloc") else stored[:, :2], np.float64)
    drawn = _drawn(np.flatnonzero(np.isfinite(points).all(axis=1)), codes)
    images = []
    if codes is not None:
        images.append(image("The labels on the embedding", _labels, points[drawn], codes[drawn], colors))
    if values is not None:
        images.append(image(f"The {meaning} on the embedding", _values, points[drawn], values[drawn], meaning))
    text = f"The cells in {name}."
    if len(drawn) < adata.n_obs:
        text += f" {len(drawn):,} of the {adata.n_obs:,} are drawn."
    if codes is not None:
        text += " Colours and numbers are those of the table. Where labels crowd, the larger have their number."
    return [remark(text), side_by_side(images)]


def _is_plane(stored: Any) -> bool:
    return len(stored.shape) == 2 and stored.shape[1] >= 2 and not hasattr(stored, "nnz")


def _drawn(cells: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
    """Shuffle, so that no label covers another by its place in the file. A rare label keeps some cells."""
    cells = np.random.default_rng(0).permutation(cells)
    kept = np.arange(len(cells)) < _MOST_DRAWN
    if codes is not None and not kept.all():
        order = np.argsort(codes[cells], kind="stable")
        ordered = codes[cells[order]]
        kept[order[np.arange(len(cells)) - ordered.searchsorted(ordered) < _FEWEST_OF_A_LABEL]] = True
    return cells[kept]


def _scatter(points: np.ndarray, scale: float, **colors: Any) -> Axes:
    _, ax = plt.subplots(figsize=(scale * _SIZE[0], scale * _SIZE[1]), layout="constrained")
    ax.scatter(
        points[:, 0], points[:, 1], s=np.clip(20_000 * scale**2 / max(len(points), 1), 0.7, 22), linewidths=0, **colors
    )
    ax.set_axis_off()
    return ax


def _labels(points: np.ndarray, codes: np.ndarray, colors: Sequence[str], show: bool) -> Axes:
    scale = 1.0 if len(colors) <= _FEW_LABELS else 1.8
    ax = _scatter(points, scale, c=to_rgba_array([*colors, "0.9"])[codes])
    ax.set_title("label", fontsize="medium")
    placed = np.empty((0, 2))
    for code in np.unique(codes[codes >= 0]):
        own = points[codes == code]
        # The cell nearest to the median, which itself may lie between two islands
        middle = own[np.argmin(np.linalg.norm(own - np.median(own, axis=0), axis=1))]
        if not np.any(np.all(np.abs(placed - middle) < _NUMBER_SIZE / scale * np.ptp(points, axis=0), axis=1)):
            placed = np.vstack([placed, middle])
            outline = [withStroke(linewidth=2.5, foreground="white")]
            ax.text(
                middle[0],
                middle[1],
                str(code + 1),
                size=8.5,
                weight="bold",
                ha="center",
                va="center",
                path_effects=outline,
            )
    return ax


def _values(points: np.ndarray, values: np.ndarray, meaning: str, show: bool) -> Axes:
    limits = {"vmin": 0, "vmax": 1} if meaning == "confidence" else {}
    ax = _scatter(points, 1.0, c=values, cmap="viridis", **limits)
    ax.figure.colorbar(ax.collections[0], ax=ax, shrink=0.5)
    ax.set_title(meaning, fontsize="medium")
    return ax
