"""The data term of some screened genes, as Python sees it: its memory, and the way back from tiles to cells."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.lanes import WIDTH, aligned
from sc_droplasso._kernels.scratch import scratch
from sc_droplasso._solver.design import Design, Residuals
from sc_droplasso._solver.loss import total
from sc_droplasso._solver.loss.buffers import batch_for, choose_rule
from sc_droplasso._solver.loss.terms import Dropout
from sc_droplasso._solver.loss.tiles import Tiles, most_stored
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, DataTerm, Objective, Point


def precision_for(accuracy: float) -> np.dtype:
    """Return the float type that can deliver this error in each cell."""
    return np.dtype(np.float32 if accuracy >= FLOAT32_ACCURACY else np.float64)


class Spread(NamedTuple):
    """A point as the kernels take it."""

    places: np.ndarray  # Of its genes in the list
    coef: np.ndarray  # For every screened gene
    intercept: float

    @classmethod
    def of(cls, point: Point, screened: np.ndarray) -> "Spread":
        """Lay it over a list that has all its genes."""
        places = screened.searchsorted(point.genes).astype(np.uint32)
        coef = np.zeros(len(screened))
        coef[places] = point.coef
        return cls(places, coef, float(point.intercept))


class GeneBlock:
    """The tiles of some genes. They hold `cells` in the given `order`; all else is in the order of `cells`.

    It lives in its thread's scratch memory, and is valid until the thread makes another.
    """

    def __init__(
        self,
        design: Design,
        objective: Objective,
        cells: np.ndarray,
        order: np.ndarray,
        genes: np.ndarray,
        dtype: DTypeLike,
    ) -> None:
        self.order = order
        self.dtype = np.dtype(dtype)
        self._batch = batch_for(len(genes), design.longest_row, self.dtype)
        self._tiles = Tiles.of(design, cells[order], genes, dtype, most_stored(design))
        self._square = objective.family == "gaussian"
        self._groups = np.array([-1])
        group = np.zeros(len(genes), np.uint32)
        if objective.groups is not None:
            self._groups = np.union1d(objective.groups[genes], -1)
            group = self._groups.searchsorted(objective.groups[genes]).astype(np.uint32)
        self._dropout = Dropout(objective.keep_prob[genes], group)
        self._lowest_keep = float(self._dropout.keep_prob.min(initial=1))

        size = WIDTH * -(-len(cells) // WIDTH)
        n_values = self._tiles.most_entries
        hessians = total.Hessians(
            aligned(3 * size, dtype).reshape(-1, 3 * WIDTH),
            np.zeros(size // WIDTH + 1, np.int64),
            scratch("sources", n_values, np.uint32),
            scratch("bends", n_values, dtype),
        )
        group_residual = aligned(len(self._groups) * size, dtype).reshape(len(self._groups), size)
        self._last = total.Derivatives(np.empty(size), group_residual, hessians, np.zeros(size, np.uint32))

    def data_sum(self, y: np.ndarray, weight: np.ndarray, accuracy: float) -> total.DataSum:
        """Return what the kernels take."""
        padded = np.zeros((2, len(self._last.residual)))
        padded[0, : len(y)] = y[self.order]
        padded[1, : len(y)] = weight[self.order]
        rule = choose_rule(self._lowest_keep, accuracy)
        return total.DataSum(
            self._tiles, padded[0], padded[1], self._square, self._dropout, rule, self._batch, self._last
        )

    def evaluate(self, data: total.DataSum, point: Spread) -> DataTerm:
        """Return the data term, with the gradient of the point's genes."""
        gradient = np.empty(len(point.coef))
        return DataTerm(*total.evaluate(data, *point, gradient), gradient[point.places])

    def residuals(self, data: total.DataSum) -> Residuals:
        """Return those of the last evaluation."""
        residual = self._by_cell(self._last.residual)
        if len(self._groups) == 1:
            return Residuals(residual)
        terms = data.batch.terms.of_group[1 : len(self._groups)]
        excess = self._last.group_residual[terms[terms > 0]] - self._last.group_residual[0]
        return Residuals(residual, self._groups[1:][terms > 0], self._by_cell(excess.T))

    def costs(self) -> np.ndarray:
        """Return each cell's number of large terms in the last evaluation."""
        return self._by_cell(self._last.n_large)

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        found = np.empty((len(self.order), *values.shape[1:]), values.dtype)
        found[self.order] = values[: len(self.order)]
        return found
