"""`get.panel`."""

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata.results.read import stored_model, stored_panel

# A gene serves the classes that gain at least this share of what the first one does.
_SERVES = 0.3


def panel(adata: AnnData, *, key: str = "droplasso") -> pd.DataFrame:
    """Return a panel's genes in the order in which they were chosen, and how well each first part of it does.

    Panels are nested: the first 20 genes are the panel that `max_genes=20` gives. The accuracy is out of fold, and each
    fold chooses a panel of its own. It is that of the multinomial regression that chooses the genes;
    :func:`cv_results` has that of the final model.

    Parameters
    ----------
    adata
        An AnnData that was fitted with `max_genes`.
    key
        The `key_added` of the fit.

    Returns
    -------
    A row for each `gene`, with the `size` of the panel up to it, the classes that it `serves`, and whether it is
    `in_model`, that is, has a weight. With cross-validation there follow that panel's `macro_f1`, and `f1_<class>` for
    each class. Regression has `r2` instead.

    Examples
    --------
    >>> sdl.tl.fit(pbmc, "bulk_labels", use_raw=True, max_genes=20)
    >>> table = sdl.get.panel(pbmc)
    >>> bool(table["macro_f1"].iloc[19] > table["macro_f1"].iloc[2])
    True
    """
    stored = stored_panel(adata, key)
    model = stored_model(adata, key)
    genes = np.asarray(stored["genes"], object)
    gain = np.abs(stored["gain"])
    serves = [[model.classes[k] for k in np.argsort(-row) if row[k] >= _SERVES * row.max() > 0] for row in gain]
    columns = {
        "size": np.arange(len(genes)) + 1,
        "gene": genes,
        "serves": pd.Series(serves, dtype=object),
        "in_model": pd.Index(genes).isin(model.genes),
    }
    if (scores := stored.get("cv_scores")) is not None and model.family == "gaussian":
        columns["r2"] = scores[:, 0]
    elif scores is not None:
        columns["macro_f1"] = scores.mean(axis=1)
        columns |= {f"f1_{name}": values for name, values in zip(model.classes, scores.T, strict=True)}
    return pd.DataFrame(columns)
