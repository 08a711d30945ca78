"""The sections that a fit and an annotation share: labels, embedding, clusters and donors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex, to_rgba_array
from matplotlib.patheffects import withStroke
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from sc_droplasso import get, pl
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.slots import Columns
from sc_droplasso._colors import are_distinct, distinct_colors
from sc_droplasso._report.markup import (
    Findings,
    Html,
    Section,
    alarming,
    counted,
    image,
    join,
    percent,
    remark,
    rounded,
    table,
    tag,
)
from sc_droplasso.get._samples import sample_table

# The columns that are taken for clusters if the user names none
_USUAL_CLUSTERS = ("leiden", "louvain", "seurat_clusters")
_MOST_CLUSTERS = 300
_MOST_IN_PLOT = 45
MOSTLY = 0.5
# More points would only cover each other.
_MOST_DRAWN = 100_000
_FEWEST_OF_A_LABEL = 50
# The room that a label's number takes, as a share of the plot
_NUMBER_SIZE = np.array([0.05, 0.035])
_SIZE = (5.3, 5.0)
_FEW_LABELS = 25  # More get a larger plot.
_MOST_ROWS = 300


class Labels(NamedTuple):
    """A column of labels, the commonest first."""

    codes: np.ndarray  # -1 for none
    names: list[str]
    sizes: np.ndarray
    colors: list[str]

    @classmethod
    def of(cls, adata: AnnData, obs: pd.DataFrame, column: str) -> "Labels":
        """Read a column of labels. The user's colours are kept if they tell the labels apart."""
        codes, names = frames.as_names(obs[column])
        sizes = np.bincount(codes[codes >= 0], minlength=len(names))
        order = np.argsort(-sizes, kind="stable")
        names = [names[code] for code in order]
        categories = map(frames.spell, pd.Categorical(obs[column]).categories)
        given = dict(zip(categories, frames.loaded(adata.uns.get(f"{column}_colors", ())), strict=False))
        colors = [to_hex(given[name]) for name in names if is_color_like(given.get(name))]
        if len(colors) < len(names) or not are_distinct(colors):
            colors = distinct_colors(len(names))
        return cls(np.append(np.argsort(order), -1)[codes], names, sizes[order], colors)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return each label's mean of a value of the cells."""
        return pd.Series(values, dtype=float).groupby(self.codes).mean().reindex(range(len(self.names))).to_numpy()

    def legend(self) -> dict[str, list[object]]:
        """Return the first columns of a table."""
        swatches = (tag("span", class_="swatch", style=f"background: {color}") for color in self.colors)
        return {
            "#": list(range(1, len(self.names) + 1)),
            "Label": list(map(join, zip(swatches, self.names, strict=True))),
            "Cells": [f"{size:,}" for size in self.sizes],
        }


def cluster_column(obs: pd.DataFrame, groupby: str | None) -> str | None:
    """Return the column that was named, or else a usual one."""
    if groupby is None:
        return next((name for name in _USUAL_CLUSTERS if name in obs.columns and obs[name].notna().any()), None)
    groupby = frames.column_name(obs, groupby)
    frames.column(obs, groupby, "groupby", "obs")
    return groupby


def clusters(adata: AnnData, groupby: str, key: str) -> tuple[Section, list[str]]:
    """Return the section, and the names of the clusters that are mostly novel."""
    found = get.clusters(adata, groupby, key=key)
    novel = found.index[found["novel_share"] > MOSTLY].tolist()
    text = (
        f"Each group of “{groupby}” with its commonest label. A low share means that it is mixed, or lies between two "
        "types. One that is mostly novel is probably of a type that the reference lacks, whatever its label."
    )
    parts: list[Html] = []
    if max(len(found), frames.in_memory(adata.obs)[Columns.of(key).label].nunique()) <= _MOST_IN_PLOT:
        parts.append(image("The share of each cluster that got each label", pl.clusters, adata, groupby, key=key))
    if len(found) > _MOST_CLUSTERS:
        text += f" These are the {_MOST_CLUSTERS} largest of {len(found):,}."
        found = found.nlargest(_MOST_CLUSTERS, "n_cells")
    columns = {
        "Cluster": found.index,
        "Cells": found["n_cells"].map("{:,}".format),
        "Label": found["label"],
        "Share": found["share"].map(percent),
        "Runner-up": found["runner_up"].fillna(""),
        "Its share": [percent(share) if share else "" for share in found["runner_up_share"]],
        "Confidence": rounded(found["confidence"], ".2f"),
        "Novel": [alarming(percent(share), share > MOSTLY) for share in found["novel_share"]],
    }
    if found["sure_label"].notna().any():
        columns["Finest sure type"] = found["sure_label"].fillna("")
    minor = "Cells", "Runner-up", "Its share", "Finest sure type"
    listed = table(columns, numbers=("Cells", "Share", "Its share", "Confidence", "Novel"), minor=minor)
    return Section("Clusters", [remark(text), *parts, listed]), novel


