"""The regularisation path of one response, and single fits, with either solver.

The exact solver works on a screened set of genes, and then checks several solutions against all genes in one pass. Each
alpha starts from what the last two solutions predict.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import expit, logit

from sc_droplasso._messages import warn
from sc_droplasso._solver import newton, sgd
from sc_droplasso._solver.problem import (
    FLOAT32_ACCURACY,
    Objective,
    Point,
    Residuals,
    Response,
    Solution,
    absent,
    distinct,
    precision_for,
)
from sc_droplasso._solver.settings import ExactSolver, Solver
from sc_droplasso._solver.subproblem import GeneBlock, Spread, Subproblem
from sc_droplasso._solver.tiles import most_stored
from sc_droplasso._threads import checkpoint

# A gene is screened in once its gradient reaches this share of its threshold. The set may grow so far beyond the model.
SCREENING_SHARE = 0.4
_GROWTH = 5
_SPARE = 200
# If its tiles would not fit in memory, the set grows less, but by at least this share of the model.
_LEAST_GROWTH = 0.2
# The share that is used again after a screened set has missed a gene
_RETRY = 0.7
# A kernel cannot be interrupted, so it returns after this many steps.
_STEPS_PER_CALL = 10
# A gradient below this is rounding, as that of a constant gene is.
_NO_SIGNAL = 1e-12
# A gene joins the working set once its predicted gradient reaches this share of its threshold.
_SCREEN = 0.97
# Between two optima, a gene is screened in if it reaches this share at either.
_BETWEEN = 0.9
# One stage lowers alpha by at most this factor, in at most so many steps.
_STAGE_RATIO = 0.28
_STAGE_SIZE = 8
# A stage ends early once this share of the other screened genes has entered.
_USED_UP = 0.3
# What "rough" means for each solver.
ROUGH_TOLERANCE = 10
_ROUGH_PASSES = 0.05
# The tolerance at which an SGD result is measured, and at which genes are counted.
_MEASURING = ExactSolver(tol=1e-3)
# Of the path on which genes are counted
_COUNTED_STEPS = 16
# Where a path ends by default, as a share of alpha_max
MIN_RATIO = 0.01


class Attempt(NamedTuple):
    """An optimum on a screened set."""

    stop: newton.StoppingRule
    solution: Solution
    coef: np.ndarray  # Of the screened genes
    gradient: np.ndarray
    residuals: Residuals


class Checked(NamedTuple):
    """An attempt, with the gradient of all genes."""

    stop: newton.StoppingRule
    solution: Solution
    gradient: np.ndarray
    holds: bool  # Whether no gene outside the list should enter


class ScreenedSet:
    """A problem with only some of its genes, which include the unpenalised ones."""

    def __init__(self, problem: Subproblem, genes: np.ndarray) -> None:
        self.problem = problem
        self._block: GeneBlock | None = None
        self._memory: newton.Workspace | None = None
        self._list(np.concatenate([genes, problem.objective.unpenalised]))

    def solve(
        self,
        stop: newton.StoppingRule,
        start: Point,
        *,
        guess: np.ndarray | None = None,
        part: Subproblem | None = None,
    ) -> Attempt:
        """Solve from a start whose genes are screened in, on all of the problem's cells or on a `part` of them.

        A `guess` at the screened genes' gradient at the optimum chooses the first working set, and is overwritten.
        """
        objective = self.problem.objective
        cells, y, weight = self.problem.response
        if part is not None:
            weight = np.zeros(len(cells))
            weight[cells.searchsorted(part.response.cells)] = part.response.weight
        ridge = (part or self.problem).ridge.on(self.genes)
        threshold = stop.alpha * self.penalty_factor
        penalty = newton.Penalty(threshold, ridge, objective.negative_factor, objective.fit_intercept, stop.magnitude)
        _, coef, intercept = Spread.of(start, self.genes)
        accuracy = stop.accuracy
        n_steps = 0
        sample_factor = 1.0
        gradient = np.zeros(len(coef)) if guess is None else guess
        while True:
            checkpoint()
            if self._block is not None and self._block.dtype.itemsize < precision_for(accuracy).itemsize:
                self.release()
            gene_block = self._block = self._block or self.problem.gene_block(self.genes, precision_for(accuracy))
            aim = stop.tolerance - stop.error_at(accuracy)
            most_steps = min(_STEPS_PER_CALL, stop.max_iter - n_steps)
            limits = newton.Limits(aim, accuracy, most_steps, stop.all_at_once, guess is not None or n_steps > 0)
            data = gene_block.data_sum(y, weight, accuracy)
            if self._memory is None or n_steps:
                self._memory = newton.Workspace.of(data, sample_factor)
            found = newton.minimise(data, penalty, limits, coef, intercept, gradient, sample_factor, self._memory)
            intercept, worst, n_taken, stalled, sample_factor = found
            n_steps += n_taken
            in_float32 = accuracy >= FLOAT32_ACCURACY
            if worst <= aim or n_steps >= stop.max_iter or (stalled and not in_float32):
                break
            if in_float32 and (stalled or n_steps >= newton.FLOAT32_STEPS):
                accuracy = FLOAT32_ACCURACY / 100
        (used,) = coef.nonzero()
        point = Point(self.genes[used], coef[used], intercept)
        violation = worst + stop.error_at(accuracy)
        solution = Solution(point, violation / stop.unit, worst <= aim, n_steps)
        return Attempt(stop, solution, coef, gradient, gene_block.residuals(data))

    def check(self, attempts: Sequence[Attempt]) -> list[Checked]:
        """Check the attempts against all genes. Several attempts share one pass over the matrix."""
        problem = self.problem
        objective = self.problem.objective
        checked = []
        if len(self.genes) == objective.n_allowed:
            gradients = list(np.zeros((len(attempts), problem.design.n_genes)))
        else:
            residuals = [each.residuals for each in attempts]
            errors = [each.stop.accuracy for each in attempts]
            gradients = problem.design.gradients(problem.response.cells, residuals, objective.groups, errors)
        for (stop, solution, _, screened, _), gradient in zip(attempts, gradients, strict=True):
            gradient[self.genes] = 0
            outside = newton.largest_excess(gradient, objective.penalty_factor, stop.alpha, objective.negative_factor)
            outside += stop.error_at(stop.accuracy) * (outside > 0)
            gradient[self.genes] = screened
            solution = solution._replace(violation=max(solution.violation, outside / stop.unit))
            checked.append(Checked(stop, solution, gradient, outside <= stop.tolerance or not solution.converged))
        return checked

    def extend(self, missed: Sequence[Checked]) -> None:
        """Add the genes which these attempts lack, or nearly do."""
        wanted = []
        for stop, solution, gradient, _ in missed:
            outside = gradient.copy()
            outside[self.genes] = 0
            wanted.append(screen_genes(self.problem, solution.point, outside, stop.alpha, _RETRY))
        self._list(np.concatenate([self.genes, *wanted]))

    def release(self) -> None:
        """Free the tiles, and keep what they have shown of the cells' costs."""
        if self._block is not None:
            self.problem.costs = self._block.costs()
            self._block = None
            self._memory = None

    def _list(self, genes: np.ndarray) -> None:
        self.release()
        self.genes = distinct(genes, self.problem.design.n_genes)
        self.penalty_factor = self.problem.objective.penalty_factor[self.genes]


