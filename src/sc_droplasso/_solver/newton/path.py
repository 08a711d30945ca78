"""The regularisation path: each alpha starts from what the last two solutions predict."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import expit, logit

from sc_droplasso._solver.design import Residuals
from sc_droplasso._solver.loss.subproblem import Subproblem
from sc_droplasso._solver.newton.optimality import StoppingRule
from sc_droplasso._solver.newton.screening import Attempt, Checked, ScreenedSet, screen_genes, solve_everywhere
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, Objective, Point, Response, Solution

# A gradient below this is rounding, as that of a constant gene is.
_NO_SIGNAL = 1e-12
# A gene joins the working set once its predicted gradient reaches this share of its threshold.
_SCREEN = 0.97
# Between two optima, a gene is screened in if it reaches this share at either.
_BETWEEN = 0.9
# One stage lowers alpha by at most this factor, in at most so many steps.
_STAGE_RATIO = 0.28
_STAGE_SIZE = 8
# It ends early once this share of the list's other genes has entered.
_USED_UP = 0.3


class _Screened(NamedTuple):
    """An optimum on the path, over the genes of a screened set."""

    alpha: float
    coef: np.ndarray
    intercept: float
    gradient: np.ndarray


class PathPoint(NamedTuple):
    """An optimum on the path."""

    alpha: float
    point: Point
    gradient: np.ndarray  # Over all genes

    def within(self, genes: np.ndarray) -> _Screened:
        """Return it for a list of genes."""
        return _Screened(
            float(self.alpha), self.point.on(genes).coef, float(self.point.intercept), self.gradient[genes]
        )


Known = TypeVar("Known", PathPoint, _Screened)


class PathStep(NamedTuple):
    """A solution, with its gradient over all genes where the solver has it."""

    solution: Solution
    gradient: np.ndarray | None = None

    def at(self, alpha: float) -> PathPoint:
        """Return the exact solver's step as an optimum."""
        assert self.gradient is not None
        return PathPoint(alpha, self.solution.point, self.gradient)


class NullModel(NamedTuple):
    """The model at alpha_max, where only the intercept and the unpenalised genes are in the model."""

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


def fit_null_model(problem: Subproblem) -> NullModel:
    """Return the model at alpha_max."""
    objective = problem.objective
    magnitude = problem.design.magnitude
    point = without_genes(objective, problem.response)
    cells, y, weight = problem.response
    mean = expit(point.intercept) if objective.family == "binomial" else point.intercept
    (gradient,) = problem.design.gradients(cells, [Residuals(weight * (mean - y))], None, [FLOAT32_ACCURACY])
    scale = float(np.abs(gradient[np.isfinite(objective.penalty_factor)]).max(initial=0))
    if scale < _NO_SIGNAL:
        return NullModel(PathPoint(1.0, point, gradient), 1.0, magnitude)

    penalised = objective.penalty_factor > 0
    if not penalised.all():
        # An alpha that no penalised gene can reach leaves the unpenalised ones to themselves.
        beyond = 1e6 * scale / objective.penalty_factor[penalised].min(initial=1.0)
        stop = StoppingRule(beyond, 1e-5, 200, scale, magnitude)
        (found,) = solve_everywhere(ScreenedSet(problem, point.genes), stop, point, [None])
        point = found.solution.point
        gradient = found.gradient
    rate = -gradient if objective.positive else np.abs(gradient)
    alpha_max = float((rate[penalised] / objective.penalty_factor[penalised]).max(initial=0))
    return NullModel(PathPoint(alpha_max if alpha_max >= _NO_SIGNAL else scale, point, gradient), scale, magnitude)


