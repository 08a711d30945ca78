"""The stability of a fit's genes, as it is stored and read back. docs/formats.md describes it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sc_droplasso._inference.stability import LEAST_STABILITY, Stability
from sc_droplasso._record import text_array


def stability_record(
    found: Stability, order: np.ndarray, fit: Mapping[str, Any], genes: np.ndarray, max_false: float
) -> dict[str, Any]:
    """Take the model's genes in their order, and then the others that were selected. `genes` are the matrix's."""
    columns = fit["inputs"]["columns"]
    rows = np.append(columns, np.setdiff1d(np.flatnonzero(found.frequency.any(axis=1)), columns))
    frequency, difference, stable = (table[np.ix_(rows, order)] for table in found[:3])
    listed = stable.copy()
    # Among a few donors it is largely chance where cross-validation stops, and halves say more than its short list.
    if "cv_groups" in fit["params"] and fit["path"]["step"] < fit["path"]["alphas"].shape[1] - 1:
        is_short = np.count_nonzero(fit["model"]["coef"], axis=0) < found.n_selected
        ranks = np.argsort(np.argsort(-frequency, axis=0, kind="stable"), axis=0)
        listed |= is_short & (ranks < found.n_selected) & (frequency > 0)
    return {
        "genes": text_array(genes[rows]),
        "frequency": frequency,
        "difference": difference,
        "stable": stable,
        "listed": listed,
        "threshold": LEAST_STABILITY,
        "max_false": max_false,
        "n_genes": found.n_selected,
        "n_halves": found.n_halves,
    }


def class_stability(record: Mapping[str, Any], code: int) -> pd.DataFrame:
    """Return one class's figures, for the model's genes in their order and then for the others."""
    names = {"stability": "frequency", "stable": "stable", "difference": "difference", "listed": "listed"}
    return pd.DataFrame(
        {"gene": text_array(record["genes"])} | {name: record[field][:, code] for name, field in names.items()}
    )
