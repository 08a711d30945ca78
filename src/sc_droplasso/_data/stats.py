"""What a model remembers of its reference as a whole, so that other cells can be put on the same footing."""

from typing import NamedTuple

import numpy as np

from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.units.kinds import Units


class Detection(NamedTuple):
    """How the reference shows each gene."""

    overall: np.ndarray  # The share of its cells that do
    least: np.ndarray  # The same in the classes that show it least
    measured: np.ndarray  # False where its zeros are padding, or it is no gene
    eligible: np.ndarray  # Whether the fit could have given it a weight


class Background(NamedTuple):
    """Every gene that entered a cell's total in training: all of the reference, or a panel."""

    genes: np.ndarray
    mean: np.ndarray  # Of the model's input, so after depth correction
    linear_mean: np.ndarray  # Of expm1(stored value), for log units. Zero for others.
    units: Units
    depth_total: float  # 0 without depth correction
    renormalise: bool  # Whether cells are always normalised afresh within these genes
    same_totals: bool = False  # Whether the reference was normalised within these genes
    detection: Detection | None = None  # Format 1 has none.

    @property
    def measured(self) -> np.ndarray:
        """The genes that count in a query."""
        return np.ones(len(self.genes), bool) if self.detection is None else self.detection.measured

    def scaling(self, column: np.ndarray, n_columns: int, *, renormalise: bool, from_log: bool) -> Scaling:
        """Return the scaling of a matrix that has gene j in `column[j]`, or lacks it where that is -1.

        The totals shrink to the share that the shared genes had in the reference.
        """
        shared, counted = (column >= 0) & self.measured, np.zeros(n_columns, bool)
        counted[column[shared]] = True
        depth_total = self.depth_total and self.depth_total * self.mean[shared].sum() / self.mean.sum()
        linear_total = self.linear_mean[shared].sum() if renormalise else 0.0
        return Scaling(counted, float(depth_total), float(linear_total), from_log)
