"""`tl.fit`."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.inputs import features, label_checks, study_design
from sc_droplasso._anndata.inputs.training import Inputs
from sc_droplasso._anndata.results.fit import fit_slots
from sc_droplasso._anndata.results.tables import class_scores
from sc_droplasso._anndata.results.write import Slots, check_destination, write_slots
from sc_droplasso._messages import kept_warnings, listing, logger, warn
from sc_droplasso._pipeline.fit import train
from sc_droplasso._pipeline.result import Fit
from sc_droplasso._record import text_array
from sc_droplasso._solver.settings import ExactSolver, SGDSolver

_COLUMNS = ("key", "cv_groups", "batch_key", "mask_obs")
_MISPLACED = "Check that the labels are in the order of the cells: join them by cell name, not by position."
_NO_EFFECT = "What tells these groups apart may not carry over to others. `tl.compare` tests a condition."


def fit(
    adata: AnnData,
    key: str,
    *,
    layer: str | None = None,
    use_raw: bool | None = False,
    cv_groups: str | None = None,
    batch_key: str | None = None,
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
    dropout_groups: str | ArrayLike | None = None,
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
        The whole fit is repeated without each fold, which takes about four times as long.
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
        A factor on the penalty for each gene, or a column of `var` that holds it. Above 1 makes a gene dearer, and 0
        forces it in.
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
        the model does not lean on a whole programme. Genes without a label are dropped on their own.
    alpha
        The strength of the L1 penalty. By default cross-validation chooses it. A number skips that, and with it
        the calibration of the probabilities, unless `keep_prob` has several values.
    alphas
        The regularisation path: its values, or their number. A counted path starts at each class's own `alpha_max`,
        where its first gene enters, and is cross-validated at a few of its values. Listed values are all tried.
    alpha_min_ratio
        Where a counted path ends, as a share of `alpha_max`. By default each class's path ends where it has about 120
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
    return run_fit(adata, {name: value for name, value in locals().items() if name != "adata"})


def fit_arguments(**given: Any) -> dict[str, Any]:
    """Return these arguments of `tl.fit`, with the defaults of the others."""
    arguments = inspect.signature(fit).bind_partial(**given)
    arguments.apply_defaults()
    return dict(arguments.arguments)


def run_fit(adata: AnnData, given: Mapping[str, Any], *, normalise: bool = False) -> AnnData | None:
    """Fit with all the arguments of `tl.fit`. With `normalise`, counts are log-normalised as they are read."""
    frames.check_anndata(adata)
    given = {**given, **{name: frames.column_name(adata.obs, given[name]) for name in _COLUMNS}}
    check_destination(adata, given["key_added"], given["copy"], (given["key"], given["cv_groups"], given["batch_key"]))
    _checks.flag("safe_names", given["safe_names"])
    with kept_warnings() as warned:
        results = _fit(adata, given, normalise)
    results.entry["warnings"] = text_array(warned)
    adata = adata.copy() if given["copy"] else adata
    write_slots(adata, results)
    return adata if given["copy"] else None


def _fit(adata: AnnData, given: Mapping[str, Any], normalise: bool) -> Slots:
    obs = frames.checked(adata.obs, *(given[name] for name in _COLUMNS))
    inputs = Inputs.read(adata, obs, given)
    matrix = inputs.matrix
    labels = inputs.labels
    features.warn_of_names(matrix)
    label_checks.warn_of_confounding(obs, given["key"], labels.target)
    if inputs.groups is None:
        study_design.warn_of_samples(obs, given["key"], labels.target)

    with inputs.opened(normalise) as (data, settings):
        label_checks.warn_of_copies(data.reference.originals, matrix.cells)
        result = train(data, settings).reorder(labels.order, labels.colors)
        results = fit_slots(result, labels, matrix, adata.var_names, given, settings)
    if given["mask_var"] is None:
        features.warn_of_non_genes(result.model.genes)
    _summarise(result, results.entry, inputs)
    return results


def _summarise(result: Fit, entry: Mapping[str, Any], inputs: Inputs) -> None:
    """Say what came of the fit. It comes before the writing, because a warning may be set to raise."""
    model = result.model
    advice = _MISPLACED if inputs.groups is None else _NO_EFFECT
    if not len(model.genes):
        cause = (
            f"no gene predicts the labels better than chance. {advice}"
            if "cv" in entry
            else "`alpha` is too large, or there is no signal."
        )
        warn(f"The model has no genes, only intercepts: {cause}")
    elif result.cv is not None and _is_at_chance(entry["cv"], result.cv.y_pred, inputs):
        warn(f"Out of fold, the model is no better than chance, so do not trust its genes. {advice}")
    elif empty := [
        name for name, weights in zip(model.classes, model.weights.coef.T, strict=True) if not weights.any()
    ]:
        warn(f"These classes have no genes, only an intercept: {listing(empty)}. A smaller `alpha` may give them some.")

    subject = f"{len(model.classes):,} classes" if model.family == "binomial" else repr(model.classes[0])
    line = f"Fitted {subject} with {len(model.genes):,} genes."
    if "confusion" in (cv := entry.get("cv", {})):
        accuracy = np.trace(cv["confusion"]) / cv["confusion"].sum()
        f1 = class_scores(cv["confusion"])["f1"].mean()
        line += f" Out of fold: accuracy {accuracy:.3f}, macro-F1 {f1:.3f}."
    elif cv:
        line += f" Out of fold: R2 {cv['r2']:.3f}."
    logger.info(line)


def _is_at_chance(cv: Mapping[str, Any], y_pred: np.ndarray, inputs: Inputs) -> bool:
    target, order, _ = inputs.labels
    used = target.sample_weight > 0
    y = np.array([order.index(name) for name in target.classes])[target.y[used]]
    return label_checks.is_at_chance(cv, y, y_pred[used], None if inputs.groups is None else inputs.groups[used])
