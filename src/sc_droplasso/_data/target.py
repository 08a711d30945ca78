"""What is predicted, and the one-vs-rest problems that it makes."""

from typing import NamedTuple

import numpy as np

from sc_droplasso._solver.problem import Family, Response

# Of two classes, this one is fitted, and the other is its mirror image.
FITTED_OF_TWO = 1


class Target(NamedTuple):
    """Each cell's label or value."""

    family: Family
    classes: tuple[str, ...]  # Sorted, so that nothing depends on the order of the categories
    values: np.ndarray  # The class's number, or the value to regress on
    sample_weight: np.ndarray  # How many cells each one stands for; 0 leaves it out.

    @property
    def y(self) -> np.ndarray:
        """Each cell's class. Regression has one."""
        return self.values if self.family == "binomial" else np.zeros(len(self.values), np.int64)

    @property
    def strata(self) -> np.ndarray:
        """The classes, or up to ten quantile bins of a numeric response."""
        if self.family == "binomial":
            return self.values
        n_cells = len(self.values)
        ranks = np.argsort(np.argsort(self.values, kind="stable"))
        return ranks * int(np.clip(n_cells // 100, 1, 10)) // n_cells

    def take(self, rows: np.ndarray | slice) -> "Target":
        """Return some of the cells."""
        return self._replace(values=self.values[rows], sample_weight=self.sample_weight[rows])

    def repeated(self, times: int) -> "Target":
        """Return the target of a matrix stacked with copies of itself."""
        return self._replace(
            values=np.tile(self.values, times), sample_weight=np.tile(self.sample_weight, times) / times
        )

    def class_sizes(self) -> np.ndarray:
        """Return the number of cells in each class."""
        return np.bincount(self.y, self.sample_weight, len(self.classes))

    def cell_weights(self, power: float) -> np.ndarray:
        """Return weights that sum to 1, and fall with this power of the class's size. At 1, classes weigh alike."""
        weight = self.sample_weight / np.maximum(self.class_sizes(), 1e-300)[self.y] ** power
        return weight / weight.sum()

    def is_mirrored(self, positive: bool) -> bool:
        """Tell whether one fit serves two classes, as it does unless weights must be positive."""
        return len(self.classes) == 2 and not positive

    def fitted_classes(self, positive: bool) -> list[int]:
        """Return the classes that need a fit."""
        return [FITTED_OF_TWO] if self.is_mirrored(positive) else list(range(len(self.classes)))

    def response(self, code: int, balanced: bool, class_sizes: np.ndarray) -> Response:
        """Return these cells' part of a problem whose classes have the sizes `class_sizes` in all."""
        cells = np.flatnonzero(self.sample_weight)
        weight = self.sample_weight[cells]
        total = class_sizes.sum()
        if self.family == "gaussian":
            return Response(cells, self.values[cells], weight / total)
        inside = self.values[cells] == code
        share = 2 * np.where(inside, class_sizes[code], total - class_sizes[code]) if balanced else total
        return Response(cells, inside.astype(np.float64), weight / share)
