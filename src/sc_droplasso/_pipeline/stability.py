"""What holds beyond the cells at hand: stability selection, and the comparison of two conditions in one cell type.

A gene's stability is how often it is among the first to enter the path, in halves of the cells or donors. The usual
bound on false genes assumes that all null genes are selected equally often. Variable genes, and genes that differ
between donors, are selected far more often. So here a stable gene must also pass a test, and the bound rests on that.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.metrics import roc_auc_score

from sc_droplasso._components.profile_fit import Profiler
from sc_droplasso._components.signature import NegativeSampling, OneVsRest, Samplings
from sc_droplasso._data.reference import Reference
from sc_droplasso._data.sample import FITTED_OF_TWO, Sample, Target, draw_sample
from sc_droplasso._kernels.csr import detection_counts, scaled_rows
from sc_droplasso._messages import progress
from sc_droplasso._pipeline.paths import Data, FitSettings, problems_of, read_sample
from sc_droplasso._pipeline.pseudobulk import PermutationTest, Samples, permutation_test
from sc_droplasso._solver.path import first_genes, fit_null_model, solve_grid
from sc_droplasso._threads import threaded

# A gene that one donor alone supports is selected in half of the halves.
LEAST_STABILITY = 0.6
N_SPLITS = 25
# By default a half selects this many genes, and at most this share of all.
_N_GENES = 30
_LARGEST_SHARE = 0.2
# The samples share this many cells of a type evenly. Beyond that, only more samples would tell more.
_MOST_CELLS = 5000
_MOST_CELLS_PER_SAMPLE = 50


class Resampling(NamedTuple):
    """The checked options of `tl.stability`."""

    max_false: float
    n_genes: int | None
    n_splits: int
    seed: int
    n_jobs: int


class Stability(NamedTuple):
    """The result of stability selection. Its tables are genes by classes."""

    frequency: np.ndarray
    difference: np.ndarray  # The mean of the class's samples less that of the others; 0 if it was never selected
    stable: np.ndarray
    is_tested: np.ndarray  # For each class: whether it and the rest each have two donors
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
    """Select genes in many halves, and test them. `matrix` and `target` must hold no downsampled copies."""
    penalty_factor = problem.objective.penalty_factor
    allowed = np.isfinite(penalty_factor) & (np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0)
    n_selected = options.n_genes or max(min(_N_GENES, math.ceil(_LARGEST_SHARE * allowed.sum())), 1)
    y = target.values
    if target.family == "gaussian":  # The halves are balanced, and the genes tested, around the median.
        y = (y > np.median(y) if np.median(y) < y.max() else y >= np.median(y)).astype(np.int64)
    donors = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
    rng = np.random.default_rng(options.seed)
    splits = np.array([deal_donors(y, donors, 2, rng) for _ in range(options.n_splits)])
    halves = np.unique(np.vstack([splits == 0, splits == 1]), axis=0)  # A few donors have only a few halves.
    frequency = _frequencies(problem, halves, sampling, n_selected, options.n_jobs)

    # The prior of the donors' variance needs all genes. Cells are many, and do without it.
    columns = np.flatnonzero(allowed if groups is not None else allowed & frequency.any(axis=1))
    matrix = matrix[:, columns]
    difference = np.zeros_like(frequency)
    pval = np.ones_like(frequency)
    is_tested = np.zeros(frequency.shape[1], bool)
    for code in range(frequency.shape[1]):
        samples = Samples.of(matrix, y == (code if target.family == "binomial" else 1), donors)
        is_tested[code] = samples.is_replicated
        if is_tested[code]:
            found = samples.differences(samples.inside[None])
            difference[columns, code] = found.mean[0]
            pval[columns, code] = found.pvals()[0]
    stable = (frequency >= LEAST_STABILITY) & (pval * allowed.sum() <= options.max_false) & is_tested
    return Stability(frequency, difference * (frequency > 0), stable, is_tested, n_selected, len(halves))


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


def stability_of_fit(data: Data, settings: FitSettings, options: Resampling) -> Stability:
    """Set up a fit's problem again, and measure the stability of its genes. `settings` have one keep_prob."""
    cells = read_sample(data, None, settings)
    sample = cells.sample
    (problem,) = problems_of(sample, cells.counts, cells.downsampling, settings)
    sampling = None
    if len(sample.target.classes) > 2:
        profiler = Profiler(sample, np.isfinite(settings.penalty_factor), settings.dropout_groups)
        profiles = profiler.learn(problem.scaling.gene_mask, settings.keep_probs[0])
        sampling = Samplings.of(profiler.closeness(profiles, settings.n_jobs), problem.target, is_large=False).of_fold
    groups = None if data.groups is None else data.groups[sample.rows]
    matrix = scaled_rows(*problem.scaling.apply(sample.matrix))
    return measure_stability(problem, matrix, sample.target, groups, sampling, options)


