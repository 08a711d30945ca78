"""A whole fit, from a matrix and labels to a model."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._inspection.units import IN_WORDS
from sc_droplasso._kernels.values import only_columns
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._model.scaling import FEWEST_GENES_FOR_DEPTH, Scaling
from sc_droplasso._report import logger
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._solver.solve import warn_unconverged
from sc_droplasso._training import folds as folding
from sc_droplasso._training.assembly import build_model, class_results
from sc_droplasso._training.cross_validation import cross_validate, take_last_step
from sc_droplasso._training.final_fit import AllCells
from sc_droplasso._training.intake import Reference
from sc_droplasso._training.options import Options
from sc_droplasso._training.out_of_fold import predict_all
from sc_droplasso._training.profiling import Profiler
from sc_droplasso._training.result import CrossValidation, Fit
from sc_droplasso._training.sample import Sample, draw_sample
from sc_droplasso._training.target import Target
from sc_droplasso._training.thinning import plan_thinning
from sc_droplasso._training.trainer import Trainer
from sc_droplasso._training.validation import HeldOut

_SAMPLE_SIZE, _SAMPLE_SIZE_PER_CLASS = 20_000, 100


class Data(NamedTuple):
    """What is trained on."""

    reference: Reference
    target: Target
    groups: np.ndarray | None  # Cells of one group stay in one fold.
    counts: sparse.csr_array | None


def train(data: Data, options: Options) -> Fit:
    """Choose a model on a sample in memory, finish it on all cells, and score them."""
    reference, folds = data.reference, _folds(data, options)
    source = reference.source
    sample = draw_sample(source, reference.units, data.target, _sample_size(data, options), options.seed)
    scaling = _scaling(sample, options)
    counts = None if data.counts is None else only_columns(data.counts[sample.rows], ~reference.left_out)
    wants_copies = options.cross_validates or options.min_depth is not None
    thinning = plan_thinning(sample, counts, reference.genes, options.min_depth, options.seed) if wants_copies else None
    views = [sample.matrix, *(thinning.copies(sample.matrix, counts) if thinning else [])]

    trainer, profiler = Trainer(sample, views if options.min_depth else views[:1], scaling, options), None
    if data.target.family == "binomial":
        profiler = Profiler(
            sample.matrix, sample.target, sample.units, np.isfinite(options.penalty), reference.measured
        )
    if options.cross_validates:
        choice = cross_validate(
            trainer.jobs, HeldOut(sample.target, folds[sample.rows], views), profiler, trainer.fit, options
        )
    else:
        choice = take_last_step(trainer.fit(trainer.jobs)[0], views, profiler, options.n_jobs)
    del views  # The passes over all cells need the room.

    all_cells = None
    if not source.in_memory or len(sample.rows) < np.count_nonzero(data.target.mass):
        all_cells = AllCells(source, data.target, thinning if options.min_depth else None, data.counts)
    paths, final, n_passes = trainer.finish(choice, all_cells)
    warn_unconverged([*final.values(), *paths.solutions()])

    linear = paths.job.linear({code: solution.point for code, solution in final.items()})
    profiles = None if profiler is None else profiler.learn(linear.scaling.counted)
    model = build_model(linear, choice.calibration, profiles, sample, reference)
    column, background = np.flatnonzero(linear.scaling.counted), model._background
    as_query = background.scaling(column, source.shape[1], renormalise=background.renormalise, from_log=True)
    predictions, calls = predict_all(source, Classifier.over(model, column, as_query), choice.fold_models, folds)
    cv = None
    if options.cross_validates:
        loss, error, class_loss, _ = (np.array(values) for values in zip(*choice.curves, strict=True))
        depths = thinning.depths if thinning else ()
        cv = CrossValidation(loss, error, class_loss, np.array(choice.n_genes), len(choice.fold_models), depths, calls)
    return Fit(
        model=model,
        columns=linear.columns,
        predictions=predictions,
        classes=class_results(paths, choice.step, final),
        candidate=choice.candidate,
        step=choice.step,
        cv=cv,
        n_sampled=len(sample.rows),
        n_passes=n_passes,
    )


def _folds(data: Data, options: Options) -> np.ndarray:
    folding.warn_small_classes(data.target)
    if not options.cross_validates:
        return np.full(len(data.target.mass), -1)
    folds = folding.assign_folds(data.target, data.groups, options.cv, options.seed)
    if data.groups is not None:
        folding.warn_confined_classes(data.target, folds)
    return folds


def _sample_size(data: Data, options: Options) -> int:
    n_cells = int(np.count_nonzero(data.target.mass))
    if not isinstance(options.solver, ExactSolver):
        return n_cells
    size = options.solver.max_cells or max(_SAMPLE_SIZE, _SAMPLE_SIZE_PER_CLASS * len(data.target.classes))
    if size < n_cells:
        what = "The path and the cross-validation use" if options.cross_validates else "The path uses"
        logger.info(f"{what} a stratified subsample of {size:,} cells. The final model uses all {n_cells:,}.")
    return size


def _scaling(sample: Sample, options: Options) -> Scaling:
    """Decide on depth correction."""
    n_genes = sample.matrix.shape[1]
    if sample.units == "scaled" and options.depth_correction:
        raise ValueError(f"The matrix holds {IN_WORDS['scaled']}. `depth_correction=True` needs values that are not.")
    correct = options.depth_correction
    if correct is None:
        correct = sample.units != "scaled" and n_genes >= FEWEST_GENES_FOR_DEPTH
    return Scaling(np.ones(n_genes, bool), sample.median_total if correct else 0.0)
