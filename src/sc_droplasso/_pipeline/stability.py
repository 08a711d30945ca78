"""Stability selection: which genes of a fit would be found again.

A gene's stability is how often it is among the first to enter the path, in halves of the cells or donors. The usual
bound on false genes assumes that all null genes are selected equally often. Variable genes, and genes that differ
between donors, are selected far more often. So here a stable gene must also pass a test, and the bound rests on that.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.profile_fit import Profiler
from sc_droplasso._components.signature import NegativeSampling, OneVsRest, Samplings, excess_in_classes
from sc_droplasso._data.counts import Counter, Sums
from sc_droplasso._data.sample import FITTED_OF_TWO
from sc_droplasso._kernels.csr import detection_counts
from sc_droplasso._messages import progress
from sc_droplasso._pipeline import pseudobulk
from sc_droplasso._pipeline.paths import Data, FitSettings, problems_of, read_sample
from sc_droplasso._pipeline.pseudobulk import DesignMatrix
from sc_droplasso._solver.path import first_genes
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

    def n_selected(self, n_allowed: int) -> int:
        return self.n_genes or max(min(_N_GENES, math.ceil(_LARGEST_SHARE * n_allowed)), 1)

    def halves(self, y: np.ndarray, donors: np.ndarray) -> np.ndarray:
        """Return a mask for each half. A few donors have only a few distinct halves."""
        rng = np.random.default_rng(self.seed)
        splits = np.array([deal_donors(y, donors, 2, rng) for _ in range(self.n_splits)])
        return np.unique(np.vstack([splits == 0, splits == 1]), axis=0)


class Stability(NamedTuple):
    """The result of stability selection. Its tables are genes by classes."""

    frequency: np.ndarray
    difference: np.ndarray  # The mean of the class's cells less that of the others; 0 if it was never selected
    stable: np.ndarray
    is_tested: np.ndarray  # For each class: whether it and the rest each have two donors
    n_selected: int
    n_halves: int


def stability_of_fit(data: Data, settings: FitSettings, options: Resampling) -> Stability:
    """Set up a fit's problem again, select genes in many halves, and test them. `settings` have one keep_prob."""
    cells = read_sample(data, None, settings)
    sample = cells.sample
    target = sample.target
    (problem,) = problems_of(sample, cells.counts, cells.downsampling, settings)
    sampling = None
    if len(target.classes) > 2:
        profiler = Profiler(sample, np.isfinite(settings.penalty_factor), settings.dropout_groups)
        profiles = profiler.learn(problem.scaling.gene_mask, settings.keep_probs[0])
        sampling = Samplings.of(profiler.closeness(profiles, settings.n_jobs), problem.target, is_large=False).of_fold
    allowed = np.isfinite(settings.penalty_factor) & (detection_counts(sample.matrix) > 0)
    y = target.values
    if target.family == "gaussian":  # The halves are balanced, and the genes tested, around the median.
        y = above_median(y).astype(np.int64)
    donors = None if data.groups is None else np.unique(data.groups[sample.rows], return_inverse=True)[1]
    halves = options.halves(y, np.arange(len(y)) if donors is None else donors)
    n_selected = options.n_selected(int(allowed.sum()))
    frequency = frequencies(lambda half: problem.without(~half), halves, sampling, n_selected, options.n_jobs)

    is_frequent = frequency >= LEAST_STABILITY
    counts, size = Counter.of(data.reference).read(sample.matrix)
    pval = np.ones_like(frequency)
    for code in range(frequency.shape[1]):
        inside = y == (code if target.family == "binomial" else 1)
        # The variances of a few donors need the prior of all genes. Cells are many, and do without it.
        genes = allowed if donors is not None else allowed & is_frequent[:, code]
        pval[:, code] = _pvals(counts, size, inside, donors, target.batches, genes, options.n_jobs)
    stable = is_frequent & (pval * allowed.sum() <= options.max_false)
    difference = excess_in_classes(*problem.scaling.apply(sample.matrix), target) * (frequency > 0)
    return Stability(frequency, difference, stable, ~np.isnan(pval[0]), n_selected, len(halves))


