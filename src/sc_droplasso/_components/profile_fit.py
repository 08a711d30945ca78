"""Learning the class profiles from cells, and merging those of several studies.

Each study has its own genes and classes. A class's merged profile is the mean of the studies that have it. The
differences between studies are added to the factors of variation within a class, and so count for little in a
similarity.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso import _constants
from sc_droplasso._components.profiles import (
    LogProfiles,
    Profiles,
    Similarity,
    log_counts,
    most_informative,
    sqrt_counts,
)
from sc_droplasso._data.sample import Sample
from sc_droplasso._kernels.csr import Rows, as_rows, only_columns, row_blocks, row_sums, scale_to, take, with_values
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.products import times, transposed_times
from sc_droplasso._threads import threaded

_CELLS_FOR_FACTORS = 2000
# A limit on time, since every cell is multiplied by every factor
_MOST_FACTORS = 60
_ROUNDS_OF_SCALING = 20


class Study(NamedTuple):
    """A study's profiles, and where their rows and columns stand among all classes and genes."""

    profiles: Profiles
    classes: np.ndarray
    genes: np.ndarray  # -1 for those that it did not measure
    n_cells: np.ndarray  # Infinite for profiles that are not of cells

    @property
    def weight(self) -> np.ndarray:
        """How much each of its profiles counts."""
        return 1 / (1 + _constants.HALF_WEIGHT_CELLS / self.n_cells)

    def spread(self, values: np.ndarray, n_genes: int) -> np.ndarray:
        """Lay values by gene over all genes, with 0 for those that it did not measure."""
        spread = np.zeros((*values.shape[:-1], n_genes + 1))
        spread[..., self.genes] = values
        return spread[..., :-1]


class Profiler:
    """Learns profiles from a sample, or from parts of it."""

    def __init__(self, sample: Sample, usable: np.ndarray, dropout_groups: np.ndarray | None) -> None:
        self.target = sample.target
        self.usable = usable
        self.groups = dropout_groups
        self.roots = sqrt_counts(sample.matrix, sample.units)
        self._all_logs: sparse.csr_array | None = None

    def learn(self, gene_mask: np.ndarray, keep_prob: np.ndarray, cells: np.ndarray | None = None) -> Profiles:
        """Return the profiles of the genes of the mask. A class that these cells lack is taken from all cells."""
        return self._learn(self.roots, gene_mask, keep_prob, cells)

    def learn_logs(self, gene_mask: np.ndarray, keep_prob: np.ndarray, cells: np.ndarray | None = None) -> LogProfiles:
        """Return the same profiles on the logarithmic scale."""
        if (logs := self._all_logs) is None or not gene_mask.all():
            roots = self.roots if gene_mask.all() else only_columns(self.roots, gene_mask)
            n_detected = row_sums(with_values(roots, np.sign(roots.data)))
            logs = log_counts(roots, row_sums(roots) / np.maximum(n_detected, 1))
            self._all_logs = logs if gene_mask.all() else None
        return LogProfiles(*self._learn(logs, gene_mask, keep_prob, cells))

    def _learn(
        self, values: sparse.csr_array, gene_mask: np.ndarray, keep_prob: np.ndarray, cells: np.ndarray | None
    ) -> Profiles:
        y = self.target.y
        n_classes = len(self.target.classes)
        if cells is not None:
            cells = cells | (np.bincount(y[cells], minlength=n_classes) == 0)[y]
        rows = np.arange(len(y)) if cells is None else np.flatnonzero(cells)
        matrix = values if gene_mask.all() else values[:, gene_mask]
        scale = scale_to(matrix.shape[1], row_sums(matrix))
        usable = self.usable[gene_mask]
        batches = self.target.batches
        if batches is None or np.ptp(batches[rows]) == 0:
            profiles = _of_cells(matrix, rows, scale, y, usable)
        else:
            studies = []
            for of_batch in (rows[batches[rows] == batch] for batch in np.unique(batches[rows])):
                classes, n_cells = np.unique(y[of_batch], return_counts=True)
                own = _of_cells(matrix, of_batch, scale, classes.searchsorted(y), usable)
                # A gene that none of a batch's cells shows is taken not to have been measured there.
                genes = np.where(own.mean.any(axis=0), np.arange(len(usable)), -1)
                studies.append(Study(own, classes, genes, n_cells))
            profiles = merge_profiles(studies, n_classes, comparable_genes(studies, matrix.shape[1]))
        if self.groups is None:
            return profiles
        # A group that is dropped as a whole is one more way in which cells of a class differ. The strongest are added.
        groups = self.groups[gene_mask]
        spread = profiles.mean.mean(axis=0) * np.sqrt((1 - keep_prob[gene_mask]) / keep_prob[gene_mask])
        strength = np.bincount(groups + 1, (spread / profiles.noise(profiles.between)) ** 2)[1:]
        strongest = np.argsort(-strength, kind="stable")[: min(_constants.N_FACTORS, np.count_nonzero(strength))]
        factors = np.vstack([profiles.factors, spread * (groups == strongest[:, None])], dtype=np.float32)
        return profiles._replace(factors=factors)

    def closeness(self, profiles: Profiles, n_jobs: int) -> np.ndarray:
        """Return how much each cell of the sample resembles each class, as classes by cells. Its best class has 0."""
        aligned = Similarity.align(profiles, np.arange(profiles.mean.shape[1]))
        found = np.concatenate([each for each, _ in threaded(aligned.measure, row_blocks(self.roots), n_jobs)])
        return np.ascontiguousarray((found - found.max(axis=1, keepdims=True)).T, np.float32)


