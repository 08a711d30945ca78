"""Tests of single genes whose unit is the donor, in paired, unpaired and mixed designs alike.

A sample is a unit's cells on one side: in a class, or outside it. Where cells are the units, each is a sample.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import digamma, polygamma, stdtr

# However alike the genes' variances seem, the prior counts for no more than about 40 degrees of freedom.
_LEAST_SPREAD = 0.05
_FEWEST_FOR_PRIOR = 20


class Differences(NamedTuple):
    """Arrays are assignments of the sides by genes."""

    mean: np.ndarray  # Inside less outside
    t: np.ndarray
    df: np.ndarray

    def pvals(self) -> np.ndarray:
        """Return the two-sided p-values."""
        return 2 * stdtr(self.df, -np.abs(self.t))


class Samples(NamedTuple):
    """They are sorted by unit, so the two of a pair are neighbours."""

    means: sparse.csr_array  # Samples by genes
    inside: np.ndarray
    n_cells: np.ndarray
    pairs: np.ndarray  # The first sample of each unit that has two
    cell_variance: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array, inside: np.ndarray, units: np.ndarray) -> "Samples":
        """Average the cells of each unit and side."""
        keys, sample, n_cells = np.unique(2 * units + inside, return_inverse=True, return_counts=True)
        matrix = matrix.astype(np.float64)
        means = sparse.csr_array((1 / n_cells[sample], (sample, np.arange(len(sample))))) @ matrix
        variance = np.maximum(matrix.power(2).mean(axis=0) - matrix.mean(axis=0) ** 2, 0)
        return cls(means, keys % 2 == 1, n_cells, np.flatnonzero(np.diff(keys // 2) == 0), variance)

    @property
    def is_paired(self) -> np.ndarray:
        """For each sample, whether its unit has another."""
        return np.isin(np.arange(len(self.inside)), [self.pairs, self.pairs + 1])

    @property
    def is_replicated(self) -> bool:
        """Whether each side has two samples, without which nothing tells how units vary."""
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

        # What the draw of cells alone would give is the variance's unit, and its floor.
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
