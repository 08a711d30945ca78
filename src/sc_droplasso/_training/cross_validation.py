"""Cross-validation: fit the folds, choose keep_prob and alpha, and calibrate."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._model.calibration import Calibration
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._report import logger
from sc_droplasso._training.calibrating import Evidence, calibrate, calibrate_profiles_only
from sc_droplasso._training.options import Options
from sc_droplasso._training.out_of_fold import FoldModel
from sc_droplasso._training.paths import Job, Paths
from sc_droplasso._training.profiling import Profiler
from sc_droplasso._training.validation import Curve, HeldOut, choose, loss_curve

_QUICK_FOLDS = 2


class Choice(NamedTuple):
    """The model to finish, and the evidence for it."""

    paths: Paths
    step: int
    calibration: Calibration
    candidate: int = 0
    curves: Sequence[Curve] = ()
    n_genes: Sequence[Sequence[int]] = ()
    fold_models: Sequence[FoldModel] = ()


def cross_validate(
    jobs: Sequence[Job],
    held_out: HeldOut,
    profiler: Profiler | None,
    fit: Callable[[Sequence[Job]], list[Paths]],
    options: Options,
) -> Choice:
    """Choose among `jobs`, one for each keep_prob, and along their paths. A regression has no `profiler`."""
    target, folds, views = held_out
    fits = [fit([job, *(job.without(folds == fold) for fold in range(folds.max() + 1))]) for job in jobs]
    # The folds' genes, and so their profiles, do not depend on keep_prob.
    counted = [part.job.scaling.counted for part in fits[0][1:]]
    profiles = None if profiler is None else profiler.hold_out(views, folds, counted, options.n_jobs)
    similarity = None if profiles is None else profiles.similarity
    curves = [loss_curve(held_out, whole, parts, similarity, options) for whole, *parts in fits]
    n_genes = [[len(whole.at(step).columns) for step in range(whole.n_steps)] for whole, *_ in fits]
    candidate, step = choose(curves, target, options)
    whole, *parts = fits[candidate]
    if 0 < step == whole.n_steps - 1 and options.grid.last is None:
        _remark_on_last_step(curves[candidate])

    if profiler is None or profiles is None:
        calibration = Calibration.plain(1)
        classifiers = [Classifier(part.at(step), None, 1.0, "log") for part in parts]
    else:
        evidence = Evidence(*held_out.scores(whole, parts, step), profiles.similarity, target, folds)
        # Where no gene predicts the labels, the profiles would add only noise.
        calibration, *of_folds = calibrate(
            evidence, profiles, n_genes[candidate][step] > 0, options.balanced, options.n_jobs
        )
        classifiers = [
            Classifier(part.at(step), of_fold, 1.0, profiler.units, comparison)
            for part, of_fold, comparison in zip(parts, of_folds, profiles.of_fold, strict=True)
        ]
    fold_models = [
        FoldModel(classifier, part.job.unfitted, part.job.target.class_mass() == 0)
        for classifier, part in zip(classifiers, parts, strict=True)
    ]
    return Choice(whole, step, calibration, candidate, curves, n_genes, fold_models)


def take_last_step(paths: Paths, views: list[sparse.csr_array], profiler: Profiler | None, n_jobs: int) -> Choice:
    """Without cross-validation only the profiles are tried on held-out cells, which costs little."""
    if profiler is None:
        return Choice(paths, paths.n_steps - 1, Calibration.plain(1))
    target = profiler.target
    folds = np.argsort(np.argsort(target.codes, kind="stable")) % _QUICK_FOLDS
    profiles = profiler.hold_out(views, folds, [paths.job.scaling.counted] * _QUICK_FOLDS, n_jobs)
    return Choice(paths, paths.n_steps - 1, calibrate_profiles_only(profiles, target))


def _remark_on_last_step(curve: Curve) -> None:
    fall = curve.loss[-2] - curve.loss[-1]
    logger.info(
        f"The best alpha is the path's last, where the loss still falls by {fall / max(curve.loss[-2], 1e-300):.1%} a "
        "step. Smaller `alphas`, or a smaller `alpha_min_ratio`, would trade more genes for what is left."
    )
