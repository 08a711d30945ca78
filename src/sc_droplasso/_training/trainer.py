"""The jobs of a fit: their paths, with or without a panel, and the final model."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sc_droplasso._model.scaling import Scaling
from sc_droplasso._solver.problem import Objective, Solution
from sc_droplasso._training.cross_validation import Choice
from sc_droplasso._training.final_fit import AllCells, finish_on_all, finish_on_sample
from sc_droplasso._training.options import Options
from sc_droplasso._training.panel import fit_panels, within
from sc_droplasso._training.paths import Job, Paths, fit_paths
from sc_droplasso._training.sample import Sample


class Trainer:
    """Fits paths on the sample, stacked with its thinned copies where those are trained on."""

    def __init__(self, sample: Sample, views: Sequence[sparse.csr_array], scaling: Scaling, options: Options) -> None:
        self.options, self.logged = options, sample.units == "log"
        self.matrix = views[0] if len(views) == 1 else sparse.vstack(views, format="csr")
        design, target = scaling.design(self.matrix), sample.target.repeated(len(views))
        self.jobs = []
        for keep_prob in options.keep_probs:
            objective = Objective(target.family, keep_prob, options.penalty, options.fit_intercept, options.positive)
            self.jobs.append(Job(design, scaling, target, objective, options.balanced))

    def fit(self, jobs: Sequence[Job]) -> list[Paths]:
        """Return each job's paths."""
        if self.options.max_genes is None:
            return fit_paths(jobs, self.options)
        return fit_panels(jobs, self.matrix, self.logged, self.options)

    def finish(self, choice: Choice, all_cells: AllCells | None) -> tuple[Paths, dict[int, Solution], int]:
        """Return the paths, the final solutions and the number of passes that they took."""
        paths, n_passes = choice.paths, 0
        while True:
            if all_cells is None:
                final = finish_on_sample(paths, choice.step, self.options)
            else:
                final, more = finish_on_all(paths, choice.step, all_cells, self.options)
                n_passes += more
            # A panel's gene without a weight would not be listed, and so not be measured: it must not be counted.
            used = np.unique(np.concatenate([solution.point.genes for solution in final.values()]))
            counted = paths.job.scaling.counted
            if counted.all() or len(used) in (0, counted.sum()):
                return paths, final, n_passes
            (paths,) = fit_paths([within(self.jobs[choice.candidate], used, self.matrix, self.logged)], self.options)
