"""The genes behind each label."""

from typing import Any

import numpy as np
from anndata import AnnData

from sc_droplasso import get
from sc_droplasso._anndata.changes import edited_labels
from sc_droplasso._anndata.frames import in_memory, spell
from sc_droplasso._anndata.slots import Columns
from sc_droplasso._model.model import Model
from sc_droplasso._report.markup import Section, remark, some, table

_N_GENES = 8
_TITLE = "Genes behind the labels"
_MARKERS = "Markers are higher in the type than in the others or, if it has no such gene, than in its nearest relative."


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
