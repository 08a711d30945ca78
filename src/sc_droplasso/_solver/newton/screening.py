"""Solving on a shortlist of genes, which are held as tiles, and checking many solutions against all genes at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._solver.design import Residuals
from sc_droplasso._solver.loss.block import Listing, Spread, precision_for
from sc_droplasso._solver.loss.subproblem import Cells
from sc_droplasso._solver.loss.tiles import most_stored
from sc_droplasso._solver.newton import in_memory as newton
from sc_droplasso._solver.newton.curvature import room_for
from sc_droplasso._solver.newton.optimality import Penalty, StoppingRule, genes_over, largest_excess
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, Point, Solution, distinct
from sc_droplasso._threads import checkpoint

# A gene is listed once its pull reaches this share of its threshold. A list may grow so far beyond the model.
LIKELY, _GROWTH, _SPARE = 0.4, 5, 200
# Where its tiles could then not be stored, it grows less, but at least by this share of the model.
_LEAST_GROWTH = 0.2
# The share for a list that has missed a gene
_RETRY = 0.7
# A kernel cannot be interrupted, so it returns after this many steps.
_STEPS_PER_CALL = 10
# A search leaves room for what float32 can add to the gradient of a small class, in units of `Design.magnitude`.
_FLOAT32_ROUNDING = 4e-8
_NO_GENES = np.empty(0, np.uint32)


class Attempt(NamedTuple):
    """An optimum on a shortlist."""

    stop: StoppingRule
    solution: Solution
    coef: np.ndarray  # Of the listed genes
    gradient: np.ndarray
    residuals: Residuals


class Checked(NamedTuple):
    """An attempt, with the gradient of all genes."""

    stop: StoppingRule
    solution: Solution
    gradient: np.ndarray
    holds: bool  # Whether no gene outside the list should enter


class Shortlist:
    """A problem with only some of its genes, which include the unpenalised ones."""

    def __init__(self, cells: Cells, genes: np.ndarray) -> None:
        self.cells = cells
        self._listing: Listing | None = None
        self._list(np.concatenate([genes, cells.objective.unpenalised]))

    def solve(
        self, stop: StoppingRule, start: Point, *, is_working_set: bool = False, part: Cells | None = None
    ) -> Attempt:
        """Solve from a start whose genes are listed, on all of the problem's cells or on a `part` of them."""
        objective, (cells, y, weight) = self.cells.objective, self.cells.response
        if part is not None:
            weight = np.zeros(len(cells))
            weight[cells.searchsorted(part.response.cells)] = part.response.weight
        ridge = (part or self.cells).ridge.on(self.genes)
        penalty = Penalty(stop.alpha * self.penalty, ridge, objective.positive, objective.fit_intercept, stop.magnitude)
        (places, coef, intercept), accuracy, n_steps, effort = Spread.of(start, self.genes), stop.accuracy, 0, 1.0
        working, gradient = places if is_working_set else _NO_GENES, np.empty(len(coef))
        aim = max(stop.tolerance - _FLOAT32_ROUNDING * stop.magnitude, stop.tolerance / 2)
        while True:
            checkpoint()
            listing = self._listing_for(accuracy)
            limits = newton.Limits(aim, accuracy, min(_STEPS_PER_CALL, stop.max_iter - n_steps), stop.all_at_once)
            data = listing.data_sum(y, weight, accuracy)
            found = newton.Progress(
                *newton.minimise(data, penalty, limits, coef, intercept, working, effort, room_for(data), gradient)
            )
            intercept, working, effort = found.intercept, _NO_GENES, found.effort
            n_steps, in_float32 = n_steps + found.n_steps, accuracy >= FLOAT32_ACCURACY
            if found.violation <= stop.tolerance or n_steps >= stop.max_iter or (found.stalled and not in_float32):
                break
            if in_float32 and (found.stalled or n_steps >= newton.FLOAT32_STEPS):
                accuracy = FLOAT32_ACCURACY / 100
        (used,) = coef.nonzero()
        point, converged = Point(self.genes[used], coef[used], intercept), found.violation <= stop.tolerance
        solution = Solution(point, found.violation / stop.unit, converged, n_steps)
        return Attempt(stop, solution, coef, gradient, listing.residuals(data))

    def check(self, attempts: Sequence[Attempt]) -> list[Checked]:
        """Hold the attempts against all genes, which takes a pass for several of them."""
        cells, objective, checked = self.cells, self.cells.objective, []
        if len(self.genes) == objective.n_allowed:
            gradients = list(np.zeros((len(attempts), cells.design.n_genes)))
        else:
            residuals, errors = [each.residuals for each in attempts], [each.stop.accuracy for each in attempts]
            gradients = cells.design.gradients(cells.response.cells, residuals, objective.groups, errors)
        for (stop, solution, _, listed, _), gradient in zip(attempts, gradients, strict=True):
            gradient[self.genes] = 0
            outside = largest_excess(gradient, objective.penalty, stop.alpha, objective.positive)
            gradient[self.genes] = listed
            solution = solution._replace(violation=max(solution.violation, outside / stop.unit))
            checked.append(Checked(stop, solution, gradient, outside <= stop.tolerance or not solution.converged))
        return checked

    def extend(self, missed: Sequence[Checked]) -> None:
        """Add the genes which these attempts lack, or nearly do."""
        wanted = []
        for stop, solution, gradient, _ in missed:
            outside = gradient.copy()
            outside[self.genes] = 0
            wanted.append(likely_genes(self.cells, solution.point, outside, stop.alpha, _RETRY))
        self._list(np.concatenate([self.genes, *wanted]))

    def release(self) -> None:
        """Free the tiles, and keep what they have shown of the cells' costs."""
        if self._listing is not None:
            self.cells.costs, self._listing = self._listing.costs(), None

    def _list(self, genes: np.ndarray) -> None:
        self.release()
        self.genes = distinct(genes, self.cells.design.n_genes)
        self.penalty = self.cells.objective.penalty[self.genes]

    def _listing_for(self, accuracy: float) -> Listing:
        if self._listing is not None and self._listing.dtype.itemsize < precision_for(accuracy).itemsize:
            self.release()
        if self._listing is None:
            self._listing = self.cells.listing(self.genes, precision_for(accuracy))
        return self._listing