def screen_genes(
    problem: Subproblem, point: Point, gradient: np.ndarray, alpha: float, share: float = SCREENING_SHARE
) -> np.ndarray:
    """Return the genes that may be in the model at `alpha`, given a point near it."""
    objective = problem.objective
    if objective.n_allowed <= _SPARE:  # So few are all taken, which spares the passes that check the others.
        return objective.allowed
    n_weights = len(point.genes)
    room = 0.9 * most_stored(problem.design) / len(problem.response.y)  # The list may yet be extended.
    most = min((1 + _GROWTH) * n_weights + _SPARE, max(room, (1 + _LEAST_GROWTH) * n_weights + _SPARE))
    most = len(gradient) if alpha == 0 else int(most)
    near = newton.genes_over(gradient, objective.penalty_factor, share * alpha, objective.negative_factor, most)
    return np.append(near, point.genes)


def solve_everywhere(
    screened_set: ScreenedSet, stop: newton.StoppingRule, start: Point, parts: Sequence[Subproblem | None]
) -> list[Checked]:
    """Solve a problem over all genes on several parts of its cells, or on all for None. They share their passes."""
    starts = dict.fromkeys(range(len(parts)), start)
    found: dict[int, Checked] = {}
    while True:
        steps = {number: found[number].solution.n_iter if found else 0 for number in starts}
        stops = {number: stop._replace(max_iter=stop.max_iter - steps[number]) for number in starts}
        attempts = [screened_set.solve(stops[number], starts[number], part=parts[number]) for number in starts]
        for number, each in zip(starts, screened_set.check(attempts), strict=True):
            found[number] = each._replace(solution=each.solution._replace(n_iter=steps[number] + each.solution.n_iter))
        if not (starts := {number: each.solution.point for number, each in found.items() if not each.holds}):
            return list(found.values())
        screened_set.extend([found[number] for number in starts])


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
        _, coef, intercept = self.point.on(genes)
        return _Screened(float(self.alpha), coef, float(intercept), self.gradient[genes])


