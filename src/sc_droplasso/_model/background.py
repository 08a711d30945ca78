"""What a model remembers of its reference, so that other cells can be put on the same footing."""

from typing import NamedTuple

import numpy as np

from sc_droplasso._model.scaling import Scaling
from sc_droplasso._model.units import Units


class Background(NamedTuple):
    """Every gene that entered a cell's total in training: all of the reference, or a panel."""

    genes: np.ndarray
    mean: np.ndarray  # Of the model's input, so after depth correction
    linear_mean: np.ndarray  # Of expm1(stored value), for log units. Zero for others.
    units: Units
    depth_total: float  # 0 without depth correction
    renormalise: bool  # Whether cells are always normalised afresh within these genes

    def scaling(self, column: np.ndarray, n_columns: int, *, renormalise: bool, from_log: bool) -> Scaling:
        """Return the scaling of a matrix that has gene j in `column[j]`, or lacks it where that is -1.

        The totals shrink to the share that the shared genes had in the reference.
        """
        shared, counted = column >= 0, np.zeros(n_columns, bool)
        counted[column[shared]] = True
        depth_total = self.depth_total and self.depth_total * self.mean[shared].sum() / self.mean.sum()
        linear_total = self.linear_mean[shared].sum() if renormalise else 0.0
        return Scaling(counted, float(depth_total), float(linear_total), from_log)
