"""Cross-validation: fit the folds, choose keep_prob and alpha, and calibrate."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._chunks.source import Source
from sc_droplasso._components.calibration.fit import Evidence, calibrate, calibrate_profiles_only
from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.profiles.fit import HeldOutProfiles
from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._components.signature.paths import Paths
from sc_droplasso._kernels.products import Linear
from sc_droplasso._messages import logger
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._options import FitSettings
from sc_droplasso._selection.alpha_search import Found, search
from sc_droplasso._selection.fold_fits import Folds
from sc_droplasso._selection.held_out import HeldOut, Loss, Scores, held_out_loss
from sc_droplasso._selection.out_of_fold import FoldModel
from sc_droplasso._solver.problem import Solution
from sc_droplasso._threads import threaded

# So many steps share the cutting out of a fold's cells. Each takes memory for its scores.
_STEPS_AT_ONCE = 4


class Calibrated(NamedTuple):
    """The calibration of the final model, and the classifiers of the folds."""

    calibration: Calibration
    fold_models: Sequence[FoldModel] = ()


class Choice(NamedTuple):
    """The model to finish, and the evidence for it."""

    paths: Paths
    step: int
    calibrate: Callable[[], Calibrated]  # It is left to do while other threads finish the model.
    search: Found | None = None
    n_genes: Sequence[Sequence[int]] = ()  # Candidates by steps
    fold_solutions: Sequence[Solution] = ()

    @property
    def candidate(self) -> int:
        """Which keep_prob it has."""
        return 0 if self.search is None else self.search.candidate


def cross_validate(
    candidates: Sequence[Folds], held_out: HeldOut, tried: Sequence[HeldOutProfiles | None], source: Source
) -> Choice:
    """Choose among the candidates, one for each keep_prob, and along their paths. `tried` has the profiles of each."""
    first_paths, parts, _, settings = candidates[0]
    unfitted = [part.unfitted for part in parts]
    models: dict[tuple[int, int], list[Linear]] = {}
    solutions: list[Solution] = []
    latest: dict[tuple[int, int], Scores] = {}  # The step that is chosen is usually the last that was scored.

    def scores(candidate: int, steps: Sequence[int]) -> list[Scores]:
        whole = [candidates[candidate].whole.at(step) for step in steps]
        return held_out.scores([models[candidate, step] for step in steps], unfitted, whole, settings.n_jobs)

    def loss(candidate: int, found: Scores) -> Loss:
        profiles = tried[candidate]
        similarity = None if profiles is None else profiles.similarity
        return held_out_loss(held_out, *found, similarity, settings.balanced)

    def measure(candidate: int, steps: list[int], delivered: int | None) -> list[Loss]:
        fitted, solved = candidates[candidate].fit(steps, delivered, source)
        models.update(((candidate, step), of_folds) for step, of_folds in zip(steps, fitted, strict=True))
        solutions.extend(solution for solution in solved if not solution.converged)
        losses: list[Loss] = []
        size = max(settings.n_jobs, _STEPS_AT_ONCE)
        for some in (steps[first : first + size] for first in range(0, len(steps), size)):
            found = scores(candidate, some)
            losses += threaded(functools.partial(loss, candidate), found, settings.n_jobs)
            latest.clear()
            latest[candidate, some[-1]] = found[-1]
        return losses

    n_genes = [[each.whole.n_genes(step) for step in range(each.whole.n_steps)] for each in candidates]
    # A panel's genes are chosen already, and the penalty is not to choose among them again.
    earliest = [0 if settings.max_genes is None else int(np.argmax(counts)) for counts in n_genes]
    found = search(measure, next(iter(first_paths.of_class.values())).alphas, earliest, held_out.target, settings)
    candidate, step = found.candidate, found.step
    if 0 < step == first_paths.n_steps - 1 and settings.grid.last is None and settings.max_genes is None:
        _remark_on_last_step(found)

    evidence = None
    profiles = tried[candidate]
    if profiles is not None:
        chosen = latest.pop((candidate, step), None) or scores(candidate, [step])[0]
        evidence = Evidence(*chosen, profiles.similarity, held_out.target, held_out.folds)
    # Where no gene predicts the labels, the profiles would add only noise.
    with_profiles = n_genes[candidate][step] > 0
    later = functools.partial(_calibrate, models[candidate, step], parts, evidence, profiles, with_profiles, settings)
    return Choice(candidates[candidate].whole, step, later, found, n_genes, solutions)


def take_last_step(paths: Paths, held_out: HeldOut, profiles: HeldOutProfiles | None) -> Choice:
    """Without cross-validation only the profiles are tried on held-out cells, which costs little."""
    calibration = Calibration.plain(1) if profiles is None else calibrate_profiles_only(profiles, held_out.target)
    return Choice(paths, paths.n_steps - 1, lambda: Calibrated(calibration))


def _calibrate(
    models: Sequence[Linear],
    parts: Sequence[OneVsRest],
    evidence: Evidence | None,
    profiles: HeldOutProfiles | None,
    with_profiles: bool,
    settings: FitSettings,
) -> Calibrated:
    if evidence is None or profiles is None:
        calibration = Calibration.plain(1)
        classifiers = [Classifier(linear, None, 1.0, "log") for linear in models]
    else:
        calibration, *of_folds = calibrate(evidence, profiles, with_profiles, settings.balanced, settings.n_jobs)
        classifiers = [
            Classifier(linear, of_fold, 1.0, profiles.units, comparison)
            for linear, of_fold, comparison in zip(models, of_folds, profiles.of_fold, strict=True)
        ]
    fold_models = [
        FoldModel(classifier, part.unfitted, part.target.class_mass() == 0)
        for classifier, part in zip(classifiers, parts, strict=True)
    ]
    return Calibrated(calibration, fold_models)


def _remark_on_last_step(found: Found) -> None:
    before, last = found.curves[found.candidate].mean[found.measured[found.candidate]][-2:]
    logger.info(
        f"The best alpha is the smallest that was tried, with a loss {1 - last / max(before, 1e-300):.1%} below that "
        "of the one before. A smaller `alpha_min_ratio` would trade more genes for what is left to gain."
    )
