"""The names of our results in an AnnData, and the one place that writes them.

Results must stay with their cells when users subset, join or rename. `uns` is lost in a join, and a DataFrame in `obsm`
breaks when `obs.index` changes. So a categorical column of `obs` lists the classes, at a byte for each cell.
"""

import contextlib
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import loaded
from sc_droplasso._record import FORMAT_VERSION, check_version, text_array

UNASSIGNED = "Unassigned"
# A column is a folder in a zarr store, and most file systems end names at 255 bytes.
_LONGEST_NAME_BYTES = 150
# `anndata.concat` may leave any few of them.
_OUR_KEYS = {"obs_columns", "params", "model", "prediction"}
# NaN is allowed there. It marks a cell that was in no fold, or a `keep_prob` that differs by gene.
_MAY_BE_NAN = ("_cv_score", "keep_prob")


class Columns(NamedTuple):
    """The names of the results under one key. Each is the key, an underscore and the name of its field."""

    label: str
    confidence: str
    vote: str
    score: str  # Of a regression. With classes, each has this name with its own added.
    cv_label: str
    cv_score: str
    n_genes: str
    novelty: str
    novel: str
    mixed: str
    runner_up: str
    reference: str
    term: str
    sure_term: str
    sure_label: str
    classes: str
    proba: str  # This and the next are in `obsm`. Only format 2 wrote `layout`.
    layout: str
    coef: str  # This and the next are in `varm`.
    stability: str
    comparison: str  # In `uns`, apart from a fit, so that neither replaces the other

    @classmethod
    def of(cls, key: str) -> "Columns":
        return cls._make(f"{key}_{field}" for field in cls._fields)

    @property
    def in_obs(self) -> tuple[str, ...]:
        """Those that are columns of `obs`."""
        return self[: self.index(self.proba)]


@dataclass
class Slots:
    """Everything that one call writes."""

    key: str
    classes: tuple[str, ...]
    n_listed: int  # So many of the classes are categories of a label even where no cell has them.
    obs: dict[str, Any] = field(default_factory=dict)
    obsm: dict[str, Any] = field(default_factory=dict)
    varm: dict[str, Any] = field(default_factory=dict)
    uns: dict[str, Any] = field(default_factory=dict)  # Beside the entry
    entry: dict[str, Any] = field(default_factory=dict)  # uns[key]
    unknown: set[str] = field(default_factory=set)  # The columns of `obs` that the reference cannot give, and are NaN


def read_classes(adata: AnnData, key: str) -> tuple[np.ndarray, list[list[str]]]:
    """Return the lists of classes, of which a join may hold several, and each cell's number among them or -1."""
    names = Columns.of(key)
    numbers = np.full(adata.n_obs, -1)
    lists: list[list[str]] = []
    for frame, name in ((adata.obsm.get(names.layout), "json"), (adata.obs, names.classes)):
        if name not in getattr(frame, "columns", ()):
            continue
        codes, texts = frames.as_names(frames.in_memory(frame)[name])
        for code, text in enumerate(texts):
            with contextlib.suppress(ValueError):  # The text is not ours.
                record = json.loads(text)
                classes = record.get("classes") if isinstance(record, dict) else record
                if classes and isinstance(classes, list) and all(isinstance(each, str) for each in classes):
                    numbers[codes == code] = len(lists)
                    lists.append(classes)
    return numbers, lists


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


def check_key(key: Any) -> str:
    """Refuse a prefix that no file could hold."""
    if not isinstance(key, str) or key.strip(".") == "" or any(character in key for character in "/\\\0"):
        raise ValueError(f"`key_added` must be a name without slashes, not {key!r}.")
    return key


