"""The record of what a call wrote, which has to stay with the cells through any cut, join or renaming.

`uns` is lost in a join, and a DataFrame in `obsm` breaks when `obs.index` changes. So a categorical column of `obs`
lists the classes, at a byte for each cell.
"""

import json
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata import frames

# The columns of `obs` that a call may write, after its prefix, beside a score for each class
FIXED_COLUMNS = (
    "label",
    "confidence",
    "vote",
    "score",
    "cv_label",
    "cv_score",
    "n_genes",
    "novelty",
    "novel",
    "mixed",
    "runner_up",
    "reference",
    "classes",
)
# A column is a folder in a zarr store, and most file systems end names at 255 bytes.
_LONGEST_NAME_BYTES = 150


def classes_column(classes: Sequence[str], n_cells: int) -> pd.Categorical:
    """Return the list of classes as JSON, in one category for all cells."""
    text = pd.Index([json.dumps(list(classes), ensure_ascii=False)], dtype=object)
    return pd.Categorical.from_codes(np.zeros(n_cells, np.int8), text)


def read_classes(adata: AnnData, key: str) -> tuple[np.ndarray, list[list[str]]]:
    """Return the lists of classes, of which a join may hold several, and each cell's number among them or -1."""
    numbers = np.full(adata.n_obs, -1)
    lists: list[list[str]] = []
    for frame, name in ((adata.obsm.get(f"{key}_layout"), "json"), (adata.obs, f"{key}_classes")):  # Formats 2 and 3
        if name in getattr(frame, "columns", ()):
            codes, texts = frames.as_names(frames.in_memory(frame)[name])
            found = list(map(_parse_classes, texts))
            known = np.array([*map(bool, found), False])[codes]
            numbers[known] = len(lists) + codes[known]
            lists += found
    return numbers, lists


def _parse_classes(text: str) -> list[str]:
    """Return nothing for text that is not ours."""
    try:
        record = json.loads(text)
    except ValueError:
        return []
    classes = record.get("classes") if isinstance(record, dict) else record
    return classes if isinstance(classes, list) and all(isinstance(name, str) for name in classes) else []


def storable_names(classes: Sequence[str], safe_names: bool) -> list[str]:
    """Return a distinct name for each class, which can be part of the name of a column."""

    def shortened(name: str) -> str:
        name = safe_name(name) if safe_names else name.replace("/", "_").replace("\\", "_")
        return name.encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore")

    safe = {name: shortened(name) for name in classes}
    taken = set()
    identity = str.lower if safe_names else str  # SpatialData does not tell names apart by case.
    for name in sorted(classes, key=lambda name: (safe[name] != name, name)):  # Unchanged names go first.
        stem = safe[name]
        number = 1
        while identity(safe[name]) in taken:
            number += 1
            safe[name] = f"{stem}_{number}"
        taken.add(identity(safe[name]))
    return [safe[name] for name in classes]


def safe_name(name: str) -> str:
    """Return a column's name with only the characters that SpatialData allows."""
    return re.sub(r"[^\w.-]", "_", name)


def with_renamed(owned: Iterable[str], present: Sequence[object]) -> set[str]:
    """Add the columns that SpatialData's `sanitize_table` has made of those that are gone. It numbers clashes."""
    owned = set(owned)
    stems = {safe_name(name) for name in owned.difference(present)}
    return owned | {name for name in present if isinstance(name, str) and {name, re.sub(r"_\d+$", "", name)} & stems}
