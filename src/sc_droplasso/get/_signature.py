"""`get.signature`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_fit, stored_model
from sc_droplasso._anndata.results.stability import class_stability
from sc_droplasso._model.model import Model


def signature(
    adata: AnnData | Model, *, groups: str | Sequence[str] | None = None, key: str = "droplasso"
) -> pd.DataFrame:
    """Return each class's genes and their weights.

    Parameters
    ----------
    adata
        A fitted AnnData, or a model.
    groups
        The classes to list; by default all.
    key
        The `key_added` of the fit.

    Returns
    -------
    A row for each non-zero weight, with `group`, `gene`, `coefficient`, `rank` and `contribution`. Rank 1 is a class's
    most positive weight; its negative weights come last. The contribution is the weight times the gene's excess in the
    class over the other cells, and tells better how much a gene matters. It is NaN for a model of release 0.1.0.

    After :func:`~sc_droplasso.tl.stability`, an AnnData's table also has `stability` and `stable`. Genes without a
    weight are then listed too, last and with a coefficient of 0, if they are stable. Where `cv_groups` has left a
    class with fewer genes than a half selects, so are the genes that are selected most often.

    Examples
    --------
    >>> sdl.get.signature(pbmc, groups="CD19+ B").columns.tolist()
    ['group', 'gene', 'coefficient', 'rank', 'contribution']
    """
    model = stored_model(adata, key)
    record = None if isinstance(adata, Model) else stored_fit(adata, key).get("stability")
    tables = []
    for group in pick_groups(model.classes, groups):
        code = model.classes.index(group)
        table = pd.DataFrame(
            {"group": group, "gene": model.genes, "coefficient": model.weights.coef[:, code], "rank": 0}
        )
        table["contribution"] = np.nan if model.weights.contribution is None else model.weights.contribution[:, code]
        is_listed = table["coefficient"] != 0
        if record is not None:
            selected = class_stability(record, code)
            table = table.reindex(selected.index).assign(group=group, **selected[["gene", "stability", "stable"]])
            table = table.fillna({"coefficient": 0.0, "contribution": 0.0})
            is_listed = (table["coefficient"] != 0) | selected["listed"]
        table = table[is_listed]
        is_zero = table["coefficient"] == 0
        table = table.iloc[np.lexsort((-table["coefficient"].mask(is_zero, table.get("stability", 0)), is_zero))]
        tables.append(table.assign(rank=np.arange(len(table)) + 1))
    return pd.concat(tables, ignore_index=True)
