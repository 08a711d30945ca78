"""One response with either solver: a grid of alphas, the path along it, and single fits."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._messages import warn
from sc_droplasso._solver import sgd
from sc_droplasso._solver.loss.subproblem import Subproblem
from sc_droplasso._solver.newton.optimality import StoppingRule
from sc_droplasso._solver.newton.path import NullModel, PathStep, fill_in, fit_null_model, follow
from sc_droplasso._solver.newton.screening import ScreenedSet, screen_genes, solve_everywhere
from sc_droplasso._solver.problem import Point, Solution, absent
from sc_droplasso._solver.settings import ExactSolver, Solver

# What "rough" means for each solver.
ROUGH_TOLERANCE = 10
_ROUGH_PASSES = 0.05
# The tolerance at which an SGD result is measured, and at which genes are counted.
_MEASURING = ExactSolver(tol=1e-3)
# Of the path on which genes are counted
_COUNTED_STEPS = 16
# Where a path ends by default, as a share of alpha_max
MIN_RATIO = 0.01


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


def _stops(null_model: NullModel, alphas: np.ndarray, solver: ExactSolver, *, rough: bool) -> list[StoppingRule]:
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
        raise ValueError(
            "The fit gave weights that are not finite. Bring the matrix and the response to a usual scale."
        )
    if violations := [solution.violation for solution in solutions if not solution.converged]:
        from sklearn.exceptions import ConvergenceWarning

        warn(
            f"The solver stopped short of its tolerance in {len(violations):,} fit(s), with a violation of optimality "
            f"of up to {max(violations):.2g} times alpha. Raise `max_iter` or `tol`, or normalise the data.",
            ConvergenceWarning,
        )