Known = TypeVar("Known", PathPoint, _Screened)


class PathStep(NamedTuple):
    """A solution, with its gradient over all genes where the solver has it."""

    solution: Solution
    gradient: np.ndarray | None = None

    def at(self, alpha: float) -> PathPoint:
        assert self.gradient is not None
        return PathPoint(alpha, self.solution.point, self.gradient)


class NullModel(NamedTuple):
    """The model at alpha_max, where only the intercept and the unpenalised genes are in the model."""

    optimum: PathPoint  # Its alpha is alpha_max.
    scale: float  # See `StoppingRule`.
    magnitude: float

    def stopping_rule(self, alpha: float, tol: float, max_iter: int) -> newton.StoppingRule:
        return newton.StoppingRule(float(alpha), tol, max_iter, self.scale, self.magnitude)


def without_genes(objective: Objective, response: Response) -> Point:
    """Return the best model that has only an intercept."""
    intercept = float(response.weight @ response.y) if objective.fit_intercept else 0.0
    if objective.family == "binomial" and objective.fit_intercept:
        intercept = float(logit(min(max(intercept, 1e-12), 1 - 1e-12)))
    return Point(np.empty(0, np.int64), np.empty(0), intercept)


def fit_null_model(problem: Subproblem) -> NullModel:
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
        stop = newton.StoppingRule(beyond, 1e-5, 200, scale, magnitude)
        (found,) = solve_everywhere(ScreenedSet(problem, point.genes), stop, point, [None])
        point = found.solution.point
        gradient = found.gradient
    rate = np.maximum(-gradient, gradient / objective.negative_factor)
    alpha_max = float((rate[penalised] / objective.penalty_factor[penalised]).max(initial=0))
    return NullModel(PathPoint(alpha_max if alpha_max >= _NO_SIGNAL else scale, point, gradient), scale, magnitude)


