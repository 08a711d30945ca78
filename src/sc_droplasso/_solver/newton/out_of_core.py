"""Proximal Newton for cells that come in chunks, where each evaluation is a pass and gives the gradient of all genes.

The search never sees those cells. It is a generator that yields requests and is sent the data term, so that it serves
a disk and a cluster alike, and many problems can share one pass.
"""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from sc_droplasso._solver.newton import in_memory
from sc_droplasso._solver.newton.descent import DescentMemory, newton_point
from sc_droplasso._solver.newton.hessian import HessianApproximation
from sc_droplasso._solver.newton.optimality import (
    Penalty,
    Position,
    StoppingRule,
    largest_excess,
    predicted_change,
    satisfies_armijo,
    violation,
    working_set,
)
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, DataTerm, Point, Request, Solution

Result = TypeVar("Result")
Search = Generator[Request, DataTerm, Result]

# Hardly any step leaves less than this share of the violation, and its pass need not resolve more.
_FORESEEN = 0.02


def minimise(hessian: HessianApproximation, stop: StoppingRule, start: Point) -> Search[Solution]:
    """Take steps, and let genes enter, until no gene violates optimality."""
    search = _Search(hessian, stop)
    n_steps = 0
    stalled = False
    yield from search.move_to(start)
    while True:
        worst = search.check()
        if worst <= stop.tolerance and search.reached > search.accuracy:  # Only an exact pass can certify it.
            yield from search.move_to(search.point)
            continue
        if worst <= stop.tolerance or stalled or n_steps >= stop.max_iter:
            return Solution(search.point.pruned(), worst / stop.unit, worst <= stop.tolerance, n_steps)
        moved = yield from search.step(worst)
        n_steps += 1
        if search.is_hopeful and (not moved or n_steps == in_memory.FLOAT32_STEPS):
            search.accuracy = min(search.accuracy, FLOAT32_ACCURACY / 100)
            search.is_hopeful = False
            hessian.discard()
            yield from search.move_to(search.point)
        else:
            stalled = not moved


class _Search:
    """Where a solve stands."""

    point: Point
    term: DataTerm
    reached: float  # The accuracy of `term`

    def __init__(self, hessian: HessianApproximation, stop: StoppingRule) -> None:
        self.hessian = hessian
        self.stop = stop
        self.accuracy = stop.accuracy
        self.is_hopeful = True  # Whether a pass far from the optimum may be less exact
        self.objective = hessian.problem.objective
        self._ridge = hessian.problem.ridge

    def move_to(self, point: Point) -> Search[None]:
        self.point = point
        self.term = yield from self._evaluate(point, self.accuracy)
        self.reached = self.accuracy

    def check(self) -> float:
        """Return a bound on the violation over all genes, and take those to blame into the working set."""
        genes, coef, _ = self.point
        objective = self.objective
        stop = self.stop
        inside = violation(_position(self.point, self.term), np.arange(len(genes), dtype=np.uint32), self._penalty())
        gradient = np.asarray(self.term.all_gradient)
        others = np.array(self.term.all_gradient)
        others[genes] = 0
        outside = largest_excess(others, objective.penalty_factor, stop.alpha, objective.positive)
        error = stop.error_at(self.accuracy)
        if outside + error > stop.tolerance:
            all_coef = np.zeros(len(gradient))
            allowed = np.isfinite(objective.penalty_factor)
            all_coef[genes] = coef
            threshold = np.multiply(
                stop.alpha, objective.penalty_factor, where=allowed, out=objective.penalty_factor.copy()
            )
            order = np.empty(len(gradient), np.uint32)
            penalty = self._penalty()._replace(threshold=threshold)
            wanted = order[: working_set(all_coef, gradient, penalty, stop.all_at_once, others, order)].astype(np.int64)
            self.point = self.point.on(wanted)
            self.term = self.term._replace(gradient=gradient[wanted])
            self.hessian.discard()
        return max(inside, outside) + error

    def step(self, worst: float) -> Search[bool]:
        """Step toward the Newton point, halving the step until the objective falls. Return whether it did."""
        genes = self.point.genes
        here = _position(self.point, self.term)
        penalty = self._penalty()
        curvature = self.hessian.curvature(self.point, self.term, self.accuracy, worst)
        memory = DescentMemory.of(curvature.group, curvature.factor.shape[1], curvature.factor.dtype)
        tolerance = max(in_memory.OF_VIOLATION * worst, in_memory.OF_TOLERANCE * self.stop.tolerance)
        coef = np.empty(len(genes))
        places = np.arange(len(genes), dtype=np.uint32)
        intercept = newton_point(here, places, curvature, penalty, tolerance, memory, coef)
        accuracy = max(self.accuracy, self.stop.accuracy_for(_FORESEEN * worst)) if self.is_hopeful else self.accuracy
        for _ in range(in_memory.MAX_HALVINGS):
            if not (predicted := predicted_change(here, coef, intercept, penalty)) < 0:
                break
            term = yield from self._evaluate(trial := Point(genes, coef, intercept), accuracy)
            if satisfies_armijo(here, _position(trial, term), predicted, max(accuracy, self.reached)):
                self.point = trial
                self.term = term
                self.reached = accuracy
                return True
            coef = (coef + here.coef) / 2
            intercept = (intercept + here.intercept) / 2
        return False

    def _evaluate(self, point: Point, accuracy: float) -> Search[DataTerm]:
        return self._ridge.added_to((yield Request(point, accuracy, all_genes=True)), point)

    def _penalty(self) -> Penalty:
        genes = self.point.genes
        objective = self.objective
        threshold = self.stop.alpha * objective.penalty_factor[genes]
        return Penalty(
            threshold, self._ridge.on(genes), objective.positive, objective.fit_intercept, self.stop.magnitude
        )


def _position(point: Point, term: DataTerm) -> Position:
    return Position(point.coef, float(point.intercept), float(term.loss), term.gradient, float(term.intercept_gradient))
