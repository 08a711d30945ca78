"""The curvature for a problem of which only a sample of the cells is in memory.

Each step then costs a pass over many more cells, and a good one is worth any effort. So the whole sample gives
curvature, and the gradients of all cells at the last points correct it. That cannot move the optimum.
"""

import copy
from collections import deque

import numpy as np

from sc_droplasso._solver.loss.block import Spread, precision_for
from sc_droplasso._solver.loss.subproblem import Subproblem
from sc_droplasso._solver.newton.curvature import Curvature, CurvatureMemory, add_blocks, measure
from sc_droplasso._solver.newton.in_memory import GOOD_PROGRESS
from sc_droplasso._solver.problem import DataTerm, Point

_ALL_CELLS = 1000.0
_MEMORY = 10
# The Gram matrix of more genes than this would be larger than their factor.
_MAX_GRAM_GENES = 4000


class HessianApproximation:
    """The sample's curvature is measured again only when the genes change or progress slows."""

    def __init__(self, problem: Subproblem) -> None:
        self.problem = problem
        self._violation = np.inf
        self._kept: Curvature | None = None
        self._visited: deque[tuple[Point, DataTerm]] = deque(maxlen=_MEMORY)

    def discard(self) -> None:
        """Forget the curvature, for the working set or the precision has changed."""
        self._kept = None

    def curvature(self, point: Point, term: DataTerm, accuracy: float, violation: float) -> Curvature:
        """Return the curvature for a step from this point, whose `term` covers all genes."""
        if self._kept is None or violation > GOOD_PROGRESS * self._violation:
            self.discard()
            self._kept = self._measure(point, accuracy)
        self._violation = violation
        self._visited.append((point, term))
        if len(self._visited) < 2 or not len(self._kept.gram):
            return self._kept
        coefs = [visited.on(point.genes).coef for visited, _ in self._visited]
        gradients = [np.asarray(term.all_gradient)[point.genes] for _, term in self._visited]
        intercept_gradients = [term.intercept_gradient for _, term in self._visited]
        return _corrected(self._kept, np.diff(coefs, axis=0), np.diff(gradients, axis=0), np.diff(intercept_gradients))

    def _measure(self, point: Point, accuracy: float) -> Curvature:
        _, y, weight = self.problem.response
        gene_block = self.problem.gene_block(point.genes, precision_for(accuracy))
        gene_block.evaluate(data := gene_block.data_sum(y, weight, accuracy), spread := Spread.of(point, point.genes))
        memory = CurvatureMemory.of(data, _ALL_CELLS)
        found = measure(data, spread.places, spread.coef, self.problem.objective.fit_intercept, _ALL_CELLS, memory)
        if len(point.genes) <= _MAX_GRAM_GENES:
            gram = found.factor @ found.factor.T
            nothing = np.empty((0, 0), gene_block.dtype)
            add_blocks(gram, found.group_factor, found.group)
            found = found._replace(gram=gram, factor=nothing, group_factor=nothing)  # Hundreds of problems may wait.
        return copy.deepcopy(found)  # Its memory is scratch.


def _corrected(sample: Curvature, steps: np.ndarray, changes: np.ndarray, intercept_changes: np.ndarray) -> Curvature:
    """Make a sample's curvature agree with how the gradient of all cells changed along past steps, by BFGS updates."""
    gram = sample.gram.astype(np.float64)
    np.fill_diagonal(gram, sample.diagonal)
    for step, change in zip(steps, changes - np.outer(intercept_changes, sample.centre), strict=True):
        expected = gram @ step
        if change @ step > 0.05 * (expected @ step) > 0:  # Else it is rounding, or the working set has moved on.
            vectors = np.array([change, expected])
            gram += (vectors.T / [change @ step, -(expected @ step)]) @ vectors
    return sample._replace(gram=gram.astype(sample.gram.dtype), diagonal=gram.diagonal().copy())
