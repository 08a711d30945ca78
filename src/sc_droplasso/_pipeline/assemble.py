"""From the solver's points to a model and to paths that can be stored."""

import numpy as np
from scipy import sparse

from sc_droplasso import __version__
from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._components.signature.paths import Paths
from sc_droplasso._data.reference import Reference
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.stats import Background, Detection
from sc_droplasso._data.subsample import Sample
from sc_droplasso._data.target import FITTED_OF_TWO, Target
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.products import Linear, multiply
from sc_droplasso._kernels.rows import Rows, as_rows, row_blocks, weighted_column_sums
from sc_droplasso._kernels.values import unlogged, with_values
from sc_droplasso._model.components import ClassMemory, Provenance
from sc_droplasso._model.model import Model
from sc_droplasso._pipeline.result import ClassResult
from sc_droplasso._selection.folds import strata_of
from sc_droplasso._solver.problem import Solution

# "The classes that show a gene least" are this share of them, so that one odd class among many does not decide.
_LEAST_SHOWING = 0.1
_BLOCK = 1000


def build_model(
    linear: Linear,
    calibration: Calibration,
    profiles: Profiles | None,
    sample: Sample,
    reference: Reference,
    eligible: np.ndarray,
) -> Model:
    """Return the model, with the background of the genes that its scaling counts."""
    target, (matrix, scale) = sample.target, linear.scaling.apply(sample.matrix)
    memory = None
    if profiles is not None:
        blank = multiply(matrix, linear.columns, linear.coef[:, :0]).n_shown == 0
        memory = ClassMemory(profiles, np.bincount(target.codes, blank) / np.bincount(target.codes))
    return Model(
        family=target.family,
        classes=target.classes,
        coef=linear.coef,
        intercept=linear.intercept,
        _signature=np.searchsorted(np.flatnonzero(linear.scaling.counted), linear.columns),
        _background=_background(linear.scaling, matrix, scale, sample, reference, eligible),
        _calibration=calibration,
        _contribution=np.where(linear.coef != 0, linear.coef * _excess(matrix, scale, target)[linear.columns], 0),
        _memory=memory,
        _provenance=Provenance(__version__, np.rint(target.class_mass()).astype(np.int64)),
    )


def _excess(matrix: sparse.csr_array, scale: np.ndarray, target: Target) -> np.ndarray:
    """Return each gene's mean in each class less that in the other cells; for a number, its slope per deviation."""
    weight = target.cell_weights(0)
    if target.family == "gaussian":
        centred = target.values - weight @ target.values
        return _sums_by(target.codes, scale * weight * centred / np.sqrt(weight @ centred**2), matrix).T
    sums, share = _sums_by(target.codes, scale * weight, matrix).T, np.bincount(target.codes, weight)
    return sums / share - (sums.sum(axis=1, keepdims=True) - sums) / (1 - share)


def _sums_by(codes: np.ndarray, weight: np.ndarray, matrix: sparse.csr_array) -> np.ndarray:
    members = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
    rows = as_rows(matrix)
    return np.array([weighted_column_sums(rows, cells, [weight[cells]], matrix.shape[1])[0] for cells in members])


def _background(
    scaling: Scaling,
    matrix: sparse.csr_array,
    scale: np.ndarray,
    sample: Sample,
    reference: Reference,
    eligible: np.ndarray,
) -> Background:
    counted, weight, strata = scaling.counted, sample.target.cell_weights(0), strata_of(sample.target)
    mean = _sums_by(np.zeros(len(scale), int), scale * weight, matrix)[0, counted]
    linear_mean, rates = np.zeros(matrix.shape[1]), np.zeros((strata.max() + 1, matrix.shape[1]))
    _add_detection(as_rows(matrix), strata, 1 / np.bincount(strata)[strata], rates)
    if sample.units == "log":
        for block, part in zip(
            row_blocks(matrix, _BLOCK), np.split(weight, range(_BLOCK, len(weight), _BLOCK)), strict=True
        ):
            linear_mean += _sums_by(np.zeros(len(part), int), part, with_values(block, unlogged(block.data)))[0]
    linear_mean, rates = linear_mean[counted], rates[:, counted]
    if scaling.linear_total:  # The stored means must add up to the very total that training used.
        linear_mean *= scaling.linear_total / linear_mean.sum()
    detection = Detection(
        reference.detected[counted],
        np.quantile(rates, _LEAST_SHOWING, axis=0, method="lower"),
        reference.measured[counted],
        eligible[counted],
    )
    renormalise = bool(scaling.linear_total)
    same_totals = renormalise or (reference.same_totals and bool(counted.all()))
    return Background(
        reference.genes[counted],
        mean,
        linear_mean,
        sample.units,
        scaling.depth_total,
        renormalise,
        same_totals,
        detection,
    )


@kernel
def _add_detection(rows: Rows, codes: np.ndarray, weight: np.ndarray, rates: np.ndarray) -> None:
    for i, code in enumerate(codes):
        for entry in range(rows.start[i], rows.start[i + 1]):
            rates[code, rows.column[entry]] += weight[i] * (rows.value[entry] > 0)


def class_results(paths: Paths, step: int, final: dict[int, Solution]) -> list[ClassResult]:
    """Return each class's path, with the final solution in place of the rough one."""
    problem, n_steps = paths.problem, paths.n_steps
    steps = [{code: path.solutions[k].point for code, path in paths.of_class.items()} for k in range(n_steps)]
    steps[step] = {code: solution.point for code, solution in final.items()}
    steps = [problem.by_class(points) for points in steps]
    results = []
    for code in range(len(problem.target.classes)):
        genes, coefs, intercepts = zip(*(points[code] for points in steps), strict=True)
        pointers = np.cumsum([0, *map(len, genes)])
        matrix = sparse.csr_array(
            (np.concatenate(coefs), np.concatenate(genes), pointers), (n_steps, problem.design.n_genes)
        )
        fitted = code if code in final else FITTED_OF_TWO
        alphas, solved = paths.of_class[fitted].alphas, final[fitted]
        results.append(
            ClassResult(alphas, matrix, np.array(intercepts), solved.violation, solved.converged, solved.n_iter)
        )
    return results
