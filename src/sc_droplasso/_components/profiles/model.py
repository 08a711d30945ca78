"""What a model remembers of each class over all genes.

Profiles are made of square roots of counts. Those have about the same noise at any level, where a logarithm makes
too much of the step from 0 to 1. And another total, or a cut of the genes, only multiplies a cell's roots by a number.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._constants import NOISE_FLOOR
from sc_droplasso._data.units.kinds import UNLOGGED, Units
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows
from sc_droplasso._kernels.values import with_values
from sc_droplasso._record import RecordReader

# Values too large to be logarithms stay finite.
_LARGEST = np.float32(40)


class Profiles(NamedTuple):
    """Statistics of the root counts, after each cell was scaled to a mean of 1."""

    mean: np.ndarray  # Classes by genes
    variance: np.ndarray  # Within a class, averaged over the classes
    factors: np.ndarray  # The main ways in which cells of one class differ, by genes
    usable: np.ndarray  # The genes that may decide a label
    is_merged: bool = False  # Whether they are of several studies. The other genes are then unknown in some classes.

    @property
    def between(self) -> np.ndarray:
        """Each gene's variance between the classes."""
        return self.mean.var(axis=0, dtype=np.float64)

    def known(self, column: np.ndarray) -> np.ndarray:
        """Given each gene's column in a matrix or -1, return it with -1 also where some class's level is unknown."""
        return np.where(self.usable, column, -1) if self.is_merged else column

    def reorder(self, order: np.ndarray) -> "Profiles":
        """Return them for the classes in another order."""
        return self._replace(mean=self.mean[order])

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        usable = self.usable.astype(np.int8)
        record = {"profiles": self.mean, "variance": self.variance, "factors": self.factors, "usable": usable}
        return record | ({"merged": 1} if self.is_merged else {})

    @classmethod
    def from_record(cls, read: RecordReader, prefix: str = "") -> "Profiles":
        """Check and read the stored form."""
        return cls(
            read.numbers(f"{prefix}profiles", read.n_classes, read.n_genes, dtype=np.float32),
            read.numbers(f"{prefix}variance", read.n_genes),
            read.numbers(f"{prefix}factors", None, read.n_genes, dtype=np.float32),
            read.numbers("usable", read.n_genes) > 0,
            "merged" in read.record,
        )

    def noise(self, between: np.ndarray) -> np.ndarray:
        """Return the standard deviation by which each gene is divided."""
        floor = NOISE_FLOOR * (self.variance @ between) / max(between.sum(), 1e-300)
        return np.sqrt(self.variance + max(floor, 1e-6))


def sqrt_counts(matrix: sparse.csr_array, units: Units, out: np.ndarray | None = None) -> sparse.csr_array:
    """Return the square roots of the unlogged values. Scaled values stand in for their own, where above 0."""
    values = np.empty(len(matrix.data), np.float32) if out is None else out
    if units == "log":
        _sqrt_of_logs(as_rows(matrix), values)
    else:
        np.fmin(np.fmax(matrix.data, 0), 1e30, out=values, casting="same_kind")
    return with_values(matrix, np.sqrt(values, out=values) if units in UNLOGGED else values)


@kernel
def _sqrt_of_logs(rows: Rows, out: np.ndarray) -> None:
    """expm1 of x / 64 by its series, doubled six times. Unlike the library's, this is vectorised."""
    one = np.float32(1)
    two = np.float32(2)
    for entry in range(len(out)):
        x = np.float32(rows.value[entry])
        x = (x if x < _LARGEST else _LARGEST) * np.float32(1 / 64) if x > 0 else np.float32(0)
        grown = one
        for order in range(7, 1, -1):
            grown = one + grown * x * np.float32(1 / order)
        grown *= x
        for _ in range(6):
            grown *= grown + two
        out[entry] = np.sqrt(grown)
