"""Proximal Newton on a working set, for one alpha.

The solver never sees the data. It is a generator that yields requests and is sent the data term, so the same code
serves cells in memory, on disk and on a cluster, and many problems can share one pass over the data.
"""

from collections.abc import Callable, Generator
from typing import TypeVar

import numpy as np

from sc_droplasso._solver.cells import Cells
from sc_droplasso._solver.descent import newton_point
from sc_droplasso._solver.optimality import StoppingRule, find_entrants, violation_inside
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, DataTerm, Point, Request, Solution
from sc_droplasso._solver.steering import Steering
from sc_droplasso._threads import checkpoint

Result = TypeVar("Result")
Dialogue = Generator[Request, DataTerm, Result]

_MAX_HALVINGS = 30
# A solve that needs more steps than this may be held up by float32, and goes on in float64.
_FLOAT32_STEPS = 30
# While genes may still wait outside, the working set is solved only to this share of their violation.
_BEFORE_NEXT_CHECK = 0.2


def converse(dialogue: Dialogue[Result], answer: Callable[[Request], DataTerm]) -> Result:
    """Answer a solver's requests until it returns."""
    try:
        request = next(dialogue)
        while True:
            checkpoint()
            request = dialogue.send(answer(request))
    except StopIteration as finished:
        return finished.value


def minimise_in_memory(
    cells: Cells, stop: StoppingRule, start: Point, *, check_first: bool = False
) -> tuple[Solution, np.ndarray]:
    """Return the optimum and its gradient over all genes."""
    return converse(minimise(Steering(cells), stop, start, check_first=check_first), cells.answer)


def minimise(
    steering: Steering, stop: StoppingRule, start: Point, *, check_first: bool = False
) -> Dialogue[tuple[Solution, np.ndarray]]:
    """Take steps on a working set, and let genes enter it, until no gene violates optimality.

    `check_first` is for a start whose working set was chosen for other cells.
    """
    search, check_below = _Search(steering, stop), stop.tolerance
    yield from search.move_to(Request(start, stop.accuracy, all_genes=check_first))
    while True:
        if search.term.all_gradient is None and (search.violation <= check_below or search.is_spent):
            yield from search.move_to(Request(search.point, search.request.accuracy, all_genes=True))
        if (all_gradient := search.term.all_gradient) is not None:
            outside, entrants = find_entrants(search.objective, stop, search.point, all_gradient)
            worst = max(search.violation, outside)
            if worst <= stop.tolerance or search.is_spent:
                return Solution(search.point, worst / stop.unit, worst <= stop.tolerance, search.n_steps), all_gradient
            check_below = max(stop.tolerance, _BEFORE_NEXT_CHECK * outside)
            if len(entrants):
                search.admit(entrants, all_gradient, worst)
        yield from search.step()


class _Search:
    """Where a solve stands."""

    request: Request
    term: DataTerm
    violation: float  # Within the working set

    def __init__(self, steering: Steering, stop: StoppingRule) -> None:
        self.steering, self.stop, self.objective = steering, stop, steering.cells.objective
        self.n_steps, self._stalled, self._ridge = 0, False, steering.cells.ridge

    @property
    def point(self) -> Point:
        return self.request.point

    @property
    def is_spent(self) -> bool:
        return self._stalled or self.n_steps >= self.stop.max_iter

    def move_to(self, request: Request) -> Dialogue[None]:
        self._stand_at(request, self._ridge.added_to((yield request), request.point))

    def admit(self, entrants: np.ndarray, all_gradient: np.ndarray, violation: float) -> None:
        """Take genes into the working set, and drop those that rest at zero."""
        genes = np.union1d(self.point.pruned().genes, entrants)
        self.request = Request(self.point.on(genes), self.request.accuracy)
        self.term, self.violation = DataTerm(*self.term[:2], all_gradient[genes], all_gradient), violation
        self.steering.discard()

    def step(self) -> Dialogue[None]:
        """Take a Newton step. If it fails, or many have been needed, go on in float64; if it fails there, stall."""
        threshold = self.stop.alpha * self.objective.penalty[self.point.genes]
        target = newton_point(
            self.point,
            self.term,
            self.steering.curvature(self.request, self.term, self.violation),
            threshold,
            fit_intercept=self.objective.fit_intercept,
            positive=self.objective.positive,
            tolerance=max(0.005 * self.violation, 0.05 * self.stop.tolerance),
        )
        moved = yield from self._line_search(target, threshold)
        self.n_steps += 1
        if self.request.accuracy >= FLOAT32_ACCURACY and (not moved or self.n_steps == _FLOAT32_STEPS):
            self.steering.discard()
            yield from self.move_to(Request(self.point, FLOAT32_ACCURACY / 100))
        elif not moved:
            self._stalled = True
            yield from self.move_to(self.request)

    def _line_search(self, target: Point, threshold: np.ndarray) -> Dialogue[bool]:
        """Step toward `target`, halving the step until the objective falls. Return whether it did."""
        point, term, accuracy = self.point, self.term, self.request.accuracy
        direction, shift = target.coef - point.coef, target.intercept - point.intercept
        slope = term.gradient @ direction + term.intercept_gradient * shift
        noise, trial = 100 * accuracy * max(1.0, term.loss), target  # The target's zeros are exact.
        for halvings in range(_MAX_HALVINGS):
            share, request = 0.5**halvings, Request(trial, accuracy)
            penalty_change = threshold @ (np.abs(trial.coef) - np.abs(point.coef))
            if (promised := share * slope + penalty_change) >= 0:
                break
            found = self._ridge.added_to((yield request), trial)
            loss_change = found.loss - term.loss
            if abs(loss_change) < noise:  # The trapezoid rule on the gradients still resolves such a change.
                loss_change = share * (slope + found.gradient @ direction + found.intercept_gradient * shift) / 2
            if loss_change + penalty_change <= 0.1 * promised:
                self._stand_at(request, found)
                return True
            trial = Point(point.genes, point.coef + share / 2 * direction, point.intercept + share / 2 * shift)
        return False

    def _stand_at(self, request: Request, term: DataTerm) -> None:
        self.request, self.term = request, term
        self.violation = violation_inside(self.objective, self.stop, request.point, term)
