"""The regularisation path: each alpha starts from what the last two solutions predict."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from sc_droplasso._kernels.lanes import LINE
from sc_droplasso._solver.cells import Cells
from sc_droplasso._solver.newton import converse, minimise
from sc_droplasso._solver.optimality import Goal, genes_over, most_promising
from sc_droplasso._solver.problem import Objective, Point, Query, Solution, absent

# A gradient below this is rounding, as that of a constant gene is.
_NO_SIGNAL = 1e-12
# A gene joins the working set once its predicted pull reaches this share of its threshold.
_SCREEN = 0.97
# The same for the shortlist, which also has a cap on its growth, and for a shortlist that has missed a gene.
_SHORTLIST, _GROWTH, _SPARE = 0.4, 5, 120
_RETRY = 0.7
# One stage lowers alpha by at most this factor.
_STAGE_RATIO = 0.35


class Knot(NamedTuple):
    """An optimum on the path."""

    alpha: float
    point: Point
    all_gradient: np.ndarray


class Origin(NamedTuple):
    """The top of the path, where only the intercept and the unpenalised genes are in the model."""

    knot: Knot  # Its alpha is alpha_max.
    scale: float  # See `Goal`.
    magnitude: float

    def goal(self, alpha: float, tol: float, max_iter: int) -> Goal:
        """Return when to stop at this alpha."""
        return Goal(float(alpha), tol, max_iter, self.scale, self.magnitude)


def find_origin(cells: Cells) -> Origin:
    """Return the model at alpha_max."""
    objective, response, magnitude = cells.objective, cells.response, cells.design.magnitude
    intercept = float(response.weight @ response.y) if objective.fit_intercept else 0.0
    if objective.family == "binomial" and objective.fit_intercept:
        intercept = float(logit(np.clip(intercept, 1e-12, 1 - 1e-12)))
    point = Point(np.empty(0, np.int64), np.empty(0), intercept)
    gradient = cells.answer(Query(point, 1.0, all_genes=True)).all_gradient
    assert gradient is not None
    scale = float(np.abs(gradient[np.isfinite(objective.penalty)]).max(initial=0))
    if scale < _NO_SIGNAL:
        return Origin(Knot(1.0, point, gradient), 1.0, magnitude)

    penalised = objective.penalty > 0
    if not penalised.all():
        # An alpha that no penalised gene can reach leaves the unpenalised ones to themselves.
        beyond = 1e6 * scale / objective.penalty[penalised].min(initial=1.0)
        goal = Goal(beyond, 1e-5, 200, scale, magnitude)
        solution, gradient = converse(minimise(objective, goal, point, cells), cells.answer)
        point = solution.point
    pull = -gradient if objective.positive else np.abs(gradient)
    alpha_max = float((pull[penalised] / objective.penalty[penalised]).max(initial=0))
    return Origin(Knot(alpha_max if alpha_max >= _NO_SIGNAL else scale, point, gradient), scale, magnitude)


def follow(cells: Cells, origin: Origin, goals: list[Goal]) -> Iterator[Solution]:
    """Yield the solution for each goal, in order of falling alpha.

    A few alphas at a time are solved on a shortlist of genes, and then checked against all genes in one pass.
    Where the check finds a gene missing, the list is extended and the rest of the stage is solved again.
    """
    knots = (origin.knot, origin.knot)
    while goals:
        size = max(1, sum(goal.alpha >= _STAGE_RATIO * knots[1].alpha for goal in goals[:LINE]))
        stage, goals = goals[:size], goals[size:]
        shortlist = _shortlist(cells.objective, knots, stage[-1].alpha)
        starts: list[Point] = []
        while stage:
            solved, missed = _solve_stage(cells, shortlist, knots, stage, starts)
            for solution, knot in solved:
                knots = _advance(knots, knot)
                yield solution._replace(point=solution.point.pruned())
            stage, starts = stage[len(solved) :], [knot.point for knot in missed]
            for knot in missed:
                wanted = genes_over(
                    knot.all_gradient, cells.objective.penalty, _RETRY * knot.alpha, cells.objective.positive
                )
                shortlist = np.union1d(shortlist, wanted[0])


def _advance(knots: tuple[Knot, Knot], knot: Knot) -> tuple[Knot, Knot]:
    return (knots[1], knot) if knot.alpha < knots[1].alpha else knots


def _shortlist(objective: Objective, knots: tuple[Knot, Knot], alpha: float) -> np.ndarray:
    """Return the genes that may be in the model on the way down to `alpha`."""
    newer = knots[1]
    genes, excess = genes_over(newer.all_gradient, objective.penalty, _SHORTLIST * alpha, objective.positive)
    likeliest = most_promising(genes, excess, _GROWTH * len(newer.point.genes) + _SPARE, alpha)
    return np.union1d(likeliest, newer.point.genes)


def _solve_stage(
    cells: Cells, shortlist: np.ndarray, knots: tuple[Knot, Knot], goals: list[Goal], starts: list[Point]
) -> tuple[list[tuple[Solution, Knot]], list[Knot]]:
    """Return the leading solutions that hold for all genes, and the others as knots."""
    objective, narrow = cells.objective, cells.shortlist(shortlist)
    found, slopes = [], []
    for k, goal in enumerate(goals):
        start = starts[k] if starts else _predict(objective, *knots, goal.alpha)
        solution, gradient = converse(minimise(objective, goal, start, narrow), narrow.answer)
        knots = _advance(knots, Knot(goal.alpha, solution.point, gradient))
        found.append((solution, gradient[shortlist]))
        slopes.append(narrow.last_slopes())

    solved: list[tuple[Solution, Knot]] = []
    missed: list[Knot] = []
    gradients = cells.design.gradients(cells.response.cells, slopes)
    for goal, (solution, listed), gradient in zip(goals, found, gradients, strict=True):
        gradient[shortlist] = 0
        outside = float(genes_over(gradient, objective.penalty, goal.alpha, objective.positive)[1].max(initial=0))
        gradient[shortlist] = listed
        knot = Knot(goal.alpha, solution.point, gradient)
        if missed or (outside > goal.tolerance and solution.converged):
            missed.append(knot)
        else:
            solved.append((solution._replace(violation=max(solution.violation, outside / goal.unit)), knot))
    return solved, missed


def _predict(objective: Objective, older: Knot, newer: Knot, alpha: float) -> Point:
    """Continue the path by a straight line, with the genes about to enter in the working set."""
    active = newer.point.pruned().genes
    reach, gradient = 0.0, newer.all_gradient
    if 0 < alpha < newer.alpha < older.alpha:
        reach = min(np.log(newer.alpha / alpha) / np.log(older.alpha / newer.alpha), 1.5)
        linear_reach = min((newer.alpha - alpha) / (older.alpha - newer.alpha), 1.5)
        gradient = gradient + linear_reach * (gradient - older.all_gradient)
    genes, excess = genes_over(gradient, objective.penalty, _SCREEN * alpha, objective.positive)
    inactive = absent(genes, active)
    genes = np.union1d(active, most_promising(genes[inactive], excess[inactive], len(active), alpha))

    now, then = newer.point.on(genes).coef, older.point.on(genes).coef
    coef = now + reach * (now - then)
    coef[coef * now <= 0] = 0
    return Point(genes, coef, newer.point.intercept + reach * (newer.point.intercept - older.point.intercept))
