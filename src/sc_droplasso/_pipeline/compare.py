"""Two conditions within one cell type: how well they are told apart, whether that is chance, and by which genes."""

from typing import NamedTuple

import numpy as np
from sklearn.metrics import roc_auc_score

from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._data.reference import Reference
from sc_droplasso._data.subsample import Sample, draw_sample
from sc_droplasso._data.target import FITTED_OF_TWO, Target
from sc_droplasso._inference.permutation import PermutationTest, permutation_test
from sc_droplasso._inference.pseudobulk import Samples
from sc_droplasso._inference.stability import Resampling, Stability, measure_stability
from sc_droplasso._kernels.values import detection_counts, scaled_rows
from sc_droplasso._options import FitSettings
from sc_droplasso._selection.folds import deal_units
from sc_droplasso._selection.training import problems_of
from sc_droplasso._solver.newton.path import fit_null_model
from sc_droplasso._solver.solve import solve_grid
from sc_droplasso._threads import threaded

# The samples share this many cells of a type evenly. Beyond that, only more samples would tell more.
_MOST_CELLS = 5000
_MOST_CELLS_PER_SAMPLE = 50


class Comparison(NamedTuple):
    """The result in one cell type."""

    auc: float
    test: PermutationTest
    stability: Stability


def compare_cells(
    reference: Reference, target: Target, units: np.ndarray, settings: FitSettings, options: Resampling
) -> Comparison:
    """`target` gives a weight to the type's cells. Each of its two classes has at least two of the `units`."""
    sample = _draw(reference, target, units, settings.seed)
    units = np.unique(units[sample.rows], return_inverse=True)[1]
    (problem,) = problems_of(sample, None, None, settings)
    matrix = scaled_rows(*problem.scaling.apply(sample.matrix))
    tested = np.isfinite(settings.penalty_factor) & (detection_counts(matrix) > 0)
    samples = Samples.of(matrix[:, tested] if tested.any() else matrix, sample.target.y == FITTED_OF_TWO, units)
    n_folds = min(settings.cv, int(np.bincount(samples.inside).min()))
    folds = deal_units(sample.target.y, units, n_folds, np.random.default_rng(settings.seed))
    return Comparison(
        _held_out_auc(problem, sample, folds, settings),
        permutation_test(samples, settings.seed, settings.n_jobs),
        measure_stability(problem, matrix, sample.target, units, None, options),
    )


def _draw(reference: Reference, target: Target, units: np.ndarray, seed: int) -> Sample:
    keys, strata = np.unique(np.where(target.sample_weight > 0, 2 * units + target.y, -1), return_inverse=True)
    size = max(_MOST_CELLS, _MOST_CELLS_PER_SAMPLE * len(keys))
    sample = draw_sample(reference.source, reference.units, target._replace(values=strata), size, seed, None)
    return sample._replace(target=target.take(sample.rows))


def _held_out_auc(problem: OneVsRest, sample: Sample, folds: np.ndarray, settings: FitSettings) -> float:
    """Each fold's model is the end of its own path, so nothing is chosen with the held-out samples.

    The folds' areas are averaged: pooled scores would mix their intercepts, and fall below chance.
    """

    def area(fold: int) -> float:
        held = folds == fold
        subproblem = problem.without(held).subproblem(FITTED_OF_TWO)
        *_, last = solve_grid(subproblem, fit_null_model(subproblem), settings.grid, settings.solver)[1]
        linear = problem.linear({FITTED_OF_TWO: last.solution.point})
        return roc_auc_score(sample.target.y[held], linear.score(sample.matrix[held])[0][:, FITTED_OF_TWO])

    return float(np.mean(list(threaded(area, range(folds.max() + 1), settings.n_jobs))))
