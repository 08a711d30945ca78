"""A dot plot of the reference's markers in the query, which is how a biologist checks a label."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from scipy import sparse

from sc_droplasso import _checks
from sc_droplasso._anndata.matrix import read_matrix
from sc_droplasso._anndata.references import References, read_pairs
from sc_droplasso._data.gene_names import match_names
from sc_droplasso._report.cells import Labels
from sc_droplasso._report.markup import Html, image, remark
from sc_droplasso.pl._layout import PLAIN, shortened

_MOST_LABELS = 20
_GENES_PER_LABEL = 3
_LARGEST_DOT = 110


def dot_plot(adata: AnnData, references: References, labels: Labels, read_with: Mapping[str, Any]) -> list[Html]:
    """Draw the commonest labels. Their markers come from the references alone, so the plot can prove a label wrong."""
    layer, use_raw, gene_symbols = map(read_with.get, ("layer", "use_raw", "gene_symbols"))
    matrix = read_matrix(adata, layer, use_raw, gene_symbols, _checks.n_jobs(None))
    pairs = read_pairs(read_with["gene_map"], "gene_map") if "gene_map" in read_with else []
    renamed = dict(pairs)
    genes = np.array([renamed.get(name, name) for name in matrix.genes], object)
    names = labels.names[:_MOST_LABELS]
    markers: dict[str, np.ndarray] = {}
    for model in references.models(matrix.names, pairs):
        if (profiles := model.profiles) is None:
            continue
        column = match_names(list(model.stats.genes), genes)[0]
        given = [code for code, name in enumerate(model.classes) if name in names]
        for code in given:
            rivals = (
                np.delete(profiles.mean, code, axis=0)
                if len(given) < 2
                else profiles.mean[[k for k in given if k != code]]
            )
            # A marker is high in its class, and many times higher than in the next.
            own = profiles.mean[code]
            excess = (own - rivals.max(axis=0)) / np.sqrt(own + own.mean()) * (column >= 0)
            best = np.argsort(-excess, kind="stable")[:_GENES_PER_LABEL]
            markers.setdefault(model.classes[code], column[best[excess[best] > 0]])
    columns = list(dict.fromkeys(each for name in names for each in markers.get(name, ())))
    if not columns:
        return []
    work = functools.partial(_sums, np.array(columns), len(names))
    with matrix.reading():
        sums = matrix.source.reduce(lambda rows: functools.partial(work, labels.codes[rows]), operator.add, "Markers")
    mean, detected = sums / labels.sizes[: len(names), None]
    text = "The reference's best markers of each label, in these cells. A right label has dark dots on the diagonal."
    plot = image("A dot plot of each label's markers", _draw, mean, detected, names, list(genes[columns]))
    return [remark(f"{text} The area is the share of cells with the gene, and the colour its level."), plot]


def _sums(columns: np.ndarray, n_labels: int, codes: np.ndarray, chunk: sparse.csr_array) -> np.ndarray:
    values = np.maximum(chunk[:, columns].toarray(), 0)
    return np.equal.outer(np.arange(n_labels), codes).astype(np.float32) @ np.stack([values, values > 0])


def _draw(mean: np.ndarray, detected: np.ndarray, names: list[str], genes: list[str], show: bool) -> Axes:
    names = shortened(names, 34)
    size = 0.8 + 0.062 * max(map(len, names)) + 0.16 * len(genes), 1.2 + 0.22 * len(names)
    _, ax = plt.subplots(figsize=size, layout="constrained")
    y, x = np.indices(mean.shape).reshape(2, -1)
    level = np.ravel(mean / np.maximum(mean.max(axis=0), 1e-30))
    ax.scatter(
        x, y, _LARGEST_DOT * detected.ravel(), level, cmap="Reds", vmin=0, vmax=1, edgecolors="0.6", linewidths=0.3
    )
    ax.set_yticks(range(len(names)), names, fontsize=8, **PLAIN)
    ax.set_xticks(range(len(genes)), shortened(genes, 14), fontsize=8, rotation=90, **PLAIN)
    ax.set(xlim=(-0.7, len(genes) - 0.3), ylim=(len(names) - 0.3, -0.7))
    return ax
