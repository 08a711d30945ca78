"""From an AnnData and the options of a fit to checked settings and training data."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy import sparse

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.labels import Labels, read_groups, read_labels
from sc_droplasso._anndata.matrix import Matrix, not_genes, read_counts, read_matrix
from sc_droplasso._anndata.references import Terms
from sc_droplasso._data.gene_names import gene_families
from sc_droplasso._data.reference import prepare_reference
from sc_droplasso._data.sample import Target
from sc_droplasso._messages import logger
from sc_droplasso._pipeline.folds import weighed_by_donor
from sc_droplasso._pipeline.paths import Data, FitSettings
from sc_droplasso._solver.path import MIN_RATIO, Grid
from sc_droplasso._solver.problem import Family
from sc_droplasso._solver.settings import ExactSolver, SGDSolver, as_solver
from sc_droplasso._threads import computing

MAX_FOLDS = 100
MAX_KEEP_PROBS = 20
# By default the path of a class ends at this many genes. More add little to the labels, since the profiles hold them
# all. A regression has no profiles, and so no such limit.
_GENES_PER_CLASS = 80


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The options of a fit as the user gave them. `tl.fit` describes them, and has the same defaults."""

    key: str
    layer: str | None = None
    use_raw: bool | None = False
    cv_groups: str | None = None
    batch_key: str | None = None
    terms: Terms | None = None
    max_genes: int | None = None
    mask_var: str | ArrayLike | None = None
    gene_symbols: str | None = None
    mask_obs: str | ArrayLike | None = None
    groups: str | Sequence[str] | None = None
    family: Literal["auto", "binomial", "gaussian"] = "auto"
    positive: bool = False
    penalty_factor: str | ArrayLike | None = None
    cv_rule: Literal["best", "1se"] = "best"
    min_depth: float | None = None
    counts_layer: str | None = None
    keep_prob: float | Sequence[float] | str = 0.5
    dropout_groups: str | ArrayLike | None = "auto"
    alpha: float | None = None
    alphas: int | ArrayLike = 20
    alpha_min_ratio: float | None = None
    cv: int = 5
    class_weight: Literal["balanced"] | None = "balanced"
    fit_intercept: bool = True
    depth_correction: bool | Literal["auto"] = "auto"
    solver: Literal["exact", "sgd"] | ExactSolver | SGDSolver = "exact"
    rng: int | np.random.Generator | None = 0
    n_jobs: int | None = None
    safe_names: bool = False
    key_added: str = "droplasso"

    @property
    def obs_columns(self) -> dict[str, Any]:
        """The options that may name a column of `obs`."""
        return {"key": self.key, "cv_groups": self.cv_groups, "batch_key": self.batch_key, "mask_obs": self.mask_obs}


class Inputs(NamedTuple):
    """All that is checked before a value of the matrix is read."""

    matrix: Matrix
    labels: Labels
    settings: FitSettings
    groups: np.ndarray | None
    counts: sparse.csr_array | None
    not_genes: np.ndarray

    @classmethod
    def read(cls, adata: AnnData, obs: pd.DataFrame, options: FitOptions) -> "Inputs":
        """Check the labels and all options."""
        n_jobs = _checks.n_jobs(options.n_jobs)
        is_tight = isinstance(options.solver, ExactSolver) and options.solver.tol < ExactSolver.tol
        matrix = read_matrix(adata, options.layer, options.use_raw, options.gene_symbols, n_jobs, in_full=is_tight)
        labels = read_labels(adata, obs, options.key, options.family, options.mask_obs, options.groups)
        labels = labels._replace(target=_with_batches(obs, labels.target, options))
        settings = _read_settings(options, matrix, labels.target.family, n_jobs)
        groups = read_groups(obs, options.cv_groups, labels.target)
        labels = labels if groups is None else labels._replace(target=weighed_by_donor(labels.target, groups))
        counts = read_counts(adata, options.counts_layer, matrix)
        asked_for = None if options.mask_var is None else np.isfinite(settings.penalty_factor)
        return cls(matrix, labels, settings, groups, counts, not_genes(matrix, asked_for))

    @contextmanager
    def opened(self, normalise: bool) -> Iterator[tuple[Data, FitSettings]]:
        """Check the values of the matrix, and yield the training data. With `normalise`, counts are log-normalised."""
        matrix = self.matrix
        target = self.labels.target
        with matrix.reading(), computing():
            reference = prepare_reference(matrix.source, matrix.genes, target, matrix.hints, self.not_genes, normalise)
            penalty_factor = np.where(reference.left_out, np.inf, self.settings.penalty_factor)
            settings = dataclasses.replace(self.settings, penalty_factor=penalty_factor)
            yield Data(reference, target, self.groups, self.counts), settings


def _with_batches(obs: pd.DataFrame, target: Target, options: FitOptions) -> Target:
    batches = read_groups(obs, options.batch_key, target, "batch_key")
    if batches is None:
        return target
    if target.family == "gaussian":
        raise ValueError("`batch_key` needs classes to compare within a batch, and a regression has none.")
    if options.max_genes is not None:
        raise ValueError("`max_genes` cannot honour `batch_key`. Choose the panel on one study, or on an inner join.")
    target = target._replace(batches=batches)
    if np.count_nonzero(target.batch_sizes(), axis=1).max() < 2:
        raise ValueError(
            f"`batch_key`: no value of obs[{options.batch_key!r}] has two classes, so nothing tells a class from its "
            "batch. For donors that each have one condition, use `cv_groups` or `tl.compare`."
        )
    return target


