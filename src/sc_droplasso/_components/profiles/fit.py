"""Learning the class profiles."""

import functools
import math

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from sc_droplasso._components.profiles.log_scale import LogProfiles, log_counts
from sc_droplasso._components.profiles.merge import Study, comparable_genes, merge_profiles
from sc_droplasso._components.profiles.model import Profiles, sqrt_counts
from sc_droplasso._components.profiles.similarity import most_informative
from sc_droplasso._constants import CELLS_PER_DIRECTION, GENES_OF_ONE_CELL, N_FACTORS
from sc_droplasso._data.subsample import Sample
from sc_droplasso._kernels.column_sums import weighted_column_sums
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows, take
from sc_droplasso._kernels.values import only_columns, row_sums, scale_to, with_values
from sc_droplasso._options import FitSettings

_CELLS_FOR_FACTORS = 2000


class Profiler:
    """Learns profiles from parts of one sample."""

    def __init__(self, sample: Sample, settings: FitSettings) -> None:
        self.target = sample.target
        self.usable = np.isfinite(settings.penalty_factor)
        self.groups = settings.dropout_groups
        self.sqrt_counts = sqrt_counts(sample.matrix, sample.units)

    def learn(self, gene_mask: np.ndarray, keep_prob: np.ndarray, cells: np.ndarray | None = None) -> Profiles:
        """Return the profiles of the genes of the mask. A class that these cells lack is taken from all cells."""
        return self._learn(self.sqrt_counts, gene_mask, keep_prob, cells)

    def learn_logs(self, gene_mask: np.ndarray, keep_prob: np.ndarray, cells: np.ndarray | None = None) -> LogProfiles:
        """Return the same on the logarithmic scale."""
        logs = self._logs_of_all_genes if gene_mask.all() else self._logs(only_columns(self.sqrt_counts, gene_mask))
        return LogProfiles.rounded(self._learn(logs, gene_mask, keep_prob, cells))

    @functools.cached_property
    def _logs_of_all_genes(self) -> sparse.csr_array:
        return self._logs(self.sqrt_counts)

    @staticmethod
    def _logs(roots: sparse.csr_array) -> sparse.csr_array:
        n_detected = row_sums(with_values(roots, np.sign(roots.data)))
        return log_counts(roots, row_sums(roots) / np.maximum(n_detected, 1))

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
            studies = [
                _of_batch(matrix, rows[batches[rows] == each], scale, y, usable) for each in np.unique(batches[rows])
            ]
            profiles = merge_profiles(studies, n_classes, comparable_genes(studies, matrix.shape[1]))
        if self.groups is None:
            return profiles
        of_groups = _group_factors(profiles, self.groups[gene_mask], keep_prob[gene_mask])
        return profiles._replace(factors=np.vstack([profiles.factors, of_groups], dtype=np.float32))


def _of_cells(
    matrix: sparse.csr_array, rows: np.ndarray, scale: np.ndarray, y: np.ndarray, usable: np.ndarray
) -> Profiles:
    """Every class up to the last has one of these rows."""
    size = np.bincount(y[rows])
    mean = np.zeros((len(size), matrix.shape[1]))
    squares = np.zeros(matrix.shape[1])
    share = np.where(size > 1, 1 / np.maximum(size - 1, 1), 0) / max(np.sum(size > 1), 1)
    _add_moments(as_rows(matrix), rows, scale, y, share, mean, squares)
    mean /= size[:, None]
    variance = np.maximum(squares - np.einsum("k,kg,kg->g", share * size, mean, mean), 0)
    profiles = Profiles(mean.astype(np.float32), variance, np.empty((0, len(variance))), usable)
    factors = _factors(matrix, rows[size[y[rows]] > 1], scale, y, profiles)
    _hide_single_cells(profiles.mean, size)
    return profiles._replace(factors=factors.astype(np.float32))


def _of_batch(
    matrix: sparse.csr_array, rows: np.ndarray, scale: np.ndarray, y: np.ndarray, usable: np.ndarray
) -> Study:
    """A gene that none of a batch's cells shows may not have been measured, and is taken not to be."""
    classes, n_cells = np.unique(y[rows], return_counts=True)
    profiles = _of_cells(matrix, rows, scale, classes.searchsorted(y), usable)
    return Study(profiles, classes, np.where(profiles.mean.any(axis=0), np.arange(len(usable)), -1), n_cells)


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
    n_factors = min(N_FACTORS, (len(rows) - int(np.count_nonzero(size))) // CELLS_PER_DIRECTION, len(genes))
    if n_factors < 1:
        return np.empty((0, n_genes))
    residuals = take(as_rows(matrix), rows, scale, genes, n_genes, np.float32).as_csr(len(genes)).toarray()
    weight = 1 / np.sqrt(size[y] * np.count_nonzero(size))  # Classes weigh alike.
    for block, profile in zip(np.split(residuals, np.cumsum(size)[:-1]), profiles.mean[:, genes], strict=True):
        block -= profile
    residuals *= weight[:, None].astype(np.float32)
    residuals /= noise[genes].astype(np.float32)
    loadings = randomized_svd(residuals, n_factors, n_iter=2, random_state=0, transpose=False)[0].T * weight
    sums = np.array(weighted_column_sums(as_rows(matrix), rows, list(loadings * scale), n_genes, in_float32=True))
    return sums - np.array([np.bincount(y, each, len(size)) for each in loadings]) @ profiles.mean


def _group_factors(profiles: Profiles, groups: np.ndarray, keep_prob: np.ndarray) -> np.ndarray:
    """A group that is dropped as a whole is one more way in which cells of a class differ. Return the strongest."""
    spread = profiles.mean.mean(axis=0) * np.sqrt((1 - keep_prob) / keep_prob)
    strength = np.bincount(groups + 1, (spread / profiles.noise(profiles.between)) ** 2)[1:]
    strongest = np.argsort(-strength, kind="stable")[: min(N_FACTORS, np.count_nonzero(strength))]
    return spread * (groups == strongest[:, None])


def _hide_single_cells(mean: np.ndarray, size: np.ndarray) -> None:
    others = mean[size > 1].mean(axis=0) if np.any(size > 1) else mean.mean(axis=0)
    for code in np.flatnonzero(size == 1):
        n_kept = min(GENES_OF_ONE_CELL, math.isqrt(mean.shape[1]))
        ordinary = np.argsort(others - mean[code], kind="stable")[n_kept:]
        mean[code, ordinary] = others[ordinary]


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
