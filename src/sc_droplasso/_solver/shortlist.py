"""Solving on a shortlist of genes, whose passes are short, and checking many solutions against all genes at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._solver.cells import Cells
from sc_droplasso._solver.design import Residuals
from sc_droplasso._solver.newton import minimise_in_memory
from sc_droplasso._solver.optimality import StoppingRule, genes_over, most_promising
from sc_droplasso._solver.problem import Objective, Point, Response, Solution

# A gene is listed once its pull reaches this share of its threshold. A list may grow so far beyond the model.
_LIKELY, _GROWTH, _SPARE = 0.4, 5, 200
# The share for a list that has missed a gene
_RETRY = 0.7


class Attempt(NamedTuple):
    """An optimum on a shortlist, in its numbering."""

    stop: StoppingRule
    solution: Solution
    gradient: np.ndarray
    residuals: Residuals


class Checked(NamedTuple):
    """An attempt in the numbering of all genes."""

    stop: StoppingRule
    solution: Solution
    gradient: np.ndarray
    holds: bool  # Whether no gene outside the list should enter


class Shortlist:
    """A problem with only some of its genes, which include the unpenalised ones."""

    def __init__(self, cells: Cells, genes: np.ndarray) -> None:
        self.wide, self.genes = cells, np.union1d(genes, np.flatnonzero(cells.objective.penalty == 0))
        rows, ridge = cells.response.cells, cells.ridge
        self.cells = Cells(
            cells.design.part(rows, self.genes),
            cells.response._replace(cells=np.arange(len(rows))),
            cells.objective.on(self.genes),
            ridge._replace(genes=self.genes.searchsorted(ridge.genes)),
        )

    def narrowed(self, point: Point) -> Point:
        """Renumber a point whose genes are all listed."""
        return Point(self.genes.searchsorted(point.genes), point.coef, point.intercept)

    def widened(self, solution: Solution) -> Solution:
        """Give a solution the numbering of all genes."""
        genes, coef, intercept = solution.point.pruned()
        return solution._replace(point=Point(self.genes[genes], coef, intercept))

    def solve(self, stop: StoppingRule, start: Point, subset: Response | None = None) -> Attempt:
        """Solve from a renumbered start, on all of the problem's cells or on those at the places `subset.cells`."""
        cells = self.cells if subset is None else Cells(self.cells.design, subset, self.cells.objective)
        solution, gradient = minimise_in_memory(cells, stop, start, check_first=subset is not None)
        residuals = cells.last_residuals()
        if subset is not None:
            residuals = residuals.spread_over(subset.cells, len(self.cells.response.cells))
        return Attempt(stop, solution, gradient, residuals)

    def check(self, attempts: Sequence[Attempt]) -> list[Checked]:
        """Hold the attempts against all genes, which takes a pass for several of them."""
        wide, objective, checked = self.wide, self.wide.objective, []
        if len(self.genes) == np.count_nonzero(np.isfinite(objective.penalty)):
            gradients = list(np.zeros((len(attempts), wide.design.n_genes)))
        else:
            residuals = [attempt.residuals for attempt in attempts]
            gradients = wide.design.gradients(wide.response.cells, residuals, objective.groups)
        for (stop, solution, listed, _), gradient in zip(attempts, gradients, strict=True):
            gradient[self.genes] = 0
            outside = float(genes_over(gradient, objective.penalty, stop.alpha, objective.positive)[1].max(initial=0))
            gradient[self.genes] = listed
            solution = self.widened(solution)._replace(violation=max(solution.violation, outside / stop.unit))
            checked.append(Checked(stop, solution, gradient, outside <= stop.tolerance or not solution.converged))
        return checked

    def extended(self, missed: Sequence[Checked]) -> "Shortlist":
        """Return a list that also has the genes which these attempts lack, or nearly do. This one is used up."""
        objective = self.wide.objective
        del self.cells
        wanted = []
        for stop, solution, gradient, _ in missed:
            gradient[self.genes] = 0
            wanted.append(likely_genes(objective, solution.point, gradient, stop.alpha, _RETRY))
        return Shortlist(self.wide, np.concatenate([self.genes, *wanted]))


def likely_genes(
    objective: Objective, point: Point, gradient: np.ndarray, alpha: float, share: float = _LIKELY
) -> np.ndarray:
    """Return the genes that may be in the model at `alpha`, given a point near it."""
    genes, excess = genes_over(gradient, objective.penalty, share * alpha, objective.positive)
    return np.append(most_promising(genes, excess, _GROWTH * len(point.genes) + _SPARE, alpha), point.genes)


def solve_subsets(
    shortlist: Shortlist, stop: StoppingRule, start: Point, subsets: Sequence[Response]
) -> list[Solution]:
    """Solve a problem on several subsets of its cells, from a point near their optima. They share their passes."""
    starts = dict.fromkeys(range(len(subsets)), start)
    solutions: dict[int, Solution] = {}
    while True:
        attempts = [shortlist.solve(stop, shortlist.narrowed(starts[number]), subsets[number]) for number in starts]
        checked = dict(zip(starts, shortlist.check(attempts), strict=True))
        solutions |= {number: each.solution for number, each in checked.items()}
        if not (starts := {number: each.solution.point for number, each in checked.items() if not each.holds}):
            return [solutions[number] for number in range(len(subsets))]
        shortlist = shortlist.extended([checked[number] for number in starts])
