"""From the solver's points to a model and to paths that can be stored."""

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.rows import as_rows, weighted_column_sums
from sc_droplasso._kernels.values import unlogged, with_values
from sc_droplasso._model.background import Background
from sc_droplasso._model.calibration import Calibration
from sc_droplasso._model.model import Model
from sc_droplasso._model.scaling import Scaling
from sc_droplasso._model.scoring import Linear
from sc_droplasso._solver.problem import Solution
from sc_droplasso._training.paths import Paths
from sc_droplasso._training.result import ClassResult
from sc_droplasso._training.sample import Sample


def build_model(linear: Linear, calibration: Calibration, sample: Sample, genes: np.ndarray) -> Model:
    """Return the model, with the background of the genes that its scaling counts."""
    return Model(
        family=sample.target.family,
        classes=sample.target.classes,
        coef=linear.coef,
        intercept=linear.intercept,
        _signature=np.searchsorted(np.flatnonzero(linear.scaling.counted), linear.columns),
        _background=_background(linear.scaling, sample, genes),
        _calibration=calibration,
    )


def _background(scaling: Scaling, sample: Sample, genes: np.ndarray) -> Background:
    def means(matrix: sparse.csr_array, scale: np.ndarray | float) -> np.ndarray:
        weight = scale * sample.target.cell_weights(0)
        return weighted_column_sums(as_rows(matrix), np.arange(len(weight)), [weight], len(genes))[0][scaling.counted]

    matrix, scale = scaling.apply(sample.matrix)
    mean = means(matrix, scale)
    linear_mean = means(with_values(matrix, unlogged(matrix.data)), 1.0) if sample.units == "log" else 0 * mean
    if scaling.linear_total:  # The stored means must add up to the very total that training used.
        linear_mean *= scaling.linear_total / linear_mean.sum()
    renormalise = bool(scaling.linear_total)
    return Background(genes[scaling.counted], mean, linear_mean, sample.units, scaling.depth_total, renormalise)


def class_results(paths: Paths, step: int, final: dict[int, Solution]) -> list[ClassResult]:
    """Return each class's path, with the final solution in place of the rough one."""
    job, n_steps = paths.job, len(next(iter(paths.of_class.values())).alphas)
    steps = [{code: path.solutions[k].point for code, path in paths.of_class.items()} for k in range(n_steps)]
    steps[step] = {code: solution.point for code, solution in final.items()}
    steps = [job.by_class(points) for points in steps]
    results = []
    for code in range(len(job.target.classes)):
        genes, coefs, intercepts = zip(*(points[code] for points in steps), strict=True)
        pointers = np.cumsum([0, *map(len, genes)])
        matrix = sparse.csr_array(
            (np.concatenate(coefs), np.concatenate(genes), pointers), (n_steps, job.design.n_genes)
        )
        fitted = code if code in final else 1
        results.append(ClassResult(paths.of_class[fitted].alphas, matrix, np.array(intercepts), *final[fitted][1:]))
    return results
