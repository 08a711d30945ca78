"""Tests that take the donor as the replicate, in paired, unpaired and mixed designs: of single genes, and of all.

A sample is one donor's cells on one side: in a class, or outside it. Without donors, each cell is a sample.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import digamma, polygamma, stdtr

from sc_droplasso._threads import threaded

# However alike the genes' variances seem, the prior counts for no more than about 40 degrees of freedom.
_LEAST_SPREAD = 0.05
_FEWEST_FOR_PRIOR = 20
# Designs with more relabellings than this get a random draw of them.
_MOST_PERMUTATIONS = 2000
_AT_ONCE = 50
# The statistic is the mean square of this many of the largest t statistics. A few strong genes lift it, as do many
# weak ones.
_STRONGEST = 30


class Differences(NamedTuple):
    """The differences between two sides. Arrays are assignments of the sides by genes."""

    mean: np.ndarray  # Inside less outside
    t: np.ndarray
    df: np.ndarray

    def pvals(self) -> np.ndarray:
        return 2 * stdtr(self.df, -np.abs(self.t))


class Samples(NamedTuple):
    """The mean expression of each sample. They are sorted by donor, so the two samples of a pair are neighbours."""

    means: sparse.csr_array  # Samples by genes
    inside: np.ndarray
    n_cells: np.ndarray
    pairs: np.ndarray  # The first sample of each unit that has two
    cell_variance: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array, inside: np.ndarray, donors: np.ndarray) -> "Samples":
        """Average the cells of each donor and side."""
        keys, sample, n_cells = np.unique(2 * donors + inside, return_inverse=True, return_counts=True)
        matrix = matrix.astype(np.float64)
        means = sparse.csr_array((1 / n_cells[sample], (sample, np.arange(len(sample))))) @ matrix
        variance = np.maximum(matrix.power(2).mean(axis=0) - matrix.mean(axis=0) ** 2, 0)
        return cls(means, keys % 2 == 1, n_cells, np.flatnonzero(np.diff(keys // 2) == 0), variance)

    @property
    def is_paired(self) -> np.ndarray:
        """For each sample, whether its donor has another."""
        return np.isin(np.arange(len(self.inside)), [self.pairs, self.pairs + 1])

    @property
    def is_replicated(self) -> bool:
        """Whether each side has two samples, without which nothing tells how donors vary."""
        return bool(np.bincount(self.inside, minlength=2).min() > 1)

    def differences(self, inside: np.ndarray) -> Differences:
        """Return moderated t statistics for each row of `inside`, which is the true sides or a permutation of them.

        The variance is Welch's less the covariance of the pairs, so that it is the paired test's if all are paired.
        """
        n_in = int(self.inside.sum())
        n_out = len(self.inside) - n_in
        sides = inside.astype(np.float64), (~inside).astype(np.float64)
        mean_in = sides[0] @ self.means / n_in
        mean_out = sides[1] @ self.means / n_out
        squares = self.means.power(2)
        variance = (sides[0] @ squares / n_in - mean_in**2) / (n_in - 1)
        variance += (sides[1] @ squares / n_out - mean_out**2) / (n_out - 1)
        if len(self.pairs):
            paired_in, paired_out = ((side * self.is_paired) @ self.means for side in sides)
            products = (self.means[self.pairs] * self.means[self.pairs + 1]).sum(axis=0)
            covariance = products - mean_in * (paired_out - len(self.pairs) * mean_out) - mean_out * paired_in
            variance -= 2 * covariance / np.sqrt(n_in * (n_in - 1.0) * n_out * (n_out - 1.0))
        # Satterthwaite's degrees of freedom, if both sides vary alike
        df = (1 / n_in + 1 / n_out) ** 2 / (1 / (n_in**2 * (n_in - 1)) + 1 / (n_out**2 * (n_out - 1)))
        df = min(df, len(self.inside) - len(self.pairs) - 1)

        # The variance is measured in units of the sampling variance of the cells, and cannot be below that.
        share = (sides[0] / n_in**2 + sides[1] / n_out**2) @ (1 / self.n_cells)
        unit = np.maximum(np.outer(share, self.cell_variance), 1e-20)
        is_common = np.bincount(self.means.indices, minlength=unit.shape[1]) > len(self.inside) / 2
        ratio, moderated_df = _moderated(variance / unit, df, is_common & (self.cell_variance > 0))
        difference = mean_in - mean_out
        return Differences(difference, difference / np.sqrt(unit * np.maximum(ratio, 1)), moderated_df)


def _moderated(variance: np.ndarray, df: float, informative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shrink variances toward a prior that is fitted to the moments of their logarithms (Smyth 2004)."""
    if informative.sum() < _FEWEST_FOR_PRIOR:
        return variance, np.full((len(variance), 1), df)
    logs = np.log(np.maximum(variance[:, informative], 1e-6))
    spread = np.maximum(logs.var(axis=1, keepdims=True) - polygamma(1, df / 2), _LEAST_SPREAD)
    prior_df = 2 / spread + 1  # The trigamma function is about 1 / (x - 1/2).
    bias = digamma(df / 2) - np.log(df / 2) - digamma(prior_df / 2) + np.log(prior_df / 2)
    prior = np.exp(logs.mean(axis=1, keepdims=True) - bias)
    return (df * variance + prior_df * prior) / (df + prior_df), df + prior_df


class PermutationTest(NamedTuple):
    """A two-sided test."""

    pval: float
    least_pval: float  # What the design could give at best


def permutation_test(samples: Samples, seed: int, n_jobs: int) -> PermutationTest:
    """Test whether the sides differ at all, by swapping them within pairs and shuffling the other samples."""
    single = samples.inside[~samples.is_paired]
    n_inside = int(single.sum())
    n_possible = 2 ** len(samples.pairs) * math.comb(len(single), n_inside)
    is_exact = n_possible <= _MOST_PERMUTATIONS
    if is_exact:
        swaps = itertools.product([False, True], repeat=len(samples.pairs))
        ways = list(itertools.product(swaps, itertools.combinations(range(len(single)), n_inside)))
        firsts = np.array([first for first, _ in ways], bool)
        singles = np.array([np.isin(np.arange(len(single)), chosen) for _, chosen in ways])
    else:
        rng = np.random.default_rng(seed)
        firsts = rng.random((_MOST_PERMUTATIONS - 1, len(samples.pairs))) < 0.5
        singles = rng.permuted(np.tile(single, (len(firsts), 1)), axis=1)
    sides = np.empty((len(firsts), len(samples.inside)), bool)
    sides[:, samples.pairs] = firsts
    sides[:, samples.pairs + 1] = ~firsts
    sides[:, ~samples.is_paired] = singles

    def statistic(inside: np.ndarray) -> np.ndarray:
        squares = samples.differences(inside).t ** 2
        count = min(_STRONGEST, squares.shape[1])
        return np.partition(squares, -count, axis=1)[:, -count:].mean(axis=1)

    observed = statistic(samples.inside[None])
    blocks = np.split(sides, range(_AT_ONCE, len(sides), _AT_ONCE))
    null = np.concatenate([*threaded(statistic, blocks, n_jobs), [] if is_exact else observed])
    # With sides of one size, the mirror image of the true labels does just as well.
    n_best = 2 if is_exact and 2 * n_inside == len(single) else 1
    return PermutationTest(float(np.mean(null >= observed * (1 - 1e-7))), n_best / len(null))