def follow(
    problem: Subproblem, null_model: NullModel, stops: list[StoppingRule], most_genes: float = math.inf
) -> Iterator[PathStep]:
    """Yield the solution for each rule, in order of falling alpha, up to the first with more penalised genes than that.

    A few alphas at a time are solved on a screened set of genes, and then checked against all genes in one pass.
    """
    last_two = (null_model.optimum, null_model.optimum)
    while stops:
        _, point, gradient = newest = last_two[1]
        size = max(1, sum(stop.alpha >= _STAGE_RATIO * newest.alpha for stop in stops[:_STAGE_SIZE]))
        screened_set = ScreenedSet(problem, screen_genes(problem, point, gradient, stops[size - 1].alpha))
        attempts = _solve_stage(screened_set, last_two, stops[:size], most_genes)
        stops = stops[len(attempts) :]
        for stop, solution, gradient, _ in _mended(screened_set, attempts):
            last_two = _advance(last_two, PathPoint(stop.alpha, solution.point, gradient))
            yield PathStep(solution, gradient)
            if problem.objective.n_penalised(solution.point.genes) > most_genes:
                return
        screened_set.release()


def fill_in(problem: Subproblem, known: list[PathPoint], stops: list[StoppingRule]) -> Iterator[PathStep]:
    """Yield the solution for each rule, whose alpha lies between those of some known optima."""
    near = [screen_genes(problem, point, gradient, alpha, _BETWEEN) for alpha, point, gradient in known]
    screened_set = ScreenedSet(problem, np.concatenate(near))
    optima = [each.within(screened_set.genes) for each in known]
    attempts = []
    for stop in stops:
        above, below = next(pair for pair in itertools.pairwise(optima) if pair[1].alpha <= stop.alpha)
        attempts.append(_solve_near(screened_set, above, below, stop))
    for _, solution, gradient, _ in _mended(screened_set, attempts):
        yield PathStep(solution, gradient)


def _mended(screened_set: ScreenedSet, attempts: list[Attempt]) -> Iterator[Checked]:
    """Check them against all genes. From the first that lacks a gene on, extend the set and solve again."""
    while True:
        checked = screened_set.check(attempts)
        solved = list(itertools.takewhile(lambda each: each.holds, checked))
        yield from solved
        if not (missed := checked[len(solved) :]):
            return
        screened_set.extend(missed)
        attempts = [screened_set.solve(each.stop, each.solution.point) for each in missed]


def _advance(last_two: tuple[Known, Known], new: Known) -> tuple[Known, Known]:
    return (last_two[1], new) if new.alpha < last_two[1].alpha else last_two


def _solve_stage(
    screened_set: ScreenedSet, known: tuple[PathPoint, PathPoint], stops: list[StoppingRule], most_genes: float
) -> list[Attempt]:
    """Solve for the first rules, until the model has taken up so much of the list that it would soon miss a gene."""
    genes = screened_set.genes
    objective = screened_set.problem.objective
    attempts = []
    last_two = (known[0].within(genes), known[1].within(genes))
    n_before = len(known[1].point.genes)
    room = _USED_UP * (len(genes) - n_before) if len(genes) < objective.n_allowed else math.inf
    for stop in stops:
        attempts.append(found := _solve_near(screened_set, *last_two, stop))
        point = found.solution.point
        last_two = _advance(last_two, _Screened(stop.alpha, found.coef, point.intercept, found.gradient))
        if len(point.genes) - n_before > room or objective.n_penalised(point.genes) > most_genes:
            break
    return attempts


def _solve_near(screened_set: ScreenedSet, older: _Screened, newer: _Screened, stop: StoppingRule) -> Attempt:
    """Start from the straight line through two optima. A weight stops at 0."""
    reach = linear_reach = 0.0
    if stop.alpha > 0 and 0 < newer.alpha < older.alpha and stop.alpha < older.alpha:
        reach = min(math.log(newer.alpha / stop.alpha) / math.log(older.alpha / newer.alpha), 1.5)
        linear_reach = min((newer.alpha - stop.alpha) / (older.alpha - newer.alpha), 1.5)
    coef = newer.coef + reach * (newer.coef - older.coef)
    if reach > 0:
        coef[coef * newer.coef <= 0] = 0
    start = Point(screened_set.genes, coef, newer.intercept + reach * (newer.intercept - older.intercept))
    gradient = newer.gradient + linear_reach * (newer.gradient - older.gradient)
    return screened_set.solve(stop, start, guess=gradient / _SCREEN)
