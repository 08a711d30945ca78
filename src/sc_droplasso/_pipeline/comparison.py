"""The comparison of conditions in each cell type of a cohort. `compare_types` lists its steps.

Genes are tested on the sums of all cells. A relabelling, or a model of single cells, would also notice that one
condition has fewer or shallower cells. So for those, the richer conditions are thinned until they are like the poorest.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from sc_droplasso._components.signature import OneVsRest
from sc_droplasso._data.counts import Counter, Sums, sum_counts, thinned
from sc_droplasso._data.joins import unmeasured_in_conditions
from sc_droplasso._data.reference import Reference
from sc_droplasso._data.sample import FITTED_OF_TWO, Sample, Target
from sc_droplasso._kernels import csr
from sc_droplasso._messages import listing, progress, warn
from sc_droplasso._pipeline import pseudobulk, stability
from sc_droplasso._pipeline.paths import FitSettings, problems_of
from sc_droplasso._pipeline.pseudobulk import ROUNDING, DesignMatrix
from sc_droplasso._solver.path import fit_null_model, solve_grid
from sc_droplasso._threads import release_memory, threaded

# The samples share this many cells of a type evenly. Beyond that, only more samples would tell the models more.
_MOST_CELLS = 5000
_MOST_CELLS_PER_SAMPLE = 50
# About so many values of those cells are read in one pass.
_MOST_VALUES = 40_000_000
# Where depth cannot be evened out, a warning comes if one condition shows less than this share of another's genes.
_LIKE_DEPTH = 0.8
# A sample whose logarithm of depth or size lies further than this from the trend counts for less in it.
_USUAL_SPREAD = 0.2


class Cohort(NamedTuple):
    """A sample is one donor's cells of one condition. The first two arrays are by cells, and the others by samples."""

    sample: np.ndarray  # -1 for a cell that is left out
    cell_type: np.ndarray
    donors: np.ndarray
    level: np.ndarray  # The number of its condition. With a score, 1 means above the median.
    score: np.ndarray | None
    covariates: np.ndarray
    conditions: tuple[str, ...]
    n_types: int

    def design(self, samples: np.ndarray) -> DesignMatrix:
        """Return the design of some samples. A score is scaled by its spread in the whole cohort."""
        condition = np.equal.outer(self.level[samples], np.unique(self.level[samples])[1:]) * 1.0
        if self.score is not None:
            condition = (self.score[samples, None] - self.score.mean()) / self.score.std()
        return DesignMatrix.of(self.donors[samples], self.covariates[samples], condition)

    @property
    def unit(self) -> float:
        """How much of the condition one unit of the design stands for."""
        return 1.0 if self.score is None else float(self.score.std())

    @property
    def n_cells(self) -> np.ndarray:
        """Types by samples."""
        used = self.sample >= 0
        shape = self.n_types, len(self.donors)
        return sparse.coo_array((np.ones(used.sum(), int), (self.cell_type[used], self.sample[used])), shape).toarray()

    @property
    def is_summed(self) -> bool:
        """Whether the rows seem to be sums of cells already: most are one of at most two of their sample and type."""
        n_cells = self.n_cells
        return bool(n_cells[n_cells <= 2].sum() > 0.8 * n_cells.sum())


class TypeResult(NamedTuple):
    """The result in one cell type. Tables are its tested genes by its contrasts with the first condition."""

    auc: float
    test: pseudobulk.PermutationTest
    scores: np.ndarray  # Each sample's mean held-out probability, or NaN
    levels: np.ndarray  # The condition of each contrast
    genes: np.ndarray
    log2_fold_change: np.ndarray
    pval: np.ndarray
    stability: np.ndarray
    stable: np.ndarray
    difference: np.ndarray


class Comparison(NamedTuple):
    """The results, and what there is to say of each type."""

    of_type: dict[int, TypeResult]
    notes: list[str]
    composition: pseudobulk.Differences | None


