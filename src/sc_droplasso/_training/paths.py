"""The paths of every class, on all sampled cells and on each fold's training part."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sc_droplasso._model.scaling import Scaling
from sc_droplasso._model.scoring import Linear
from sc_droplasso._report import progress
from sc_droplasso._solver.cells import Cells, Design
from sc_droplasso._solver.path import Origin, find_origin
from sc_droplasso._solver.problem import Objective, Point, Solution
from sc_droplasso._solver.solve import solve_path
from sc_droplasso._threads import Result, threaded
from sc_droplasso._training.options import Options
from sc_droplasso._training.target import FITTED_OF_TWO, Target


@dataclass(frozen=True)
class Job:
    """One model to train. Its target gives no mass to the cells that are held out."""

    design: Design
    scaling: Scaling
    target: Target
    objective: Objective
    balanced: bool

    @property
    def codes(self) -> list[int]:
        """The classes to fit: those with cells on both sides."""
        mass = self.target.class_mass()
        regression = self.target.family == "gaussian"
        return [
            k for k in self.target.fitted_classes(self.objective.positive) if regression or 0 < mass[k] < mass.sum()
        ]

    @property
    def unfitted(self) -> np.ndarray:
        """For each class, whether it gets no model."""
        unfitted = np.ones(len(self.target.classes), bool)
        unfitted[slice(None) if self.is_mirrored and self.codes else self.codes] = False
        return unfitted

    @property
    def is_mirrored(self) -> bool:
        """Whether two classes are fitted as one problem."""
        return self.target.is_mirrored(self.objective.positive)

    def cells(self, code: int) -> Cells:
        """Return one class's problem."""
        return Cells(self.design, self.target.response(code, self.balanced, self.target.class_mass()), self.objective)

    def without(self, held_out: np.ndarray) -> "Job":
        """Return the same job without these cells, and without their thinned copies."""
        mass = np.where(np.resize(held_out, len(self.target.mass)), 0, self.target.mass)
        return dataclasses.replace(self, target=self.target._replace(mass=mass))

    def by_class(self, points: dict[int, Point]) -> dict[int, Point]:
        """Add the mirror image, where two classes were fitted as one."""
        if not self.is_mirrored or not points:
            return points
        genes, coef, intercept = points[FITTED_OF_TWO]
        return {1 - FITTED_OF_TWO: Point(genes, -coef, -intercept), **points}

    def linear(self, points: dict[int, Point]) -> Linear:
        """Gather the classes' models. Those of the `unfitted` classes are zero."""
        points, n_classes = self.by_class(points), len(self.target.classes)
        genes = np.unique(np.concatenate([np.empty(0, np.int64), *(point.genes for point in points.values())]))
        coef, intercept = np.zeros((len(genes), n_classes)), np.zeros(n_classes)
        for code, point in points.items():
            coef[:, code], intercept[code] = point.on(genes).coef, point.intercept
        return Linear(self.scaling, genes, coef, intercept)


class ClassPath(NamedTuple):
    """One class's path."""

    origin: Origin
    alphas: np.ndarray
    solutions: list[Solution]


class Paths(NamedTuple):
    """A job's paths, by class. They have the same length, and each is spaced from its own alpha_max."""

    job: Job
    of_class: dict[int, ClassPath]

    @property
    def n_steps(self) -> int:
        """The number of alphas."""
        return len(next(iter(self.of_class.values())).alphas)

    def at(self, step: int) -> Linear:
        """Return the model at one step of the paths."""
        return self.job.linear({code: path.solutions[step].point for code, path in self.of_class.items()})

    def solutions(self) -> Iterator[Solution]:
        """Yield every solution."""
        for path in self.of_class.values():
            yield from path.solutions


def for_each_class(
    work: Callable[[Job, int], Result], jobs: Sequence[Job], description: str, n_jobs: int
) -> list[dict[int, Result]]:
    """Do the work for all classes of all jobs, on threads; return each job's results by class."""
    tasks = [(number, code) for number, job in enumerate(jobs) for code in job.codes]
    results: list[dict[int, Result]] = [{} for _ in jobs]
    with progress(len(tasks), description, "paths") as bar:
        found = threaded(lambda task: work(jobs[task[0]], task[1]), tasks, n_jobs)
        for (number, code), result in zip(tasks, found, strict=True):
            results[number][code] = result
            bar.update()
    return results


def fit_paths(jobs: Sequence[Job], options: Options) -> list[Paths]:
    """Fit all classes of all jobs."""

    def fit(job: Job, code: int) -> ClassPath:
        cells = job.cells(code)
        origin = find_origin(cells)
        alphas = options.grid.below(origin.knot.alpha)
        return ClassPath(origin, alphas, list(solve_path(cells, origin, alphas, options.solver, rough=True)))

    return list(map(Paths, jobs, for_each_class(fit, jobs, "Fitting", options.n_jobs)))
