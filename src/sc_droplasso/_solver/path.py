"""The regularisation path: each alpha starts from what the last two solutions predict."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from sc_droplasso._kernels.lanes import LINE
from sc_droplasso._solver.cells import Cells
from sc_droplasso._solver.newton import minimise_in_memory
from sc_droplasso._solver.optimality import StoppingRule, genes_over, most_promising
from sc_droplasso._solver.problem import Objective, Point, Request, Response, Solution
from sc_droplasso._solver.shortlist import Attempt, Shortlist, likely_genes

# A gradient below this is rounding, as that of a constant gene is.
_NO_SIGNAL = 1e-12
# A gene joins the working set once its predicted pull reaches this share of its threshold.
_SCREEN = 0.97
# One stage lowers alpha by at most this factor.
_STAGE_RATIO = 0.28


class PathPoint(NamedTuple):
    """An optimum on the path."""

    alpha: float
    point: Point
    gradient: np.ndarray  # Over all genes

    def within(self, genes: np.ndarray) -> "PathPoint":
        """Return it for a matrix that has only these genes, with a weight for each of them."""
        return PathPoint(self.alpha, self.point.on(genes)._replace(genes=np.arange(len(genes))), self.gradient[genes])


class PathTop(NamedTuple):
    """The top of the path, where only the intercept and the unpenalised genes are in the model."""

    optimum: PathPoint  # Its alpha is alpha_max.
    scale: float  # See `StoppingRule`.
    magnitude: float

    def stopping_rule(self, alpha: float, tol: float, max_iter: int) -> StoppingRule:
        """Return when to stop at this alpha."""
        return StoppingRule(float(alpha), tol, max_iter, self.scale, self.magnitude)


def without_genes(objective: Objective, response: Response) -> Point:
    """Return the best model that has only an intercept."""
    intercept = float(response.weight @ response.y) if objective.fit_intercept else 0.0
    if objective.family == "binomial" and objective.fit_intercept:
        intercept = float(logit(min(max(intercept, 1e-12), 1 - 1e-12)))
    return Point(np.empty(0, np.int64), np.empty(0), intercept)


def find_top(cells: Cells) -> PathTop:
    """Return the model at alpha_max."""
    objective, magnitude = cells.objective, cells.design.magnitude
    point = without_genes(objective, cells.response)
    gradient = cells.answer(Request(point, 1.0, all_genes=True)).all_gradient
    assert gradient is not None
    scale = float(np.abs(gradient[np.isfinite(objective.penalty)]).max(initial=0))
    if scale < _NO_SIGNAL:
        return PathTop(PathPoint(1.0, point, gradient), 1.0, magnitude)

    penalised = objective.penalty > 0
    if not penalised.all():
        # An alpha that no penalised gene can reach leaves the unpenalised ones to themselves.
        beyond = 1e6 * scale / objective.penalty[penalised].min(initial=1.0)
        solution, gradient = minimise_in_memory(cells, StoppingRule(beyond, 1e-5, 200, scale, magnitude), point)
        point = solution.point
    pull = -gradient if objective.positive else np.abs(gradient)
    alpha_max = float((pull[penalised] / objective.penalty[penalised]).max(initial=0))
    return PathTop(PathPoint(alpha_max if alpha_max >= _NO_SIGNAL else scale, point, gradient), scale, magnitude)


def follow(cells: Cells, top: PathTop, stops: list[StoppingRule]) -> Iterator[Solution]:
    """Yield the solution for each rule, in order of falling alpha.

    A few alphas at a time are solved on a shortlist of genes, and then checked against all genes in one pass.
    Where the check finds a gene missing, the list is extended and the rest of the stage is solved again.
    """
    last_two = (top.optimum, top.optimum)
    while stops:
        _, point, gradient = newest = last_two[1]
        size = max(1, sum(stop.alpha >= _STAGE_RATIO * newest.alpha for stop in stops[:LINE]))
        stage, stops = stops[:size], stops[size:]
        shortlist = Shortlist(cells, likely_genes(cells.objective, point, gradient, stage[-1].alpha))
        checked = shortlist.check(_solve_stage(shortlist, last_two, stage))
        while True:
            solved = list(itertools.takewhile(lambda each: each.holds, checked))
            for stop, solution, gradient, _ in solved:
                last_two = _advance(last_two, PathPoint(stop.alpha, solution.point, gradient))
                yield solution._replace(likely=likely_genes(cells.objective, solution.point, gradient, stop.alpha))
            if not (missed := checked[len(solved) :]):
                break
            shortlist = shortlist.extended(missed)
            checked = shortlist.check(
                [shortlist.solve(each.stop, shortlist.narrowed(each.solution.point)) for each in missed]
            )
        del shortlist  # Frees its memory for the next.


def _advance(last_two: tuple[PathPoint, PathPoint], new: PathPoint) -> tuple[PathPoint, PathPoint]:
    return (last_two[1], new) if new.alpha < last_two[1].alpha else last_two


def _solve_stage(
    shortlist: Shortlist, last_two: tuple[PathPoint, PathPoint], stops: list[StoppingRule]
) -> list[Attempt]:
    last_two, attempts = (last_two[0].within(shortlist.genes), last_two[1].within(shortlist.genes)), []
    listed = last_two[1].point.genes
    for stop in stops:
        attempts.append(found := shortlist.solve(stop, _predict(shortlist.cells.objective, *last_two, stop.alpha)))
        (genes, weights, intercept), coef = found.solution.point, np.zeros(len(listed))
        coef[genes] = weights
        last_two = _advance(last_two, PathPoint(stop.alpha, Point(listed, coef, intercept), found.gradient))
    return attempts


def _predict(objective: Objective, older: PathPoint, newer: PathPoint, alpha: float) -> Point:
    """Continue the path by a straight line, with the genes about to enter in the working set.

    The two points have a weight for every gene.
    """
    reach, gradient, working = 0.0, newer.gradient, newer.point.coef != 0
    if 0 < alpha < newer.alpha < older.alpha:
        reach = min(math.log(newer.alpha / alpha) / math.log(older.alpha / newer.alpha), 1.5)
        linear_reach = min((newer.alpha - alpha) / (older.alpha - newer.alpha), 1.5)
        gradient = gradient + linear_reach * (gradient - older.gradient)
    genes, excess = genes_over(gradient, objective.penalty, _SCREEN * alpha, objective.positive)
    waiting = ~working[genes]
    working[most_promising(genes[waiting], excess[waiting], int(np.count_nonzero(working)), alpha)] = True

    (genes,) = working.nonzero()
    now = newer.point.coef[genes]
    coef = now + reach * (now - older.point.coef[genes])
    coef[coef * now <= 0] = 0
    return Point(genes, coef, newer.point.intercept + reach * (newer.point.intercept - older.point.intercept))