def check_destination(adata: AnnData, key: Any, copy: Any, inputs: Iterable[Any]) -> None:
    """Refuse, before any work, what could not be written or would overwrite something of the user's."""
    names = Columns.of(check_key(key))
    if key in adata.uns:
        if not is_ours(adata.uns[key]):
            raise ValueError(f"uns[{key!r}] holds something else. Choose another `key_added`, or delete it.")
        check_version(adata.uns[key], f"uns[{key!r}]")
    if names.classes in adata.obs.columns and not read_classes(adata, key)[1]:
        raise ValueError(f"obs[{names.classes!r}] holds something else. Choose another `key_added`, or rename it.")
    for name in inputs:
        if isinstance(name, str) and (name in names.in_obs or name.startswith(f"{names.score}_")):
            raise ValueError(f"obs[{name!r}] is read by this call and would be overwritten. Use another `key_added`.")
    if _checks.flag("copy", copy) and adata.isbacked:
        raise ValueError("`copy=True` cannot work on a backed AnnData. Leave it out: the file is not changed.")
    if adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot hold results. Use `mask_obs`, `mask_var` or `to_memory()`.")


def write_slots(adata: AnnData, slots: Slots, *, keep_fit: bool = False) -> None:
    """Replace the results of the last call under the same key: either all of them, or none.

    With `keep_fit`, a stored fit stays, with its coefficients and its out-of-fold labels.
    """
    key = slots.key
    names = Columns.of(key)
    _check_finite(_without(slots.obs, slots.unknown), "obs")
    for name in ("obsm", "varm", "entry"):
        _check_finite(getattr(slots, name), name)
    if adata.is_view:  # This makes it an object of its own, before anything is taken from it.
        adata.obs = frames.in_memory(adata.obs).copy()
    obs = frames.in_memory(adata.obs)
    old = loaded(own_entry(adata, key))
    keep_fit = keep_fit and "model" in old

    # After a join, the entry in `uns` is gone or describes only one part. The column of classes then tells the rest.
    owned = set(old.get("obs_columns", ()))
    for classes in read_classes(adata, key)[1]:
        owned |= {f"{names.score}_{name}" for safe in (False, True) for name in storable_names(classes, safe)}
        owned |= set() if "obs_columns" in old else set(names.in_obs)
    # SpatialData's `sanitize_table` renames columns, and numbers those that then clash.
    stems = {safe_name(name) for name in owned.difference(obs.columns)}
    owned |= {name for name in obs.columns if isinstance(name, str) and {name, re.sub(r"_\d+$", "", name)} & stems}

    kept = [name for name in obs.columns if keep_fit and name in owned and name in (names.cv_label, names.cv_score)]
    listed = pd.Index([json.dumps(list(slots.classes), ensure_ascii=False)], dtype=object)
    written = slots.obs | {names.classes: pd.Categorical.from_codes(np.zeros(len(obs), np.int8), listed)}
    stale = {*owned, *written} - set(kept)
    entry = {**(old if keep_fit else {}), **slots.entry}
    entry |= {"format_version": FORMAT_VERSION, "obs_columns": text_array([*slots.obs, *kept])}
    obs = obs.drop(columns=[name for name in obs.columns if name in stale])
    new = {
        # One concatenation, because hundreds of single insertions make pandas warn.
        "obs": pd.concat([obs, pd.DataFrame(written, index=obs.index)], axis=1),
        "obsm": _without(adata.obsm, {names.proba, names.layout}) | slots.obsm,
        "varm": _without(adata.varm, set() if keep_fit else {names.coef, names.stability}) | slots.varm,
        "uns": _without(adata.uns, {f"{name}_colors" for name in stale}) | slots.uns | {key: entry},
    }
    _assign_all(adata, new)


def write_beside(adata: AnnData, *, uns: Mapping[str, Any], varm: Mapping[str, Any] | None = None) -> None:
    """Add or replace results that are not about single cells: either all of them, or none."""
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


def _without(mapping: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in mapping.items() if name not in names}


def _assign_all(adata: AnnData, attributes: Mapping[str, Any]) -> None:
    before = {"obs": adata.obs, "obsm": dict(adata.obsm), "varm": dict(adata.varm), "uns": adata.uns}
    try:
        for name, value in attributes.items():
            setattr(adata, name, value)
    except BaseException:
        for name in attributes:
            setattr(adata, name, before[name])
        raise


def is_ours(entry: Any) -> bool:
    """Tell whether this package wrote an entry of `uns`."""
    return isinstance(entry, Mapping) and "format_version" in entry and not _OUR_KEYS.isdisjoint(entry)


def own_entry(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return what this package has written to `uns[key]`, which may be nothing."""
    return adata.uns[key] if is_ours(adata.uns.get(key)) else {}
