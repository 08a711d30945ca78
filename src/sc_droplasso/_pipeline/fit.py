"""A whole fit, from a matrix and labels to a model."""

import functools

import numpy as np

from sc_droplasso import __version__
from sc_droplasso._chunks.schedule import Meanwhile
from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.novelty.rule import Rule
from sc_droplasso._components.signature.final_fit import AllCells, finish_on_all, finish_on_sample
from sc_droplasso._components.signature.model import Linear, Signature
from sc_droplasso._components.signature.paths import Paths, fit_paths
from sc_droplasso._data.stats import fit_stats
from sc_droplasso._kernels.values import detection_counts
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._model.components import Components
from sc_droplasso._model.provenance import Provenance
from sc_droplasso._options import FitSettings
from sc_droplasso._pipeline.calibrate import calibrate, classify_all, fold_classifiers
from sc_droplasso._pipeline.nested import nested_models
from sc_droplasso._pipeline.result import CrossValidation, Fit
from sc_droplasso._pipeline.select import Selection, select_model, whole_profiles
from sc_droplasso._selection.folds import training_folds, warn_small_classes
from sc_droplasso._selection.panel import within
from sc_droplasso._selection.training import Data, Training, read_sample
from sc_droplasso._solver.problem import Solution
from sc_droplasso._solver.solve import check_solutions


def train(data: Data, settings: FitSettings) -> Fit:
    """Choose a model on a sample in memory, finish it on all cells, and score them."""
    folds = _assign_folds(data, settings)
    cells = read_sample(data, folds if settings.cross_validates else None, settings)
    selection = select_model(cells, settings)
    calibrated = functools.cache(functools.partial(calibrate, selection, settings))
    paths, final, n_passes = _finish(data, cells, selection, settings, meanwhile=calibrated)
    calibration, *of_folds = calibrated()
    is_weak = selection.validation and not selection.validation.search.is_clear and paths.n_genes(selection.step)
    if is_weak or (selection.validation and data.groups is not None):
        fold_models = nested_models(cells, data.groups, settings)
    else:
        fold_models = fold_classifiers(cells, selection, of_folds, settings)

    linear = paths.problem.linear({code: solution.point for code, solution in final.items()})
    eligible = np.isfinite(settings.penalty_factor) & (detection_counts(cells.sample.matrix) > 0)
    eligible[linear.columns] = True
    model = _assemble(cells, selection, linear, calibration, eligible, settings)
    column = np.flatnonzero(linear.scaling.gene_mask)
    scaling = model.stats.scaling(column, len(eligible), renormalise=model.stats.renormalise, from_log=True)
    evidence, y_pred = classify_all(data.reference.source, Classifier.align(model, column, scaling), fold_models, folds)
    return Fit(
        model=model,
        columns=linear.columns,
        evidence=evidence,
        classes=paths.results(selection.step, final),
        candidate=selection.candidate,
        step=selection.step,
        cv=CrossValidation.of(selection.validation, cells.downsampling, y_pred) if selection.validation else None,
        eligible=eligible,
        panel=selection.panels.result() if selection.panels else None,
        n_sampled=len(cells.sample.rows),
        n_passes=n_passes,
    )


def _assign_folds(data: Data, settings: FitSettings) -> np.ndarray:
    warn_small_classes(data.target)
    if not settings.cross_validates:
        return np.full(len(data.target.y), -1)
    return training_folds(data.target, data.groups, data.reference.originals, settings.cv, settings.seed)


def _finish(
    data: Data, cells: Training, selection: Selection, settings: FitSettings, meanwhile: Meanwhile
) -> tuple[Paths, dict[int, Solution], int]:
    """Solve the chosen step to the full tolerance. Return the paths that it belongs to, and the number of passes."""
    source = data.reference.source
    all_cells = AllCells(source, data.target, cells.downsampling if settings.min_depth else None, data.counts)
    paths = selection.paths
    n_passes = 0
    while True:
        if source.in_memory and len(cells.sample.rows) >= np.count_nonzero(data.target.sample_weight):
            final = finish_on_sample(paths, selection.step, source, settings, meanwhile)
        else:
            final, passes = finish_on_all(paths, selection.step, selection.samplings.of_hessian, all_cells, settings)
            n_passes += passes
        # A panel's gene without a weight would not be listed, and so not be measured: it must not enter the totals.
        used = np.unique(np.concatenate([solution.point.genes for solution in final.values()]))
        panel = paths.problem.scaling.gene_mask
        if panel.all() or len(used) in (0, panel.sum()):
            break
        problem = within(selection.problem, used, cells.sample.units)
        paths = fit_paths(problem, selection.samplings.of_path, source, settings)
    check_solutions(
        [*final.values(), *paths.solutions(), *(selection.validation.unconverged if selection.validation else ())]
    )
    return paths, final, n_passes


def _assemble(
    cells: Training,
    selection: Selection,
    linear: Linear,
    calibration: Calibration,
    eligible: np.ndarray,
    settings: FitSettings,
) -> Components:
    target = cells.sample.target
    has_classes = target.family == "binomial"
    gene_mask = linear.scaling.gene_mask
    profiles, log_profiles = whole_profiles(selection, gene_mask, settings) if has_classes else (None, None)
    return Components(
        family=target.family,
        classes=target.classes,
        stats=fit_stats(cells.reference, cells.sample, linear.scaling, eligible),
        signature=Signature.of(linear, cells.sample),
        profiles=profiles,
        log_profiles=log_profiles,
        calibration=calibration,
        rule=Rule.shipped("cells") if has_classes else None,
        provenance=Provenance(__version__, np.rint(target.class_sizes()).astype(np.int64)),
    )
