"""Solving on a screened set of genes, held as tiles, and checking many solutions against all genes at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._solver.design import Residuals
from sc_droplasso._solver.loss.block import GeneBlock, Spread, precision_for
from sc_droplasso._solver.loss.subproblem import Subproblem
from sc_droplasso._solver.loss.tiles import most_stored
from sc_droplasso._solver.newton import in_memory
from sc_droplasso._solver.newton.optimality import Penalty, StoppingRule, genes_over, largest_excess
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, Point, Solution, distinct
from sc_droplasso._threads import checkpoint

# A gene is screened in once its gradient reaches this share of its threshold. The set may grow so far beyond the model.
SCREENING_SHARE = 0.4
_GROWTH = 5
_SPARE = 200
# Where its tiles could then not be stored, it grows less, but at least by this share of the model.
_LEAST_GROWTH = 0.2
# The share for a list that has missed a gene
_RETRY = 0.7
# A kernel cannot be interrupted, so it returns after this many steps.
_STEPS_PER_CALL = 10


class Attempt(NamedTuple):
    """An optimum on a screened set."""

    stop: StoppingRule
    solution: Solution
    coef: np.ndarray  # Of the screened genes
    gradient: np.ndarray
    residuals: Residuals


class Checked(NamedTuple):
    """An attempt, with the gradient of all genes."""

    stop: StoppingRule
    solution: Solution
    gradient: np.ndarray
    holds: bool  # Whether no gene outside the list should enter


class ScreenedSet:
    """A problem with only some of its genes, which include the unpenalised ones."""

    def __init__(self, problem: Subproblem, genes: np.ndarray) -> None:
        self.problem = problem
        self._block: GeneBlock | None = None
        self._memory: in_memory.Workspace | None = None
        self._list(np.concatenate([genes, problem.objective.unpenalised]))

    def solve(
        self, stop: StoppingRule, start: Point, *, guess: np.ndarray | None = None, part: Subproblem | None = None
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
        penalty = Penalty(
            stop.alpha * self.penalty_factor, ridge, objective.positive, objective.fit_intercept, stop.magnitude
        )
        _, coef, intercept = Spread.of(start, self.genes)
        accuracy = stop.accuracy
        n_steps = 0
        sample_factor = 1.0
        gradient = np.zeros(len(coef)) if guess is None else guess
        while True:
            checkpoint()
            gene_block = self._block_for(accuracy)
            aim = stop.tolerance - stop.error_at(accuracy)
            most_steps = min(_STEPS_PER_CALL, stop.max_iter - n_steps)
            limits = in_memory.Limits(aim, accuracy, most_steps, stop.all_at_once, guess is not None or n_steps > 0)
            data = gene_block.data_sum(y, weight, accuracy)
            if self._memory is None or n_steps:
                self._memory = in_memory.Workspace.of(data, sample_factor)
            found = in_memory.Progress(
                *in_memory.minimise(data, penalty, limits, coef, intercept, gradient, sample_factor, self._memory)
            )
            intercept = found.intercept
            sample_factor = found.sample_factor
            n_steps += found.n_steps
            in_float32 = accuracy >= FLOAT32_ACCURACY
            if found.violation <= aim or n_steps >= stop.max_iter or (found.stalled and not in_float32):
                break
            if in_float32 and (found.stalled or n_steps >= in_memory.FLOAT32_STEPS):
                accuracy = FLOAT32_ACCURACY / 100
        (used,) = coef.nonzero()
        point = Point(self.genes[used], coef[used], intercept)
        violation = found.violation + stop.error_at(accuracy)
        solution = Solution(point, violation / stop.unit, found.violation <= aim, n_steps)
        return Attempt(stop, solution, coef, gradient, gene_block.residuals(data))

    def check(self, attempts: Sequence[Attempt]) -> list[Checked]:
        """Hold the attempts against all genes, which takes a pass for several of them."""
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
            outside = largest_excess(gradient, objective.penalty_factor, stop.alpha, objective.positive)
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

    def _block_for(self, accuracy: float) -> GeneBlock:
        if self._block is not None and self._block.dtype.itemsize < precision_for(accuracy).itemsize:
            self.release()
        if self._block is None:
            self._block = self.problem.gene_block(self.genes, precision_for(accuracy))
        return self._block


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
    return np.append(
        genes_over(gradient, objective.penalty_factor, share * alpha, objective.positive, most), point.genes
    )


def solve_everywhere(
    screened_set: ScreenedSet, stop: StoppingRule, start: Point, parts: Sequence[Subproblem | None]
) -> list[Checked]:
    """Solve a problem over all genes on several parts of its cells, or on all for None. They share their passes."""
    starts = dict.fromkeys(range(len(parts)), start)
    found: dict[int, Checked] = {}
    while True:
        steps = {number: found[number].solution.n_iter if found else 0 for number in starts}
        attempts = [
            screened_set.solve(
                stop._replace(max_iter=stop.max_iter - steps[number]), starts[number], part=parts[number]
            )
            for number in starts
        ]
        for number, each in zip(starts, screened_set.check(attempts), strict=True):
            found[number] = each._replace(solution=each.solution._replace(n_iter=steps[number] + each.solution.n_iter))
        if not (starts := {number: each.solution.point for number, each in found.items() if not each.holds}):
            return list(found.values())
        screened_set.extend([found[number] for number in starts])
