"""From a chosen model's held-out scores to its calibration, and to the classifiers of its folds."""

from collections.abc import Sequence

import numpy as np

from sc_droplasso._components.calibration.fit import Stack, calibrate_profiles_only, fit_calibrations
from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._options import FitSettings
from sc_droplasso._pipeline.select import Selection
from sc_droplasso._selection.out_of_fold import FoldModel
from sc_droplasso._threads import threaded


def calibrate(selection: Selection, settings: FitSettings) -> tuple[Calibration, Sequence[FoldModel]]:
    """Return the calibration of the final model, and the classifiers of the folds."""
    validation = selection.validation
    tried = selection.held_out_profiles
    present = selection.problem.target.batch_sizes() > 0
    is_comparable = (present.T @ present).all()  # Else two classes were never set against each other.
    if validation is None and tried is not None:
        calibration = calibrate_profiles_only(tried.similarity, tried.n_detected, selection.held_out_target)
        return calibration if is_comparable else calibration.without_signature(), ()
    if validation is None:
        return Calibration.plain(1), ()
    n_folds = len(validation.models)
    calibrations = [Calibration.plain(1)] * (1 + n_folds)
    if tried is not None:
        stack = Stack.of(validation.scores, tried.similarity, settings.balanced)
        stackers = list(
            threaded(stack.fit_stacker, [stack.folds != fold for fold in range(-1, n_folds)], settings.n_jobs)
        )
        # Where no gene predicts the labels, the profiles would add only noise.
        with_profiles = bool(validation.n_genes[selection.candidate, selection.step])
        calibrations = fit_calibrations(stack, stackers, selection.held_out_target, tried.n_detected, with_profiles)
        if not is_comparable:
            calibrations = [each.without_signature() for each in calibrations]
    fold_models = []
    for fold, (linear, part) in enumerate(zip(validation.models, validation.parts, strict=True)):
        similarity = tried.of_fold[fold] if tried else None
        classes = np.arange(len(part.target.classes))
        unseen = part.target.class_sizes() == 0
        fold_models.append(FoldModel(linear, calibrations[1 + fold], similarity, classes, part.unfitted, unseen))
    return calibrations[0], fold_models
