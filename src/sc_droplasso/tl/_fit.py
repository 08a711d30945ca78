"""`tl.fit`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from sc_droplasso import _checks
from sc_droplasso._anndata import frames, slots
from sc_droplasso._anndata.fit_record import fit_slots
from sc_droplasso._anndata.labels import read_groups, read_labels
from sc_droplasso._anndata.matrix import read_counts, read_matrix
from sc_droplasso._anndata.options import read_options
from sc_droplasso._anndata.tables import class_scores
from sc_droplasso._model.model import Model
from sc_droplasso._report import listing, logger, warn
from sc_droplasso._solver.settings import ExactSolver, SGDSolver
from sc_droplasso._threads import serial_blas
from sc_droplasso._training.train import Data, train


def fit(
    adata: AnnData,
    key: str,
    *,
    keep_prob: float | Sequence[float] | str = 0.5,
    alpha: float | None = None,
    alphas: int | ArrayLike = 20,
    alpha_min_ratio: float = 0.01,
    max_genes: int | None = None,
    cv: int = 5,
    cv_groups: str | None = None,
    cv_rule: Literal["best", "1se"] = "best",
    family: Literal["auto", "binomial", "gaussian"] = "auto",
    class_weight: Literal["balanced"] | None = "balanced",
    fit_intercept: bool = True,
    depth_correction: bool | Literal["auto"] = "auto",
    min_depth: float | None = None,
    counts_layer: str | None = None,
    penalty_factor: str | ArrayLike | None = None,
    positive: bool = False,
    layer: str | None = None,
    use_raw: bool | None = False,
    mask_var: str | ArrayLike | None = None,
    mask_obs: str | ArrayLike | None = None,
    groups: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    solver: Literal["exact", "sgd"] | ExactSolver | SGDSolver = "exact",
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    key_added: str = "droplasso",
    copy: bool = False,
) -> AnnData | None:
    """Learn a sparse gene signature for each class of `obs[key]`, or for a numeric column.

    It expects log-normalised values, in memory, backed or as a Dask array. A call that fails changes nothing.

    Parameters
    ----------
    adata
        The reference.
    key
        The column of `obs` to predict. Cells where it is missing are left out of the fit, and still scored.
    keep_prob
        The probability that dropout keeps a value; 1 gives the lasso. Several numbers are cross-validated.
        A name is a column of `var` with a value per gene.
    alpha
        The strength of the L1 penalty. By default cross-validation chooses it. A number skips that, and with it
        the calibration of the probabilities, unless `keep_prob` has several values.
    alphas
        The path: its values, or their number. A counted path starts at each class's own `alpha_max`.
    alpha_min_ratio
        Where a counted path ends, as a share of `alpha_max`.
    max_genes
        Use at most this many genes in all, with markers for every class. The model then also works on data
        that holds only those genes.
    cv
        The number of stratified folds.
    cv_groups
        A column of `obs`, such as the donor, whose groups are never split across folds.
    cv_rule
        `"best"` takes the least loss, `"1se"` the sparsest model within one standard error of it.
    family
        `"binomial"` for classes, `"gaussian"` for regression. `"auto"` goes by the column.
    class_weight
        `"balanced"` gives a class and its rest half the weight each. `None` weighs cells alike.
    fit_intercept
        Whether the scores have an intercept.
    depth_correction
        Scale each cell so that its values sum to the training median, here and in :func:`predict`.
        `"auto"` does so unless there are negative values or fewer than 200 genes.
    min_depth
        Also train on two copies of each cell, thinned down to this many counts.
    counts_layer
        The raw counts to thin. By default they are recovered from the log-normalised values.
    penalty_factor
        A factor on `alpha` for each gene, or a column of `var` that holds it. 0 forces a gene in.
    positive
        Use up-regulated markers only.
    layer
        Use this layer in place of `X`.
    use_raw
        Use `raw.X`. It is never chosen unasked.
    mask_var
        The genes that may get a weight: booleans, or a column of `var`.
    mask_obs
        The cells to train on: booleans, or a column of `obs`. The others are still scored.
    groups
        The classes to train on. Cells of other classes are still scored.
    gene_symbols
        A column of `var` to take the genes' names from.
    solver
        A solver's name, or its settings. `"sgd"` is the paper's algorithm.
    rng
        The seed of the folds, the subsample and the thinning.
    n_jobs
        Threads; by default all usable cores. The result does not depend on it.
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
        The call, its probability, and the probabilities of all classes.
    `obs["droplasso_cv_label"]`
        The call of a model that did not see the cell. Regression has `obs["droplasso_cv_score"]`.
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
    given = {name: value for name, value in locals().items() if name != "adata"}
    frames.check_anndata(adata)
    slots.check_destination(adata, key_added, copy, (key, cv_groups))
    obs, n_threads = frames.in_memory(adata.obs), _checks.n_jobs(n_jobs)
    matrix = read_matrix(adata, layer, use_raw, gene_symbols, n_threads)
    labels = read_labels(adata, obs, key, family, mask_obs, groups)
    options = read_options(given, matrix, labels.target, n_threads)
    donors, counts = read_groups(obs, cv_groups, labels.target), read_counts(adata, counts_layer, matrix)

    with matrix.naming_bad_values(), serial_blas():
        result = train(Data(matrix.source, matrix.genes, labels.target, donors, counts), options)
        result = result.in_order(labels.order, labels.colors)
        results = fit_slots(result, labels, matrix, adata.var_names, given, options)
    _summarise(result.model, results.entry)

    adata = adata.copy() if copy else adata
    slots.write(adata, results)
    return adata if copy else None


def _summarise(model: Model, entry: Mapping[str, Any]) -> None:
    """Say what came of the fit. It comes before the writing, because a warning may be set to raise."""
    cause = (
        "no gene predicts the labels better than chance"
        if "cv" in entry
        else "`alpha` is too large, or there is no signal"
    )
    if not len(model.genes):
        warn(f"The model has no genes, only intercepts: {cause}.")
    elif empty := [name for name, weights in zip(model.classes, model.coef.T, strict=True) if not weights.any()]:
        warn(f"These classes have no genes, only an intercept: {listing(empty)}. A smaller `alpha` may give them some.")

    subject = f"{len(model.classes):,} classes" if model.family == "binomial" else repr(model.classes[0])
    line = f"Fitted {subject} with {len(model.genes):,} genes."
    if "confusion" in (cv := entry.get("cv", {})):
        accuracy, f1 = np.trace(cv["confusion"]) / cv["confusion"].sum(), class_scores(cv["confusion"])["f1"].mean()
        line += f" Out of fold: accuracy {accuracy:.3f}, macro-F1 {f1:.3f}."
    elif cv:
        line += f" Out of fold: R2 {cv['r2']:.3f}."
    logger.info(line)
