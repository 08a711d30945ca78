"""How novel a cell is for the class that it was given.

A cell of a type that the reference lacks has two signs: it lacks markers of its nearest class, and it has strong genes
that no class has. The markers are set against what a cell of that class would show at the same depth, so a shallow
cell is not novel. All three measures are shares, which a platform's gain on single genes moves little.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows

_AMOUNT_WEIGHT = 0.5
_UNEXPLAINED_WEIGHT = 3.5
# Most known cells from any lab have this margin. One with a fourth of it is as vague as can be.
_LEAST_MARGIN = 0.4
_LARGEST_SHORTFALL = 4.0
# Keeps the logarithm of a share finite
_LEAST_SHARE = 0.05
# A root is explained up to this many times the highest profile, plus the cell's mean root.
_EXPLAINED = 2.0
# Expected molecules of a gene whose profile is 1, and the levels at which genes are pooled
_DEPTHS = np.geomspace(1e-5, 1e3, 48)
_LEVELS = np.geomspace(1e-3, 1e3, 120)
_MOLECULES = np.outer(_DEPTHS, _LEVELS**2)
_SHOWN = -np.expm1(-_MOLECULES)
_ROOT = _MOLECULES / np.sqrt(1 + _MOLECULES)
# A gene's weights in a class: its profile, its worth as a marker, that of its amount, and the root that is explained
_PROFILE, _MARKER, _AMOUNT, _CEILING, _N_WEIGHTS = range(5)


class _Tables(NamedTuple):
    slot: np.ndarray  # Each column's place in `of_class`. Place 0 is for the columns to ignore.
    of_class: np.ndarray  # Classes by genes by weights
    total: float  # Of the profiles, to which cells are scaled


class Expected(NamedTuple):
    """For cells of each class (rows) at rising depths."""

    coverage: np.ndarray  # The detected genes, weighted by the profile. It tells the depth.
    detection: np.ndarray  # The same, weighted as markers
    amount: np.ndarray  # The markers' share of the root counts
    evidence: np.ndarray  # The squared ratio of `detection` to its noise


class NoveltyScorer(NamedTuple):
    """The profiles, laid over the columns of one matrix."""

    tables: _Tables
    expected: Expected

    @classmethod
    def align(cls, profiles: Profiles, column: np.ndarray, n_columns: int) -> "NoveltyScorer":
        """Prepare for a matrix that has gene j in `column[j]`, or lacks it where that is -1."""
        genes = np.flatnonzero(profiles.known(column) >= 0)
        slot = np.zeros(n_columns, np.uint32)
        slot[column[genes]] = np.arange(len(genes)) + 1
        mean = profiles.mean[:, genes]
        noise = profiles.noise(profiles.between)[genes].astype(np.float32)
        of_class = np.zeros((len(mean), 1 + len(genes), _N_WEIGHTS), np.float32)
        total = mean.sum(axis=0)
        for profile, out in zip(mean, of_class[:, 1:], strict=True):
            excess = np.maximum(profile - (total - profile) / (len(mean) - 1), 0)
            specificity = excess / (profile + 1e-9)
            marker = (excess / noise) ** 2 * specificity * specificity * specificity
            out[:, _PROFILE] = profile
            out[:, _MARKER] = marker
            out[:, _AMOUNT] = marker / (profile + noise)
        of_class[:, :, _CEILING] = np.append(np.inf, _EXPLAINED * mean.max(axis=0))
        tables = _Tables(slot, of_class, float(total.sum(dtype=np.float64)) / len(mean))
        return cls(tables, Expected(*np.stack([_expected(table) for table in of_class], axis=1)))

    def measure(self, sqrt_counts: sparse.csr_array, classes: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Return each cell's score for the class that it was given: about 0 if it is like that class."""
        found = np.zeros((len(classes), 4))
        order = np.argsort(classes, kind="stable")  # A class's table then stays in the cache.
        _sum_rows(as_rows(sqrt_counts), classes, order, self.tables, np.empty(sqrt_counts.shape[1], np.float32), found)
        coverage, detection, amount, unexplained = found.T
        expected = np.empty((3, len(classes)))
        for code in np.unique(classes):
            cells = np.flatnonzero(classes == code)
            for curve, out in zip(self.expected[1:], expected, strict=True):
                out[cells] = np.interp(coverage[cells], self.expected.coverage[code], curve[code])
        # The absence of markers counts only as far as some were to be expected.
        trust = expected[2] / (expected[2] + 1)
        shares = 1 + trust * (np.array([detection, amount]) / np.maximum(expected[:2], 1e-30) - 1)
        lacking = -np.log(_LEAST_SHARE + (1 - _LEAST_SHARE) * shares)
        # Without the last sign, a class with few markers would take in any cell.
        vague = np.log(np.clip(_LEAST_MARGIN / np.maximum(margin, 1e-6), 1, _LARGEST_SHORTFALL))
        return lacking[0] + _AMOUNT_WEIGHT * lacking[1] + _UNEXPLAINED_WEIGHT * np.sqrt(unexplained) + vague


def _expected(table: np.ndarray) -> np.ndarray:
    """Return the fields of `Expected` for Poisson counts whose means are in proportion to the squared profile."""
    profile, marker, amount, _ = table.take(np.flatnonzero(table[:, _PROFILE]), axis=0).T
    step = np.log(_LEVELS[1] / _LEVELS[0])
    level = np.clip(np.rint(np.log(profile / _LEVELS[0]) / step), 0, len(_LEVELS) - 1).astype(np.intp)

    def pooled(weight: np.ndarray | None) -> np.ndarray:
        return np.bincount(level, weight, len(_LEVELS))

    detected = _SHOWN
    root = _ROOT
    detection = detected @ pooled(marker)
    variance = (detected * (1 - detected)) @ pooled(marker * marker)
    share = root @ pooled(amount) / np.maximum(root @ pooled(None), 1e-300)
    return np.array(
        [detected @ pooled(profile), detection, share, detection**2 / (variance + 1e-4 * detection**2 + 1e-300)]
    )


@kernel
def _sum_rows(
    rows: Rows, classes: np.ndarray, order: np.ndarray, tables: _Tables, ceiling: np.ndarray, out: np.ndarray
) -> None:
    """`ceiling` is scratch, so that the second loop over a cell reads memory in order."""
    zero = np.float32(0)
    for i in order:
        table = tables.of_class[classes[i]]
        first = rows.start[i]
        last = rows.start[i + 1]
        coverage = detection = amount = n_detected = total = squares = unexplained = zero
        for entry in range(first, last):
            gene = tables.slot[rows.column[entry]]
            x = rows.value[entry]
            ceiling[entry - first] = table[gene, _CEILING]
            if x > 0 and gene > 0:
                coverage = coverage + table[gene, _PROFILE]
                detection = detection + table[gene, _MARKER]
                amount = amount + x * table[gene, _AMOUNT]
                n_detected += np.float32(1)
                total = total + x
                squares = squares + x * x
        if not total * tables.total > 0:
            continue
        usual = total / n_detected
        scale = np.float32(total / tables.total)
        values = rows.value[first:last]
        for k in range(len(values)):
            excess = values[k] - usual - scale * ceiling[k]
            excess = excess if excess > 0 else zero
            unexplained += excess * excess
        out[i, 0] = coverage
        out[i, 1] = detection
        out[i, 2] = amount / total
        out[i, 3] = unexplained / squares