def above_median(values: np.ndarray) -> np.ndarray:
    """Split values in two, so that neither side is empty."""
    return values > np.median(values) if np.median(values) < values.max() else values >= np.median(values)


def _pvals(
    counts: sparse.csr_array,
    size: np.ndarray,
    inside: np.ndarray,
    donors: np.ndarray | None,
    batches: np.ndarray | None,
    genes: np.ndarray,
    n_jobs: int,
) -> np.ndarray | float:
    """Test these genes between the cells inside and outside a class. It is NaN if a side lacks replicates."""
    cells = np.flatnonzero(size > 0)
    units = cells if donors is None else donors[cells]
    keys, sample, n_cells = np.unique(2 * units + inside[cells], return_inverse=True, return_counts=True)
    if np.bincount(keys % 2, minlength=2).min() < 2:
        return np.nan
    batch = 0 * cells if batches is None else batches[cells]
    shares = sparse.csr_array((1 / n_cells[sample], (sample, batch))).toarray()
    design = DesignMatrix.of(keys // 2, shares, keys[:, None] % 2 * 1.0)
    if design.is_confounded or design.df < 1:  # The fit sets a class without a shared batch against all cells.
        design = design._replace(covariates=shares[:, :0])
    places = np.stack([sample, 0 * sample])
    sums = Sums.of((counts[:, genes] if donors is None else counts)[cells], size[cells], places, (len(keys), 1))
    table = sums.counts.toarray().astype(np.float64)
    if donors is not None:
        table /= pseudobulk.burst_sizes(table, sums.size, n_cells, sums.squares.toarray()[0])
        sums = sums._replace(size=pseudobulk.corrected_sizes(table, sums.size))
        genes = genes & (table.sum(axis=0) >= pseudobulk.LEAST_COUNT)
        table = table[:, genes]
    pval = np.ones(len(genes))
    if genes.any():
        pval[genes] = pseudobulk.differences(table, sums.size[:, None], design, n_jobs).pval[:, 0]
    return pval


def frequencies(
    problem_of: Callable[[np.ndarray], OneVsRest],
    halves: np.ndarray,
    sampling: NegativeSampling | None,
    n_selected: int,
    n_jobs: int,
) -> np.ndarray:
    """Return the share of the halves that select each gene, by classes. `problem_of` poses the problem of a mask."""

    def select(task: tuple[np.ndarray, int]) -> np.ndarray:
        half, code = task
        if code not in (part := problem_of(half)).fitted:
            return np.empty(0, np.int64)
        return first_genes(part.sampled_for(code, sampling).subproblem(code), n_selected)

    whole = problem_of(np.ones_like(halves[0]))
    counts = np.zeros((whole.design.n_genes, len(whole.target.classes)))
    tasks = list(itertools.product(halves, whole.fitted))
    with progress(len(tasks), "Stability", "fits") as bar:
        for (_, code), genes in zip(tasks, threaded(select, tasks, n_jobs), strict=True):
            counts[genes, code] += 1
            bar.update()
    if whole.is_mirrored:
        counts[:, 1 - FITTED_OF_TWO] = counts[:, FITTED_OF_TWO]
    return counts / len(halves)


def deal_donors(y: np.ndarray, donors: np.ndarray, n_parts: int, rng: np.random.Generator) -> np.ndarray:
    """Return each cell's part, with whole donors dealt out in turn. Both arrays hold numbers from 0.

    Donors are sorted by the mean of their classes. Of two classes, those with both then stand in the middle, and every
    part gets a class that has `n_parts` donors.
    """
    donor, code = np.divmod(np.unique(donors * (y.max() + 1) + y), y.max() + 1)
    place = np.bincount(donor, code) / np.bincount(donor)
    return (np.argsort(np.lexsort((rng.random(len(place)), place))) % n_parts)[donors]
