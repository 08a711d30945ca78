"""`get.cv_results`."""

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata.results.read import stored_cv, stored_fit, stored_model
from sc_droplasso._anndata.results.tables import class_scores


def cv_results(adata: AnnData, *, per: Literal["class", "alpha"] = "class", key: str = "droplasso") -> pd.DataFrame:
    """Return the results of cross-validation.

    Parameters
    ----------
    adata
        An AnnData that was fitted with cross-validation.
    per
        What a row is.
    key
        The `key_added` of the fit.

    Returns
    -------
    Per class, indexed by `group`: the out-of-fold `precision`, `recall` and `f1`, then `n_cells`, `n_genes` and
    `alpha`. Regression has `r2` and `rmse` in place of the first three.

    Per alpha, for each `keep_prob` (NaN if it differs by gene): `alpha` (the classes' geometric mean), the
    out-of-fold `loss` and its `loss_se`, `n_genes`, whether it was `chosen`, and whether the loss was `measured`.
    Between the measured alphas it is interpolated; list the `alphas` of the fit to measure them all.

    Examples
    --------
    >>> table = sdl.get.cv_results(pbmc)
    >>> bool(table.loc["CD19+ B", "f1"] > 0.9)
    True
    """
    cv = stored_cv(adata, key)
    entry = stored_fit(adata, key)
    model = stored_model(adata, key)
    if _checks.choice("per", per, ("class", "alpha")) == "class":
        if model.family == "binomial":
            columns = class_scores(cv["confusion"]) | {"n_cells": cv["confusion"].sum(axis=1)}
        else:
            columns = {"r2": cv["r2"], "rmse": cv["rmse"], "n_cells": entry["n_cells"]}
        columns |= {"n_genes": np.count_nonzero(model.weights.coef, axis=0), "alpha": entry["alpha"]}
        return pd.DataFrame(columns, index=pd.Index(model.classes, name="group"))

    alphas = entry["path"]["alphas"]
    candidate, step = np.indices(cv["loss"].shape).reshape(2, -1)
    with np.errstate(divide="ignore"):
        typical = np.where(np.ptp(alphas, axis=0) == 0, alphas[0], np.exp(np.log(alphas).mean(axis=0)))
    return pd.DataFrame(
        {
            "keep_prob": cv["keep_prob"][candidate],
            "alpha": typical[step],
            **{name: cv[name].ravel() for name in ("loss", "loss_se", "n_genes")},
            "chosen": (candidate == cv["candidate"]) & (step == entry["path"]["step"]),
            "measured": cv["measured"].ravel() if "measured" in cv else True,
        }
    )
