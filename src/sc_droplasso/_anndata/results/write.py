"""The one place that changes an AnnData."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import loaded
from sc_droplasso._anndata.results.read import is_ours
from sc_droplasso._anndata.results.schema import (
    FIXED_COLUMNS,
    classes_column,
    read_classes,
    storable_names,
    with_renamed,
)
from sc_droplasso._record import FORMAT_VERSION, check_version, text_array

# NaN is a value there: a cell that was in no fold, and a `keep_prob` that differs by gene.
_MAY_BE_NAN = ("_cv_score", "keep_prob")


@dataclass
class Slots:
    """Everything that one call writes."""

    key: str
    classes: tuple[str, ...]
    obs: dict[str, Any] = field(default_factory=dict)
    obsm: dict[str, Any] = field(default_factory=dict)
    varm: dict[str, Any] = field(default_factory=dict)
    uns: dict[str, Any] = field(default_factory=dict)  # Beside the entry
    entry: dict[str, Any] = field(default_factory=dict)  # uns[key]
    unknown: set[str] = field(default_factory=set)  # The columns of `obs` that the reference cannot give, and are NaN


def check_key(key: Any) -> str:
    """Refuse a prefix that no file could hold."""
    if not isinstance(key, str) or key.strip(".") == "" or any(character in key for character in "/\\\0"):
        raise ValueError(f"`key_added` must be a name without slashes, not {key!r}.")
    return key


def check_destination(adata: AnnData, key: Any, copy: Any, inputs: Iterable[Any]) -> None:
    """Refuse, before any work, what could not be written or would overwrite something of the user's."""
    check_key(key)
    if key in adata.uns:
        if not is_ours(adata.uns[key]):
            raise ValueError(f"uns[{key!r}] holds something else. Choose another `key_added`, or delete it.")
        check_version(adata.uns[key], f"uns[{key!r}]")
    if f"{key}_classes" in adata.obs.columns and not any(read_classes(adata, key)[1]):
        raise ValueError(f"obs['{key}_classes'] holds something else. Choose another `key_added`, or rename it.")
    for name in inputs:
        if _is_reserved(name, key):
            raise ValueError(
                f"obs[{name!r}] is read by this call and would be overwritten. Choose another `key_added`."
            )
    if _checks.flag("copy", copy) and adata.isbacked:
        raise ValueError("`copy=True` cannot work on a backed AnnData. Leave it out: the file is not changed.")
    if adata.isbacked and adata.is_view:
        raise ValueError(
            "A view of a backed AnnData cannot hold results. Use `mask_obs` and `mask_var`, or `to_memory()`."
        )


def write_slots(adata: AnnData, slots: Slots, *, keep_fit: bool = False) -> None:
    """Replace the slots of the last call under the same key; all of them, or none.

    With `keep_fit`, a stored fit stays, with its coefficients and its out-of-fold labels.
    """
    key = slots.key
    _check_finite(_without(slots.obs, slots.unknown), "obs")
    for name in ("obsm", "varm", "entry"):
        _check_finite(getattr(slots, name), name)
    if adata.is_view:  # This makes it an object of its own, before anything is taken from it.
        adata.obs = frames.in_memory(adata.obs).copy()
    obs = frames.in_memory(adata.obs)
    old = loaded(adata.uns[key]) if is_ours(adata.uns.get(key)) else {}
    owned = with_renamed(_written_before(adata, key, old), list(obs.columns))
    keep_fit = keep_fit and "model" in old
    kept = [name for name in obs.columns if keep_fit and name in owned and name.startswith(f"{key}_cv_")]
    written = slots.obs | {f"{key}_classes": classes_column(slots.classes, len(obs))}
    stale = {*owned, *written} - set(kept)
    columns = [*slots.obs, *kept]
    entry = {**(old if keep_fit else {}), **slots.entry}
    entry |= {"format_version": FORMAT_VERSION, "obs_columns": text_array(columns)}

    obs = obs.drop(columns=[name for name in obs.columns if name in stale])
    new = {
        # One concatenation: hundreds of single insertions make pandas warn.
        "obs": pd.concat([obs, pd.DataFrame(written, index=obs.index)], axis=1),
        "obsm": _without(adata.obsm, {f"{key}_proba", f"{key}_layout"}) | slots.obsm,
        "varm": _without(adata.varm, set() if keep_fit else {f"{key}_coef", f"{key}_stability"}) | slots.varm,
        "uns": _without(adata.uns, {f"{name}_colors" for name in stale}) | slots.uns | {key: entry},
    }
    _assign_all(adata, new)


def write_beside(adata: AnnData, *, uns: Mapping[str, Any], varm: Mapping[str, Any] | None = None) -> None:
    """Add or replace results that say nothing of single cells; all of them, or none."""
    if adata.is_view:
        adata.obs = frames.in_memory(adata.obs).copy()
    _assign_all(adata, {"varm": {**adata.varm, **(varm or {})}, "uns": {**adata.uns, **uns}})


def _check_finite(value: Any, name: str) -> None:
    if isinstance(value, Mapping):
        for part, item in value.items():
            _check_finite(item, part)
        return
    values = value.data if sparse.issparse(value) else value
    if not isinstance(values, np.ndarray | float) or np.result_type(values).kind != "f" or np.isfinite(values).all():
        return
    if not name.endswith(_MAY_BE_NAN) or np.isinf(values).any():
        raise ValueError(
            f"The result {name!r} holds NaN or infinity, so nothing was written. Extreme values in the matrix or the "
            "response can cause that: normalise them. If they are ordinary, please report this as a bug."
        )


def _written_before(adata: AnnData, key: str, entry: Mapping[str, Any]) -> set[str]:
    """After a join, the entry in `uns` is gone or speaks of one part only."""
    columns = set(entry.get("obs_columns", ()))
    for classes in filter(None, read_classes(adata, key)[1]):
        columns |= {f"{key}_score_{name}" for safe in (False, True) for name in storable_names(classes, safe)}
        columns |= set() if "obs_columns" in entry else {f"{key}_{end}" for end in FIXED_COLUMNS}
    return columns


def _is_reserved(name: Any, key: str) -> bool:
    return isinstance(name, str) and (
        name.startswith(f"{key}_score_") or name in (f"{key}_{end}" for end in FIXED_COLUMNS)
    )


def _without(mapping: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in mapping.items() if name not in names}


def _assign_all(adata: AnnData, attributes: Mapping[str, Any]) -> None:
    before = {"obs": adata.obs, "obsm": dict(adata.obsm), "varm": dict(adata.varm), "uns": adata.uns}
    try:
        _assign(adata, attributes)
    except BaseException:
        _assign(adata, {name: before[name] for name in attributes})
        raise


def _assign(adata: AnnData, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(adata, name, value)
