"""The problems of a fit: their paths, with or without a panel, their folds, and the final model."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source
from sc_droplasso._components.signature.final_fit import AllCells, begin_on_sample, finish_on_all
from sc_droplasso._components.signature.negative_sampling import RestSampling
from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._components.signature.paths import Paths, begin_paths
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.subsample import Sample
from sc_droplasso._options import FitSettings
from sc_droplasso._selection.cross_validation import Choice
from sc_droplasso._selection.fold_fits import Folds
from sc_droplasso._selection.panel import Panels, within
from sc_droplasso._solver.problem import Objective, Solution, distinct
from sc_droplasso._solver.settings import ExactSolver

# The fewest cells outside a class that are drawn: for a fold, for a path, and for the curvature of the final fit
_REST_OF_FOLD, _REST_OF_PATH, _REST_OF_PILOT = 300, 1500, 4000
# Above this many cells times classes, even a path is taken from a sample of each class's rest.
_LARGE_PATHS = 500_000
# So many classes cut enough tiles to pay for a transpose of the matrix.
_MANY_CLASSES = 20


class Finished(NamedTuple):
    """The final solutions, and the paths that they belong to."""

    paths: Paths
    solutions: dict[int, Solution]
    n_passes: int


class Trainer:
    """Fits on the sample, stacked with its thinned copies where those are trained on."""

    # They are learnt within `first_paths_meanwhile`.
    closeness: np.ndarray | None = None
    panels: Panels | None = None

    def __init__(
        self, sample: Sample, copies: list[sparse.csr_array], scaling: Scaling, source: Source, settings: FitSettings
    ) -> None:
        self.source, self.settings = source, settings
        self.n_views, self.logged = 1 + len(copies), sample.units == "log"
        self._paths: dict[int, Paths] = {}
        self.matrix = sparse.vstack([sample.matrix, *copies], format="csr") if copies else sample.matrix
        design, target = scaling.design(self.matrix), sample.target.repeated(self.n_views)
        if len(target.classes) >= _MANY_CLASSES:
            design = design.with_columns()
        rules = settings.penalty, settings.fit_intercept, settings.positive, settings.dropout_groups
        self.problems = [
            OneVsRest(design, scaling, target, Objective(target.family, keep_prob, *rules), settings.balanced)
            for keep_prob in settings.keep_probs
        ]
        by_default = isinstance(settings.solver, ExactSolver) and settings.solver.max_cells is None
        self.is_large = by_default and len(sample.rows) * len(target.classes) > _LARGE_PATHS

    @contextlib.contextmanager
    def first_paths_meanwhile(self) -> Iterator[None]:
        """Let other threads begin the first paths, unless those must wait for the closeness or the panels."""
        if self.is_large or self.settings.max_genes is not None:
            yield
            return
        with begin_paths(self.problems[0], None, self.source, self.settings) as finish:
            yield
            self._paths[0] = finish()

    def paths(self, candidate: int) -> Paths:
        """Return the paths for one keep_prob, within the panel if there is one."""
        if candidate in self._paths:
            return self._paths[candidate]
        return self._fit_paths(candidate, None if self.panels is None else self.panels.whole.genes)

    def folds(self, candidate: int, folds: np.ndarray) -> Folds:
        """Return the paths together with the problems of the folds."""
        parts = [self.problems[candidate].without(folds == fold) for fold in range(folds.max() + 1)]
        if self.panels is not None:
            parts = [self._within(part, panel.genes) for part, panel in zip(parts, self.panels.of_fold, strict=True)]
        return Folds(self.paths(candidate), parts, self._sampling(_REST_OF_FOLD), self.settings)

    @contextlib.contextmanager
    def begin_final(self, choice: Choice, all_cells: AllCells | None) -> Iterator[Callable[[], Finished]]:
        """Begin the final fit, and give a function that ends it."""

        def finish() -> Finished:
            found = solve()
            # A panel's gene without a weight would not be listed, and so not be measured: it must not be counted.
            while (used := _genes_that_remain(found)) is not None:
                with self._begin_final(self._fit_paths(choice.candidate, used), choice.step, all_cells) as again:
                    found = (new := again())._replace(n_passes=found.n_passes + new.n_passes)
            return found

        with self._begin_final(choice.paths, choice.step, all_cells) as solve:
            yield finish

    @contextlib.contextmanager
    def _begin_final(self, paths: Paths, step: int, all_cells: AllCells | None) -> Iterator[Callable[[], Finished]]:
        if all_cells is None:
            with begin_on_sample(paths, step, self.source, self.settings) as finish:
                yield lambda: Finished(paths, finish(), 0)
        else:
            pilot = self._sampling(_REST_OF_PILOT) if self.is_large else None
            yield lambda: Finished(paths, *finish_on_all(paths, step, pilot, all_cells, self.settings))

    def _fit_paths(self, candidate: int, genes: np.ndarray | None) -> Paths:
        problem = self.problems[candidate] if genes is None else self._within(self.problems[candidate], genes)
        sampling = self._sampling(_REST_OF_PATH) if self.is_large else None
        with begin_paths(problem, sampling, self.source, self.settings) as finish:
            return finish()

    def _sampling(self, fewest: int) -> RestSampling | None:
        return None if self.closeness is None else RestSampling(self.closeness, fewest * self.n_views)

    def _within(self, problem: OneVsRest, genes: np.ndarray) -> OneVsRest:
        return within(problem, genes, self.matrix, self.logged)


def _genes_that_remain(found: Finished) -> np.ndarray | None:
    """Return the genes of a panel that have a weight, if only some have."""
    counted = found.paths.problem.scaling.counted
    used = distinct(np.concatenate([solution.point.genes for solution in found.solutions.values()]), len(counted))
    return None if counted.all() or len(used) in (0, counted.sum()) else used
