"""From the arguments of `tl.fit` to checked settings."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.inputs.matrix import Matrix
from sc_droplasso._options import FitSettings
from sc_droplasso._solver.problem import Family
from sc_droplasso._solver.settings import SGDSolver, Solver, as_solver
from sc_droplasso._solver.solve import MIN_RATIO, Grid

MAX_FOLDS = 100
MAX_KEEP_PROBS = 20
_GENES_PER_CLASS = 120


def read_settings(given: Mapping[str, Any], matrix: Matrix, family: Family, n_jobs: int) -> FitSettings:
    """Check every option, before any work is done."""
    min_depth = given["min_depth"]
    class_weight = given["class_weight"]
    if class_weight is not None:
        _checks.choice("class_weight", class_weight, ("balanced",))
    seed = _checks.seed(given["rng"])
    penalty = _penalty(given["penalty_factor"], given["mask_var"], matrix)
    keep_probs = _keep_probs(given["keep_prob"], matrix, np.isfinite(penalty))
    settings = FitSettings(
        keep_probs=keep_probs,
        grid=_grid(given, family),
        max_genes=_max_genes(given["max_genes"], penalty),
        cv=_checks.whole("cv", given["cv"], 2, MAX_FOLDS),
        cv_rule=_checks.choice("cv_rule", given["cv_rule"], ("best", "1se")),
        balanced=class_weight is not None,
        fit_intercept=_checks.flag("fit_intercept", given["fit_intercept"]),
        depth_correction=_depth_correction(given["depth_correction"]),
        min_depth=None if min_depth is None else _checks.number("min_depth", min_depth, 1),
        penalty_factor=penalty,
        positive=_checks.flag("positive", given["positive"]),
        dropout_groups=_dropout_groups(given["dropout_groups"], matrix, keep_probs, np.isfinite(penalty)),
        solver=_solver(given["solver"], seed),
        seed=seed,
        n_jobs=n_jobs,
    )
    _refuse_impossible(settings, matrix)
    return settings


def _grid(given: Mapping[str, Any], family: Family) -> Grid:
    """Unless the user says where a path ends, a class's ends when its signature is full.

    Further genes add little to the labels, since the profiles hold them all. Regression has no profiles.
    """
    alphas = _checks.alphas(given["alphas"])
    last = None if given["alpha"] is None else _checks.number("alpha", given["alpha"], 0)
    if given["alpha_min_ratio"] is not None:
        return Grid(alphas, _checks.number("alpha_min_ratio", given["alpha_min_ratio"], 0, 1, above=True), last)
    is_open = isinstance(alphas, int) and last is None and given["max_genes"] is None
    return Grid(alphas, MIN_RATIO, last, _GENES_PER_CLASS if is_open and family == "binomial" else None)


def _from_var(value: Any, option: str, matrix: Matrix, used: np.ndarray) -> Any:
    """Read a column that an option names. What it holds outside the gene mask does not matter."""
    if not isinstance(value, str):
        return value
    values = np.ones(len(used))
    values[used] = _checks.numbers(f"var[{value!r}]", frames.column(matrix.var, value, option, "var")[used])
    return values


def _penalty(penalty_factor: Any, mask_var: Any, matrix: Matrix) -> np.ndarray:
    used = frames.mask(matrix.var, mask_var, "mask_var", "raw.var" if matrix.name == "raw.X" else "var")
    factor = _checks.penalty_factor(_from_var(penalty_factor, "penalty_factor", matrix, used), len(used))
    return np.where(used, factor, np.inf)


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


def _dropout_groups(value: Any, matrix: Matrix, keep_probs: list[np.ndarray], used: np.ndarray) -> np.ndarray | None:
    labels = frames.column(matrix.var, value, "dropout_groups", "var") if isinstance(value, str) else value
    if np.shape(labels) == used.shape:
        labels = np.where(used, np.asarray(labels, dtype=object), np.array(None))
    return _checks.dropout_groups(labels, keep_probs)


def _max_genes(max_genes: Any, penalty: np.ndarray) -> int | None:
    if max_genes is None:
        return None
    budget = _checks.whole("max_genes", max_genes, 1)
    n_forced = int(np.sum(penalty == 0))
    if budget < n_forced:
        raise ValueError(f"`max_genes={budget}` is too few for the {n_forced:,} genes that `penalty_factor` forces in.")
    return budget


def _depth_correction(value: Any) -> bool | None:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, str) or value != "auto":
        raise ValueError(f'`depth_correction` must be True, False or "auto", not {value!r}.')
    return None


def _solver(value: Any, seed: int) -> Solver:
    solver = as_solver(value)
    return dataclasses.replace(solver, rng=seed) if isinstance(solver, SGDSolver) and solver.rng is None else solver


def _refuse_impossible(settings: FitSettings, matrix: Matrix) -> None:
    if isinstance(settings.solver, SGDSolver):
        if settings.max_genes is not None:
            raise ValueError(
                '`solver="sgd"` cannot honour `max_genes`: its noise hides which genes enter the path first.'
            )
        if not matrix.source.in_memory:
            raise ValueError('`solver="sgd"` cannot work out of core. Use the exact solver, or load the matrix.')
