"""`get.probabilities`."""

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import loaded
from sc_droplasso._anndata.results.read import is_ours
from sc_droplasso._anndata.results.schema import read_classes


def probabilities(adata: AnnData, *, key: str = "droplasso") -> pd.DataFrame:
    """Return each cell's probability of each class.

    The names are right after subsetting, saving and `anndata.concat`, which can all change the order of the label's
    categories. A cell that was annotated without a class, or not at all, has NaN for it.

    Parameters
    ----------
    adata
        A fitted or an annotated AnnData.
    key
        The `key_added` of the fit or the prediction.

    Examples
    --------
    >>> sdl.get.probabilities(pbmc)["CD19+ B"].shape
    (700,)
    """
    frames.check_anndata(adata)
    if (name := f"{key}_proba") not in adata.obsm:
        raise KeyError(
            f"There is no obsm[{name!r}]. Run `tl.fit` or `tl.predict` with classes first. `anndata.concat` keeps it "
            'only if all parts have it, or with `join="outer"`.'
        )
    proba = np.asarray(loaded(adata.obsm[name]))
    numbers, orders = read_classes(adata, key)
    if not any(orders):
        numbers = np.zeros(adata.n_obs, int)
        orders = [_classes_of_format_1(adata, key)]
    classes = pd.Index(list(dict.fromkeys(name for order in orders for name in order)), dtype=object)
    table = np.full((adata.n_obs, len(classes)), np.nan)
    for number, order in enumerate(orders):
        cells = np.flatnonzero(numbers == number)
        known = order[: proba.shape[1]]  # An inner join cuts all parts to the narrowest.
        table[np.ix_(cells, classes.get_indexer(known))] = proba[cells, : len(known)]
    return pd.DataFrame(table, index=adata.obs_names, columns=classes)


def _classes_of_format_1(adata: AnnData, key: str) -> list[str]:
    entry = adata.uns.get(key)
    for part in ("prediction", "model"):
        if is_ours(entry) and "classes" in entry.get(part, ()):
            return list(loaded(entry[part]["classes"]))
    raise KeyError(f"The classes of obsm['{key}_proba'] are not recorded any more. Run `tl.predict` again.")
