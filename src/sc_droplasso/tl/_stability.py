"""`tl.stability`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.inputs.training import Inputs
from sc_droplasso._anndata.results.fit import over_var
from sc_droplasso._anndata.results.read import stored_fit, stored_model
from sc_droplasso._anndata.results.stability import stability_record
from sc_droplasso._anndata.results.write import check_destination, write_beside
from sc_droplasso._inference.stability import N_SPLITS, Resampling, Stability
from sc_droplasso._messages import kept_warnings, listing, logger, quietly, warn
from sc_droplasso._model.components import Components
from sc_droplasso._pipeline.stability import stability_of_fit
from sc_droplasso._record import text_array
from sc_droplasso.tl._fit import fit_arguments

# The options that say what the problem is. The others say how to choose among its solutions.
_OF_THE_PROBLEM = (
    *("key", "layer", "use_raw", "gene_symbols", "counts_layer", "cv_groups", "batch_key", "mask_obs", "mask_var"),
    *(
        "family",
        "positive",
        "penalty_factor",
        "min_depth",
        "keep_prob",
        "dropout_groups",
        "fit_intercept",
        "depth_correction",
    ),
)
_CHANGED = "The data has changed since the fit, in its cells, labels or genes. Run `tl.fit` again, then `tl.stability`."


def stability(
    adata: AnnData,
    *,
    max_false: float = 1,
    n_genes: int | None = None,
    n_splits: int = N_SPLITS,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    key: str = "droplasso",
    copy: bool = False,
) -> AnnData | None:
    """Find which genes of a fit would be found again: how often each is selected in halves of the data.

    The halves are of the donors if the fit had `cv_groups`, and else of the cells. Each half selects the first genes
    that enter its own path, with the options of the fit. A gene is *stable* if at least 60% of the halves select it,
    and its mean differs between the class and the rest at the level `max_false` / number of genes, in a test whose
    unit is that of the halves.

    So a class is expected to have at most `max_false` stable genes that do not differ. That holds however the genes
    are correlated, and assumes that the units are independent and that their means are roughly normal. The cells of
    one donor are not independent: for a condition, fit with `cv_groups`. :doc:`/conditions` has the measured rates.

    Parameters
    ----------
    adata
        The AnnData that :func:`fit` was run on.
    max_false
        The bound on the expected number of false stable genes, for each class.
    n_genes
        How many genes a half selects for a class. By default 30, or a fifth of all if that is less. Raise it for a
        longer list, or where a larger programme of genes shares the credit. The bound does not depend on it.
    n_splits
        How often the data is split in two. Both halves are used.
    rng
        The seed of the splits.
    n_jobs
        Threads; by default all usable cores. The result does not depend on it.
    key
        The `key_added` of the fit.
    copy
        Return a changed copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. `varm["droplasso_stability"]` holds the share of halves that select each gene, laid out like
    the weights, and :func:`~sc_droplasso.get.signature` gains the columns `stability` and `stable`.

    Examples
    --------
    >>> adata = pbmc.copy()
    >>> sdl.tl.stability(adata, n_splits=5)
    >>> "CD79A" in sdl.get.signature(adata, groups="CD19+ B").query("stable")["gene"].tolist()
    True
    """
    entry = stored_fit(adata, key)
    model = stored_model(adata, key)
    check_destination(adata, key, copy, ())
    options = Resampling(
        _checks.number("max_false", max_false, 0, above=True),
        None if n_genes is None else _checks.whole("n_genes", n_genes, 1),
        _checks.whole("n_splits", n_splits, 1, 10_000),
        _checks.seed(rng),
        _checks.n_jobs(n_jobs),
    )
    given = _arguments(adata, entry, model)
    given.update(n_jobs=n_jobs, rng=options.seed)
    obs = frames.checked(adata.obs, given["key"], given["cv_groups"], given["batch_key"], given["mask_obs"])
    columns = entry["inputs"]["columns"]
    with quietly():  # The fit has made its remarks.
        try:
            inputs = Inputs.read(adata, obs, given)
        except (KeyError, ValueError) as error:  # The fit took these very arguments.
            raise ValueError(f"{_CHANGED} ({error.args[0]})") from None
        target = inputs.labels.target
        genes = inputs.matrix.genes
        is_same = len(genes) == entry["inputs"]["n_genes"] and list(genes[columns]) == list(model.genes)
        if not is_same or np.count_nonzero(target.sample_weight) != entry["n_cells"]:
            raise ValueError(_CHANGED)
        with inputs.opened(normalise=False) as (data, settings):
            found = stability_of_fit(data, settings, options)
    with kept_warnings() as warned:
        _summarise(found, target.classes, given["cv_groups"])

    order = np.array([target.classes.index(name) for name in model.classes])
    record = stability_record(found, order, entry, genes, options.max_false) | {"warnings": text_array(warned)}
    frequency = over_var(found.frequency[:, order], inputs.matrix.var.index, adata.var_names)
    adata = adata.copy() if copy else adata
    write_beside(adata, uns={key: {**entry, "stability": record}}, varm={f"{key}_stability": frequency})
    return adata if copy else None


def _arguments(adata: AnnData, entry: Mapping[str, Any], model: Components) -> dict[str, Any]:
    """Return the arguments of a fit that poses the stored one's problem, and chooses nothing."""
    if "inputs" not in entry:
        raise ValueError("`tl.stability` needs what fits of releases 0.1.0 and 0.2.0 do not hold. Run `tl.fit` again.")
    if entry["inputs"]["n_obs"] != adata.n_obs:
        raise ValueError(_CHANGED)
    stored = {**entry["params"], **entry["inputs"]}
    given = {name: stored[name] for name in _OF_THE_PROBLEM if name in stored}
    return fit_arguments(
        **given,
        groups=model.classes if model.family == "binomial" else None,
        class_weight=stored.get("class_weight"),
        alpha=1.0,
    )


def _summarise(found: Stability, classes: tuple[str, ...], cv_groups: str | None) -> None:
    units = "cells" if cv_groups is None else f"values of {cv_groups!r}"
    if untested := [name for name, is_tested in zip(classes, found.is_tested, strict=True) if not is_tested]:
        warn(f"These classes can have no stable genes, for they or the rest lack two {units}: {listing(untested)}.")
    logger.info(f"{found.stable.any(axis=1).sum():,} genes are stable, in {found.n_halves:,} halves of the {units}.")
