"""Columns and masks from `obs` and `var`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._checks import closest_name
from sc_droplasso._chunks.integrity import check_complete
from sc_droplasso._chunks.opening import is_dask
from sc_droplasso._messages import listing
from sc_droplasso._record import check_storable

# The keys of `obsm` on which cells are drawn, the best first
EMBEDDINGS = ("X_umap", "X_tsne", "spatial", "X_spatial", "X_pca")


def check_anndata(adata: Any, name: str = "adata") -> None:
    if not isinstance(adata, AnnData):
        raise TypeError(f"`{name}` must be an AnnData, not {type(adata).__name__}.")


def in_memory(frame: Any) -> pd.DataFrame:
    """Return `obs` or `var` as pandas, which they are not after `read_lazy`."""
    return frame if isinstance(frame, pd.DataFrame) else frame.to_memory()


def loaded(entry: Any) -> Any:
    """Return an entry in memory. `read_lazy` leaves the arrays of `uns` on disk."""
    if isinstance(entry, Mapping):
        return {name: loaded(value) for name, value in entry.items()}
    return entry.compute(scheduler="synchronous") if is_dask(entry) else entry


def checked(frame: Any, *names: Any) -> pd.DataFrame:
    """Return `obs` or `var` in memory. If it is lazy, first check that no file of the named columns is missing."""
    if not isinstance(frame, pd.DataFrame):
        check_complete([frame[name].variable for name in names if isinstance(name, str) and name in frame.columns])
    return in_memory(frame)


def column_name(frame: Any, name: Any) -> Any:
    """Return the column that a name means, ignoring case and punctuation. Anything but text comes back unchanged."""
    return closest_name(name, frame.columns) if isinstance(name, str) else name


def column(frame: pd.DataFrame, name: Any, option: str, where: str) -> pd.Series:
    """Return the column that an option names."""
    if not isinstance(name, str):
        raise TypeError(f"`{option}` must be the name of a column of `{where}`, not {type(name).__name__}.")
    if (name := closest_name(name, frame.columns)) not in frame.columns:
        raise KeyError(f"`{option}`: `{where}` has no column {name!r}. It has: {listing(frame.columns, 30)}.")
    if isinstance(found := frame[name], pd.DataFrame):
        raise ValueError(f"`{option}`: `{where}` has several columns named {name!r}. Rename all but one.")
    return found


def mask(frame: pd.DataFrame, value: Any, option: str, where: str) -> np.ndarray:
    """Return a mask, given as a column's name or as booleans. None selects everything."""
    if value is None:
        return np.ones(len(frame), bool)
    values = pd.Series(column(frame, value, option, where) if isinstance(value, str) else np.ravel(value))
    if values.isna().any() or pd.api.types.infer_dtype(values.astype(object)) != "boolean":
        raise TypeError(f"`{option}` must be True or False for each row of `{where}`, or name such a column.")
    if len(values) != len(frame):
        raise ValueError(f"`{option}` has {len(values):,} values, but `{where}` has {len(frame):,} rows.")
    if not (selected := values.to_numpy(bool)).any():
        raise ValueError(f"`{option}` selects nothing.")
    return selected


def as_names(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each row's number in a list of names, or -1 where it is missing. The list is in category order."""
    try:
        categorical = pd.Categorical(values).remove_unused_categories()
    except TypeError as error:
        raise TypeError(f"The column {values.name!r} must hold text or numbers: {error}.") from None
    spelt = [spell(category) for category in categorical.categories]
    places = {name: place for place, name in enumerate(dict.fromkeys(spelt))}
    check_storable(list(places), f"The column {values.name!r}")
    return np.array([*(places[name] for name in spelt), -1])[categorical.codes], list(places)


def spell(category: Any) -> str:
    """Return a value as text. Cluster 1 is "1", even where a missing value has turned the column into floats."""
    if isinstance(category, bytes):
        return category.decode(errors="surrogateescape")
    return str(int(category)) if isinstance(category, float | np.floating) and category.is_integer() else str(category)


def as_texts(values: Any) -> np.ndarray:
    """Return each value as text, as `spell` does."""
    return np.array([value if type(value) is str else spell(value) for value in values.tolist()], object)


def names_of(obs: pd.DataFrame, name: Any, option: str) -> tuple[np.ndarray, list[str]]:
    """Return the column of `obs` that an option names, as `as_names` does."""
    return as_names(column(obs, name, option, "obs"))


def listed(value: Any) -> list[Any]:
    """Return an option that may be one value, or several, as a list."""
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
