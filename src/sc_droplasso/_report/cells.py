"""The sections on labelled cells, which a fit and an annotation share: labels, embedding and clusters."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import is_color_like, to_hex

from sc_droplasso import get, pl
from sc_droplasso._anndata import frames
from sc_droplasso._colors import are_distinct, distinct_colors
from sc_droplasso._report.figures import image
from sc_droplasso._report.markup import Html, Section, alarming, join, percent, remark, table, tag

# The columns that are taken for clusters if the user names none
_USUAL_CLUSTERS = ("leiden", "louvain", "seurat_clusters")
_MOST_CLUSTERS = 300
_MOST_IN_PLOT = 45
MOSTLY = 0.5


class Labels(NamedTuple):
    """A column of labels, the commonest first."""

    codes: np.ndarray  # -1 for none
    names: list[str]
    sizes: np.ndarray
    colors: list[str]

    @classmethod
    def of(cls, adata: AnnData, obs: pd.DataFrame, column: str) -> "Labels":
        """Keep the user's colours, if they tell the labels apart."""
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
        used = self.codes >= 0
        return np.bincount(self.codes[used], values[used], len(self.names)) / self.sizes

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
    if max(len(found), frames.in_memory(adata.obs)[f"{key}_label"].nunique()) <= _MOST_IN_PLOT:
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
        "Confidence": found["confidence"].map("{:.2f}".format),
        "Novel": [alarming(percent(share), share > MOSTLY) for share in found["novel_share"]],
    }
    listed = table(columns, numbers=("Cells", "Share", "Its share", "Confidence", "Novel"))
    return Section("Clusters", [remark(text), *parts, listed]), novel
