"""Proximal Newton on a working set, for one alpha.

The solver never sees the data. It is a generator that yields queries and is sent their sums, so the same
code serves cells in memory, on disk and on a cluster, and many problems can share one pass over the data.
"""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

import numpy as np

from sc_droplasso._solver.cells import Cells
from sc_droplasso._solver.curvature import Curvature, corrected
from sc_droplasso._solver.descent import newton_point
from sc_droplasso._solver.optimality import Goal, find_entrants, violation_inside
from sc_droplasso._solver.problem import (
    FLOAT32_ACCURACY,
    Objective,
    Point,
    Query,
    Solution,
    Sums,
)
from sc_droplasso._threads import checkpoint

Result = TypeVar("Result")
Dialogue = Generator[Query, Sums, Result]

_MAX_HALVINGS = 30
# Curvature is kept for the next step while each step cuts the violation by this factor.
_GOOD_PROGRESS = 0.3
# A solve that needs more steps than this may be held up by float32, and goes on in float64.
_FLOAT32_STEPS = 30
# Where the pilot is a sample, each query is a pass over many more cells. So all of the sample gives curvature,
# and this many past points correct it.
_SAMPLE_EFFORT, _MEMORY = 1000.0, 10


def converse(dialogue: Dialogue[Result], answer: Callable[[Query], Sums]) -> Result:
    """Answer a solver's queries until it returns."""
    try:
        query = next(dialogue)
        while True:
            checkpoint()
            query = dialogue.send(answer(query))
    except StopIteration as finished:
        return finished.value


def minimise(
    objective: Objective, goal: Goal, start: Point, pilot: Cells, *, pilot_is_sample: bool = False
) -> Dialogue[tuple[Solution, np.ndarray]]:
    """Return the optimum and its gradient over all genes.

    `pilot` lends its curvature and its ridge. It holds the very cells that answer the queries, or a sample of them.
    """
    steps, ridge = _take_steps(objective, goal, start, pilot, pilot_is_sample), pilot.ridge
    query = next(steps)
    while True:
        sums = yield query
        try:
            query = steps.send(ridge.added_to(sums, query.point))
        except StopIteration as finished:
            return finished.value


def _take_steps(
    objective: Objective, goal: Goal, start: Point, pilot: Cells, pilot_is_sample: bool
) -> Dialogue[tuple[Solution, np.ndarray]]:
    query = Query(start, goal.accuracy)
    sums = yield query
    curvature: Curvature | None = None
    before, recheck_below, steps, stuck = np.inf, 0.0, 0, False
    effort = _SAMPLE_EFFORT if pilot_is_sample else 1.0
    visited: deque[tuple[Point, Sums]] = deque(maxlen=_MEMORY)
    while True:
        inside = violation_inside(objective, goal, query.point, sums)
        last_chance = stuck or steps >= goal.max_iter
        if sums.all_gradient is None and (last_chance or inside <= max(goal.tolerance, recheck_below)):
            sums = yield query._replace(all_genes=True)
        if sums.all_gradient is not None:
            outside, entrants = find_entrants(objective, goal, query.point, sums.all_gradient)
            worst = max(inside, outside)
            if worst <= goal.tolerance or last_chance:
                return Solution(query.point, worst / goal.unit, worst <= goal.tolerance, steps), sums.all_gradient
            # While genes may still wait outside, an exact optimum of the working set would be wasted.
            recheck_below = 0.2 * outside if len(entrants) else 0.0
            if len(entrants):
                genes = np.union1d(query.point.pruned().genes, entrants)
                query = query._replace(point=query.point.on(genes))
                sums = sums._replace(gradient=sums.all_gradient[genes])
                curvature, inside = None, worst

        if curvature is not None and inside > _GOOD_PROGRESS * before:
            curvature, effort = None, 2 * effort
        if curvature is None:
            curvature = pilot.curvature(query, effort)
        if pilot_is_sample:
            visited.append((query.point, sums))
        threshold = goal.alpha * objective.penalty[query.point.genes]
        target = newton_point(
            query.point,
            sums,
            _learn_from(visited, curvature),
            threshold,
            fit_intercept=objective.fit_intercept,
            positive=objective.positive,
            tolerance=max(0.005 * inside, 0.05 * goal.tolerance),
        )
        accepted = yield from _line_search(query, sums, target, threshold)
        before, steps = inside, steps + 1
        if accepted is not None:
            query, sums = accepted
        if query.accuracy >= FLOAT32_ACCURACY and (accepted is None or steps == _FLOAT32_STEPS):
            query, curvature = query._replace(accuracy=FLOAT32_ACCURACY / 100), None
            sums = yield query
        elif accepted is None:
            stuck, sums = True, (yield query)


def _learn_from(visited: Sequence[tuple[Point, Sums]], curvature: Curvature) -> Curvature:
    """Correct the curvature by the steps between these points, whose sums cover all genes."""
    if len(visited) < 2:
        return curvature
    genes = visited[-1][0].genes
    coefs = [point.on(genes).coef for point, _ in visited]
    gradients = [np.asarray(sums.all_gradient)[genes] for _, sums in visited]
    intercept_gradients = [sums.intercept_gradient for _, sums in visited]
    return corrected(curvature, np.diff(coefs, axis=0), np.diff(gradients, axis=0), np.diff(intercept_gradients))


def _line_search(query: Query, sums: Sums, target: Point, threshold: np.ndarray) -> Dialogue[tuple[Query, Sums] | None]:
    """Step toward `target`, halving the step until the objective falls."""
    point = query.point
    direction, shift = target.coef - point.coef, target.intercept - point.intercept
    slope = sums.gradient @ direction + sums.intercept_gradient * shift
    noise = 100 * query.accuracy * max(1.0, sums.loss)
    for halvings in range(_MAX_HALVINGS):
        share = 0.5**halvings
        trial = Point(point.genes, point.coef + share * direction, point.intercept + share * shift)
        trial_query = query._replace(point=trial if halvings else target)  # The target's zeros are exact.
        found = yield trial_query
        penalty_change = threshold @ (np.abs(trial.coef) - np.abs(point.coef))
        loss_change = found.loss - sums.loss
        if abs(loss_change) < noise:  # The trapezoid rule on the gradients still resolves such a change.
            loss_change = share * (slope + found.gradient @ direction + found.intercept_gradient * shift) / 2
        promised = share * slope + penalty_change
        if promised >= 0:
            break
        if loss_change + penalty_change <= 0.1 * promised:
            return trial_query, found
    return None
