"""`get.samples`, and the table of held-out donors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import softmax

from sc_droplasso._anndata import frames, stored
from sc_droplasso._anndata.slots import Columns, own_entry, storable_names
from sc_droplasso._messages import warn
from sc_droplasso._record import text_array
from sc_droplasso.get._annotation import probabilities


def samples(query: AnnData, sample_key: str, *, key: str = "droplasso") -> pd.DataFrame:
    """Return a label or a score for each donor of an annotated query, such as whether a patient is a case.

    The label comes from the mean DropLasso score of the donor's cells. If the model was fitted with `cv_groups`, the
    confidence is calibrated on held-out donors, for classes that are equally likely beforehand. A shift between labs
    moves all donors of a query alike, so include some whose label you know.

    Parameters
    ----------
    query
        Cells that :func:`~sc_droplasso.tl.predict` has annotated.
    sample_key
        The column of `obs` that names the donors.
    key
        The `key_added` of the prediction.

    Returns
    -------
    A row for each `sample`, with its `n_cells`, its `label` and that label's `confidence`, and `proba_<class>` for each
    class. A regression has `score` in place of those.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(400, effect=0.3)
    >>> adata.obs["donor"] = adata.obs["label"].astype(str) + [str(cell // 100) for cell in range(400)]
    >>> sdl.tl.fit(adata, "label", layer="log1p", cv_groups="donor", cv=2)
    >>> len(sdl.get.samples(sdl.tl.predict(adata, adata, layer="log1p", copy=True), "donor"))
    8
    """
    frames.check_anndata(query, "query")
    obs = frames.in_memory(query.obs)
    codes, names = frames.names_of(obs, sample_key, "sample_key")
    columns = Columns.of(key)
    if columns.n_genes not in obs:
        raise KeyError(f"There are no results under the key {key!r}. Run `tl.predict` first.")
    used = (codes >= 0) & obs[columns.n_genes].notna().to_numpy()
    present, n_cells = np.unique(codes[used], return_counts=True)
    table = pd.DataFrame({"sample": text_array(names)[present], "n_cells": n_cells})
    if columns.label not in obs:
        return table.assign(score=obs[columns.score][used].groupby(codes[used]).mean().to_numpy())
    values = probabilities(query, key=key)
    classes = list(values)
    entry = frames.loaded(own_entry(query, key))
    of_fit = entry.get("model", {}).get("donor_sharpness", 0)
    sharpness = entry["prediction"].get("donors", {}).get("sharpness", 0) if "prediction" in entry else of_fit
    spellings = ([f"{columns.score}_{name}" for name in storable_names(classes, safe)] for safe in (False, True))
    if sharpness and (scored := next((each for each in spellings if set(each) <= set(obs)), None)):
        proba = softmax(sharpness * obs[scored][used].groupby(codes[used]).mean().to_numpy(), axis=1)
    else:
        warn(
            "The confidence is not calibrated on donors: it is the mean of the cells' probabilities. Annotate all the "
            "cells in one call, with one model that was fitted with `cv_groups`."
        )
        proba = values[used].fillna(0).groupby(codes[used]).mean().to_numpy()
    return table.join(_labels(proba, classes))


def sample_table(adata: AnnData, sample_key: str | None, key: str) -> pd.DataFrame:
    """Return the donors of a query or, without `sample_key`, those that a fit has held out."""
    if sample_key is not None:
        return samples(adata, sample_key, key=key)
    stored.warn_of_change(adata, stored.stored_fit(adata, key), "fit")
    if (donors := stored.stored_cv(adata, key).get("donors")) is None:
        raise ValueError(f"The fit in uns[{key!r}] holds no results for donors. Fit again with `cv_groups`.")
    model = stored.stored_model(adata, key)
    table = pd.DataFrame({"sample": text_array(donors["donor"]), "n_cells": donors["n_cells"]})
    if model.family == "gaussian":
        return table.assign(truth=donors["truth"], score=donors["scores"][:, 0])
    assert model.calibration is not None
    proba = softmax(model.calibration.of_donors * donors["scores"], axis=1)
    return table.assign(truth=text_array(model.classes)[donors["truth"]]).join(_labels(proba, model.classes))


def _labels(proba: np.ndarray, classes: Sequence[str]) -> pd.DataFrame:
    columns = {"label": text_array(classes)[proba.argmax(axis=1)], "confidence": proba.max(axis=1)}
    return pd.DataFrame(columns | {f"proba_{name}": values for name, values in zip(classes, proba.T, strict=True)})
