"""Whether stored results still describe the cells. Users edit labels, subset, sort and join after we have written."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.slots import Columns, read_classes
from sc_droplasso._messages import listing, warn
from sc_droplasso._model.components import Components
from sc_droplasso._record import text_array


def fingerprint(obs: pd.DataFrame, columns: Iterable[Any]) -> dict[str, Any]:
    """Return two checksums of the columns that a result rests on. One survives sorting, and the other renaming."""
    names = [name for name in columns if isinstance(name, str)]
    of_cells = np.zeros(len(obs), np.uint64)
    for name in names:
        if obs[name].dtype.kind in "iuf":
            hashes = pd.util.hash_array(obs[name].to_numpy(np.float64, na_value=np.inf))
        else:
            codes, texts = frames.as_names(obs[name])
            hashes = pd.util.hash_array(text_array([*texts, "\1"]))[codes]
        of_cells = pd.util.hash_array(of_cells) ^ hashes
    places = {"by_name": obs.index.to_numpy(object), "by_position": np.arange(len(obs))}
    sums = {
        way: pd.util.hash_array(of_cells ^ pd.util.hash_array(each, categorize=False)).sum()
        for way, each in places.items()
    }
    return {"n_obs": len(obs), "columns": text_array(names), **{way: f"{int(each):x}" for way, each in sums.items()}}


def change_since(adata: AnnData, result: Mapping[str, Any], what: str, *, in_order: bool = False) -> str:
    """Return a sentence on how the cells differ from those of a result, or nothing if they are the same."""
    then = frames.loaded(result.get("cells", result.get("inputs", {})))  # Format 3 has only a fit's number of cells.
    if then.get("n_obs", adata.n_obs) != adata.n_obs:
        return (
            f"The {what} was made on {then['n_obs']:,} cells, and the data now hold {adata.n_obs:,}. They have been "
            f"subset or joined, and what is stored of the {what} describes the cells as they were."
        )
    if "by_name" not in then or not set(then["columns"]) <= set(adata.obs.columns):
        return ""
    now = fingerprint(frames.in_memory(adata.obs), then["columns"])
    if now["by_position"] == then["by_position"] or (now["by_name"] == then["by_name"] and not in_order):
        return ""
    if now["by_name"] == then["by_name"]:
        return f"The cells have been sorted since the {what}."
    return f"The cells, or their {listing(then['columns'])}, were changed after the {what}, which is out of date."


def warn_of_change(adata: AnnData, result: Mapping[str, Any], what: str) -> None:
    if change := change_since(adata, result, what):
        warn(change)


def edited_labels(adata: AnnData, obs: pd.DataFrame, key: str) -> np.ndarray:
    """Return a mask of the cells whose confidence is that of the likeliest class, and whose label is now another."""
    columns = Columns.of(key)
    numbers, lists = read_classes(adata, key)
    edited = np.zeros(len(obs), bool)
    if columns.proba not in adata.obsm or not {columns.label, columns.confidence} <= set(obs.columns):
        return edited
    proba = np.asarray(frames.loaded(adata.obsm[columns.proba]))
    confidence = obs[columns.confidence].to_numpy(np.float64, na_value=np.nan)
    codes, names = frames.as_names(obs[columns.label])
    is_named = np.array([not name.startswith("Unassigned") for name in names] + [False])[codes]
    for number, classes in enumerate(lists):
        cells = np.flatnonzero((numbers == number) & is_named)
        agrees = np.abs(proba[cells] - confidence[cells, None]) < 1e-7
        place = pd.Index(classes[: proba.shape[1]]).get_indexer(names)[codes[cells]]
        edited[cells] = agrees.any(axis=1) & ~(agrees[np.arange(len(cells)), place] & (place >= 0))
    return edited


def checksums(parts: Iterable[Any]) -> np.ndarray:
    """Return a checksum of each model among the references of a prediction."""
    models = (part for part in parts if isinstance(part, Components))
    texts = (repr(list(map(str, each.classes))).encode() + each.weights.coef.astype("<f4").tobytes() for each in models)
    return text_array(f"{zlib.crc32(text):x}" for text in texts)
