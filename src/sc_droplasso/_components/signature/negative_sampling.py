"""A weighted sample of the cells outside a class.

Among many classes, most other cells lie far on their own side of a class's boundary, and add next to nothing to its
loss. The cells that most resemble the class are all kept. The others are drawn ever more thinly, and each stands for
those that were passed over. The work for one class then no longer grows with the number of classes.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sc_droplasso._data.target import Target

# With this many other cells to each of its own, a class's sampling noise is mostly that of its own cells.
_PER_OWN_CELL = 2
# The fewest cells outside a class that are drawn: for a fold, for a path, and for the Hessian of the final fit
_OF_FOLD = 300
_OF_PATH = 1500
_OF_HESSIAN = 4000


class NegativeSampling(NamedTuple):
    """How the other cells are drawn."""

    similarity: np.ndarray  # Classes by cells
    fewest: int

    def sample_weights(self, target: Target, code: int) -> np.ndarray:
        """Return how many cells each one stands for. `target` may go on with downsampled copies of the cells."""
        inside = target.y == code
        rest = np.flatnonzero(~inside & (target.sample_weight > 0))
        if target.batches is not None:  # The cells of batches without the class have no weight.
            beside = rest[np.isin(target.batches[rest], target.batches[inside & (target.sample_weight > 0)])]
            rest = beside if len(beside) else rest
        size = max(self.fewest, _PER_OWN_CELL * int(np.count_nonzero(target.sample_weight[inside])))
        if len(rest) <= size:
            return target.sample_weight
        rest = rest[np.argsort(-np.resize(self.similarity[code], len(inside))[rest], kind="stable")]
        # The chance falls as 1 / rank, from the rank that makes the chances add up to the size.
        certain = brentq(lambda rank: rank * (1 + np.log(len(rest) / rank)) - size, 1, len(rest))
        chance = np.minimum(certain / np.arange(1, len(rest) + 1), 1)
        drawn = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
        sample_weight = np.where(inside, target.sample_weight, 0)
        stands_for = target.sample_weight[rest[drawn]] / chance[drawn]
        sample_weight[rest[drawn]] = stands_for * (target.sample_weight[rest].sum() / stands_for.sum())
        return sample_weight


class Samplings(NamedTuple):
    """How the other cells are drawn at each stage of a fit. None takes them all."""

    of_fold: NegativeSampling | None = None
    of_path: NegativeSampling | None = None
    of_hessian: NegativeSampling | None = None

    @classmethod
    def of(cls, similarity: np.ndarray, n_depths: int, is_large: bool) -> "Samplings":
        """Only a large problem is sampled beyond its folds."""
        sizes = (_OF_FOLD, _OF_PATH, _OF_HESSIAN) if is_large else (_OF_FOLD,)
        return cls(*(NegativeSampling(similarity, size * n_depths) for size in sizes))