def follow(
    problem: Subproblem, null_model: NullModel, stops: list[newton.StoppingRule], most_genes: float = math.inf
) -> Iterator[PathStep]:
    """Yield the solution for each stopping rule, by falling alpha, up to the first with more than `most_genes`.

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


def fill_in(problem: Subproblem, known: list[PathPoint], stops: list[newton.StoppingRule]) -> Iterator[PathStep]:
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
    screened_set: ScreenedSet, known: tuple[PathPoint, PathPoint], stops: list[newton.StoppingRule], most_genes: float
) -> list[Attempt]:
    """Solve the first few alphas, until the model has used so much of the screened set that it may miss a gene."""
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


def _solve_near(screened_set: ScreenedSet, older: _Screened, newer: _Screened, stop: newton.StoppingRule) -> Attempt:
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


class Grid(NamedTuple):
    """Which alphas a path has."""

    alphas: int | np.ndarray  # A count, or falling values
    min_ratio: float
    last: float | None = None  # Where the path must end
    most_genes: int | None = None  # It ends before `min_ratio`, where about this many penalised genes have entered.

    def below(self, alpha_max: float) -> np.ndarray:
        """Return the alphas of a path from this alpha_max. Their number does not depend on it."""
        if not isinstance(self.alphas, int):
            return self.alphas if self.last is None else np.append(self.alphas[self.alphas > self.last], self.last)
        if self.last is None:
            return alpha_max * np.geomspace(1, self.min_ratio, self.alphas)
        if self.last == 0:
            return np.append(alpha_max * np.geomspace(1, self.min_ratio, self.alphas - 1), 0.0)
        return np.geomspace(alpha_max if alpha_max > self.last else 2 * self.last, self.last, self.alphas)


def solve_path(
    problem: Subproblem, null_model: NullModel, alphas: np.ndarray, solver: Solver, *, rough: bool = False
) -> Iterator[PathStep]:
    """Yield the solution at each alpha. A rough path is good enough to plot and to validate."""
    if isinstance(solver, ExactSolver):
        yield from follow(problem, null_model, _stops(null_model, alphas, solver, rough=rough))
        return
    point = sgd.starting_point(problem, null_model.optimum.point, solver)
    for alpha in alphas:
        stop = null_model.stopping_rule(alpha, _MEASURING.tol, 1)
        if alpha >= null_model.optimum.alpha and solver.start is None:  # The optimum is known, and noise would blur it.
            solution = Solution(point.pruned(), 0.0, True, 0)
        else:
            solution = sgd.descend(problem, stop, point, solver, _ROUGH_PASSES if rough else 1.0)
        point = solution.point
        yield PathStep(solution)


def solve_grid(
    problem: Subproblem, null_model: NullModel, grid: Grid, solver: Solver
) -> tuple[np.ndarray, Iterable[PathStep]]:
    """Return the alphas of one problem's path, and its rough solutions.

    A path that gets too many genes ends there, and its steps are spread over that range. Those that it has taken
    already stand in for the nearest.
    """
    alphas = grid.below(null_model.optimum.alpha)
    if grid.most_genes is None or len(alphas) < 2:
        return alphas, solve_path(problem, null_model, alphas, solver, rough=True)
    exact = solver if isinstance(solver, ExactSolver) else _MEASURING
    steps = list(follow(problem, null_model, _stops(null_model, alphas, exact, rough=True), grid.most_genes))
    counts = [problem.objective.n_penalised(step.solution.point.genes) for step in steps]
    if counts[-1] > grid.most_genes:
        known = [step.at(alpha) for alpha, step in zip(alphas, steps, strict=False)]
        falls = np.log(alphas[0] / alphas[: len(steps)])
        end = np.interp(grid.most_genes + 0.5, counts[-2:], falls[-2:])
        places = np.floor(falls[:-1] / end * (len(alphas) - 1) + 0.5).astype(int)
        alphas = grid._replace(min_ratio=np.exp(-end)).below(alphas[0])
        alphas[places] = [each.alpha for each in known[:-1]]
        kept = dict(zip(places.tolist(), steps, strict=False))
        between = fill_in(problem, known, _stops(null_model, np.delete(alphas, places), exact, rough=True))
        steps = [kept[place] if place in kept else next(between) for place in range(len(alphas))]
    return alphas, steps if solver is exact else solve_path(problem, null_model, alphas, solver, rough=True)


def _stops(null_model: NullModel, alphas: np.ndarray, solver: ExactSolver, *, rough: bool) -> list[newton.StoppingRule]:
    tol = solver.tol * (ROUGH_TOLERANCE if rough else 1)
    return [null_model.stopping_rule(alpha, tol, solver.max_iter) for alpha in alphas]


def solve(
    problem: Subproblem,
    null_model: NullModel,
    alpha: float,
    solver: Solver,
    start: Point | None = None,
    screened: np.ndarray | None = None,
) -> Solution:
    """Return the solution at one alpha. The exact solver may be given a point near it, and its screened genes."""
    if not isinstance(solver, ExactSolver):
        return next(solve_path(problem, null_model, np.array([alpha]), solver)).solution
    if start is None or screened is None:
        start = null_model.optimum.point
        screened = screen_genes(problem, null_model.optimum.point, null_model.optimum.gradient, alpha)
    stop = null_model.stopping_rule(alpha, solver.tol, solver.max_iter)
    return solve_everywhere(ScreenedSet(problem, screened), stop, start, [None])[0].solution


def first_genes(problem: Subproblem, count: int) -> np.ndarray:
    """Return the first `count` penalised genes to enter the path, and those that are forced in."""
    null_model = fit_null_model(problem)
    alphas = Grid(_COUNTED_STEPS, MIN_RATIO).below(null_model.optimum.alpha)
    steps = follow(problem, null_model, _stops(null_model, alphas, _MEASURING, rough=True), count)
    *_, fewer, (genes, coef, _) = (step.solution.point for step in steps)
    is_new = absent(genes, fewer.genes) & (problem.objective.penalty_factor[genes] > 0)
    # Of those that entered within the last step, the largest weights have usually grown for longest.
    return np.delete(genes, np.lexsort((np.abs(coef), ~is_new))[: max(problem.objective.n_penalised(genes) - count, 0)])


def check_solutions(solutions: Sequence[Solution]) -> None:
    """Refuse weights that are not finite, and warn once if the solver stopped short anywhere."""
    if not all(np.isfinite(solution.point.coef.sum() + solution.point.intercept) for solution in solutions):
        raise ValueError("The fit gave weights that are not finite. Rescale the matrix and the response.")
    if violations := [solution.violation for solution in solutions if not solution.converged]:
        from sklearn.exceptions import ConvergenceWarning

        warn(
            f"The solver stopped short of its tolerance in {len(violations):,} fit(s), with a violation of optimality "
            f"of up to {max(violations):.2g} times alpha. Raise `max_iter` or `tol`, or normalise the data.",
            ConvergenceWarning,
        )
