"""What a model remembers of each class over all genes.

Profiles are made of square roots of counts. Those have about the same noise at any level, where a logarithm makes
too much of the step from 0 to 1. And another total, or a cut of the genes, only multiplies a cell's roots by a number.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._inspection.units import Units
from sc_droplasso._kernels.values import with_values

# Every gene is taken to be at least this noisy, as a share of a marker's variance. A gene that happens to be
# constant in the reference is not so in another lab.
_NOISE_FLOOR = 0.5


class Profiles(NamedTuple):
    """Statistics of the roots, after each cell was scaled to a mean of 1."""

    mean: np.ndarray  # Classes by genes
    variance: np.ndarray  # Within a class, averaged over the classes
    factors: np.ndarray  # The main ways in which cells of one class differ, by genes
    usable: np.ndarray  # The genes that may decide a label

    @property
    def between(self) -> np.ndarray:
        """Each gene's variance between the classes."""
        return self.mean.var(axis=0, dtype=np.float64)

    def noise(self, between: np.ndarray) -> np.ndarray:
        """Return the standard deviation by which each gene is divided."""
        floor = _NOISE_FLOOR * (self.variance @ between) / max(between.sum(), 1e-300)
        return np.sqrt(self.variance + max(floor, 1e-6))


def roots(matrix: sparse.csr_array, units: Units) -> sparse.csr_array:
    """Return the square roots of the unlogged values. Scaled values stand in for their own, where above 0."""
    values = np.clip(matrix.data, 0, 60 if units == "log" else 1e30, dtype=np.float32)
    if units == "log":
        np.exp(values, out=values)  # Several times faster than expm1, and exact enough
        values -= 1
    return with_values(matrix, values if units == "scaled" else np.sqrt(values, out=values))
