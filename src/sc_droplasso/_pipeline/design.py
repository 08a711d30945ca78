"""The design matrix of a set of samples: what it can estimate, and the relabellings that it allows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# Columns have a spread of about 1, so less than this is rounding.
ROUNDING = 1e-6
_MOST_PERMUTATIONS = 2000
# If the draws hold fewer distinct relabellings than this share, there are few enough to find all by drawing on.
_FEW_DISTINCT = 0.65
_DRAWS_TO_FIND_ALL = 50_000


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