def _of_cells(
    matrix: sparse.csr_array, rows: np.ndarray, scale: np.ndarray, y: np.ndarray, usable: np.ndarray
) -> Profiles:
    """Return the profiles of these rows. Every class up to the last must have one of them."""
    size = np.bincount(y[rows])
    mean = np.zeros((len(size), matrix.shape[1]))
    squares = np.zeros(matrix.shape[1])
    share = np.where(size > 1, 1 / np.maximum(size - 1, 1), 0) / max(np.sum(size > 1), 1)
    _add_moments(as_rows(matrix), rows, scale, y, share, mean, squares)
    mean /= size[:, None]
    variance = np.maximum(squares - np.einsum("k,kg,kg->g", share * size, mean, mean), 0)
    profiles = Profiles(mean.astype(np.float32), variance, np.empty((0, len(variance))), usable)
    factors = _factors(matrix, rows[size[y[rows]] > 1], scale, y, profiles)
    # The profile of a single cell would reveal that cell. So it keeps only the genes that set it apart most.
    others = profiles.mean[size > 1].mean(axis=0) if np.any(size > 1) else profiles.mean.mean(axis=0)
    n_kept = min(_constants.GENES_OF_ONE_CELL, math.isqrt(matrix.shape[1]))
    for code in np.flatnonzero(size == 1):
        ordinary = np.argsort(others - profiles.mean[code], kind="stable")[n_kept:]
        profiles.mean[code, ordinary] = others[ordinary]
    return profiles._replace(factors=factors.astype(np.float32))


