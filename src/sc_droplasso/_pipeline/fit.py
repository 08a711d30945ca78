"""A whole fit, from a matrix and labels to a model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles.fit import HeldOutProfiles, Profiler
from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._components.signature.final_fit import AllCells
from sc_droplasso._data.downsample import Thinning, plan_thinning
from sc_droplasso._data.reference import Reference
from sc_droplasso._data.scaling import FEWEST_GENES_FOR_DEPTH, Scaling
from sc_droplasso._data.subsample import Sample, draw_sample
from sc_droplasso._data.target import Target
from sc_droplasso._data.units.kinds import IN_WORDS
from sc_droplasso._kernels.values import detection_counts, only_columns
from sc_droplasso._messages import logger
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._options import FitSettings
from sc_droplasso._pipeline.assemble import build_model, class_results
from sc_droplasso._pipeline.result import CrossValidation, Fit
from sc_droplasso._pipeline.select import Trainer
from sc_droplasso._selection import folds as folding
from sc_droplasso._selection.cross_validation import Choice, cross_validate, take_last_step
from sc_droplasso._selection.held_out import HeldOut
from sc_droplasso._selection.out_of_fold import predict_all
from sc_droplasso._selection.panel import choose_panels
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._solver.solve import check_solutions
from sc_droplasso._threads import release_memory

_SAMPLE_SIZE, _SAMPLE_SIZE_PER_CLASS = 20_000, 100


class Data(NamedTuple):
    """What is trained on."""

    reference: Reference
    target: Target
    groups: np.ndarray | None  # Cells of one group stay in one fold.
    counts: sparse.csr_array | None


def train(data: Data, settings: FitSettings) -> Fit:
    """Choose a model on a sample in memory, finish it on all cells, and score them."""
    reference, source, folds = data.reference, data.reference.source, _folds(data, settings)
    sample = draw_sample(source, reference.units, data.target, _sample_size(data, settings), settings.seed, folds)
    counts = None if data.counts is None else only_columns(data.counts[sample.rows], ~reference.left_out)
    thinning = None
    if settings.cross_validates or settings.min_depth is not None:
        thinning = plan_thinning(sample, counts, reference.genes, settings.min_depth, settings.seed)
    trainer, choice, profiles = _choose_model(reference, sample, folds[sample.rows], thinning, counts, settings)

    all_cells = None
    if not source.in_memory or len(sample.rows) < np.count_nonzero(data.target.mass):
        all_cells = AllCells(source, data.target, thinning if settings.min_depth else None, data.counts)
    with trainer.begin_final(choice, all_cells) as finish:
        calibration, fold_models = choice.calibrate()
        paths, final, n_passes = finish()
    check_solutions([*final.values(), *paths.solutions(), *choice.fold_solutions])

    linear = paths.problem.linear({code: solution.point for code, solution in final.items()})
    if profiles is not None and not linear.scaling.counted.all():
        profiles = _profiler(reference, sample, settings).learn(
            linear.scaling.counted, settings.keep_probs[choice.candidate]
        )
    eligible = np.isfinite(settings.penalty) & (detection_counts(sample.matrix) > 0)
    eligible[linear.columns] = True
    model = build_model(linear, calibration, profiles, sample, reference, eligible)
    column, background = np.flatnonzero(linear.scaling.counted), model._background
    as_query = background.scaling(column, source.shape[1], renormalise=background.renormalise, from_log=True)
    predictions, calls = predict_all(source, Classifier.over(model, column, as_query), fold_models, folds)
    return Fit(
        model=model,
        columns=linear.columns,
        predictions=predictions,
        classes=class_results(paths, choice.step, final),
        candidate=choice.candidate,
        step=choice.step,
        cv=_cross_validation(choice, len(fold_models), thinning, calls),
        eligible=eligible,
        panel=None if trainer.panels is None else trainer.panels.result(),
        n_sampled=len(sample.rows),
        n_passes=n_passes,
    )


def _choose_model(
    reference: Reference,
    sample: Sample,
    folds: np.ndarray,
    thinning: Thinning | None,
    counts: sparse.csr_array | None,
    settings: FitSettings,
) -> tuple[Trainer, Choice, Profiles | None]:
    """What only the choice needs is freed on return, for the passes over all cells need the room."""
    release_memory(sample.matrix.shape)
    scaling = _scaling(sample, settings)
    folds = folds if settings.cross_validates else folding.two_halves(sample.target)
    copies = thinning.copies(sample.matrix, counts) if thinning and settings.min_depth else []
    trainer = Trainer(sample, copies, scaling, reference.source, settings)
    del copies
    with trainer.first_paths_meanwhile():
        held_out = HeldOut.of(sample, folds, thinning, counts, settings.seed, settings.n_jobs)
        trainer.panels = None if settings.max_genes is None else choose_panels(held_out, scaling, settings)
        profiles: Sequence[Profiles | None] = [None] * len(settings.keep_probs)
        tried: Sequence[HeldOutProfiles | None] = [None] * len(settings.keep_probs)
        if sample.target.family == "binomial":
            profiles, tried, trainer.closeness = _profile(reference, sample, folds, held_out, trainer, settings)
    if not settings.cross_validates:
        return trainer, take_last_step(trainer.paths(0), held_out, tried[0]), profiles[0]
    candidates = [trainer.folds(candidate, folds) for candidate in range(len(settings.keep_probs))]
    choice = cross_validate(candidates, held_out, tried, reference.source)
    return trainer, choice, profiles[choice.candidate]


def _profile(
    reference: Reference, sample: Sample, folds: np.ndarray, held_out: HeldOut, trainer: Trainer, settings: FitSettings
) -> tuple[Sequence[Profiles], Sequence[HeldOutProfiles], np.ndarray | None]:
    """Return for each keep_prob the profiles and what the folds' say of their cells; and the closeness if needed."""
    profiler, n_genes, panels = _profiler(reference, sample, settings), sample.matrix.shape[1], trainer.panels
    counted = [np.ones(n_genes, bool)] * held_out.n_folds
    if panels is not None:
        orders = panels.of_fold or [panels.whole] * len(counted)
        counted = [np.isin(np.arange(n_genes), order.genes) for order in orders]
    # keep_prob enters the profiles only through the groups of genes that are dropped together.
    distinct = settings.keep_probs[: 1 if settings.dropout_groups is None else None]
    learnt = [profiler.learn_and_try(held_out.views, folds, counted, keep, settings.n_jobs) for keep in distinct]
    profiles, tried = zip(*learnt * (len(settings.keep_probs) // len(distinct)), strict=True)
    samples_rest = isinstance(settings.solver, ExactSolver) and (settings.cross_validates or trainer.is_large)
    if not samples_rest or len(sample.target.classes) <= 2:
        return profiles, tried, None
    return profiles, tried, profiler.closeness(profiles[0], settings.n_jobs)


def _profiler(reference: Reference, sample: Sample, settings: FitSettings) -> Profiler:
    return Profiler(sample.matrix, sample.target, sample.units, settings, reference.measured)


def _cross_validation(
    choice: Choice, n_folds: int, thinning: Thinning | None, calls: np.ndarray
) -> CrossValidation | None:
    if choice.search is None:
        return None
    loss, error, class_loss, _ = map(np.array, zip(*choice.search.curves, strict=True))
    n_genes, depths = np.array(choice.n_genes), thinning.depths if thinning else ()
    return CrossValidation(loss, error, class_loss, n_genes, choice.search.measured, n_folds, depths, calls)


def _folds(data: Data, settings: FitSettings) -> np.ndarray:
    folding.warn_small_classes(data.target)
    if not settings.cross_validates:
        return np.full(len(data.target.mass), -1)
    originals = data.reference.originals
    without_copies = data.target._replace(mass=data.target.mass * (originals == np.arange(len(originals))))
    if without_copies.class_mass().max() < 2:  # No cell would be left to hold out.
        without_copies = data.target
        originals = np.arange(len(originals))
    folds = folding.assign_folds(without_copies, data.groups, settings.cv, settings.seed)[originals]
    if data.groups is not None:
        folding.warn_confined_classes(data.target, folds)
    return folds


def _sample_size(data: Data, settings: FitSettings) -> int:
    n_cells = int(np.count_nonzero(data.target.mass))
    if not isinstance(settings.solver, ExactSolver):
        return n_cells
    size = settings.solver.max_cells or max(_SAMPLE_SIZE, _SAMPLE_SIZE_PER_CLASS * len(data.target.classes))
    if size < n_cells:
        what = "The path and the cross-validation use" if settings.cross_validates else "The path uses"
        logger.info(f"{what} a stratified subsample of {size:,} cells. The final model uses all {n_cells:,}.")
    return size


def _scaling(sample: Sample, settings: FitSettings) -> Scaling:
    """Decide on depth correction."""
    n_genes = sample.matrix.shape[1]
    if sample.units == "scaled" and settings.depth_correction:
        raise ValueError(f"The matrix holds {IN_WORDS['scaled']}. `depth_correction=True` needs values that are not.")
    correct = settings.depth_correction
    if correct is None:
        correct = sample.units != "scaled" and n_genes >= FEWEST_GENES_FOR_DEPTH
    return Scaling(np.ones(n_genes, bool), sample.median_total if correct else 0.0)
