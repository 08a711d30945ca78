"""A comparison of conditions, as it is stored and read back. docs/formats.md describes it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy.stats import false_discovery_control

from sc_droplasso._anndata.frames import check_anndata, loaded
from sc_droplasso._anndata.results.read import is_ours
from sc_droplasso._data.target import FITTED_OF_TWO
from sc_droplasso._pipeline.compare import Comparison
from sc_droplasso._record import FORMAT_VERSION, check_version, text_array

# At which results are called significant
LEVEL = 0.05


class Row(NamedTuple):
    """One cell type."""

    group: str
    n_cells: int
    n_samples: int
    n_paired: int
    note: str
    result: Comparison | None  # None if it was not tested


def comparison_key(key: str) -> str:
    """Return its place in `uns`. It stands apart from a fit, so that neither replaces the other."""
    return f"{key}_comparison"


def comparison_entry(
    rows: Sequence[Row], genes: np.ndarray, conditions: Sequence[str], sign: int, params: Mapping[str, Any]
) -> dict[str, Any]:
    """`sign` turns the differences of the fitted class into those of the second of the `conditions`."""
    results = {number: row.result for number, row in enumerate(rows) if row.result}
    auc, pval, pval_adj, least_pval = np.full((4, len(rows)), np.nan)
    stable = []
    for number, (auc[number], (pval[number], least_pval[number]), found) in results.items():
        stability = found.frequency[:, FITTED_OF_TWO]
        difference = sign * found.difference[:, FITTED_OF_TWO]
        columns = np.flatnonzero(found.stable[:, FITTED_OF_TWO])
        for column in columns[np.lexsort((-np.abs(difference[columns]), -stability[columns]))]:
            stable.append((number, genes[column], stability[column], difference[column]))
    pval_adj[list(results)] = false_discovery_control(pval[list(results)])
    counts = {name: np.array([getattr(row, name) for row in rows]) for name in ("n_cells", "n_samples", "n_paired")}
    return {
        "format_version": FORMAT_VERSION,
        "params": dict(params),
        "conditions": text_array(conditions),
        "groups": {
            "group": text_array(row.group for row in rows),
            "note": text_array(row.note for row in rows),
            "auc": auc,
            "pval": pval,
            "pval_adj": pval_adj,
            "least_pval": least_pval,
            **counts,
        },
        "genes": {
            "group": np.array([each[0] for each in stable], np.int64),
            "gene": text_array(each[1] for each in stable),
            "stability": np.array([each[2] for each in stable], np.float64),
            "difference": np.array([each[3] for each in stable], np.float64),
        },
    }


def stored_comparison(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return the results of `tl.compare`."""
    check_anndata(adata)
    name = comparison_key(key)
    if not is_ours(entry := adata.uns.get(name)) or "groups" not in entry:
        raise KeyError(f"There is no comparison in uns[{name!r}]. Run `sc_droplasso.tl.compare` first.")
    check_version(entry, f"uns[{name!r}]")
    return loaded(entry)
