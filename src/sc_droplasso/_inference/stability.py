"""Stability selection: how often a gene is among the first to enter the path, in halves of the cells or donors.

The usual bound on false genes takes all null genes to be selected equally often. Variable genes and genes that differ
between donors are selected far more often, so here a stable gene must also pass a test, and the bound rests on that.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.signature.negative_sampling import NegativeSampling
from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._data.target import FITTED_OF_TWO, Target
from sc_droplasso._inference.pseudobulk import Samples
from sc_droplasso._messages import progress
from sc_droplasso._selection.folds import deal_units
from sc_droplasso._solver.solve import first_genes
from sc_droplasso._threads import threaded

# A gene that one donor alone supports is selected in half of the halves.
LEAST_STABILITY = 0.6
N_SPLITS = 25
# By default a half selects this many genes, and at most this share of all.
_N_GENES = 30
_LARGEST_SHARE = 0.2


class Resampling(NamedTuple):
    """The checked options of `tl.stability`."""

    max_false: float
    n_genes: int | None
    n_splits: int
    seed: int
    n_jobs: int


class Stability(NamedTuple):
    """Tables are genes by classes."""

    frequency: np.ndarray
    difference: np.ndarray  # The mean of the class's samples less that of the others; 0 if it was never selected
    stable: np.ndarray
    is_tested: np.ndarray  # For each class: whether it and the rest each have two units
    n_selected: int
    n_halves: int


def measure_stability(
    problem: OneVsRest,
    matrix: sparse.csr_array,
    target: Target,
    groups: np.ndarray | None,
    sampling: NegativeSampling | None,
    options: Resampling,
) -> Stability:
    """`matrix` and `target` are the problem's own, scaled and without downsampled copies."""
    penalty_factor = problem.objective.penalty_factor
    allowed = np.isfinite(penalty_factor) & (np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0)
    n_selected = options.n_genes or max(min(_N_GENES, math.ceil(_LARGEST_SHARE * allowed.sum())), 1)
    y = target.values if target.family == "binomial" else _above_median(target.values)
    units = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
    rng = np.random.default_rng(options.seed)
    splits = np.array([deal_units(y, units, 2, rng) for _ in range(options.n_splits)])
    halves = np.unique(np.vstack([splits == 0, splits == 1]), axis=0)  # A few donors have only a few halves.
    frequency = _frequencies(problem, halves, sampling, n_selected, options.n_jobs)

    # The prior of the donors' variance needs all genes. Cells are many, and do without it.
    columns = np.flatnonzero(allowed if groups is not None else allowed & frequency.any(axis=1))
    matrix = matrix[:, columns]
    difference = np.zeros_like(frequency)
    pval = np.ones_like(frequency)
    is_tested = np.zeros(frequency.shape[1], bool)
    for code in range(frequency.shape[1]):
        samples = Samples.of(matrix, y == (code if target.family == "binomial" else 1), units)
        is_tested[code] = samples.is_replicated
        if is_tested[code]:
            found = samples.differences(samples.inside[None])
            difference[columns, code] = found.mean[0]
            pval[columns, code] = found.pvals()[0]
    stable = (frequency >= LEAST_STABILITY) & (pval * allowed.sum() <= options.max_false) & is_tested
    return Stability(frequency, difference * (frequency > 0), stable, is_tested, n_selected, len(halves))


def _above_median(values: np.ndarray) -> np.ndarray:
    median = np.median(values)
    return (values > median if median < values.max() else values >= median).astype(np.int64)


def _frequencies(
    problem: OneVsRest, halves: np.ndarray, sampling: NegativeSampling | None, n_selected: int, n_jobs: int
) -> np.ndarray:
    def select(task: tuple[np.ndarray, int]) -> np.ndarray:
        half, code = task
        part = problem.without(~half)
        if code not in part.fitted:
            return np.empty(0, np.int64)
        return first_genes(part.sampled_for(code, sampling).subproblem(code), n_selected)

    counts = np.zeros((problem.design.n_genes, len(problem.target.classes)))
    tasks = list(itertools.product(halves, problem.fitted))
    with progress(len(tasks), "Stability", "fits") as bar:
        for (_, code), genes in zip(tasks, threaded(select, tasks, n_jobs), strict=True):
            counts[genes, code] += 1
            bar.update()
    if problem.is_mirrored:
        counts[:, 1 - FITTED_OF_TWO] = counts[:, FITTED_OF_TWO]
    return counts / len(halves)