def _factors(
    matrix: sparse.csr_array, rows: np.ndarray, scale: np.ndarray, y: np.ndarray, profiles: Profiles
) -> np.ndarray:
    """Find the main components of the cells around their profiles on the informative genes; extend them to all."""
    between = profiles.between
    n_genes = matrix.shape[1]
    noise = profiles.noise(between)
    genes = most_informative(between, noise, profiles.usable)
    rows = rows[np.argsort(y[rows], kind="stable")]
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _CELLS_FOR_FACTORS)).round().astype(int)]
    y = y[rows]
    scale = scale[rows]
    size = np.bincount(y, minlength=len(profiles.mean))
    n_free = len(rows) - int(np.count_nonzero(size))
    n_factors = min(_constants.N_FACTORS, n_free // _constants.CELLS_PER_DIRECTION, len(genes))
    if n_factors < 1:
        return np.empty((0, n_genes))
    weight = 1 / np.sqrt(size[y] * np.count_nonzero(size))  # Classes weigh alike.
    member = np.eye(len(size), dtype=np.float32)[y] * weight.astype(np.float32)[:, None]
    cells = take(as_rows(matrix), rows, scale * weight, genes, n_genes, np.float32)
    loadings = _main_loadings(cells, member, profiles.mean[:, genes], noise[genes, None].astype(np.float32), n_factors)
    sums = transposed_times(as_rows(matrix), rows, loadings * (weight * scale)[:, None], n_genes)
    return sums.T - (loadings.T @ member) @ profiles.mean


def _main_loadings(cells: Rows, member: np.ndarray, means: np.ndarray, noise: np.ndarray, count: int) -> np.ndarray:
    """Return the first left singular vectors of `(cells - member @ means) / noise.T`, without forming that matrix.

    This is the randomised SVD of Halko et al. (2011), with ten spare directions and two power iterations.
    """
    n_cells = len(member)
    n_genes = len(noise)

    def by_cell(directions: np.ndarray) -> np.ndarray:
        scaled = directions / noise
        return times(cells, scaled) - member @ (means @ scaled)

    def by_gene(loadings: np.ndarray) -> np.ndarray:
        sums = transposed_times(cells, np.arange(n_cells), loadings, n_genes)
        return (sums - means.T @ (member.T @ loadings)) / noise

    sketch = by_cell(np.random.RandomState(0).normal(size=(n_genes, count + 10)).astype(np.float32))
    for _ in range(2):
        sketch = by_cell(by_gene(sketch))
    basis = np.linalg.qr(sketch)[0]
    projected = by_gene(basis).astype(np.float64)
    return basis @ np.linalg.eigh(projected.T @ projected)[1][:, : -count - 1 : -1].astype(np.float32)


@kernel
def _add_moments(
    rows: Rows,
    cells: np.ndarray,
    scale: np.ndarray,
    y: np.ndarray,
    share: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    for i in cells:
        of_class = sums[y[i]]
        weight = share[y[i]]
        for entry in range(rows.start[i], rows.start[i + 1]):
            x = scale[i] * rows.value[entry]
            of_class[rows.column[entry]] += x
            squares[rows.column[entry]] += weight * x * x


def comparable_genes(studies: Sequence[Study], n_genes: int) -> np.ndarray:
    """Return a mask of the genes on which all classes can be compared.

    Of a gene that a study lacks, nothing is known in its classes. Only a clear marker of another is surely low there.
    """
    known = sum(study.weight.sum() * study.spread(np.ones(len(study.genes)), n_genes) for study in studies)
    shared = np.asarray(known >= _constants.NEARLY_ALL_PROFILES * sum(study.weight.sum() for study in studies))
    comparable = shared.copy()
    for profiles, classes, genes, _ in studies:
        mean = profiles.mean[:, genes >= 0]
        others = np.sort(mean, axis=0)[-2] if len(classes) > 1 else 0
        excess = (mean - others) / profiles.noise(profiles.between)[genes >= 0] * profiles.usable[genes >= 0]
        best = np.argsort(-excess, axis=1, kind="stable")[:, : _constants.MARKERS_PER_CLASS]
        for row, own in zip(np.take_along_axis(excess, best, axis=1), genes[genes >= 0][best], strict=True):
            if np.sum(shared[own[row > 0]]) < np.sum(~shared[own[row > 0]]):
                comparable[own[row > 0]] = True
    return comparable


def merge_profiles(studies: Sequence[Study], n_classes: int, comparable: np.ndarray) -> Profiles:
    """Merge the studies' profiles. Where no study of a class has measured a gene, it gets the lowest class's level."""
    n_genes = len(comparable)
    known = np.array([study.spread(np.ones(len(study.genes)), n_genes) for study in studies])
    means = [study.spread(study.profiles.mean, n_genes) for study in studies]
    scale = _common_scale(np.array([mean.mean(axis=0) for mean in means]), known)
    means = [mean * factor for mean, factor in zip(means, scale, strict=True)]
    rows = np.vstack(means)
    classes = np.concatenate([study.classes for study in studies])
    weight = np.vstack([np.outer(study.weight, genes) for study, genes in zip(studies, known, strict=True)])

    member = np.eye(n_classes)[:, classes]
    total = member @ weight
    mean = member @ (weight * rows) / np.maximum(total, 1e-300)
    lowest = np.where(total > 0, mean, np.inf).min(axis=0)
    mean = np.where(total > 0, mean, np.where(total.any(axis=0), lowest, 0))

    # The studies show how they differ in the classes that they share, and in what all of their classes express.
    df = np.count_nonzero(weight, axis=0) - np.count_nonzero(total, axis=0)
    residuals = (rows - mean[classes]) * np.sqrt(weight / np.maximum(df, 1))
    has_floor = known * np.array([len(each) > 1 for each in means])[:, None]
    n_floors = np.maximum(has_floor.sum(axis=0), 1)
    floors = np.array([each.min(axis=0) for each in means]) * has_floor
    floors = (floors - floors.sum(axis=0) / n_floors) * has_floor / np.sqrt(np.maximum(n_floors - 1, 1))

    variance = np.sum(residuals**2, axis=0)
    factors = [residuals, floors]
    usable = comparable.copy()
    for study, genes, factor in zip(studies, known, scale, strict=True):
        share = factor**2 * study.weight.sum() / np.maximum(weight.sum(axis=0), 1e-300) * genes
        variance += share * study.spread(study.profiles.variance, n_genes)
        factors.append(np.sqrt(share) * study.spread(study.profiles.factors, n_genes))
        usable &= study.spread(~study.profiles.usable, n_genes) == 0
    merged = Profiles(mean.astype(np.float32), variance, np.empty((0, n_genes)), usable, is_merged=True)
    # A few directions span nearly the same variation as all of these factors.
    standardised = np.vstack(factors) * (usable / merged.noise(merged.between))
    variances, directions = np.linalg.eigh(standardised @ standardised.T)
    strongest = directions[:, variances > 1e-9][:, -_MOST_FACTORS:].T @ np.vstack(factors)
    return merged._replace(factors=strongest.astype(np.float32))


def with_levels(markers: Study, other: Study, n_genes: int) -> Study:
    """Give a list of markers the levels of another study, so that its types stand out as much as that study's do.

    A type has each gene at the median of the study's classes, its own markers higher by what a typical marker is there,
    and the genes that it lacks at 0.
    """
    usual, spread = (other.spread(each(other.profiles.mean, axis=0), n_genes) for each in (np.median, np.ptp))
    between = other.spread(other.profiles.between, n_genes) + 1e-30
    variance = other.spread(other.profiles.variance, n_genes)
    signs = markers.spread(markers.profiles.mean - 1, n_genes)
    mean = usual * (signs >= 0) + (signs > 0) * np.maximum(spread, np.average(spread, weights=between))
    variance = np.maximum(variance, signs.any(axis=0) * np.average(variance, weights=between))
    profiles = Profiles(mean.astype(np.float32), variance, np.empty((0, n_genes)), np.ones(n_genes, bool))
    genes = np.arange(n_genes)
    is_known = np.isin(genes, [*markers.genes, *other.genes])
    return markers._replace(profiles=profiles, genes=np.where(is_known, genes, -1))


def side_by_side(studies: Sequence[Study], merged: Profiles) -> Profiles:
    """Return each study's own profiles on the merged genes. The merged levels fill in what a study has not measured."""
    rows = []
    for study in studies:
        filled = merged.mean[study.classes]
        genes = study.genes[study.genes >= 0]
        own = study.profiles.mean[:, study.genes >= 0]
        filled[:, genes] = own * (filled[:, genes].sum() / max(own.sum(), 1e-30))
        rows.append(filled)
    return merged._replace(mean=np.vstack(rows), factors=merged.factors[:0])


def _common_scale(levels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return a factor for each study, such that they agree on the total of the genes that they share."""
    is_shared = known.sum(axis=0) > 1
    totals = levels @ is_shared
    scale = np.ones(len(levels))
    for _ in range(_ROUNDS_OF_SCALING):
        consensus = is_shared * (scale @ levels) / np.maximum(known.sum(axis=0), 1)
        scale = np.divide(known @ consensus, totals, out=scale, where=totals > 0)
    return scale * known.sum() / max(scale @ levels.sum(axis=1), 1e-300)
