"""The record of what a call wrote. It lies in `obsm`, so it stays with the cells through any cut or join."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata import frames

_COLUMN = "json"


class Layout(NamedTuple):
    """What one call wrote."""

    classes: list[str]  # The columns of the probabilities
    obs_columns: list[str]


def layout_key(key: str) -> str:
    """Return its place in `obsm`."""
    return f"{key}_layout"


def as_frame(layout: Layout, cells: pd.Index) -> pd.DataFrame:
    """Return one category for all cells, which costs a byte each."""
    text = pd.Index([json.dumps(layout._asdict())], dtype=object)
    return pd.DataFrame({_COLUMN: pd.Categorical.from_codes(np.zeros(len(cells), np.int8), text)}, index=cells)


def read_layouts(adata: AnnData, key: str) -> tuple[np.ndarray, list[Layout]]:
    """Return each cell's number in a list of layouts, or -1. A concatenation may hold several."""
    if (frame := adata.obsm.get(layout_key(key))) is None or _COLUMN not in getattr(frame, "columns", ()):
        return np.full(adata.n_obs, -1), []
    numbers, texts = frames.as_names(frames.in_memory(frame)[_COLUMN])
    return numbers, [Layout(**json.loads(text)) for text in texts]


def safe_name(name: str) -> str:
    """Return a column's name with only the characters that SpatialData allows."""
    return re.sub(r"[^\w.-]", "_", name)


def with_renamed(owned: Iterable[str], present: Sequence[object]) -> set[str]:
    """Add the columns that SpatialData's `sanitize_table` has made of those that are gone. It numbers clashes."""
    owned = set(owned)
    stems = {safe_name(name) for name in owned.difference(present)}
    return owned | {name for name in present if isinstance(name, str) and {name, re.sub(r"_\d+$", "", name)} & stems}
