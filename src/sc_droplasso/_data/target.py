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
    batches: np.ndarray | None = None  # Each cell's study or batch, within which classes are set against each other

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
        batches = None if self.batches is None else self.batches[rows]
        return self._replace(values=self.values[rows], sample_weight=self.sample_weight[rows], batches=batches)

    def repeated(self, times: int) -> "Target":
        """Return the target of a matrix stacked with copies of itself."""
        stacked = self.take(np.tile(np.arange(len(self.values)), times))
        return stacked._replace(sample_weight=stacked.sample_weight / times)

    def class_sizes(self) -> np.ndarray:
        """Return the number of cells in each class."""
        return np.bincount(self.y, self.sample_weight, len(self.classes))

    def batch_sizes(self) -> np.ndarray:
        """Return the same as batches by classes. Without batches, all cells are one."""
        if self.batches is None:
            return self.class_sizes()[None]
        shape = self.batches.max() + 1, len(self.classes)
        return np.bincount(self.batches * shape[1] + self.y, self.sample_weight, shape[0] * shape[1]).reshape(shape)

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

    def response(self, code: int, balanced: bool, batch_sizes: np.ndarray) -> Response:
        """Return these cells' part of a problem that has the `batch_sizes` in all.

        A batch weighs the same in the class and outside it, so what marks the batch says nothing of the class. That
        weight is Mantel and Haenszel's. A class that shares no batch with another is set against all cells.
        """
        cells = np.flatnonzero(self.sample_weight)
        weight = self.sample_weight[cells]
        total = batch_sizes.sum()
        if self.family == "gaussian":
            return Response(cells, self.values[cells], weight / total)
        inside = self.values[cells] == code
        sizes = np.column_stack([np.delete(batch_sizes, code, axis=1).sum(axis=1), batch_sizes[:, code]])
        sides = np.full(2, 0.5) if balanced else sizes.sum(axis=0) / total
        of_batch = sizes.prod(axis=1) / np.maximum(sizes.sum(axis=1), 1e-300)
        if self.batches is None or not of_batch.any():
            return Response(cells, inside.astype(np.float64), weight * (sides / sizes.sum(axis=0))[inside.astype(int)])
        share = np.outer(of_batch / of_batch.sum(), sides) / np.maximum(sizes, 1e-300)
        return Response(cells, inside.astype(np.float64), weight * share[self.batches[cells], inside.astype(int)])
