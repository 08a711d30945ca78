"""Learning the class profiles, and trying them on held-out cells."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from sc_droplasso._components.novelty.score import Strangeness, vagueness
from sc_droplasso._components.profiles.model import Profiles, roots
from sc_droplasso._components.profiles.similarity import Similarity, most_telling
from sc_droplasso._data.target import Target
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows, row_blocks, take, weighted_column_sums
from sc_droplasso._kernels.values import row_sums, scale_to
from sc_droplasso._options import FitSettings
from sc_droplasso._threads import threaded

_N_FACTORS, _CELLS_FOR_FACTORS = 20, 2000
# With fewer cells to a factor, the factors would be those cells.
_CELLS_PER_FACTOR = 4
# The profile of a class of one cell would be that cell, so it keeps only this many genes, and at most this share.
_GENES_OF_ONE_CELL, _SHARE_OF_ONE_CELL = 50, 0.1


class HeldOutProfiles(NamedTuple):
    """What profiles that had not seen them say of the cells. Arrays are views by cells."""

    similarity: np.ndarray  # And by classes
    n_detected: np.ndarray
    strangeness: np.ndarray
    of_fold: list[Similarity]
    units: Units


class Profiler:
    """Learns profiles from parts of one sample."""

    def __init__(
        self, matrix: sparse.csr_array, target: Target, units: Units, settings: FitSettings, measured: np.ndarray
    ) -> None:
        self.target, self.units, self.usable, self.measured = target, units, np.isfinite(settings.penalty), measured
        self.groups = settings.dropout_groups
        self.roots = roots(matrix, units)

    def learn(self, counted: np.ndarray, keep_prob: np.ndarray, cells: np.ndarray | None = None) -> Profiles:
        """Return the profiles of the counted genes. A class that these cells lack is taken from all cells."""
        codes, n_classes = self.target.codes, len(self.target.classes)
        if cells is not None:
            cells = cells | (np.bincount(codes[cells], minlength=n_classes) == 0)[codes]
        rows = np.arange(len(codes)) if cells is None else np.flatnonzero(cells)
        matrix = self.roots if counted.all() else self.roots[:, counted]
        scale, size = scale_to(matrix.shape[1], row_sums(matrix)), np.bincount(codes[rows], minlength=n_classes)

        mean, squares = np.zeros((n_classes, matrix.shape[1])), np.zeros(matrix.shape[1])
        share = np.where(size > 1, 1 / np.maximum(size - 1, 1), 0) / max(np.sum(size > 1), 1)
        _add_moments(as_rows(matrix), rows, scale, codes, share, mean, squares)
        mean /= size[:, None]
        variance = np.maximum(squares - np.einsum("k,kg,kg->g", share * size, mean, mean), 0)
        profiles = Profiles(mean.astype(np.float32), variance, np.empty((0, len(variance))), self.usable[counted])
        factors = _factors(matrix, rows[size[codes[rows]] > 1], scale, codes, profiles)
        _hide_single_cells(profiles.mean, size)
        if self.groups is not None:
            factors = np.vstack([factors, _group_factors(profiles, self.groups[counted], keep_prob[counted])])
        return profiles._replace(factors=factors.astype(np.float32))

    def closeness(self, profiles: Profiles, n_jobs: int) -> np.ndarray:
        """Return each class's similarity to each cell, given the profiles of all genes."""
        comparison = Similarity.over(profiles, np.arange(self.roots.shape[1]))
        blocks = row_blocks(self.roots)
        found = np.concatenate(list(threaded(lambda cells: comparison.measure(cells)[0], blocks, n_jobs)))
        return np.ascontiguousarray((found - found.max(axis=1, keepdims=True)).T, np.float32)

    def learn_and_try(
        self,
        views: Callable[[int], Sequence[sparse.csr_array]],
        folds: np.ndarray,
        counted: Sequence[np.ndarray],
        keep_prob: np.ndarray,
        n_jobs: int,
    ) -> tuple[Profiles, HeldOutProfiles]:
        """Learn the profiles of all genes. Learn others without each fold, on its genes, and try them on its views."""

        def try_fold(fold: int) -> tuple[list[np.ndarray], Similarity]:
            profiles, column = self.learn(counted[fold], keep_prob, folds != fold), np.flatnonzero(counted[fold])
            column, results = np.where(self.measured[column], column, -1), []
            comparison, meter = (
                Similarity.over(profiles, column),
                Strangeness.over(profiles, column, len(counted[fold])),
            )
            for view in views(fold):
                found, n_detected = comparison.measure(cells := roots(view, self.units))
                strangeness = meter.measure(cells, found.argmax(axis=1)) + vagueness(
                    comparison.lead_of(found, n_detected)
                )
                results.append((found.astype(np.float32), n_detected, strangeness))
            return list(map(np.array, zip(*results, strict=True))), comparison

        tasks: list[Callable[[], Any]] = [functools.partial(try_fold, fold) for fold in range(len(counted))]
        tasks.append(functools.partial(self.learn, np.ones(self.roots.shape[1], bool), keep_prob))
        *tried, whole = threaded(operator.call, tasks, n_jobs)
        results, comparisons = zip(*tried, strict=True)
        similarity, n_detected, strangeness = (np.concatenate(each, axis=1) for each in zip(*results, strict=True))
        return whole, HeldOutProfiles(similarity, n_detected, strangeness, list(comparisons), self.units)


