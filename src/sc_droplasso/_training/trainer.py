"""The problems of a fit: their paths, with or without a panel, their folds, and the final model."""

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source
from sc_droplasso._model.scaling import Scaling
from sc_droplasso._solver.problem import Objective, Solution
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._training.cross_validation import Choice
from sc_droplasso._training.final_fit import AllCells, finish_on_all, finish_on_sample
from sc_droplasso._training.fit_settings import FitSettings
from sc_droplasso._training.fold_fits import Folds
from sc_droplasso._training.one_vs_rest import OneVsRest
from sc_droplasso._training.panel import Panels, within
from sc_droplasso._training.paths import Paths, fit_paths
from sc_droplasso._training.rest_sampling import RestSampling
from sc_droplasso._training.sample import Sample

# The fewest cells outside a class that are drawn: for a fold, for a path, and for the curvature of the final fit
_REST_OF_FOLD, _REST_OF_PATH, _REST_OF_PILOT = 300, 1500, 4000
# Above this many cells times classes, even a path is taken from a sample of each class's rest.
_LARGE_PATHS = 500_000


class Trainer:
    """Fits on the sample, stacked with its thinned copies where those are trained on."""

    def __init__(
        self,
        sample: Sample,
        copies: list[sparse.csr_array],
        scaling: Scaling,
        closeness: np.ndarray | None,
        panels: Panels | None,
        source: Source,
        settings: FitSettings,
    ) -> None:
        self.closeness, self.panels, self.source, self.settings = closeness, panels, source, settings
        self.n_views, self.logged = 1 + len(copies), sample.units == "log"
        self.matrix = sparse.vstack([sample.matrix, *copies], format="csr") if copies else sample.matrix
        design, target = scaling.design(self.matrix), sample.target.repeated(self.n_views)
        rules = settings.penalty, settings.fit_intercept, settings.positive, settings.dropout_groups
        self.problems = [
            OneVsRest(design, scaling, target, Objective(target.family, keep_prob, *rules), settings.balanced)
            for keep_prob in settings.keep_probs
        ]
        by_default = isinstance(settings.solver, ExactSolver) and settings.solver.max_cells is None
        self.is_large = by_default and len(sample.rows) * len(target.classes) > _LARGE_PATHS

    def paths(self, candidate: int, genes: np.ndarray | None = None) -> Paths:
        """Return the paths for one keep_prob, within these genes or else the panel, if there is one."""
        problem = self.problems[candidate]
        if self.panels is not None:
            problem = self._within(problem, self.panels.whole.genes if genes is None else genes)
        return fit_paths(problem, self._sampling(_REST_OF_PATH) if self.is_large else None, self.source, self.settings)

    def folds(self, candidate: int, folds: np.ndarray) -> Folds:
        """Return the paths together with the problems of the folds."""
        parts = [self.problems[candidate].without(folds == fold) for fold in range(folds.max() + 1)]
        if self.panels is not None:
            parts = [self._within(part, panel.genes) for part, panel in zip(parts, self.panels.of_fold, strict=True)]
        return Folds(self.paths(candidate), parts, self._sampling(_REST_OF_FOLD), self.settings)

    def finish(self, choice: Choice, all_cells: AllCells | None) -> tuple[Paths, dict[int, Solution], int]:
        """Return the paths, the final solutions and the number of passes that they took."""
        paths, n_passes, pilot = choice.paths, 0, self._sampling(_REST_OF_PILOT) if self.is_large else None
        while True:
            if all_cells is None:
                final = finish_on_sample(paths, choice.step, self.source, self.settings)
            else:
                final, more = finish_on_all(paths, choice.step, pilot, all_cells, self.settings)
                n_passes += more
            # A panel's gene without a weight would not be listed, and so not be measured: it must not be counted.
            used = np.unique(np.concatenate([solution.point.genes for solution in final.values()]))
            counted = paths.problem.scaling.counted
            if counted.all() or len(used) in (0, counted.sum()):
                return paths, final, n_passes
            paths = self.paths(choice.candidate, used)

    def _sampling(self, fewest: int) -> RestSampling | None:
        return None if self.closeness is None else RestSampling(self.closeness, fewest * self.n_views)

    def _within(self, problem: OneVsRest, genes: np.ndarray) -> OneVsRest:
        return within(problem, genes, self.matrix, self.logged)
