"""The genes behind each label, as a table and as a dot plot."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from scipy import sparse

from sc_droplasso import _checks, get
from sc_droplasso._anndata.frames import in_memory, spell
from sc_droplasso._anndata.matrix import read_matrix
from sc_droplasso._anndata.references import References, read_pairs
from sc_droplasso._anndata.slots import Columns
from sc_droplasso._anndata.stored import edited_labels
from sc_droplasso._data.gene_names import match_names
from sc_droplasso._model.model import Model
from sc_droplasso._report.cells import Labels
from sc_droplasso._report.markup import Html, Section, image, remark, some, table
from sc_droplasso.pl._layout import PLAIN, shortened

_N_GENES = 8
_TITLE = "Genes behind the labels"
_MARKERS = "Markers are higher in the type than in the others or, if it has no such gene, than in its nearest relative."
_MOST_LABELS = 20
_GENES_PER_LABEL = 3
_LARGEST_DOT = 110


def of_fit(adata: AnnData, key: str) -> Section:
    """List each class's markers, and its stable genes if those were sought."""
    model = get.model(adata, key=key)
    signature = get.signature(adata, key=key)
    columns: dict[str, Any] = {
        "Type" if model.family == "binomial" else "Response": model.classes,
        "Genes with a weight": np.count_nonzero(model.coef, axis=0),
    }
    if model.family == "gaussian":
        ordered = signature.sort_values("coefficient", key=abs, ascending=False)
        for title, sign in (("Rise with it", 1), ("Fall with it", -1)):
            columns[title] = [", ".join(ordered["gene"][sign * ordered["coefficient"] > 0][: 2 * _N_GENES])]
        text = "The genes with the largest weights come first."
    else:
        columns["Markers"] = _markers(model).values()
        text = _MARKERS
    if "stable" in signature:
        stable = signature[signature["stable"].astype(bool)].sort_values("stability", ascending=False, kind="stable")
        lists = [stable["gene"][stable["group"] == name].tolist() for name in model.classes]
        columns["Stable genes"] = [some(genes, 3 * _N_GENES, ",") for genes in lists]
        text += " Stable genes are chosen again and again in halves of the data, and may be higher or lower."
    title = _TITLE if model.family == "binomial" else "Genes"
    return Section(title, [remark(text), table(columns, numbers=["Genes with a weight"])])


def of_annotation(adata: AnnData, reference: Any, models: list[Model], key: str) -> Section:
    """List what has decided each label in these very cells. `models` are the fitted ones among the references."""
    if reference is None:
        return Section(_TITLE, [remark("They are listed if the report is made with the reference.")])
    explained = get.explain(adata, reference, key=key)
    obs = in_memory(adata.obs)
    given = set(obs[Columns.of(key).label][~edited_labels(adata, obs, key)].map(spell))  # Not by the user alone
    groups = {name: rows for name, rows in explained.groupby("group", sort=False) if name in given}
    markers: dict[str, str] = {}
    for model in models:
        markers = _markers(model) | markers

    def genes(evidence: str) -> list[str]:
        return [", ".join(rows["gene"][rows["evidence"] == evidence][:_N_GENES]) for rows in groups.values()]

    columns: dict[str, Any] = {"Label": groups}
    text = "The deciding genes set the label against its runner-up in these cells, by being there or by being absent."
    if models:
        columns["Markers in the reference"] = [markers.get(name, "") for name in groups]
        text = f"{_MARKERS} {text}"
    columns |= {"Runner-up": [rows["runner_up"].iloc[0] for rows in groups.values()], "Deciding genes": genes("for")}
    if any(new := genes("new")):
        columns["Genes that the type should lack"] = new
    return Section(_TITLE, [remark(text), table(columns)])


def _markers(model: Model) -> dict[str, str]:
    clear = get.markers(model, n_genes=_N_GENES)
    heaviest = get.markers(model, n_genes=_N_GENES, by="coefficient")
    weak = {name: f"none by itself; together: {', '.join(genes)}" for name, genes in heaviest.items()}
    return {name: ", ".join(clear.get(name, ())) or weak.get(name, "") for name in model.classes}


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
            rivals = profiles.mean[[k for k in (given if len(given) > 1 else range(len(model.classes))) if k != code]]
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
    area = _LARGEST_DOT * detected.ravel()
    ax.scatter(x, y, area, level, cmap="Reds", vmin=0, vmax=1, edgecolors="0.6", linewidths=0.3)
    ax.set_yticks(range(len(names)), names, fontsize=8, **PLAIN)
    ax.set_xticks(range(len(genes)), shortened(genes, 14), fontsize=8, rotation=90, **PLAIN)
    ax.set(xlim=(-0.7, len(genes) - 0.3), ylim=(len(names) - 0.3, -0.7))
    return ax
