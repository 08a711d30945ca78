"""A whole fit, from a matrix and labels to a model."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source
from sc_droplasso._model.calibration import Calibration
from sc_droplasso._model.scaling import FEWEST_GENES_FOR_DEPTH, Scaling
from sc_droplasso._model.units import IN_WORDS
from sc_droplasso._report import logger, warn
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._solver.solve import warn_unconverged
from sc_droplasso._training import folds as folding
from sc_droplasso._training.assembly import build_model, class_results
from sc_droplasso._training.cross_validation import Choice, cross_validate
from sc_droplasso._training.final_fit import AllCells
from sc_droplasso._training.options import Options
from sc_droplasso._training.out_of_fold import score_all
from sc_droplasso._training.result import CrossValidation, Fit
from sc_droplasso._training.sample import Sample, draw_sample
from sc_droplasso._training.target import Target
from sc_droplasso._training.thinning import plan_thinning
from sc_droplasso._training.trainer import Trainer
from sc_droplasso._training.validation import HeldOut

_SAMPLE_SIZE, _SAMPLE_SIZE_PER_CLASS = 20_000, 100


class Data(NamedTuple):
    """What is trained on."""

    source: Source
    genes: np.ndarray
    target: Target
    groups: np.ndarray | None  # Cells of one group stay in one fold.
    counts: sparse.csr_array | None


def train(data: Data, options: Options) -> Fit:
    """Choose a model on a sample in memory, finish it on all cells, and score them."""
    folds = _folds(data, options)
    sample = draw_sample(data.source, data.target, _sample_size(data, options), options.seed)
    scaling = _scaling(sample, options)
    counts = None if data.counts is None else data.counts[sample.rows]
    wants_copies = options.cross_validates or options.min_depth is not None
    thinning = plan_thinning(sample, counts, data.genes, options.min_depth, options.seed) if wants_copies else None
    views = [sample.matrix, *(thinning.copies(sample.matrix, counts) if thinning else [])]

    trainer = Trainer(sample, views if options.min_depth else views[:1], scaling, options)
    if options.cross_validates:
        held_out = HeldOut.split(sample.target, folds[sample.rows], views, folds.max() + 1)
        choice = cross_validate(trainer.jobs, held_out, trainer.fit, options)
        del held_out
    else:
        (paths,) = trainer.fit(trainer.jobs)
        choice = Choice(paths, len(options.grid.below(1.0)) - 1, Calibration.plain(len(data.target.classes)))
    del views  # The passes over all cells need the room.

    all_cells = None
    if not data.source.in_memory or len(sample.rows) < np.count_nonzero(data.target.mass):
        all_cells = AllCells(data.source, data.target, thinning if options.min_depth else None, data.counts)
    paths, final, n_passes = trainer.finish(choice, all_cells)
    warn_unconverged([*final.values(), *paths.solutions()])

    linear = paths.job.linear({code: solution.point for code, solution in final.items()})
    scored, calls = score_all(data.source, linear, choice.fold_models, folds)
    cv = None
    if options.cross_validates:
        loss, error, class_loss = (np.array(values) for values in zip(*choice.curves, strict=True))
        depths = thinning.depths if thinning else ()
        cv = CrossValidation(loss, error, class_loss, np.array(choice.n_genes), len(choice.fold_models), depths, calls)
    return Fit(
        model=build_model(linear, choice.calibration, sample, data.genes),
        columns=linear.columns,
        scored=scored,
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
    """Say what is odd about the values, and decide on depth correction."""
    n_genes, holds = sample.matrix.shape[1], f"The matrix holds {IN_WORDS[sample.units]}."
    if sample.units == "scaled":
        if options.depth_correction:
            raise ValueError(f"{holds} `depth_correction=True` needs values that are not negative.")
        warn(f"{holds} Dropout is meant for log-normalised values: pass `use_raw=True` or `layer=` if you kept them.")
    elif sample.units != "log":
        warn(f"{holds} Normalise it first for a better model: `sc.pp.normalize_total`, then `sc.pp.log1p`.")
    correct = options.depth_correction
    if correct is None:
        correct = sample.units != "scaled" and n_genes >= FEWEST_GENES_FOR_DEPTH
    return Scaling(np.ones(n_genes, bool), sample.median_total if correct else 0.0)
