"""Comparing a chunk of cells with the class profiles: their similarities, and the signs that a cell fits no class.

A cell of a type that the reference lacks misses markers of its nearest class, has strong genes that no class has, and
lies about equally far from all classes. The signs are shares, which a platform's gain on single genes moves little.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles import ListProfiles, Profiles, Similarity, between_pairs, log_counts
from sc_droplasso._constants import NEGLIGIBLE_SHARE, PLATFORM_GAIN
from sc_droplasso._kernels.csr import Rows, as_rows, sharing
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.products import Table
from sc_droplasso._threads import scratch

# The grids on which detection is tabulated: the levels of a profile, and the molecules expected at level 1
_LEVELS = np.geomspace(1e-3, 1e3, 120)
_DEPTHS = np.geomspace(1e-5, 1e3, 48)
_CHANCE_OF_DETECTION = -np.expm1(-np.outer(_DEPTHS, _LEVELS**2))
# The columns of `Comparer.of_column`
_KNOWN, _PLACE, _LEVEL, _CEILING, _SILENCE = range(5)


class Measured(NamedTuple):
    """What the profiles say of each cell of a chunk."""

    similarities: tuple[np.ndarray, np.ndarray]  # Cells by classes, as roots and as logarithms
    n_detected: np.ndarray  # Among the compared genes
    signs: dict[str, np.ndarray]
    log_scale: np.ndarray  # Each cell's factor on the similarities of logarithms


class _Sums(NamedTuple):
    """Sums over the detected genes of each cell."""

    n_genes: np.ndarray
    roots: np.ndarray
    level: np.ndarray  # Of the genes' mean level in the reference. It tells the depth.
    silent: np.ndarray  # This and the next are shares of the cell's counts.
    unexplained: np.ndarray


class _Markers(NamedTuple):
    """Each class's markers among the compared genes, and what its cells would show of them at rising depths."""

    weight: np.ndarray  # Classes by compared genes
    level: np.ndarray  # Classes by depths, like the next two: the expected `_Sums.level`
    mean: np.ndarray  # The expected weight of the detected markers
    certainty: np.ndarray  # From 0 where that weight is all noise to 1 where it is sure

    def missing(self, compared: sparse.csr_array, classes: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return minus the logarithm of the share of its class's markers that each cell shows, given its depth."""
        found = np.empty(len(classes))
        _sum_markers(as_rows(compared), classes, self.weight, found)
        mean, certainty = np.empty((2, len(classes)))
        for code in np.unique(classes):
            cells = classes == code
            mean[cells] = np.interp(level[cells], self.level[code], self.mean[code])
            certainty[cells] = np.interp(level[cells], self.level[code], self.certainty[code])
        return -np.log(NEGLIGIBLE_SHARE + 1 + certainty * (found / np.maximum(mean, 1e-30) - 1))


class Comparer(NamedTuple):
    """The profiles on both scales, laid over the columns of one matrix."""

    of_roots: Similarity
    of_logs: Similarity  # A model of release 0.2.0 has no logarithms, and has `of_roots` here too.
    columns: np.ndarray  # The genes that either compares
    tables: tuple[Table, Table]  # Their weights on those genes
    of_column: np.ndarray
    markers: _Markers
    reliability: np.ndarray  # Of each class's profile
    log_scale: np.ndarray  # See `_log_scale`.
    logs_only: bool = False  # Whether to spare the products of the roots, which take long among many classes

    @classmethod
    def align(
        cls, profiles: Profiles, log_profiles: Profiles | None, n_cells: np.ndarray, column: np.ndarray, n_columns: int
    ) -> "Comparer":
        """Prepare for a matrix that has gene j in `column[j]`, or lacks it where that is -1."""
        of_roots = Similarity.align(profiles, column)
        of_logs = of_roots if log_profiles is None else Similarity.align(log_profiles, column)
        genes = np.flatnonzero(profiles.known(column) >= 0)
        mean = profiles.mean[:, genes]
        level = mean.mean(axis=0)
        highest = mean.max(axis=0) / max(float(level.sum(dtype=np.float64)), 1e-30)
        of_column = np.zeros((n_columns, 5), np.float32)
        of_column[:, _CEILING] = np.inf
        of_column[column[genes], _KNOWN] = 1
        of_column[column[genes], _LEVEL] = level
        of_column[column[genes], _CEILING] = PLATFORM_GAIN * highest
        of_column[column[genes], _SILENCE] = np.exp(-highest * len(genes) / NEGLIGIBLE_SHARE)
        columns = np.union1d(of_roots.columns, of_logs.columns)
        of_column[:, _PLACE] = -1
        of_column[columns, _PLACE] = np.arange(len(columns))
        first, second = (
            Table.of(each.weights, each.scale, columns.searchsorted(each.columns), len(columns))
            for each in (of_roots, of_logs)
        )
        markers = _markers(profiles, of_roots, mean, level, columns)
        calibrated = of_roots if np.all(column >= 0) else Similarity.align(profiles, np.arange(len(column)))
        noise = profiles.noise(profiles.between)
        log_scale = _log_scale(profiles, noise, n_cells, of_roots, of_logs, calibrated)
        if isinstance(log_profiles, ListProfiles):  # Nothing was calibrated on its roots.
            log_scale[:] = 1
        reliability = _reliability(profiles, noise, n_cells, genes)
        return cls(of_roots, of_logs, columns, (first, second), of_column, markers, reliability, log_scale)

    def compared(self, roots: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array, _Sums]:
        """Return the compared `columns` of the cells, as roots and as logarithms, in this thread's scratch memory."""
        n_cells, n_columns = roots.shape
        sums = _Sums(*np.zeros((5, n_cells)))
        room = len(roots.data) + 1
        kept = Rows(np.zeros(n_cells + 1, np.uint64), scratch("columns", room, np.uint32), scratch("kept", room, "f"))
        _sum_genes(as_rows(roots), self.of_column, np.empty(n_columns, np.float32), sums, kept)
        entries = slice(int(kept.start[-1]))
        compared = sharing(kept.value[entries], kept.column[entries].view(np.int32), kept.start, len(self.columns))
        if self.of_logs is self.of_roots:
            return compared, compared, sums
        typical = sums.roots / np.maximum(sums.n_genes, 1)
        return compared, log_counts(compared, typical), sums

    def measure(self, roots: sparse.csr_array) -> Measured:
        """Compare cells with the profiles. The signs are those for the class whose profile is nearest."""
        of_roots, of_logs = self[:2]
        compared, logs, sums = self.compared(roots)
        log_products = root_products = self.tables[1].times(logs)
        log_similarity = root_similarity = of_logs.of_products(log_products)
        second_type = _second_type(log_similarity, of_logs)
        if not self.logs_only:
            root_products = self.tables[0].times(compared)
            root_similarity = of_roots.of_products(root_products)
            second_type = np.minimum(second_type, _second_type(root_similarity, of_roots))
        nearest = log_similarity.argmax(axis=1)
        best = np.take_along_axis(log_similarity, nearest[:, None], axis=1)
        # A profile itself would lead each other class by 1 minus their correlation.
        distance = np.maximum(1 - of_logs.correlation, 1e-6)
        leads = (best - log_similarity) / distance[nearest]
        np.put_along_axis(leads, nearest[:, None], 1, axis=1)
        margin = (best[:, 0] - log_similarity.mean(axis=1)) / distance.mean(axis=1)[nearest]
        runner_up = np.where(log_similarity < best, log_similarity, -np.inf).argmax(axis=1)
        signs = {
            "similarity": best[:, 0],
            "margin": np.minimum(margin, 1),
            "lead": leads.min(axis=1),
            "missing_markers": self.markers.missing(compared, nearest, sums.level),
            "unexplained": np.sqrt(sums.unexplained),
            "silent": np.sqrt(sums.silent),
            "second_type": second_type,
            "reliability": np.log(NEGLIGIBLE_SHARE + self.reliability)[nearest],
            "depth": np.log1p(log_products.n_detected),
        }
        log_scale = self.log_scale[nearest, runner_up]
        return Measured((root_similarity, log_similarity), root_products.n_detected, signs, log_scale)


def _markers(
    profiles: Profiles, similarity: Similarity, mean: np.ndarray, level: np.ndarray, columns: np.ndarray
) -> _Markers:
    """Weigh each class's markers, and tabulate their detection for Poisson counts. `mean` covers all known genes."""
    own = profiles.mean[:, similarity.genes]
    excess = np.maximum(own - (own.sum(axis=0) - own) / (len(own) - 1), 0)
    weight = (excess * similarity.scale) ** 2 * excess / (own + 1e-9)

    def expected(profile: np.ndarray, weights: np.ndarray, chance: np.ndarray) -> np.ndarray:
        lowest, second = map(float, _LEVELS[:2])  # As Python's numbers, they leave the profiles in float32.
        place = np.log(np.maximum(profile / lowest, 1)) / math.log(second / lowest)
        place = np.minimum(np.rint(place), len(_LEVELS) - 1).astype(np.intp)
        pooled = [np.bincount(row, each, len(_LEVELS)) for row, each in zip(place, weights, strict=True)]
        return np.array(pooled) @ chance.T

    detected = expected(own, weight, _CHANCE_OF_DETECTION)
    variance = expected(own, weight**2, _CHANCE_OF_DETECTION * (1 - _CHANCE_OF_DETECTION))
    on_columns = np.zeros((len(own), len(columns)), np.float32)
    on_columns[:, columns.searchsorted(similarity.columns)] = weight
    certainty = detected**2 / (detected**2 + variance + 1e-300)
    return _Markers(on_columns, expected(mean, (mean > 0) * level, _CHANCE_OF_DETECTION), detected, certainty)


def _reliability(profiles: Profiles, noise: np.ndarray, n_cells: np.ndarray, genes: np.ndarray) -> np.ndarray:
    """Return the share of each profile's squared distance from the others that the draw of cells does not explain."""
    mean = profiles.mean[:, genes] / noise[genes].astype(np.float32)
    distance = np.sum((mean - mean.mean(axis=0)) ** 2, axis=1, dtype=np.float64)
    n_classes = len(mean)
    of_draw = (1 - 2 / n_classes) / n_cells + np.sum(1 / n_cells) / n_classes**2
    chance = of_draw * np.sum(profiles.variance[genes] / noise[genes] ** 2)
    return np.maximum(1 - chance / np.maximum(distance, 1e-30), 0)


def _log_scale(
    profiles: Profiles,
    noise: np.ndarray,
    n_cells: np.ndarray,
    of_roots: Similarity,
    of_logs: Similarity,
    calibrated: Similarity,
) -> np.ndarray:
    """Return the factor on the similarities of logarithms, for a cell that lies between each pair of classes.

    The probabilities were `calibrated` on roots over all genes, where the profiles lie at another mean distance. And
    missing genes may leave two profiles that differ only by the draw of their cells, which is no ground for confidence.
    """

    def real_share(genes: np.ndarray) -> np.ndarray:
        mean = profiles.mean[:, genes] / noise[genes]
        chance = (1 / n_cells + 1 / n_cells[:, None]) * np.sum(profiles.variance[genes] / noise[genes] ** 2)
        return np.maximum(1 - chance / np.maximum(between_pairs(mean @ mean.T), 1e-30), NEGLIGIBLE_SHARE)

    here, there = (max(float(np.mean(1 - each.correlation)), 1e-9) for each in (of_logs, calibrated))
    kept = np.minimum(real_share(of_roots.genes) / real_share(calibrated.genes), 1)
    return kept * there / here


def _second_type(similarity: np.ndarray, profiles: Similarity) -> np.ndarray:
    """Return each cell's best partial correlation with an unlike profile, given its nearest one.

    Two classes are unlike if they lie on opposite sides of the mean of all classes. Cells between two like classes are
    common, and are not doublets.
    """
    correlation = profiles.correlation
    means = correlation.mean(axis=0)
    is_unlike = correlation - means - means[:, None] + means.mean() < 0
    weight = is_unlike / np.sqrt(np.maximum(1 - correlation**2, 1e-2))
    nearest = similarity.argmax(axis=1)
    best = np.take_along_axis(similarity, nearest[:, None], axis=1)
    added = (similarity - correlation[nearest] * best) * weight[nearest]
    return added.max(axis=1) / np.sqrt(np.maximum(1 - best[:, 0] ** 2, 1e-2))


@kernel
def _sum_genes(rows: Rows, of_column: np.ndarray, ceiling: np.ndarray, sums: _Sums, kept: Rows) -> None:
    """Add up each cell's genes, and copy the compared ones. `ceiling` is scratch for the second loop."""
    zero = np.float32(0)
    filled = np.uint64(0)
    for i in range(len(sums.roots)):
        columns = rows.column[rows.start[i] : rows.start[i + 1]]
        values = rows.value[rows.start[i] : rows.start[i + 1]]
        n_genes = total = squares = level = silent = unexplained = 0.0
        for k in range(len(values)):  # No branch: it could not be predicted.
            value = values[k]
            gene = of_column[columns[k]]
            place = np.int32(gene[_PLACE])
            x = np.float64(value * gene[_KNOWN])
            is_detected = np.float64(x > 0)
            n_genes += is_detected
            level += is_detected * gene[_LEVEL]
            total += x
            squares += x * x
            silent += x * x * gene[_SILENCE]
            ceiling[k] = gene[_CEILING]
            kept.column[filled] = place
            kept.value[filled] = value
            filled += np.uint64(place >= 0)
        kept.start[i + 1] = filled
        if not squares > 0:
            continue
        typical = np.float32(total / n_genes)
        scale = np.float32(total)
        for k in range(len(values)):
            excess = values[k] - typical - scale * ceiling[k]
            excess = excess if excess > 0 else zero
            unexplained += excess * excess
        sums.n_genes[i] = n_genes
        sums.roots[i] = total
        sums.level[i] = level
        sums.silent[i] = silent / squares
        sums.unexplained[i] = unexplained / squares


@kernel
def _sum_markers(rows: Rows, classes: np.ndarray, weight: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        of_class = weight[classes[i]]
        columns = rows.column[rows.start[i] : rows.start[i + 1]]
        values = rows.value[rows.start[i] : rows.start[i + 1]]
        total = 0.0
        for k in range(len(values)):
            total += of_class[columns[k]] * np.float32(values[k] > 0)
        out[i] = total