def embedding(
    adata: AnnData, codes: np.ndarray | None, colors: Sequence[str], values: np.ndarray | None, meaning: str
) -> list[Html]:
    """Draw the labels, by their `codes`, and beside them some `values` with their `meaning`."""
    dense = (name for name in frames.EMBEDDINGS if name in adata.obsm and not hasattr(adata.obsm[name], "nnz"))
    name = next((name for name in dense if len(adata.obsm[name].shape) == 2 and adata.obsm[name].shape[1] >= 2), None)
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
    return [remark(text), tag("div", *images, class_="figures")]


def _drawn(cells: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
    """Return the cells to draw in random order, so that no label hides another. A rare label keeps some cells."""
    cells = np.random.default_rng(0).permutation(cells)
    kept = np.arange(len(cells)) < _MOST_DRAWN
    if codes is not None and not kept.all():
        order = np.argsort(codes[cells], kind="stable")
        ordered = codes[cells[order]]
        kept[order[np.arange(len(cells)) - ordered.searchsorted(ordered) < _FEWEST_OF_A_LABEL]] = True
    return cells[kept]


def _scatter(points: np.ndarray, scale: float, **colors: Any) -> Axes:
    _, ax = plt.subplots(figsize=(scale * _SIZE[0], scale * _SIZE[1]), layout="constrained")
    size = np.clip(20_000 * scale**2 / max(len(points), 1), 0.7, 22)
    ax.scatter(points[:, 0], points[:, 1], s=size, linewidths=0, **colors)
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
        room = _NUMBER_SIZE / scale * np.ptp(points, axis=0)
        if np.mean(np.all(np.abs(own - middle) < room / 2, axis=1)) > 0.25:  # The number would hide these cells.
            middle = middle + room * [0, 1]
        if not np.any(np.all(np.abs(placed - middle) < room, axis=1)):
            placed = np.vstack([placed, middle])
            outline = [withStroke(linewidth=2.5, foreground="white")]
            style: dict[str, Any] = {"size": 8.5, "weight": "bold", "ha": "center", "va": "center"}
            ax.text(middle[0], middle[1], str(code + 1), path_effects=outline, **style)
    return ax


def _values(points: np.ndarray, values: np.ndarray, meaning: str, show: bool) -> Axes:
    limits = {"vmin": 0, "vmax": 1} if meaning == "confidence" else {}
    colors = plt.get_cmap("viridis").with_extremes(bad="0.8")
    ax = _scatter(points, 1.0, c=values, cmap=colors, plotnonfinite=True, **limits)
    ax.figure.colorbar(ax.collections[0], ax=ax, shrink=0.5)
    ax.set_title(meaning, fontsize="medium")
    return ax


def add_samples(findings: Findings, adata: AnnData, sample_key: str | None, key: str) -> None:
    """Add the held-out donors or, with `sample_key`, those of the query."""
    found = sample_table(adata, sample_key, key)
    text = "Each point is a donor, judged by the mean score of its cells. "
    if sample_key is not None:
        text += "A shift between labs moves all donors alike, so check the result on some whose label you know."
    elif "label" in found:
        text += "The model had not seen the donor, and the confidence is calibrated on donors."
        recall = percent(balanced_accuracy_score(found["truth"], found["label"]))
        line = f"Of {counted(len(found), 'unseen sample')}, {recall} got the right label, as a mean over the classes."
        if found["truth"].nunique() == 2:
            last = found["truth"].iloc[0]
            line += f" Their AUC is {roc_auc_score(found['truth'] == last, found[f'proba_{last}']):.2f}; 0.5 is chance."
        findings.trust.insert(0, line)
    titles = {"sample": "Sample", "n_cells": "Cells", "truth": "Truth", "label": "Label"}
    titles |= {"confidence": "Confidence", "score": "Score"}
    shown = found.assign(**{name: rounded(found[name], ".3g") for name in found.select_dtypes(float)})
    shown = shown.assign(confidence=rounded(found["confidence"], ".2f")) if "confidence" in found else shown
    columns = {title: shown[name] for name, title in titles.items() if name in found}
    parts = [remark(text), image("A point for each donor", pl.samples, adata, sample_key, key=key)]
    parts += [table(columns, numbers=("Cells", "Confidence", "Score"))] if len(found) <= _MOST_ROWS else []
    findings.sections.insert(0, Section("Donors" if sample_key else "Held-out donors", parts))
