"""The stability of a fit's genes, as it is stored and read back. docs/formats.md describes it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sc_droplasso._record import text_array
from sc_droplasso._selection.stability import LEAST_STABILITY, Stability


def stability_record(
    found: Stability, order: np.ndarray, columns: np.ndarray, genes: np.ndarray, max_false: float
) -> dict[str, Any]:
    """List the model's genes, which stand in these `columns` of the matrix, and then the others that were selected."""
    listed = np.append(columns, np.setdiff1d(np.flatnonzero(found.frequency.any(axis=1)), columns))
    return {
        "genes": text_array(genes[listed]),
        "frequency": found.frequency[np.ix_(listed, order)],
        "difference": found.difference[np.ix_(listed, order)],
        "stable": found.stable[np.ix_(listed, order)],
        "threshold": LEAST_STABILITY,
        "max_false": max_false,
        "n_genes": found.n_selected,
        "n_halves": found.n_halves,
    }


def class_stability(record: Mapping[str, Any], code: int) -> pd.DataFrame:
    """Return one class's figures, for the model's genes in their order and then for the others."""
    names = {"stability": "frequency", "stable": "stable", "difference": "difference"}
    return pd.DataFrame({"gene": record["genes"]} | {name: record[field][:, code] for name, field in names.items()})