def compare_types(
    reference: Reference, cohort: Cohort, min_cells: int, settings: FitSettings, options: stability.Resampling
) -> Comparison:
    """Choose each type's samples, sum their counts, test the sums, and fit models to some of the cells."""
    n_cells = cohort.n_cells
    is_summed = cohort.is_summed
    least = 2 if is_summed else min_cells
    chosen, notes = map(list, zip(*(_testable(cohort, row, least) for row in n_cells), strict=True))
    # A sample has two rows of sums: its first cells, and the surplus that it has through its condition.
    n_first, n_drawn = np.zeros((2, *n_cells.shape), int)
    for code, samples in enumerate(chosen):
        if len(samples):
            sizes = n_cells[code, samples]
            n_first[code, samples] = np.maximum(np.rint(sizes * _evening(cohort.design(samples), sizes)), 1)
            n_drawn[code, samples] = _even_quota(sizes, max(_MOST_CELLS, _MOST_CELLS_PER_SAMPLE * len(sizes)))
    unit = np.where(cohort.sample >= 0, cohort.cell_type * len(cohort.donors) + cohort.sample, -1)
    rank = _random_ranks(unit, np.random.default_rng(settings.seed))
    row = np.where(unit >= 0, 2 * unit + (rank >= n_first.ravel()[unit]), -1)
    sums = sum_counts(reference, np.stack([row, cohort.cell_type]), (2 * n_cells.size, len(n_cells)))
    missing = _unmeasured(sums, cohort, reference)
    settings = dataclasses.replace(settings, penalty_factor=np.where(missing, np.inf, settings.penalty_factor))

    results = {}
    drawn = np.where((unit >= 0) & (rank < n_drawn.ravel()[unit]), cohort.cell_type, -1)
    with progress(sum(len(samples) > 0 for samples in chosen), "Comparing", "types") as bar:
        for code, rows, matrix in _read_types(reference, drawn):
            samples = chosen[code]
            of_cell = samples.searchsorted(cohort.sample[rows])
            part = _Type(cohort, samples, cohort.design(samples), of_cell, Counter.of(reference), missing)
            places = 2 * (code * len(cohort.donors) + samples) + np.arange(2)[:, None]
            own = Sums(sums.counts[places.ravel()], sums.size[places], sums.squares[[code]])
            if (found := part.compare(own, n_cells[code, samples], matrix, settings, options)) is None:
                notes[code] = "too few counts: no gene has enough to be tested"
            else:
                results[code] = found
            bar.update()
    return Comparison(results, notes, None if is_summed else _composition(cohort, n_cells))


def _testable(cohort: Cohort, n_cells: np.ndarray, min_cells: int) -> tuple[np.ndarray, str]:
    """Return the samples in which a type is tested, and why any condition is left out."""
    samples = np.flatnonzero(n_cells)
    notes = []
    for level, name in enumerate(cohort.conditions) if cohort.score is None else ():
        own = cohort.level[samples] == level
        if (size := n_cells[samples[own]].sum()) < min_cells:
            notes.append(f"too few cells: {size} in {name!r}, where `min_cells` is {min_cells}")
        elif own.sum() < 2:
            notes.append(f"too few samples: all cells in {name!r} are of one")
        else:
            continue
        samples = samples[~own]
    levels = np.unique(cohort.level[samples])
    if cohort.score is None and (len(levels) < 2 or levels[0] > 0):
        return samples[:0], notes[0]
    if n_cells.sum() < min_cells:
        return samples[:0], f"too few cells: {n_cells.sum()}, where `min_cells` is {min_cells}"
    if (design := cohort.design(samples)).is_confounded or design.df < 1:
        return samples[:0], "too few samples: those that have this type cannot tell the condition from all else"
    return samples, "".join(f"a condition is left out, with {note}" for note in notes[:1])


