"""`get.signature`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata.inputs.labels import pick_groups
from sc_droplasso._anndata.results.read import stored_model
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

    Examples
    --------
    >>> sdl.get.signature(pbmc, groups="CD19+ B").columns.tolist()
    ['group', 'gene', 'coefficient', 'rank', 'contribution']
    """
    model = stored_model(adata, key)
    genes = model.genes
    tables = []
    for group in pick_groups(model.classes, groups):
        code = model.classes.index(group)
        coef = model.weights.coef[:, code]
        used = np.flatnonzero(coef)
        used = used[np.argsort(-coef[used], kind="stable")]
        columns = {"group": group, "gene": genes[used], "coefficient": coef[used], "rank": np.arange(len(used)) + 1}
        contribution = np.nan if model.weights.contribution is None else model.weights.contribution[used, code]
        tables.append(pd.DataFrame(columns | {"contribution": contribution}))
    return pd.concat(tables, ignore_index=True)
