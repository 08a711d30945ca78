"""The profiles once more, on a logarithmic scale.

Roots listen to a cell's strongest genes, and those are the ones that a platform or a changed state moves most.
Logarithms listen to which genes it has at all. The two err on different cells.
"""

from typing import Any

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._kernels.elementary import logarithm
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows
from sc_droplasso._kernels.values import with_values
from sc_droplasso._record import RecordReader

# A cell's typical detected gene counts as this many molecules, whatever the cell's depth and units.
_TYPICAL_COUNT = 2.0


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
        return super().noise(between) * (1 + level**2 / np.maximum(between, 1e-12)) ** 0.25

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        mean, factors = (values.astype(np.float16) for values in (self.mean, self.factors))
        usable = self.usable.astype(np.int8)
        return {"log_profiles": mean, "log_variance": self.variance, "log_factors": factors, "usable": usable}

    @classmethod
    def from_record(cls, read: RecordReader, prefix: str = "log_") -> "LogProfiles":
        """Check and read the stored form."""
        return cls(*Profiles.from_record(read, prefix))


def log_counts(sqrt_counts: sparse.csr_array, gene_mask: np.ndarray, out: np.ndarray | None = None) -> sparse.csr_array:
    """Return log1p of the counts, in units of each cell's typical detected gene among those of the mask."""
    values = np.empty(len(sqrt_counts.data), np.float32) if out is None else out
    _log_counts(as_rows(sqrt_counts), gene_mask, values)
    return with_values(sqrt_counts, values)


@kernel
def _log_counts(rows: Rows, gene_mask: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(rows.start) - 1):
        total = 0.0
        n_detected = 0
        for entry in range(rows.start[i], rows.start[i + 1]):
            x = rows.value[entry] * gene_mask[rows.column[entry]]
            total += x
            n_detected += x > 0
        factor = np.float32(np.sqrt(_TYPICAL_COUNT) * n_detected / max(total, 1e-30))
        for entry in range(rows.start[i], rows.start[i + 1]):
            root = min(factor * rows.value[entry], np.float32(1e15))
            out[entry] = logarithm(np.float32(1) + root * root)
