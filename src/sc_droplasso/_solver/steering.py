"""Which curvature a Newton step is given."""

from collections import deque

import numpy as np

from sc_droplasso._solver.cells import Cells
from sc_droplasso._solver.curvature import Curvature, corrected
from sc_droplasso._solver.problem import DataTerm, Point, Request

# Curvature is kept for the next step while each step cuts the violation by this factor.
_GOOD_PROGRESS = 0.3
_ALL_CELLS, _MEMORY = 1000.0, 10


class Steering:
    """For a problem whose own cells are at hand. Their curvature is measured again only when progress slows."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self._effort, self._violation = cells, 1.0, np.inf
        self._kept: Curvature | None = None

    def discard(self) -> None:
        """Forget the curvature, for the working set or the precision has changed."""
        self._kept = None

    def curvature(self, request: Request, term: DataTerm, violation: float) -> Curvature:
        """Return the curvature for a step from this point."""
        if self._kept is not None and violation > _GOOD_PROGRESS * self._violation:
            self._kept, self._effort = None, 2 * self._effort
        if self._kept is None:
            self._kept = self._measure(request)
        self._violation = violation
        return self._kept

    def _measure(self, request: Request) -> Curvature:
        return self.cells.curvature(request, self._effort)


class SampleSteering(Steering):
    """For a problem of which `cells` are a sample.

    Each request is then a pass over many more cells, and a good step is worth any effort. So the whole sample gives
    curvature, and the gradients of all cells at the last points correct it.
    """

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        self._visited: deque[tuple[Point, DataTerm]] = deque(maxlen=_MEMORY)

    def curvature(self, request: Request, term: DataTerm, violation: float) -> Curvature:
        """Return the curvature for a step from this point, whose `term` covers all genes."""
        found, genes = super().curvature(request, term, violation), request.point.genes
        self._visited.append((request.point, term))
        if len(self._visited) < 2:
            return found
        coefs = [point.on(genes).coef for point, _ in self._visited]
        gradients = [np.asarray(term.all_gradient)[genes] for _, term in self._visited]
        intercept_gradients = [term.intercept_gradient for _, term in self._visited]
        return corrected(found, np.diff(coefs, axis=0), np.diff(gradients, axis=0), np.diff(intercept_gradients))

    def _measure(self, request: Request) -> Curvature:
        found = self.cells.curvature(request, _ALL_CELLS, as_gram=True)
        self.cells.forget()  # Hundreds of problems may be waiting for one pass.
        return found
