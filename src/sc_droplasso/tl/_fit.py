"""`tl.fit`, and `tl.stability`, which measures how firmly a fit has chosen its genes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.labels import is_at_chance, warn_of_confounding, warn_of_copies, warn_of_samples
from sc_droplasso._anndata.matrix import warn_of_names, warn_of_non_genes
from sc_droplasso._anndata.references import Terms, terms_of_fit
from sc_droplasso._anndata.results import fit_slots, over_var
from sc_droplasso._anndata.slots import Columns, check_destination, write_beside, write_slots
from sc_droplasso._anndata.stored import (
    change_since,
    class_scores,
    fingerprint,
    stability_record,
    stored_fit,
    stored_model,
)
from sc_droplasso._anndata.training import FitOptions, Inputs
from sc_droplasso._messages import kept_warnings, listing, logger, quietly, warn
from sc_droplasso._model.vocabulary import with_terms
from sc_droplasso._pipeline.fit import Fit, train
from sc_droplasso._pipeline.stability import N_SPLITS, Resampling, stability_of_fit
from sc_droplasso._record import text_array
from sc_droplasso._solver.settings import ExactSolver, SGDSolver

_MISPLACED = "Check that the labels are in the order of the cells: join them by cell name, not by position."
_NO_EFFECT = "What tells these groups apart may not carry over to others. `tl.compare` tests a condition."
# Stability selection follows its own paths, so these options of the stored fit do not apply to it.
_OF_THE_SEARCH = {"alpha", "alphas", "alpha_min_ratio", "max_genes", "solver", "groups", "rng"}
_CHANGED = "The data has changed since the fit, in its cells, labels or genes. Run `tl.fit` again, then `tl.stability`."


def fit(
    adata: AnnData,
    key: str,
    *,
    layer: str | None = None,
    use_raw: bool | None = False,
    cv_groups: str | None = None,
    batch_key: str | None = None,
    terms: Terms | None = None,
    max_genes: int | None = None,
    mask_var: str | ArrayLike | None = None,
    gene_symbols: str | None = None,
    mask_obs: str | ArrayLike | None = None,
    groups: str | Sequence[str] | None = None,
    family: Literal["auto", "binomial", "gaussian"] = "auto",
    positive: bool = False,
    penalty_factor: str | ArrayLike | None = None,
    cv_rule: Literal["best", "1se"] = "best",
    min_depth: float | None = None,
    counts_layer: str | None = None,
    keep_prob: float | Sequence[float] | str = 0.5,
    dropout_groups: str | ArrayLike | None = "auto",
    alpha: float | None = None,
    alphas: int | ArrayLike = 20,
    alpha_min_ratio: float | None = None,
    cv: int = 5,
    class_weight: Literal["balanced"] | None = "balanced",
    fit_intercept: bool = True,
    depth_correction: bool | Literal["auto"] = "auto",
    solver: Literal["exact", "sgd"] | ExactSolver | SGDSolver = "exact",
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    safe_names: bool = False,
    key_added: str = "droplasso",
    copy: bool = False,
) -> AnnData | None:
    """Learn a sparse gene signature for each class of `obs[key]`, or for a numeric column.

    It expects log-normalised values, in memory, backed or as a Dask array. The defaults need no tuning, and the first
    six options are all that most fits need; :doc:`/options` says when to change the others. A call that fails changes
    nothing.

    Parameters
    ----------
    adata
        The reference.
    key
        The column of `obs` to predict. Cells where it is missing are left out of the fit, and still scored.
    layer
        Use this layer in place of `X`.
    use_raw
        Use `raw.X`. It is never chosen unasked.
    cv_groups
        A column of `obs`, such as the donor, whose groups are held out whole. The accuracy then holds for new donors.
        The whole fit is repeated without each fold, which takes about four times as long. If the label describes
        the donor, each donor weighs the same, and :func:`~sc_droplasso.get.samples` labels new ones.
    batch_key
        A column of `obs` with the studies or batches of a joined reference, which may be an outer join. They are not
        learnt as types, and a gene that one never shows counts as not measured there. See :doc:`/references`.
    max_genes
        Choose a panel of at most this many genes, for all classes together. The model then also works on data that
        holds only those genes. See :func:`~sc_droplasso.get.panel`.
    mask_var
        The genes that may be used: booleans, or a column of `var`.

    Other Parameters
    ----------------
    terms
        Each class's term in the Cell Ontology, in place of the one that :func:`~sc_droplasso.get.terms` finds:
        a mapping to ids, names or `None`, or a column of `obs`, such as CELLxGENE's `cell_type_ontology_term_id`. That
        column is the default for the `key` `"cell_type"`, if it is there.
    gene_symbols
        A column of `var` to take the genes' names from.
    mask_obs
        The cells to train on: booleans, or a column of `obs`. The others are still scored.
    groups
        The classes to train on. Cells of other classes are still scored.
    family
        `"binomial"` for classes, `"gaussian"` for regression. `"auto"` goes by the column.
    positive
        Use up-regulated markers only.
    penalty_factor
        A factor on the penalty for each gene, or a column of `var` that holds it. Values above 1 penalise a gene
        more, and 0 forces it in. By default, with three or more classes, negative weights and genes that all cells have
        are penalised more, and a panel avoids the most abundant genes. Your own factors take the place of that.
    cv_rule
        `"best"` takes the model of least cross-validated loss, `"1se"` the sparsest within one standard error of it.
    min_depth
        Also train on two copies of each cell that are downsampled, the second to this many counts.
    counts_layer
        The raw counts to downsample. By default they are recovered from the log-normalised values.
    keep_prob
        The probability that dropout keeps a value; 1 gives the lasso. Several numbers are cross-validated.
        A name is a column of `var` with a value per gene.
    dropout_groups
        A label for each gene, or a column of `var` that holds it. Genes with one label are dropped together, so that
        the model does not lean on a whole programme. Genes without a label are dropped on their own. `"auto"` makes
        one group of the ribosomal genes and one of the mitochondrial genes, and `None` makes no groups.
    alpha
        The strength of the L1 penalty. By default cross-validation chooses it. A number skips that, and with it
        the calibration of the probabilities, unless `keep_prob` has several values.
    alphas
        The regularisation path: its values, or their number. A counted path starts at each class's own `alpha_max`,
        where its first gene enters, and is cross-validated at a few of its values. Listed values are all tried.
    alpha_min_ratio
        Where a counted path ends, as a share of `alpha_max`. By default each class's path ends where it has about 80
        genes, or else at 0.01, as do the paths of regression and of a panel.
    cv
        The number of stratified folds.
    class_weight
        `"balanced"` gives a class half the weight, and all other cells the other half. `None` weighs cells alike.
    fit_intercept
        Whether the scores have an intercept.
    depth_correction
        Scale each cell so that its values sum to the training median, here and in :func:`predict`.
        `"auto"` does so unless there are negative values or fewer than 200 genes.
    solver
        A solver's name, or its settings. `"sgd"` is the paper's algorithm.
    rng
        The seed of the folds, the subsample and the downsampling.
    n_jobs
        Threads; by default all usable cores. The result does not depend on it.
    safe_names
        Name the score columns with letters, digits and `_.-` only, as SpatialData needs to save a table.
    key_added
        The prefix of every slot. A refit replaces the slots of the last one.
    copy
        Return a changed copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. With the default `key_added`, these slots are written:

    `varm["droplasso_coef"]`
        The weights, genes by classes, in the order of the categories.
    `obs["droplasso_score_<class>"]`
        Each class's linear score. Regression has `obs["droplasso_score"]`.
    `obs["droplasso_label"]`, `obs["droplasso_confidence"]`, `obsm["droplasso_proba"]`
        The predicted label, its probability, and the probabilities of all classes.
    `obs["droplasso_cv_label"]`
        The label from a model that did not see the cell. Regression has `obs["droplasso_cv_score"]`.
    `obs["droplasso_n_genes"]`, `obs["droplasso_novelty"]`, `obs["droplasso_novel"]`
        As from :func:`predict`. Regression has only the first.
    `obs["droplasso_mixed"]`, `obs["droplasso_runner_up"]`
        As from :func:`predict`.
    `uns["droplasso"]`
        The model, the paths and the cross-validation, for `get` and `pl`.
        It also serves as the `key` of `scanpy.pl.rank_genes_groups` and its kin.

    Examples
    --------
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sdl.tl.fit(adata, "bulk_labels", use_raw=True)
    >>> adata.varm["droplasso_coef"].shape
    (765, 10)
    """
    options = FitOptions(**{name: value for name, value in locals().items() if name not in ("adata", "copy")})
    return run_fit(adata, options, copy=copy)


def run_fit(adata: AnnData, options: FitOptions, *, copy: bool = False, normalise: bool = False) -> AnnData | None:
    """Fit, and write the results. With `normalise`, counts are log-normalised as they are read."""
    frames.check_anndata(adata)
    columns = {option: frames.column_name(adata.obs, name) for option, name in options.obs_columns.items()}
    options = dataclasses.replace(options, **columns)
    check_destination(adata, options.key_added, copy, (options.key, options.cv_groups, options.batch_key))
    _checks.flag("safe_names", options.safe_names)
    with kept_warnings() as warned:
        obs = frames.checked(adata.obs, *columns.values())
        inputs = Inputs.read(adata, obs, options)
        labels = inputs.labels
        of_cellxgene = f"{options.key}_ontology_term_id"
        has_ids = options.terms is None and options.key == "cell_type" and of_cellxgene in obs
        given = terms_of_fit(of_cellxgene if has_ids else options.terms, obs, options.key, labels.order)
        warn_of_names(inputs.matrix)
        warn_of_confounding(obs, options.key, labels.target)
        if inputs.groups is None:
            warn_of_samples(obs, options.key, labels.target)
        with inputs.opened(normalise) as (data, settings):
            warn_of_copies(data.reference.originals, inputs.matrix.cells)
            result = train(data, settings).reorder(labels.order, labels.colors)
            result = dataclasses.replace(result, model=with_terms(result.model, given))
            results = fit_slots(result, labels, inputs.matrix, adata.var_names, options, settings)
        if result.donors is not None:
            names = text_array(sorted(frames.as_names(obs[options.cv_groups])[1]))
            results.entry["cv"]["donors"] = result.donors._asdict() | {"donor": names[result.donors.donor]}
        if options.mask_var is None:
            warn_of_non_genes(result.model.genes)
        _summarise(result, results.entry, inputs)
    results.entry |= {"warnings": text_array(warned), "cells": fingerprint(obs, options.obs_columns.values())}
    adata = adata.copy() if copy else adata
    write_slots(adata, results)
    return adata if copy else None


def _summarise(result: Fit, entry: Mapping[str, Any], inputs: Inputs) -> None:
    """Log and warn of the outcome. This comes before the writing, because a warning may be set to raise."""
    model = result.model
    advice = _MISPLACED if inputs.groups is None else _NO_EFFECT
    empty = [name for name, weights in zip(model.classes, model.weights.coef.T, strict=True) if not weights.any()]
    if not len(model.genes) and "cv" in entry:
        warn(f"The model has no genes, only intercepts: no gene predicts the labels better than chance. {advice}")
    elif not len(model.genes):
        warn("The model has no genes, only intercepts: `alpha` is too large, or there is no signal.")
    elif result.cv is not None and is_at_chance(entry["cv"], inputs.labels, result.cv.y_pred, inputs.groups):
        warn(f"Out of fold, the model is no better than chance, so do not trust its genes. {advice}")
    elif empty:
        warn(f"These classes have no genes, only an intercept: {listing(empty)}. A smaller `alpha` may give them some.")

    panel = entry.get("panel", {"genes": ()})
    if len(panel["genes"]) >= 10 and len(crowding := panel["genes"][5 * panel["level"] > panel["level"].sum()]):
        logger.info(
            f"These genes each have over a fifth of the panel's counts, and may crowd an image: {listing(crowding)}. "
            "`mask_var` can leave them out."
        )

    subject = f"{len(model.classes):,} classes" if model.family == "binomial" else repr(model.classes[0])
    line = f"Fitted {subject} with {len(model.genes):,} genes."
    if "confusion" in (cv := entry.get("cv", {})):
        accuracy = np.trace(cv["confusion"]) / cv["confusion"].sum()
        f1 = class_scores(cv["confusion"])["f1"].mean()
        line += f" Out of fold: accuracy {accuracy:.3f}, macro-F1 {f1:.3f}."
    elif cv:
        line += f" Out of fold: R2 {cv['r2']:.3f}."
    logger.info(line)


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
    and its mean differs between the class and the rest at the level `max_false` / number of genes, in a test that
    takes the same donors or cells as its replicates.

    So a class is expected to have at most `max_false` stable genes that do not differ. That holds however the genes
    are correlated. It assumes independent replicates, whose means are roughly normal. The cells of one donor are not
    independent: for a condition, fit with `cv_groups`. :doc:`/conditions` has the measured rates.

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
    resampling = Resampling(
        _checks.number("max_false", max_false, 0, above=True),
        None if n_genes is None else _checks.whole("n_genes", n_genes, 1),
        _checks.whole("n_splits", n_splits, 1, 10_000),
        _checks.seed(rng),
        _checks.n_jobs(n_jobs),
    )
    if "inputs" not in entry:
        raise ValueError("`tl.stability` needs what fits of releases 0.1.0 and 0.2.0 do not hold. Run `tl.fit` again.")
    if change := change_since(adata, entry, "fit", in_order="mask_obs" in entry["inputs"]):
        raise ValueError(f"{_CHANGED} ({change})")
    stored = {"class_weight": None, "dropout_groups": None, **entry["params"], **entry["inputs"]}
    given = {name: stored[name] for name in stored.keys() & FitOptions.__annotations__.keys() - _OF_THE_SEARCH}
    classes = model.classes if model.family == "binomial" else None
    options = FitOptions(**given, groups=classes, rng=resampling.seed, n_jobs=n_jobs)
    obs = frames.checked(adata.obs, *options.obs_columns.values())
    columns = entry["inputs"]["columns"]
    with quietly():  # The fit has made its remarks.
        try:
            inputs = Inputs.read(adata, obs, options)
        except (KeyError, ValueError) as error:  # The fit took these very arguments.
            raise ValueError(f"{_CHANGED} ({error.args[0]})") from None
        target = inputs.labels.target
        genes = inputs.matrix.genes
        is_same = len(genes) == entry["inputs"]["n_genes"] and list(genes[columns]) == list(model.genes)
        if not is_same or np.count_nonzero(target.sample_weight) != entry["n_cells"]:
            raise ValueError(_CHANGED)
        with inputs.opened(normalise=False) as (data, settings):
            is_weighted = bool(stored.get("weighted_penalty")) and "max_genes" not in stored
            found = stability_of_fit(data, dataclasses.replace(settings, weighs_penalty=is_weighted), resampling)
    with kept_warnings() as warned:
        halved = "cells" if options.cv_groups is None else f"values of {options.cv_groups!r}"
        if untested := text_array(target.classes)[~found.is_tested].tolist():
            warn(
                f"These classes can have no stable genes: {listing(untested)}. A class needs two {halved} inside it, "
                "and two outside it."
            )
    logger.info(f"{found.stable.any(axis=1).sum():,} genes are stable, in {found.n_halves:,} halves of the {halved}.")

    order = np.array([target.classes.index(name) for name in model.classes])
    record = stability_record(found, order, entry, genes, resampling.max_false) | {"warnings": text_array(warned)}
    frequency = over_var(found.frequency[:, order], inputs.matrix.var.index, adata.var_names)
    adata = adata.copy() if copy else adata
    write_beside(adata, uns={key: {**entry, "stability": record}}, varm={Columns.of(key).stability: frequency})
    return adata if copy else None
