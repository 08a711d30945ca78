"""The plain description of a matrix, from which fit, predict and the command all decide."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._data.units import convert as steps
from sc_droplasso._data.units.convert import Conversion, convert
from sc_droplasso._data.units.infer import SAME_TOTALS, Hints, Transform, infer_units, unevenness
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._data.units.scan import Scan
from sc_droplasso._kernels.values import row_sums, undo_log

_CELLS_FOR_TOTALS = 300


class Description(NamedTuple):
    """A matrix as it is after `conversion`, which leads to natural logarithms wherever it holds logarithms."""

    units: Units
    transform: Transform | None  # What the stored values are instead
    conversion: Conversion
    total: float  # A typical cell's sum over all its genes, before any logarithm
    same_totals: bool  # Whether all cells have that sum
    n_cells: int  # That are not empty
    sample: sparse.csr_array
    sample_rows: np.ndarray

    @property
    def n_genes(self) -> int:
        """The number of columns."""
        return self.sample.shape[1]

    def linear_sample(self) -> sparse.csr_array:
        """Return part of the sample, without its logarithm."""
        return _without_log(self.sample, self.units)


def _without_log(sample: sparse.csr_array, units: Units) -> sparse.csr_array:
    return undo_log(sample[:_CELLS_FOR_TOTALS]) if units == "log" else sample[:_CELLS_FOR_TOTALS]


def describe(scan: Scan, hints: Hints) -> Description:
    """Describe a scanned matrix."""
    units, transform, conversion = infer_units(scan, hints)
    sample = steps.tidy(convert(conversion, scan.sample))
    totals = row_sums(_without_log(sample, units))
    total = float(np.median(totals)) if len(totals) else 0.0
    same_totals = unevenness(totals) < SAME_TOTALS
    return Description(units, transform, conversion, total, same_totals, scan.n_cells, sample, scan.sample_rows)


TRANSFORM_IN_WORDS: dict[Transform, str] = {
    "base 2": "logarithms to base 2",
    "base 10": "logarithms to base 10",
    "base in uns": "logarithms to the base in uns['log1p']",
    "probably base 2": "values too large for natural logarithms, which are taken for logarithms to base 2",
    "logged twice": "values that were logged, or normalised and logged, twice",
    "scaled": "scaled values, which `var['std']` lets us undo except where they were clipped",
    "mixed": "raw counts in some cells and log-normalised values in others",
    "by gene": "counts that were normalised by gene (such as CLR) and not by cell",
}