def likely_genes(cells: Cells, point: Point, gradient: np.ndarray, alpha: float, share: float = LIKELY) -> np.ndarray:
    """Return the genes that may be in the model at `alpha`, given a point near it."""
    objective, n_weights = cells.objective, len(point.genes)
    room = 0.9 * most_stored(cells.design) / len(cells.response.y)  # The list may yet be extended.
    most = min((1 + _GROWTH) * n_weights + _SPARE, max(room, (1 + _LEAST_GROWTH) * n_weights + _SPARE))
    most = len(gradient) if alpha == 0 else int(most)
    return np.append(genes_over(gradient, objective.penalty, share * alpha, objective.positive, most), point.genes)


def solve_everywhere(
    shortlist: Shortlist, stop: StoppingRule, start: Point, parts: Sequence[Cells | None]
) -> list[Checked]:
    """Solve a problem over all genes on several parts of its cells, or on all for None. They share their passes."""
    starts = dict.fromkeys(range(len(parts)), start)
    found: dict[int, Checked] = {}
    while True:
        steps = {number: found[number].solution.n_iter if found else 0 for number in starts}
        attempts = [
            shortlist.solve(stop._replace(max_iter=stop.max_iter - steps[number]), starts[number], part=parts[number])
            for number in starts
        ]
        for number, each in zip(starts, shortlist.check(attempts), strict=True):
            found[number] = each._replace(solution=each.solution._replace(n_iter=steps[number] + each.solution.n_iter))
        if not (starts := {number: each.solution.point for number, each in found.items() if not each.holds}):
            return list(found.values())
        shortlist.extend([found[number] for number in starts])
