"""The paths of every class."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.schedule import Meanwhile, map_classes
from sc_droplasso._chunks.source import Source
from sc_droplasso._components.signature.model import Linear
from sc_droplasso._components.signature.negative_sampling import NegativeSampling
from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._data.target import FITTED_OF_TWO
from sc_droplasso._options import FitSettings
from sc_droplasso._solver.newton.optimality import genes_over
from sc_droplasso._solver.newton.path import NullModel, fit_null_model
from sc_droplasso._solver.newton.screening import screen_genes
from sc_droplasso._solver.problem import Solution, distinct
from sc_droplasso._solver.settings import Solver
from sc_droplasso._solver.solve import Grid, solve_grid

# The share of its threshold at which a gene's entry is imminent
_IMMINENT = 0.95


class ClassPath(NamedTuple):
    """One class's path."""

    null_model: NullModel
    alphas: np.ndarray
    solutions: list[Solution]
    screened: list[np.ndarray]  # At each step, the genes that are in the model or near to entering it
    imminent: list[np.ndarray]  # Those of them that a tighter tolerance could bring in


class ClassResult(NamedTuple):
    """One class's path as it is stored, and how the solver fared at the chosen step."""

    alphas: np.ndarray
    coefs: sparse.csr_array  # Steps by the matrix's genes
    intercepts: np.ndarray
    final: Solution


class Paths(NamedTuple):
    """A model's paths, by class. They have the same length, and each is spaced from its own alpha_max."""

    problem: OneVsRest
    of_class: dict[int, ClassPath]

    @property
    def n_steps(self) -> int:
        """The number of alphas."""
        return len(next(iter(self.of_class.values())).alphas)

    def at(self, step: int) -> Linear:
        """Return the model at one step of the paths."""
        return self.problem.linear({code: path.solutions[step].point for code, path in self.of_class.items()})

    def n_genes(self, step: int) -> int:
        """Return the size of that model."""
        genes = np.concatenate([path.solutions[step].point.genes for path in self.of_class.values()])
        return len(distinct(genes, self.problem.design.n_genes))

    def solutions(self) -> Iterator[Solution]:
        """Yield every solution."""
        for path in self.of_class.values():
            yield from path.solutions

    def results(self, step: int, final: dict[int, Solution]) -> list[ClassResult]:
        """Return each class's path, with the final solution in place of the rough one."""
        steps = [{code: path.solutions[k].point for code, path in self.of_class.items()} for k in range(self.n_steps)]
        steps[step] = {code: solution.point for code, solution in final.items()}
        steps = [self.problem.by_class(points) for points in steps]
        results = []
        for code in range(len(self.problem.target.classes)):
            genes, coefs, intercepts = zip(*(points[code] for points in steps), strict=True)
            arrays = np.concatenate(coefs), np.concatenate(genes), np.cumsum([0, *map(len, genes)])
            matrix = sparse.csr_array(arrays, (self.n_steps, self.problem.design.n_genes))
            fitted = code if code in final else FITTED_OF_TWO
            results.append(ClassResult(self.of_class[fitted].alphas, matrix, np.array(intercepts), final[fitted]))
        return results


def fit_paths(
    problem: OneVsRest,
    sampling: NegativeSampling | None,
    source: Source,
    settings: FitSettings,
    meanwhile: Meanwhile = None,
) -> Paths:
    """Fit a rough path for each class."""
    work = functools.partial(_fit_path, problem, sampling, settings.grid, settings.solver)
    return Paths(problem, map_classes(work, problem.fitted, source, "Paths", meanwhile))


def _fit_path(
    problem: OneVsRest, sampling: NegativeSampling | None, grid: Grid, solver: Solver, code: int
) -> ClassPath:
    subproblem = problem.sampled_for(code, sampling).subproblem(code)
    null_model = fit_null_model(subproblem)
    alphas, steps = solve_grid(subproblem, null_model, grid, solver)
    path = ClassPath(null_model, alphas, [], [], [])
    for alpha, (solution, gradient) in zip(alphas, steps, strict=True):
        screened = imminent = solution.point.genes
        if gradient is not None:
            screened = screen_genes(subproblem, solution.point, gradient, alpha)
            near = genes_over(
                gradient[screened],
                problem.objective.penalty_factor[screened],
                _IMMINENT * alpha,
                problem.objective.positive,
                len(screened),
            )
            imminent = np.append(screened[near], imminent)
        path.solutions.append(solution)
        path.screened.append(screened)
        path.imminent.append(imminent)
    return path
