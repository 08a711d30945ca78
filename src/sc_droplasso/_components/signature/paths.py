"""The paths of every class."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._chunks.source import Result, Source
from sc_droplasso._components.signature.negative_sampling import RestSampling
from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._kernels.products import Linear
from sc_droplasso._messages import progress
from sc_droplasso._options import FitSettings
from sc_droplasso._solver.newton.path import PathTop, find_top
from sc_droplasso._solver.newton.screening import LIKELY, likely_genes
from sc_droplasso._solver.problem import Solution, distinct
from sc_droplasso._solver.settings import Solver
from sc_droplasso._solver.solve import Grid, solve_path
from sc_droplasso._threads import release_memory

# The share of its threshold at which a gene's entry is imminent
_IMMINENT = 0.95


class ClassPath(NamedTuple):
    """One class's path."""

    top: PathTop
    alphas: np.ndarray
    solutions: list[Solution]
    likely: list[np.ndarray]  # At each step, the genes that are in the model or near to entering it
    imminent: list[np.ndarray]  # Those of them that a tighter tolerance could bring in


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


@contextlib.contextmanager
def for_each_class(
    work: Callable[[int], Result], codes: Sequence[int], source: Source, description: str
) -> Iterator[Callable[[], dict[int, Result]]]:
    """Begin the work for each class, on the threads or workers that serve `source`. Give a function that ends it."""

    def finish() -> dict[int, Result]:
        results = {}
        release_memory(source.shape)
        with progress(len(codes), description, "classes") as bar:
            for code, result in zip(codes, found, strict=True):
                results[code] = result
                bar.update()
        return results

    with source.spread(work, codes) as found:
        yield finish
    release_memory(source.shape)


@contextlib.contextmanager
def begin_paths(
    problem: OneVsRest, sampling: RestSampling | None, source: Source, settings: FitSettings
) -> Iterator[Callable[[], Paths]]:
    """Begin to fit all classes, and give a function that ends it."""
    work = functools.partial(_fit_path, problem, sampling, settings.grid, settings.solver)
    with for_each_class(work, problem.codes, source, "Paths") as finish:
        yield lambda: Paths(problem, finish())


def _fit_path(problem: OneVsRest, sampling: RestSampling | None, grid: Grid, solver: Solver, code: int) -> ClassPath:
    cells = problem.sampled_for(code, sampling).cells(code)
    top = find_top(cells)
    alphas = grid.below(top.optimum.alpha)
    path = ClassPath(top, alphas, [], [], [])
    for alpha, (solution, gradient) in zip(alphas, solve_path(cells, top, alphas, solver, rough=True), strict=True):
        path.solutions.append(solution)
        for genes, share in ((path.likely, LIKELY), (path.imminent, _IMMINENT)):
            genes.append(
                solution.point.genes
                if gradient is None
                else likely_genes(cells, solution.point, gradient, alpha, share)
            )
    return path
