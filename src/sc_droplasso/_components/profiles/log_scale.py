"""The profiles once more, on a logarithmic scale.

Highly expressed genes dominate square-root counts, and those are the genes that a platform or a changed state moves
most. Logarithms give more weight to which genes a cell has at all, so they carry over better to other labs.
"""

from typing import Any

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._constants import LEVEL_DISCOUNT, TYPICAL_COUNT
from sc_droplasso._kernels.elementary import logarithm
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows
from sc_droplasso._kernels.values import with_values
from sc_droplasso._record import RecordReader


class LogProfiles(Profiles):
    """The same statistics, of `log_counts`."""

    @classmethod
    def rounded(cls, profiles: Profiles) -> "LogProfiles":
        """Keep three digits, which halves the file and is well within the error of a mean."""
        most = np.finfo(np.float16).max
        mean, factors = (np.clip(each, -most, most).astype(np.float16) for each in (profiles.mean, profiles.factors))
        return cls(*profiles._replace(mean=mean.astype(np.float32), factors=factors.astype(np.float32)))

    def noise(self, between: np.ndarray) -> np.ndarray:
        """A gene that all classes express counts for less: another lab's gain on it outweighs their difference."""
        level = self.mean.mean(axis=0, dtype=np.float64)
        return super().noise(between) * (1 + level**2 / np.maximum(between, 1e-12)) ** LEVEL_DISCOUNT

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        mean, factors = (values.astype(np.float16) for values in (self.mean, self.factors))
        return {"log_profiles": mean, "log_variance": self.variance, "log_factors": factors}

    @classmethod
    def from_record(cls, read: RecordReader, prefix: str = "log_") -> "LogProfiles":
        """Check and read the stored form."""
        return cls(*Profiles.from_record(read, prefix))


def log_counts(roots: sparse.csr_array, typical: np.ndarray, out: np.ndarray | None = None) -> sparse.csr_array:
    """Return log1p of the counts. `typical` is each cell's mean root among its detected genes, which sets the unit."""
    values = np.empty(len(roots.data), np.float32) if out is None else out
    _log_counts(as_rows(roots), np.sqrt(TYPICAL_COUNT) / np.maximum(typical, 1e-30), values)
    return with_values(roots, values)


@kernel
def _log_counts(rows: Rows, factors: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(factors)):
        factor = np.float32(factors[i])
        for entry in range(rows.start[i], rows.start[i + 1]):
            root = min(factor * rows.value[entry], np.float32(1e15))
            out[entry] = logarithm(np.float32(1) + root * root)
