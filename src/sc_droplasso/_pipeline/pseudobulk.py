"""Tests on a table of summed counts, of samples by genes or by cell types, and the design matrix that they rest on.

A count has a log-linear mean m, and the variance s (m + dispersion m^2) / weight. The dispersion is one number, the
factor s is the gene's own and the weight is the sample's own. docs/method.md gives the reasons.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtri, digamma, fdtrc, polygamma

from sc_droplasso._data.sample import FEWEST_GENES_FOR_DEPTH
from sc_droplasso._threads import checkpoint, threaded

# Columns have a spread of about 1, so less than this is rounding.
ROUNDING = 1e-6
_MOST_PERMUTATIONS = 2000
# If the draws hold fewer distinct relabellings than this share, there are few enough to find all by drawing on.
_FEW_DISTINCT = 0.65
_DRAWS_TO_FIND_ALL = 50_000
# A gene with fewer counts than this, in units of its burst size, could show no difference and is not tested.
LEAST_COUNT = 10
# So many of the most abundant genes give the samples' sizes and weights, and the dispersion.
_ABUNDANT = 500
_DISPERSIONS = np.geomspace(1e-3, 3, 30)
# However alike the genes' variances seem, their prior counts for no more than about 40 degrees of freedom.
_LEAST_SPREAD = 0.05
_FEWEST_FOR_PRIOR = 20
# Where a rough variance will do, it is shrunk toward the usual one by so many degrees of freedom.
_PRIOR_DF = 4
# The statistic of all genes is the mean of this many of the largest. A few strong genes lift it, as do many weak ones.
_STRONGEST = 30
_MOST_STEPS = 30
_LONGEST_STEP = 2.0
_TOLERANCE = 3e-3
_VALUES_AT_ONCE = 200_000


class DesignMatrix(NamedTuple):
    """Arrays have a row for each sample. Each block has its own intercept, which needs no column."""

    blocks: np.ndarray  # A donor with several samples is a block. All other samples together are one.
    covariates: np.ndarray
    condition: np.ndarray  # A column for each condition after the first, or one for a score

    @classmethod
    def of(cls, donors: np.ndarray, covariates: np.ndarray, condition: np.ndarray) -> "DesignMatrix":
        """Return the design without the covariates that the blocks, or the covariates before them, account for."""
        _, donors, n_samples = np.unique(donors, return_inverse=True, return_counts=True)
        blocks = np.unique(np.where(n_samples[donors] > 1, donors, -1), return_inverse=True)[1]
        design = cls(blocks, covariates[:, :0], condition)
        for column in covariates.T[:, :, None]:
            if np.abs(design.residuals(column)).max() > ROUNDING:
                design = design._replace(covariates=np.hstack([design.covariates, column]))
        return design

    @property
    def columns(self) -> np.ndarray:
        return np.hstack([self.covariates, self.condition])

    @property
    def members(self) -> sparse.csr_array:
        """Blocks by samples."""
        return sparse.csr_array((np.ones(len(self.blocks)), (self.blocks, np.arange(len(self.blocks)))))

    @property
    def df(self) -> int:
        """The degrees of freedom that are left to tell how samples vary."""
        return int(len(self.blocks) - self.blocks.max() - 1 - self.columns.shape[1])

    @property
    def is_confounded(self) -> bool:
        """Whether the blocks and covariates account for some part of the condition."""
        return bool(np.linalg.matrix_rank(self.residuals(self.condition), ROUNDING) < self.condition.shape[1])

    def without(self, columns: int | slice = slice(None)) -> "DesignMatrix":
        """Return the design of the null hypothesis, which lacks the condition or one of its columns."""
        return self._replace(condition=np.delete(self.condition, columns, axis=1))

    def residuals(self, values: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """Return columns of values, less their weighted least-squares fit by the blocks and covariates."""
        weight = np.ones(len(values)) if weight is None else weight
        covariates = self._centred(self.covariates, weight)
        values = self._centred(values, weight)
        moments = (covariates.T * weight) @ covariates + 1e-12 * weight.sum() * np.eye(covariates.shape[1])
        return values - covariates @ np.linalg.solve(moments, (covariates.T * weight) @ values)

    def leverage(self, weight: np.ndarray) -> np.ndarray:
        """Return how much each sample decides its own fitted value, from 0 to 1."""
        basis = np.linalg.qr(np.sqrt(weight)[:, None] * self._centred(self.columns, weight))[0]
        return weight / np.bincount(self.blocks, weight)[self.blocks] + np.sum(basis**2, axis=1)

    def _centred(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        share = weight / np.maximum(np.bincount(self.blocks, weight), 1e-300)[self.blocks]
        return values - (self.members @ (share[:, None] * values))[self.blocks]

    def relabellings(self, rng: np.random.Generator) -> np.ndarray:
        """Return the condition's columns shuffled within blocks, in all distinct ways or in many. The first is true.

        What is shuffled is the part that the covariates do not account for (Smith's method; Winkler et al. 2014).
        """
        rows, true = np.unique(self.residuals(self.condition).round(9) + 0.0, axis=0, return_inverse=True)
        true = true.ravel()
        places = np.argsort(np.argsort(self.blocks, kind="stable"))
        for count in (_MOST_PERMUTATIONS - 1, _DRAWS_TO_FIND_ALL):
            ways = np.unique(true[np.argsort(self.blocks + rng.random((count, len(true))))[:, places]], axis=0)
            if len(ways) > _FEW_DISTINCT * count:
                break
        return rows[np.vstack([true, ways[np.any(ways != true, axis=1)]])]


def burst_sizes(counts: np.ndarray, size: np.ndarray, n_cells: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return each gene's variance between the cells of a sample, over its mean. `squares` are those of `Sums`.

    Counts that are divided by it vary as a Poisson count does. So a sample of few cells counts for little, and so
    does a gene that one cell shows a hundred times.
    """
    if np.sum(n_cells - 1) < max(len(n_cells), 10):  # The rows are sums already.
        return np.ones(counts.shape[1])
    spread = squares - (1 / size) @ counts**2
    return np.maximum(spread / np.maximum(((n_cells - 1) / size) @ counts, 1e-300), 1)


def corrected_sizes(counts: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return sizes that follow the genes that vary least, so that one gene's rise is not a fall of all others.

    Unlike a median or a mean of log ratios, this is linear in the counts, and so has no bias in a small sample.
    """
    if np.count_nonzero(counts.sum(axis=0)) < FEWEST_GENES_FOR_DEPTH / 2:
        return size
    counts = _abundant(counts)
    for _ in range(3):
        ratios = counts / np.outer(size / size.sum(), counts.sum(axis=0))
        variance = size @ (ratios - 1) ** 2 / size.sum()
        # No gene is trusted much more than the best tenth are.
        weight = 1 / (variance + np.quantile(variance, 0.1) + 1e-12) ** 2
        size = size * np.maximum(ratios @ weight / weight.sum(), 1e-3)
    return size


def _abundant(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(axis=0)
    return counts[:, np.argsort(-totals, kind="stable")[: min(_ABUNDANT, np.count_nonzero(totals))]]


class Fitted(NamedTuple):
    """Arrays are samples by genes."""

    coef: np.ndarray  # Genes by the design's columns
    deviance: np.ndarray  # Its signed root
    pearson: np.ndarray  # The squared residual over the variance
    information: np.ndarray  # About the logarithm of the mean


class Table(NamedTuple):
    """Counts with their model of noise."""

    counts: np.ndarray
    size: np.ndarray  # Laid out like the counts
    weight: np.ndarray
    dispersion: float

    @classmethod
    def of(cls, counts: np.ndarray, size: np.ndarray, design: DesignMatrix) -> "Table":
        """Estimate the samples' weights, and then the dispersion under this design.

        A sample that strays in many genes weighs less in all. The condition has no part in that, or the samples that
        speak against an effect would be weighed down.
        """
        size = np.broadcast_to(size, counts.shape)
        # One count, spread over the samples, keeps a fold change finite.
        table = cls(counts + size / size.sum(axis=0), size, np.ones((len(counts), 1)), 0.05)
        part = table.take(np.argsort(-counts.sum(axis=0), kind="stable")[:_ABUNDANT])
        null = design.without()
        for _ in range(2 * (counts.shape[1] >= FEWEST_GENES_FOR_DEPTH)):
            part = part.with_dispersion(null)
            _, _, pearson, information = part.fit(null, 1)
            pearson /= (pearson.sum(axis=0) + _PRIOR_DF) / (null.df + _PRIOR_DF)
            free = 1 - null.leverage(information.mean(axis=1))
            ratio = (pearson.sum(axis=1) + _PRIOR_DF) / (free * pearson.shape[1] + _PRIOR_DF)
            part = part._replace(weight=part.weight * (ratio.mean() / ratio)[:, None])
        return table._replace(weight=part.weight, dispersion=part.with_dispersion(design).dispersion)

    def with_dispersion(self, design: DesignMatrix) -> "Table":
        """Return it with the dispersion at which the median gene varies as much as expected."""
        mean = self.means(design)[1]
        squares = self.weight * (self.counts - mean) ** 2 / mean
        medians = [-np.median(np.sum(squares / (1 + each * mean), axis=0)) for each in _DISPERSIONS]
        return self._replace(dispersion=float(np.interp(-chdtri(design.df, 0.5), medians, _DISPERSIONS)))

    def take(self, genes: np.ndarray | slice) -> "Table":
        return self._replace(counts=self.counts[:, genes], size=self.size[:, genes])

    def fit(self, design: DesignMatrix, n_jobs: int) -> Fitted:
        """Fit every gene."""
        step = max(_VALUES_AT_ONCE // max(len(self.counts), design.columns.shape[1] ** 2), 1)
        parts = [self.take(slice(first, first + step)) for first in range(0, self.counts.shape[1], step)]
        coefs, means = zip(*threaded(lambda part: part.means(design), parts, n_jobs), strict=True)
        counts, _, weight, dispersion = self
        mean = np.hstack(means)
        excess = 1 + dispersion * mean
        half = counts * np.log(counts / mean) - (counts + 1 / dispersion) * np.log((1 + dispersion * counts) / excess)
        deviance = np.sign(counts - mean) * np.sqrt(2 * weight * np.abs(half))
        pearson = weight * (counts - mean) ** 2 / (mean * excess)
        return Fitted(np.vstack(coefs), deviance, pearson, weight * mean / excess)

    def means(self, design: DesignMatrix) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients and the means of greatest likelihood, by iteratively reweighted least squares."""
        columns = design.columns
        members = design.members
        n_columns = columns.shape[1]
        by_block = sparse.vstack([members, *(members.multiply(column) for column in columns.T)], format="csr")
        products = (columns[:, :, None] * columns[:, None]).reshape(len(columns), n_columns**2)
        logs = np.log((self.counts / self.size + self.counts.sum(axis=0) / self.size.sum(axis=0)) / 2)
        coef = np.zeros((logs.shape[1], n_columns))
        genes = np.arange(len(coef))
        for number in range(_MOST_STEPS):
            checkpoint()
            last = logs[:, genes]
            mean = np.exp(last) * self.size[:, genes]
            weight = self.weight * mean / (1 + self.dispersion * mean)
            response = weight * (last + self.counts[:, genes] / mean - 1)
            # The blocks' intercepts are eliminated from the equations, so hundreds of pairs cost little.
            total, sums = np.split((by_block @ weight).T.reshape(len(genes), n_columns + 1, -1), [1], axis=1)
            level = (members @ response).T[:, None] / total
            moments = (weight.T @ products).reshape(len(genes), n_columns, n_columns)
            moments += 1e-10 * np.eye(n_columns) - (sums / total) @ sums.transpose(0, 2, 1)
            found = np.linalg.solve(moments, (response.T @ columns)[..., None] - sums @ level.transpose(0, 2, 1))
            coef[genes] = found[..., 0]
            level -= found.transpose(0, 2, 1) @ sums / total
            step = columns @ found[..., 0].T + level[:, 0].T[design.blocks] - last
            length = np.abs(step).max(axis=0)
            logs[:, genes] = last + step / np.maximum(length / _LONGEST_STEP * (number > 0), 1)
            if not len(genes := genes[length > _TOLERANCE]):
                break
        return coef, np.exp(logs) * self.size


class Differences(NamedTuple):
    """Arrays are genes by the columns of the condition."""

    log2_fold_change: np.ndarray
    pval: np.ndarray


def differences(
    counts: np.ndarray, size: np.ndarray, design: DesignMatrix, n_jobs: int, *, jointly: bool = False
) -> Differences:
    """Test each column of the condition, or all `jointly`, by the quasi-likelihood F-test (Lund et al. 2012)."""
    table = Table.of(counts, size, design)
    full = table.fit(design, n_jobs)
    variance, df = _moderated(full.pearson.sum(axis=0) / design.df, design.df, counts.sum(axis=0))
    # Samples that agree by luck count for no more than their counts allow.
    of_counting = np.sum(full.information * (table.weight - table.dispersion * full.information), axis=0)
    variance = np.maximum(variance, of_counting / full.information.sum(axis=0))
    n_columns = design.condition.shape[1]
    pvals = []
    for null in [design.without()] if jointly else map(design.without, range(n_columns)):
        drop = np.maximum(np.sum(table.fit(null, n_jobs).deviance ** 2 - full.deviance**2, axis=0), 0)
        pvals.append(fdtrc(null.df - design.df, df, drop / (null.df - design.df) / variance))
    return Differences(full.coef[:, -n_columns:] / np.log(2), np.transpose(pvals))


def _moderated(variance: np.ndarray, df: float, abundance: np.ndarray) -> tuple[np.ndarray, float]:
    """Shrink variances toward a trend in abundance, by the moments of their logarithms (Smyth 2004)."""
    if len(variance) < _FEWEST_FOR_PRIOR:
        return variance, df
    logs = np.log(np.maximum(variance, 1e-3))
    rank = np.argsort(np.argsort(abundance, kind="stable")) / len(abundance)
    trend = np.polyval(np.polyfit(rank, logs, 2), rank)
    spread = max(np.var(logs - trend) - polygamma(1, df / 2), _LEAST_SPREAD)
    prior_df = 2 / spread + 1  # The trigamma function is about 1 / (x - 1/2).
    prior = np.exp(trend - digamma(df / 2) + np.log(df / 2) + digamma(prior_df / 2) - np.log(prior_df / 2))
    shrunk = (df * variance + prior_df * prior) / (df + prior_df)
    # Some genes vary far more between donors than this prior allows, so a high variance is shrunk only half as far.
    return np.maximum(shrunk, np.sqrt(shrunk * variance)), df + prior_df


def differences_of_shares(n_cells: np.ndarray, design: DesignMatrix) -> Differences:
    """Test each cell type against the half of the others that change least. `n_cells` is samples by types."""
    change = differences(n_cells, n_cells.sum(axis=1, keepdims=True), design, 1, jointly=True).log2_fold_change
    unusual = np.linalg.norm(change - np.median(change, axis=0), axis=1)
    ranks = np.argsort(np.argsort(np.where(np.eye(len(change)), -1, unusual), kind="stable"))
    size = n_cells @ (ranks <= len(change) // 2).T  # Each type with its own reference
    pval = differences(n_cells, size + 0.5, design, 1, jointly=True).pval
    return Differences(differences(n_cells, size - n_cells + 0.5, design, 1, jointly=True).log2_fold_change, pval)


class PermutationTest(NamedTuple):
    """A test of any difference in any gene."""

    pval: float
    least_pval: float  # What the design could give at best


def permutation_test(
    counts: np.ndarray, size: np.ndarray, design: DesignMatrix, rng: np.random.Generator, n_jobs: int
) -> PermutationTest:
    """Compare how well the true condition explains the genes' residuals with how well its relabellings do.

    The residuals and weights are made without the condition. So with no covariates, the test is exact wherever the
    samples of a block are exchangeable.
    """
    fitted = Table.of(counts, size, design.without()).fit(design.without(), n_jobs)
    weight = fitted.information.mean(axis=1)
    root = np.sqrt(weight)[:, None]
    residuals = root * design.residuals(fitted.deviance / root, weight)
    squares = np.sum(residuals**2, axis=0)
    squares += 2 * _PRIOR_DF * np.median(squares) / design.without().df + 1e-12
    residuals = (residuals / np.sqrt(squares)).astype(np.float32)

    ways = design.relabellings(rng)
    ways = root * design.residuals(np.hstack(list(ways)), weight)
    bases, lengths = np.linalg.qr(ways.reshape(len(ways), -1, design.condition.shape[1]).transpose(1, 0, 2))
    is_estimable = np.abs(lengths.diagonal(axis1=1, axis2=2)).min(axis=1) > ROUNDING * root.min()
    bases = bases[is_estimable].transpose(0, 2, 1).astype(np.float32)
    count = min(_STRONGEST, residuals.shape[1])

    def statistic(bases: np.ndarray) -> np.ndarray:
        products = np.square(np.vstack(list(bases)) @ residuals)
        explained = np.partition(products.reshape(*bases.shape[:2], -1).sum(axis=1), -count)[:, -count:]
        return np.sum(explained.astype(np.float64) / (1 - explained + 1e-6), axis=1)

    found = np.concatenate(list(threaded(statistic, np.split(bases, range(50, len(bases), 50)), n_jobs)))
    is_as_true = np.sum((bases @ bases[0].T) ** 2, axis=(1, 2)) > bases.shape[1] - 1e-4  # Such as the mirror image
    return PermutationTest(float(np.mean(is_as_true | (found >= found[0]))), float(is_as_true.mean()))
