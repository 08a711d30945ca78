"""`get.comparison`."""

from typing import Literal

import pandas as pd
from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata.stored import stored_comparison
from sc_droplasso._record import text_array


def comparison(adata: AnnData, *, per: Literal["group", "gene"] = "group", key: str = "droplasso") -> pd.DataFrame:
    """Return the results of :func:`~sc_droplasso.tl.compare`.

    Parameters
    ----------
    adata
        The AnnData that was compared.
    per
        A row for each cell type, or for each stable gene of each.
    key
        The `key_added` of the comparison.

    Returns
    -------
    Per `"group"`, a table whose index is the cell types, in category order:

    `auc`
        The area under the ROC curve for the cells of held-out samples: 0.5 is chance.
    `pval`, `pval_adj`
        From permuting samples, and adjusted over the types that were tested (Benjamini-Hochberg).
    `n_samples`, `n_paired`, `n_cells`
        The values of `sample_key` that have cells of the type, those that have them in both conditions, and the cells.
    `genes`, `n_genes`
        The list of stable genes, the most stable first, and its length.
    `note`
        Why a type was not tested, and its figures are NaN; or that its samples are too few to reach 0.05.

    Per `"gene"`: `group`, `gene`, `stability`, the condition that it is `higher_in`, and `difference`, which is its
    mean log-normalised value in the second condition less that in the first.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(400, effect=0.15)
    >>> adata.obs["donor"] = [f"donor {cell % 8}" for cell in range(400)]
    >>> sdl.tl.compare(adata, "label", sample_key="donor")
    >>> sdl.get.comparison(adata)[["n_samples", "n_paired"]].to_numpy().tolist()
    [[8, 8]]
    """
    entry = stored_comparison(adata, key)
    groups = entry["groups"]
    genes = entry["genes"]
    names = text_array(groups["group"])
    if _checks.choice("per", per, ("group", "gene")) == "gene":
        higher_in = text_array(entry["conditions"])[(genes["difference"] > 0).astype(int)]
        columns = {"group": names[genes["group"]], "gene": text_array(genes["gene"]), "stability": genes["stability"]}
        return pd.DataFrame(columns | {"higher_in": higher_in, "difference": genes["difference"]})
    lists = [text_array(genes["gene"])[genes["group"] == number].tolist() for number in range(len(names))]
    columns = {name: groups[name] for name in ("auc", "pval", "pval_adj", "n_samples", "n_paired", "n_cells")}
    columns |= {"genes": lists, "n_genes": list(map(len, lists)), "note": text_array(groups["note"])}
    return pd.DataFrame(columns, index=pd.Index(names, name="group"))