def _read_settings(options: FitOptions, matrix: Matrix, family: Family, n_jobs: int) -> FitSettings:
    seed = _checks.seed(options.rng)
    used = frames.mask(matrix.var, options.mask_var, "mask_var", "raw.var" if matrix.name == "raw.X" else "var")
    penalty = _checks.penalty_factor(_from_var(options.penalty_factor, "penalty_factor", matrix, used), len(used))
    penalty = np.where(used, penalty, np.inf)
    keep_probs = _keep_probs(options.keep_prob, matrix, used)
    groups: Any = options.dropout_groups
    if isinstance(groups, str) and groups == "auto" and groups not in matrix.var.columns:
        # A panel has few genes of a programme, and loses accuracy if it must do without them.
        groups = _programmes(matrix, used, keep_probs) if options.max_genes is None else None
    groups = frames.column(matrix.var, groups, "dropout_groups", "var") if isinstance(groups, str) else groups
    if np.shape(groups) == used.shape:
        groups = np.where(used, np.asarray(groups, dtype=object), np.array(None))

    max_genes = None if options.max_genes is None else _checks.whole("max_genes", options.max_genes, 1)
    if max_genes is not None and max_genes < (n_forced := int(np.sum(penalty == 0))):
        raise ValueError(f"`max_genes={max_genes}` is too few for the {n_forced:,} genes with `penalty_factor` 0.")
    alphas = _checks.alphas(options.alphas)
    last = None if options.alpha is None else _checks.number("alpha", options.alpha, 0)
    if options.alpha_min_ratio is not None:
        grid = Grid(alphas, _checks.number("alpha_min_ratio", options.alpha_min_ratio, 0, 1, above=True), last)
    else:
        is_open = isinstance(alphas, int) and last is None and max_genes is None
        grid = Grid(alphas, MIN_RATIO, last, _GENES_PER_CLASS if is_open and family == "binomial" else None)

    # A penalty that the user has set, and the lasso, mean exactly what they say.
    is_ours = options.penalty_factor is None and (max_genes is not None or (isinstance(alphas, int) and last is None))

    if options.class_weight is not None:
        _checks.choice("class_weight", options.class_weight, ("balanced",))
    is_auto = isinstance(options.depth_correction, str) and options.depth_correction == "auto"
    if not is_auto and not isinstance(options.depth_correction, bool | np.bool_):
        raise ValueError(f'`depth_correction` must be True, False or "auto", not {options.depth_correction!r}.')
    if isinstance(solver := as_solver(options.solver), SGDSolver):
        solver = dataclasses.replace(solver, rng=seed if solver.rng is None else solver.rng)
        if max_genes is not None:
            raise ValueError('`solver="sgd"` cannot honour `max_genes`: its noise hides which genes enter first.')
        if not matrix.source.in_memory:
            raise ValueError('`solver="sgd"` cannot work out of core. Use the exact solver, or load the matrix.')
    return FitSettings(
        keep_probs=keep_probs,
        grid=grid,
        max_genes=max_genes,
        cv=_checks.whole("cv", options.cv, 2, MAX_FOLDS),
        cv_rule=_checks.choice("cv_rule", options.cv_rule, ("best", "1se")),
        balanced=options.class_weight is not None,
        fit_intercept=_checks.flag("fit_intercept", options.fit_intercept),
        depth_correction=None if is_auto else bool(options.depth_correction),
        min_depth=None if options.min_depth is None else _checks.number("min_depth", options.min_depth, 1),
        penalty_factor=penalty,
        positive=_checks.flag("positive", options.positive),
        weighs_penalty=is_ours and any(keep.min() < 1 for keep in keep_probs),
        dropout_groups=_checks.dropout_groups(groups, keep_probs),
        solver=solver,
        seed=seed,
        n_jobs=n_jobs,
    )


def _programmes(matrix: Matrix, used: np.ndarray, keep_probs: list[np.ndarray]) -> np.ndarray:
    """Label the ribosomal and the mitochondrial genes, by their names or else by a column of `var`."""
    family = gene_families(matrix.genes)
    if family.max() < 0:
        of_columns = map(gene_families, matrix.other_gene_names().values())
        family = max(of_columns, key=lambda each: np.sum(each >= 0), default=family)
    labels = np.full(len(family), None)
    for code, name in enumerate(("ribosomal", "mitochondrial")):
        genes = used & (family == code)
        if genes.sum() > 1 and not any(np.ptp(keep[genes]) for keep in keep_probs) and np.min(keep_probs) < 1:
            labels[genes] = name
    if found := [f"{count:,} {name}" for name, count in Counter(filter(None, labels)).items()]:
        logger.info(
            f"The {' and the '.join(found)} genes are dropped together in training, so that the signature does not "
            "lean on them. `dropout_groups=None` turns that off."
        )
    return labels


def _from_var(value: Any, option: str, matrix: Matrix, used: np.ndarray) -> Any:
    """Read a column that an option names. What it holds outside the gene mask does not matter."""
    if not isinstance(value, str):
        return value
    values = np.ones(len(used))
    values[used] = _checks.numbers(f"var[{value!r}]", frames.column(matrix.var, value, option, "var")[used])
    return values


def _keep_probs(keep_prob: Any, matrix: Matrix, used: np.ndarray) -> list[np.ndarray]:
    if isinstance(keep_prob, str):
        return [_checks.keep_prob(_from_var(keep_prob, "keep_prob", matrix, used), len(used))]
    candidates = _checks.numbers("keep_prob", keep_prob)
    if candidates.ndim > 1 or not 1 <= candidates.size <= MAX_KEEP_PROBS:
        raise ValueError(
            f"`keep_prob` must be a number or 1 to {MAX_KEEP_PROBS} numbers to cross-validate. "
            "For one value per gene, put them in a column of `var` and pass its name."
        )
    return [_checks.keep_prob(candidate, len(used)) for candidate in np.unique(candidates)]
