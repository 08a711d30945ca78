"""Reading back what a fit left in `uns`."""

from collections.abc import Mapping
from typing import Any

from anndata import AnnData

from sc_droplasso._anndata.frames import check_anndata, loaded
from sc_droplasso._messages import listing
from sc_droplasso._model.components import Components, needs_refit
from sc_droplasso._model.model import Model, components
from sc_droplasso._record import check_version

# `anndata.concat` may leave any few of them.
_OUR_KEYS = {"obs_columns", "params", "model", "prediction"}
_AFTER_CONCAT = (
    "`anndata.concat` drops the fit from `uns`, or with `uns_merge` keeps only parts of it: take `get.model(adata)` "
    "before concatenating."
)


def is_ours(entry: Any) -> bool:
    """Tell the entries of `uns` that this package wrote."""
    return isinstance(entry, Mapping) and "format_version" in entry and not _OUR_KEYS.isdisjoint(entry)


def fitted_keys(adata: AnnData) -> list[str]:
    """Return the keys under which fits are stored."""
    return [key for key, entry in adata.uns.items() if is_ours(entry) and "model" in entry]


def stored_fit(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return the results of a fit."""
    check_anndata(adata)
    if isinstance(entry := adata.uns.get(key), Mapping) and "format_version" in entry:
        check_version(entry, f"uns[{key!r}]")
    if key not in (keys := fitted_keys(adata)):
        advice = f"Fits are stored under: {listing(keys)}." if keys else "Run `sc_droplasso.tl.fit` first."
        if not keys and f"{key}_cv_label" in adata.obs.columns:
            advice += f" {_AFTER_CONCAT}"
        raise KeyError(f"There is no fit in uns[{key!r}]. {advice}")
    return loaded(adata.uns[key])


def stored_cv(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return the results of a fit's cross-validation."""
    if "cv" not in (entry := stored_fit(adata, key)):
        raise ValueError(f"The fit in uns[{key!r}] was not cross-validated. Fit again without `alpha`.")
    return entry["cv"]


def stored_panel(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return the order of a fit's panel."""
    if "panel" in (entry := stored_fit(adata, key)):
        return entry["panel"]
    if "max_genes" in entry["params"]:
        raise needs_refit("The order of a panel")
    raise ValueError(f"The fit in uns[{key!r}] has no panel. Fit again with `max_genes`.")


def stored_model(source: AnnData | Model, key: str) -> Components:
    """Return the model of a fit, or what is inside a `Model`."""
    if isinstance(source, Model):
        return components(source)
    record = stored_fit(source, key)["model"]
    try:
        return Components.from_record(record, f"uns[{key!r}]")
    except ValueError as error:
        raise ValueError(f"{error} {_AFTER_CONCAT}" if "newer" not in str(error) else error) from None
