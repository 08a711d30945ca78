"""The regularisation path: each alpha starts from what the last two solutions predict."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import logit

from sc_droplasso._kernels.jit import allocating_kernel
from sc_droplasso._solver.loss.subproblem import Subproblem
from sc_droplasso._solver.newton.optimality import StoppingRule, working_set
from sc_droplasso._solver.newton.screening import Attempt, ScreenedSet, screen_genes, solve_everywhere
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, Objective, Point, Request, Response, Solution

# A gradient below this is rounding, as that of a constant gene is.
_NO_SIGNAL = 1e-12
# A gene joins the working set once its predicted gradient reaches this share of its threshold.
_SCREEN = 0.97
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
    gradient = problem.answer(Request(point, FLOAT32_ACCURACY, all_genes=True)).all_gradient
    assert gradient is not None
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


def follow(problem: Subproblem, null_model: NullModel, stops: list[StoppingRule]) -> Iterator[PathStep]:
    """Yield the solution for each rule, in order of falling alpha.

    A few alphas at a time are solved on a screened set of genes, and then checked against all genes in one pass.
    Where the check finds a gene missing, the list is extended and the rest of the stage is solved again.
    """
    last_two = (null_model.optimum, null_model.optimum)
    while stops:
        _, point, gradient = newest = last_two[1]
        size = max(1, sum(stop.alpha >= _STAGE_RATIO * newest.alpha for stop in stops[:_STAGE_SIZE]))
        screened_set = ScreenedSet(problem, screen_genes(problem, point, gradient, stops[size - 1].alpha))
        checked = screened_set.check(_solve_stage(screened_set, last_two, stops[:size]))
        stops = stops[len(checked) :]
        while True:
            solved = list(itertools.takewhile(lambda each: each.holds, checked))
            for stop, solution, gradient, _ in solved:
                last_two = _advance(last_two, PathPoint(stop.alpha, solution.point, gradient))
                yield PathStep(solution, gradient)
            if not (missed := checked[len(solved) :]):
                break
            screened_set.extend(missed)
            checked = screened_set.check([screened_set.solve(each.stop, each.solution.point) for each in missed])
        screened_set.release()


def _advance(last_two: tuple[Known, Known], new: Known) -> tuple[Known, Known]:
    return (last_two[1], new) if new.alpha < last_two[1].alpha else last_two


def _solve_stage(
    screened_set: ScreenedSet, known: tuple[PathPoint, PathPoint], stops: list[StoppingRule]
) -> list[Attempt]:
    """Solve for the first rules, until the model has taken up so much of the list that it would soon miss a gene."""
    genes = screened_set.genes
    objective = screened_set.problem.objective
    attempts = []
    last_two = (known[0].within(genes), known[1].within(genes))
    n_before = len(known[1].point.genes)
    for stop in stops:
        places, coef, intercept = _predict(*last_two, stop.alpha, screened_set.penalty_factor, objective.positive)
        attempts.append(found := screened_set.solve(stop, Point(genes[places], coef, intercept), is_working_set=True))
        last_two = _advance(last_two, _Screened(stop.alpha, found.coef, found.solution.point.intercept, found.gradient))
        if (
            len(found.solution.point.genes) - n_before > _USED_UP * (len(genes) - n_before)
            and len(genes) < objective.n_allowed
        ):
            break
    return attempts


def _predict(
    older: _Screened, newer: _Screened, alpha: float, penalty_factor: np.ndarray, positive: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Continue the path by a straight line. Return the working set, with the genes about to enter, and its weights."""
    reach = linear_reach = 0.0
    if 0 < alpha < newer.alpha < older.alpha:
        reach = min(math.log(newer.alpha / alpha) / math.log(older.alpha / newer.alpha), 1.5)
        linear_reach = min((newer.alpha - alpha) / (older.alpha - newer.alpha), 1.5)
    genes = np.empty(len(penalty_factor), np.uint32)
    coef = np.empty(len(penalty_factor))
    size = _extrapolate(older, newer, reach, linear_reach, alpha, penalty_factor, positive, genes, coef)
    return genes[:size], coef[:size], newer.intercept + reach * (newer.intercept - older.intercept)


@allocating_kernel
def _extrapolate(
    older: _Screened,
    newer: _Screened,
    reach: float,
    linear_reach: float,
    alpha: float,
    penalty_factor: np.ndarray,
    positive: bool,
    genes: np.ndarray,
    coef: np.ndarray,
) -> int:
    gradient = np.empty(len(penalty_factor))
    threshold = np.empty(len(penalty_factor))
    for j in range(len(penalty_factor)):
        gradient[j] = newer.gradient[j] + linear_reach * (newer.gradient[j] - older.gradient[j])
        threshold[j] = _SCREEN * alpha * penalty_factor[j]
    chosen = working_set(newer.coef, gradient, threshold, positive, alpha == 0)
    for k, j in enumerate(chosen):
        ahead = newer.coef[j] + reach * (newer.coef[j] - older.coef[j])
        genes[k] = j
        coef[k] = ahead if ahead * newer.coef[j] > 0 else 0.0
    return len(chosen)