class Comparison(NamedTuple):
    """The result in one cell type."""

    auc: float
    test: PermutationTest
    stability: Stability


def compare_cells(
    reference: Reference, target: Target, donors: np.ndarray, settings: FitSettings, options: Resampling
) -> Comparison:
    """Compare the two classes of `target`, which weighs only one type's cells. Each class has two donors or more."""
    keys, strata = np.unique(np.where(target.sample_weight > 0, 2 * donors + target.y, -1), return_inverse=True)
    size = max(_MOST_CELLS, _MOST_CELLS_PER_SAMPLE * len(keys))
    sample = draw_sample(reference.source, reference.units, target._replace(values=strata), size, settings.seed, None)
    sample = sample._replace(target=target.take(sample.rows))
    donors = np.unique(donors[sample.rows], return_inverse=True)[1]
    (problem,) = problems_of(sample, None, None, settings)
    matrix = scaled_rows(*problem.scaling.apply(sample.matrix))
    tested = np.isfinite(settings.penalty_factor) & (detection_counts(matrix) > 0)
    samples = Samples.of(matrix[:, tested] if tested.any() else matrix, sample.target.y == FITTED_OF_TWO, donors)
    n_folds = min(settings.cv, int(np.bincount(samples.inside).min()))
    folds = deal_donors(sample.target.y, donors, n_folds, np.random.default_rng(settings.seed))
    return Comparison(
        _held_out_auc(problem, sample, folds, settings),
        permutation_test(samples, settings.seed, settings.n_jobs),
        measure_stability(problem, matrix, sample.target, donors, None, options),
    )


def _held_out_auc(problem: OneVsRest, sample: Sample, folds: np.ndarray, settings: FitSettings) -> float:
    """Return the AUC on held-out donors. Each fold's model is the end of its path, so they take no part in a choice.

    The folds' areas are averaged: pooled scores would mix their intercepts, and fall below chance.
    """

    def area(fold: int) -> float:
        held = folds == fold
        subproblem = problem.without(held).subproblem(FITTED_OF_TWO)
        *_, last = solve_grid(subproblem, fit_null_model(subproblem), settings.grid, settings.solver)[1]
        linear = problem.linear({FITTED_OF_TWO: last.solution.point})
        return roc_auc_score(sample.target.y[held], linear.score(sample.matrix[held])[0][:, FITTED_OF_TWO])

    return float(np.mean(list(threaded(area, range(folds.max() + 1), settings.n_jobs))))


def deal_donors(y: np.ndarray, donors: np.ndarray, n_parts: int, rng: np.random.Generator) -> np.ndarray:
    """Return each cell's part, with whole donors dealt out in turn. Both arrays hold numbers from 0.

    Donors are sorted by the mean of their classes. Of two classes, those with both then stand in the middle, and every
    part gets a class that has `n_parts` donors.
    """
    donor, code = np.divmod(np.unique(donors * (y.max() + 1) + y), y.max() + 1)
    place = np.bincount(donor, code) / np.bincount(donor)
    return (np.argsort(np.lexsort((rng.random(len(place)), place))) % n_parts)[donors]