def _evening(design: DesignMatrix, amounts: np.ndarray) -> np.ndarray:
    """Return the share of each sample's cells or counts to keep, so that these amounts do not follow the condition.

    The trend is Huber's robust regression, lest one poor library have all samples of the other condition thinned.
    """
    values = np.column_stack([design.condition, np.log(amounts)])
    weight = np.ones(len(amounts))
    for _ in range(10):
        condition, logs = np.hsplit(design.residuals(values, weight), [-1])
        slopes = np.linalg.lstsq(np.sqrt(weight)[:, None] * condition, np.sqrt(weight) * logs[:, 0], rcond=None)[0]
        weight = 1 / np.maximum(np.abs(logs[:, 0] - condition @ slopes), _USUAL_SPREAD)
    trend = design.condition @ slopes
    return np.exp(trend.min() - trend)


def _even_quota(sizes: np.ndarray, total: int) -> int:
    """Return the most cells that each sample may give, so that all give no more than the total."""
    quotas = np.arange(1, min(sizes.max(), total) + 1)
    return max(int(np.sum(np.minimum.outer(quotas, sizes).sum(axis=1) <= total)), 1)


def _random_ranks(unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Number the cells of each unit from 0, in random order."""
    order = np.lexsort((rng.random(len(unit)), unit))
    return (np.arange(len(unit)) - unit[order].searchsorted(unit[order]))[np.argsort(order)]


def _unmeasured(sums: Sums, cohort: Cohort, reference: Reference) -> np.ndarray:
    level = np.resize(cohort.level.repeat(2), len(sums.size))
    totals = np.equal.outer(np.unique(level), level).astype(sums.counts.dtype) @ sums.counts
    # Without counts, the level of a gene says nothing of how many cells should show it.
    counts = totals if reference.depth else (totals > 0) * reference.detected * len(cohort.sample)
    if (missing := unmeasured_in_conditions(counts)).any():
        warn(
            f"{missing.sum():,} genes are zero in every cell of one condition, as if they were not measured there and "
            f"an outer join filled them in: {listing(reference.genes[np.argsort(-totals.sum(axis=0) * missing)[:4]])}. "
            "They are left out."
        )
    return missing


def _read_types(reference: Reference, drawn: np.ndarray) -> Iterator[tuple[int, np.ndarray, sparse.csr_array]]:
    """Yield each type with its drawn cells. As many types as fit in memory share a pass."""
    codes, sizes = np.unique(drawn[drawn >= 0], return_counts=True)
    passes = np.cumsum(sizes * reference.detected.sum()) // _MOST_VALUES
    for number in np.unique(passes):
        wanted = codes[passes == number]
        work = functools.partial(_split_by_type, wanted)
        pieces = reference.source.collect(lambda rows: functools.partial(work, drawn[rows]), "Reading")  # noqa: B023
        for code in wanted.tolist():
            release_memory(reference.source.shape)
            yield code, np.flatnonzero(drawn == code), sparse.vstack([each.pop(0) for each in pieces], format="csr")


def _split_by_type(codes: np.ndarray, drawn: np.ndarray, chunk: sparse.csr_array) -> list[sparse.csr_array]:
    return [chunk[drawn == code] for code in codes]


def _composition(cohort: Cohort, n_cells: np.ndarray) -> pseudobulk.Differences | None:
    """Test the types' shares. A type without cells has NaN."""
    if (present := n_cells.any(axis=1)).sum() < 2:
        return None
    design = cohort.design(np.arange(len(cohort.donors)))
    change, pval = pseudobulk.differences_of_shares(n_cells[present].T.astype(np.float64), design)
    rows = np.where(present, np.cumsum(present) - 1, -1)
    change, pval = (np.vstack([each, np.nan * each[:1]])[rows] for each in (change / cohort.unit, pval))
    return pseudobulk.Differences(change, pval)


class _Type(NamedTuple):
    """One cell type, with the samples in which it is tested."""

    cohort: Cohort
    samples: np.ndarray
    design: DesignMatrix
    of_cell: np.ndarray  # Each drawn cell's place among those
    counter: Counter
    missing: np.ndarray  # The genes that some condition has not measured

    def compare(
        self,
        sums: Sums,
        n_cells: np.ndarray,
        matrix: sparse.csr_array,
        settings: FitSettings,
        options: stability.Resampling,
    ) -> TypeResult | None:
        """Compare the conditions. `sums` have the samples' first cells, and below those their surplus."""
        cohort, samples, design, _, counter, missing = self
        rng = np.random.default_rng(settings.seed)
        first, surplus = np.split(sums.counts.toarray().astype(np.float64), 2)
        counts = first + surplus
        size = np.maximum(sums.size.sum(axis=0), ROUNDING)
        burst = pseudobulk.burst_sizes(counts, size, n_cells, sums.squares.toarray()[0])
        measured = 1 - counter.has_totals * counts[:, missing].sum(axis=1) / size
        rate = _evening(design, np.maximum(size * measured, ROUNDING) / n_cells) if counter.depth else 0 * size + 1
        if counter.depth:
            first = thinned(first, rate[:, None], rng)
        counts *= ~missing / burst
        first *= ~missing / burst
        is_allowed = np.isfinite(settings.penalty_factor)
        is_tested = (is_allowed & (each.sum(axis=0) >= pseudobulk.LEAST_COUNT) for each in (counts, first))
        genes, shared = map(np.flatnonzero, is_tested)
        if not len(shared):
            return None
        size = pseudobulk.corrected_sizes(counts, size * measured)
        found = pseudobulk.differences(counts[:, genes], size[:, None], design, settings.n_jobs)
        size = pseudobulk.corrected_sizes(first, np.maximum(sums.size[0] * measured * rate, ROUNDING))
        test = pseudobulk.permutation_test(first[:, shared], size[:, None], design, rng, settings.n_jobs)

        problem = self._problem(matrix, rate, settings, rng)
        levels = np.unique(cohort.level[samples])[1:] if cohort.score is None else np.ones(1, int)
        contrasts = [_Contrast(self, problem, np.isin(cohort.level[samples], [0, level])) for level in levels]
        areas, scores = zip(*(each.held_out(settings) for each in contrasts), strict=True)
        frequency = np.transpose([each.frequency(len(genes), options)[genes] for each in contrasts])
        stable = (frequency >= stability.LEAST_STABILITY) & (found.pval * found.pval.size <= options.max_false)
        of_samples = np.full(len(cohort.donors), np.nan)
        of_samples[samples] = _mean_of_known(scores)
        change, difference = (each / cohort.unit for each in (found.log2_fold_change, self._difference(matrix)[genes]))
        auc = float(_mean_of_known(areas))
        return TypeResult(auc, test, of_samples, levels, genes, change, found.pval, frequency, stable, difference)

    def _problem(
        self, matrix: sparse.csr_array, rate: np.ndarray, settings: FitSettings, rng: np.random.Generator
    ) -> OneVsRest:
        """Return a DropLasso problem on the cells at an even depth. Its labels are yet to be set."""
        units = self.counter.units
        if units != "scaled":
            units = "log"
            counts, size = self.counter.read(matrix)
            if self.counter.depth:
                of_values = np.repeat(rate[self.of_cell], np.diff(counts.indptr))
                counts = csr.with_values(counts, thinned(counts.data, of_values, rng))
            matrix = self.counter.logged(csr.only_columns(counts, ~self.missing), size * rate[self.of_cell])
        n_detected = np.bincount(self.of_cell, np.diff(matrix.indptr) + 1) / np.bincount(self.of_cell)
        if not self.counter.depth and _evening(self.design, n_detected).min() < _LIKE_DEPTH:
            warn(
                "The cells of one condition show far fewer genes, and without counts their depth cannot be evened "
                "out. So a high AUC may only reflect depth. Pass `counts_layer` if you have the counts."
            )
        target = Target("binomial", ("lower", "higher"), 0 * self.of_cell, np.ones(len(self.of_cell)))
        sample = Sample(self.of_cell, matrix, target, units, float(np.median(csr.row_sums(matrix))))
        return problems_of(sample, None, None, settings)[0]

    def _difference(self, matrix: sparse.csr_array) -> np.ndarray:
        """Return the plain difference of the samples' mean log-normalised values, as genes by contrasts."""
        if self.counter.units in ("counts", "linear"):
            matrix = self.counter.logged(*self.counter.read(matrix))
        condition = self.design.condition
        of_samples = np.linalg.pinv(condition - condition.mean(axis=0)) / np.bincount(self.of_cell)
        return matrix.T @ of_samples.T[self.of_cell].astype(matrix.dtype)


class _Contrast:
    """DropLasso between some samples, net of the covariates.

    A sample's label is the sign of its condition's residual from the covariates, and its cells weigh as much as that
    residual. Then every covariate has the same mean on both sides, so a gene that only follows one gains nothing.
    """

    def __init__(self, of_type: _Type, problem: OneVsRest, is_included: np.ndarray) -> None:
        self.problem = problem
        self.is_included = is_included
        self.design = of_type.cohort.design(of_type.samples[is_included])
        self.donors = np.unique(of_type.cohort.donors[of_type.samples[is_included]], return_inverse=True)[1]
        self.of_cell = np.where(is_included, np.cumsum(is_included) - 1, -1)[of_type.of_cell]
        self.n_cells = np.bincount(of_type.of_cell)[is_included]
        self.y = (self.design.residuals(self.design.condition, self.n_cells)[:, 0] > 0).astype(np.int64)

    def among(self, samples: np.ndarray) -> OneVsRest:
        """Return the problem on a mask of the samples."""
        residual = samples * self.design.residuals(self.design.condition, samples * self.n_cells)[:, 0]
        of_cells = np.append(residual * (np.abs(residual) > ROUNDING), 0)[self.of_cell]
        target = self.problem.target._replace(values=(of_cells > 0).astype(np.int64), sample_weight=np.abs(of_cells))
        return dataclasses.replace(self.problem, target=target)

    def frequency(self, n_genes: int, options: stability.Resampling) -> np.ndarray:
        halves = options.halves(self.y, self.donors)
        return stability.frequencies(self.among, halves, None, options.n_selected(n_genes), options.n_jobs)[:, 0]

    def held_out(self, settings: FitSettings) -> tuple[np.ndarray, np.ndarray]:
        """Return the AUC on held-out donors, and the mean probability of each of the type's samples.

        Each fold's model is the end of its path, so the held-out donors take no part in a choice. The folds' areas are
        averaged: pooled scores would mix their intercepts, and fall below chance.
        """
        n_folds = int(np.clip(np.bincount(self.y, minlength=2).min(), 2, settings.cv))
        folds = stability.deal_donors(self.y, self.donors, n_folds, np.random.default_rng(settings.seed))
        _, _, y, weight, _ = self.among(folds >= 0).target
        design = self.problem.design
        chances = np.full(len(y), np.nan)

        def area(fold: int) -> float:
            if not (part := self.among(folds != fold)).fitted:
                return np.nan
            subproblem = part.subproblem(FITTED_OF_TWO)
            *_, last = solve_grid(subproblem, fit_null_model(subproblem), settings.grid, settings.solver)[1]
            held = np.append(folds, -1)[self.of_cell] == fold
            linear = part.linear({FITTED_OF_TWO: last.solution.point})
            scores = linear.score(design.rows.as_csr(design.n_genes)[held])[0][:, FITTED_OF_TWO]
            chances[held] = expit(scores)
            has_both = np.bincount(y[held], weight[held], 2).all()
            return roc_auc_score(y[held], scores, sample_weight=weight[held]) if has_both else np.nan

        auc = _mean_of_known(list(threaded(area, range(n_folds), settings.n_jobs)))
        of_samples = np.full(len(self.is_included), np.nan)
        of_samples[self.is_included] = np.bincount(self.of_cell + 1, chances)[1:] / self.n_cells
        return auc, of_samples


def _mean_of_known(values: Sequence[np.ndarray | float]) -> np.ndarray:
    """Return the mean along the first axis without NaN. Unlike `np.nanmean`, it does not warn where all are."""
    return np.ma.filled(np.ma.masked_invalid(np.array(values)).mean(axis=0), np.nan)