def _factors(
    matrix: sparse.csr_array, rows: np.ndarray, scale: np.ndarray, codes: np.ndarray, profiles: Profiles
) -> np.ndarray:
    """Find the main components of the cells around their profiles on the telling genes; extend them to all."""
    between, n_genes = profiles.between, matrix.shape[1]
    noise = profiles.noise(between)
    genes = most_telling(between, noise, profiles.usable)
    rows = rows[np.argsort(codes[rows], kind="stable")]
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _CELLS_FOR_FACTORS)).round().astype(int)]
    codes, scale = codes[rows], scale[rows]
    size = np.bincount(codes, minlength=len(profiles.mean))
    n_factors = min(_N_FACTORS, (len(rows) - int(np.count_nonzero(size))) // _CELLS_PER_FACTOR, len(genes))
    if n_factors < 1:
        return np.empty((0, n_genes))
    residuals = take(as_rows(matrix), rows, scale, genes, n_genes, np.float32).as_csr(len(genes)).toarray()
    weight = 1 / np.sqrt(size[codes] * np.count_nonzero(size))  # Classes weigh alike.
    for block, profile in zip(np.split(residuals, np.cumsum(size)[:-1]), profiles.mean[:, genes], strict=True):
        block -= profile
    residuals *= weight[:, None].astype(np.float32)
    residuals /= noise[genes].astype(np.float32)
    loadings = randomized_svd(residuals, n_factors, n_iter=2, random_state=0, transpose=False)[0].T * weight
    sums = np.array(weighted_column_sums(as_rows(matrix), rows, list(loadings * scale), n_genes, in_float32=True))
    return sums - np.array([np.bincount(codes, each, len(size)) for each in loadings]) @ profiles.mean


def _group_factors(profiles: Profiles, groups: np.ndarray, keep_prob: np.ndarray) -> np.ndarray:
    """A group that is dropped as a whole is one more way in which cells of a class differ. Return the strongest."""
    spread = profiles.mean.mean(axis=0) * np.sqrt((1 - keep_prob) / keep_prob)
    strength = np.bincount(groups + 1, (spread / profiles.noise(profiles.between)) ** 2)[1:]
    strongest = np.argsort(-strength, kind="stable")[: min(_N_FACTORS, np.count_nonzero(strength))]
    return spread * (groups == strongest[:, None])


def _hide_single_cells(mean: np.ndarray, size: np.ndarray) -> None:
    others = mean[size > 1].mean(axis=0) if np.any(size > 1) else mean.mean(axis=0)
    for code in np.flatnonzero(size == 1):
        n_kept = max(1, int(min(_GENES_OF_ONE_CELL, _SHARE_OF_ONE_CELL * mean.shape[1])))
        ordinary = np.argsort(others - mean[code], kind="stable")[n_kept:]
        mean[code, ordinary] = others[ordinary]


@kernel
def _add_moments(
    rows: Rows,
    cells: np.ndarray,
    scale: np.ndarray,
    codes: np.ndarray,
    share: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    for i in cells:
        of_class, weight = sums[codes[i]], share[codes[i]]
        for entry in range(rows.start[i], rows.start[i + 1]):
            x = scale[i] * rows.value[entry]
            of_class[rows.column[entry]] += x
            squares[rows.column[entry]] += weight * x * x
