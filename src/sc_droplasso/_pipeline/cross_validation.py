"""Cross-validation: fitting the folds at a few steps of each path, and choosing keep_prob and alpha.

A fold's problem differs from the whole one by a few cells. So it starts from the whole one's solution, and is solved on
its own cells and checked over all genes. The optimum does not depend on the start, so no held-out label leaks in.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import chdtri, entr

from sc_droplasso._chunks.source import Source
from sc_droplasso._components.calibration import OutOfFoldScores, calibration_weights
from sc_droplasso._components.signature import Linear, NegativeSampling, OneVsRest
from sc_droplasso._data.sample import Target
from sc_droplasso._messages import logger
from sc_droplasso._pipeline.folds import HeldOut, HeldOutProfiles, Loss, held_out_loss
from sc_droplasso._pipeline.paths import FitSettings, Paths
from sc_droplasso._solver.path import (
    ROUGH_TOLERANCE,
    ScreenedSet,
    fit_null_model,
    solve_everywhere,
    solve_path,
    without_genes,
)
from sc_droplasso._solver.problem import Solution
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._threads import threaded

# No penalised gene enters at this multiple of alpha_max, in any fold.
_FAR_ABOVE = 1e6
_Solutions = dict[tuple[int, int], Solution]  # By step and fold
# The first steps lie at most this factor apart in alpha, and the best is sought to within the second.
_COARSE = np.log(5.0)
_FINE = np.log(1.5)
_FEWEST_STEPS = 4
# Another step is tried if it promises this share of a standard error.
_WORTHWHILE = 0.2
# The level at which a model must beat the one without genes
_SIGNIFICANCE = 0.05
# If the test statistic is this many times its critical value, the accuracy needs no nested cross-validation.
_CLEAR = 10
# So many steps are scored together, which copies a fold's cells once. Each takes memory for its scores.
_STEPS_AT_ONCE = 4


class Folds(NamedTuple):
    """The paths on all cells, and the problem that each fold is left with."""

    whole: Paths
    parts: Sequence[OneVsRest]
    sampling: NegativeSampling | None
    settings: FitSettings

    def fit(self, steps: Sequence[int], source: Source) -> tuple[list[list[Linear]], list[Solution]]:
        """Return the folds' models at each of the rising steps, and all of their solutions."""
        work = functools.partial(_fit_class, self, steps)
        found = source.map_classes(work, list(self.whole.of_class), "Cross-validation")
        models: list[list[Linear]] = [[] for _ in steps]
        for (place, step), (fold, part) in itertools.product(enumerate(steps), enumerate(self.parts)):
            linear = part.linear({code: found[code][step, fold].point for code in part.fitted})
            # Without a score for a class that the fold lacks, the stacker would learn never to call that class.
            if (lacking := part.unfitted).any():
                whole = self.whole.at(step)
                intercept = np.where(lacking, whole.intercept, linear.intercept)
                linear = linear._replace(intercept=intercept, stand_in=(whole, lacking))
            models[place].append(linear)
        return models, [solution for solutions in found.values() for solution in solutions.values()]


def _fit_class(folds: Folds, steps: Sequence[int], code: int) -> _Solutions:
    path = folds.whole.of_class[code]
    solver = folds.settings.solver
    # Draw the other cells once for all folds that have the class, unless that leaves one of them without any.
    whole = folds.whole.problem.sampled_for(code, folds.sampling)
    complete = {fold: part for fold, part in enumerate(folds.parts) if code in part.fitted}
    parts = {fold: part.among(whole.target.sample_weight) for fold, part in complete.items()}
    if not all(code in part.fitted for part in parts.values()):
        whole = folds.whole.problem
        parts = complete
    alphas = {step: float(path.alphas[step]) for step in steps}
    solutions = {}
    if 0 in alphas and isinstance(folds.settings.grid.alphas, int):  # It stands for no penalised gene at all.
        alphas[0] *= _FAR_ABOVE
        if whole.objective.penalty_factor.all():
            del alphas[0]
            for fold, part in parts.items():
                point = without_genes(part.objective, part.subproblem(code).response)
                solutions[0, fold] = Solution(point, 0.0, True, 0)
    if not alphas or not parts:
        return solutions

    if not isinstance(solver, ExactSolver) or folds.settings.max_genes is not None:  # Each fold has its own panel.
        for fold, part in parts.items():
            subproblem = part.subproblem(code)
            values = np.array(list(alphas.values()))
            found = solve_path(subproblem, fit_null_model(subproblem), values, solver, rough=True)
            solutions |= {(step, fold): each.solution for step, each in zip(alphas, found, strict=True)}
        return solutions

    screened_set = ScreenedSet(whole.subproblem(code), np.concatenate([path.screened[step] for step in alphas]))
    subsets = [part.subproblem(code) for part in parts.values()]
    for step, alpha in alphas.items():
        near = path.solutions[step].point
        stop = path.null_model.stopping_rule(alpha, ROUGH_TOLERANCE * solver.tol, solver.max_iter)
        solved = [each.solution for each in solve_everywhere(screened_set, stop, near, subsets)]
        solutions |= {(step, fold): solution for fold, solution in zip(parts, solved, strict=True)}
    return solutions


class AlphaChoice(NamedTuple):
    candidate: int  # For keep_prob
    step: int
    curves: list[Loss]  # For each candidate. They are interpolated between the steps that were measured.
    measured: np.ndarray  # Candidates by steps
    is_clear: bool  # Whether the signal is far beyond chance


def search_alpha(
    measure: Callable[[int, list[int]], Sequence[Loss]],
    alphas: np.ndarray,
    earliest: Sequence[int],
    target: Target,
    settings: FitSettings,
) -> AlphaChoice:
    """Cross-validate a few steps of each path, then those near the best. `measure` takes a candidate and its steps.

    `alphas` are one class's, for their spacing. A candidate's best step is sought from its `earliest` on.
    """
    spacing = np.log(alphas[0] / alphas[1]) if len(alphas) > 1 and alphas[1] > 0 else _COARSE
    last = len(alphas) - 1
    count = min(max(1 + int(np.ceil(last * spacing / _COARSE)), _FEWEST_STEPS), len(alphas))
    count = count if isinstance(settings.grid.alphas, int) else len(alphas)  # Values that the user lists are all tried.
    first_steps = np.linspace(0, last, count).round().astype(int).tolist()
    losses: list[dict[int, Loss]] = [{} for _ in settings.keep_probs]
    refined = set()
    class_weight = np.bincount(target.y, target.cell_weights(settings.balanced))

    def add(candidate: int, steps: list[int]) -> None:
        losses[candidate] |= zip(steps, measure(candidate, steps), strict=True)

    for candidate in range(len(losses)):
        add(candidate, first_steps)
    while True:
        curves = [_interpolated(known, len(alphas), class_weight) for known in losses]
        candidate, best, step = _choose(losses, curves, earliest, target, settings)
        between = None if best == last or candidate in refined else _near(best, losses[candidate], spacing)
        if between is not None and between >= earliest[candidate]:
            refined.add(candidate)
            add(candidate, [between])
        elif step not in losses[candidate]:
            add(candidate, [step])
        else:
            break
    weight = calibration_weights(target, settings.balanced)
    if target.family == "binomial":
        of_guessing = float(entr(np.bincount(target.y, weight)).sum())
    else:
        of_guessing = max(float(weight @ (target.values - weight @ target.values) ** 2), 1e-300)
    is_clear = _evidence(of_guessing, curves[candidate].of_signature[step], target, settings) > _CLEAR
    measured = np.array([np.isin(np.arange(len(alphas)), list(known)) for known in losses])
    return AlphaChoice(candidate, step, curves, measured, is_clear)


def _near(best: int, known: Mapping[int, Loss], spacing: float) -> int | None:
    """Return a step beside the best that promises a lower loss, beyond the noise of the folds."""
    steps = sorted(known)
    least, error, *_ = known[best]
    if (place := steps.index(best)) == 0:  # A weak signal shows in the first few genes, if at all.
        step = steps[1] // 3
        gain = np.inf
    else:
        around = steps[place - 1 : place + 2]
        losses = np.array([known[step].mean for step in around])
        # The loss climbs steeply toward the model without genes, which would push the parabola's vertex away.
        losses[0] = min(losses[0], least + 3 * (losses[2] - least)) if around[0] == 0 else losses[0]
        quadratic, linear, constant = np.polyfit(around, losses, 2)
        step = round(np.clip(-linear / (2 * quadratic), around[0], around[2])) if quadratic > 0 else best
        gain = least - np.polyval([quadratic, linear, constant], step)
    return step if step not in known and abs(step - best) * spacing > _FINE and gain > _WORTHWHILE * error else None


def _interpolated(known: Mapping[int, Loss], n_steps: int, class_weight: np.ndarray) -> Loss:
    """Return the losses at all steps. The interpolation is monotone, so it adds no minimum of its own."""
    steps = sorted(known)
    curves = []
    for values in map(np.array, zip(*(known[step] for step in steps), strict=True)):
        curves.append(PchipInterpolator(steps, values)(np.arange(n_steps)) if len(steps) < n_steps else values)
        curves[-1][steps] = values
    mean, error, by_class, of_signature = curves
    if len(steps) < n_steps:  # The classes' curves must still add up to the mean.
        by_class = by_class * (mean / np.maximum(by_class @ class_weight, 1e-300))[:, None]
    return Loss(mean, error, by_class, of_signature)


def _choose(
    losses: Sequence[Mapping[int, Loss]],
    curves: Sequence[Loss],
    earliest: Sequence[int],
    target: Target,
    settings: FitSettings,
) -> tuple[int, int, int]:
    """Return the candidate, its step of least loss, and the step to take."""
    last = len(curves[0].mean) - 1
    fixed = settings.grid.last is not None
    _, candidate, best = min(
        (float(loss.mean), candidate, step)
        for candidate, known in enumerate(losses)
        for step, loss in known.items()
        if step >= (last if fixed else earliest[candidate])
    )
    if fixed:
        return candidate, last, last
    mean, error, _, alone = curves[candidate]
    starts_empty = isinstance(settings.grid.alphas, int)
    if starts_empty and settings.needs_significance and _evidence(alone[0], alone[best], target, settings) < 1:
        return candidate, best, 0
    return candidate, best, int(np.argmax(mean <= mean[best] + error[best])) if settings.cv_rule == "1se" else best


def _evidence(null_loss: float, loss: float, target: Target, settings: FitSettings) -> float:
    """Return the likelihood ratio statistic of the gain, as a multiple of its critical value."""
    n_cells = 1 / np.sum(calibration_weights(target, settings.balanced) ** 2)
    gain = 2 * (null_loss - loss) if target.family == "binomial" else np.log(null_loss / max(loss, 1e-300))
    return float(n_cells * gain / chdtri(max(len(target.classes) - 1, 1), _SIGNIFICANCE))


class Validation(NamedTuple):
    """The search, and the folds at the step that it chose."""

    search: AlphaChoice
    n_genes: np.ndarray  # Candidates by steps
    models: Sequence[Linear]
    scores: OutOfFoldScores
    unconverged: Sequence[Solution]


def cross_validate(
    candidates: Sequence[Folds], held_out: HeldOut, profiles: Sequence[HeldOutProfiles], source: Source
) -> Validation:
    """Choose among the candidates, one for each keep_prob, and along their paths. A regression has no `profiles`."""
    first_paths, _, _, settings = candidates[0]
    models: dict[tuple[int, int], list[Linear]] = {}
    unconverged: list[Solution] = []
    latest: dict[tuple[int, int], OutOfFoldScores] = {}  # The step that is chosen is usually the last that was scored.

    def scores(candidate: int, steps: Sequence[int]) -> list[OutOfFoldScores]:
        return held_out.scores([models[candidate, step] for step in steps], settings.n_jobs)

    def measure(candidate: int, steps: list[int]) -> list[Loss]:
        fitted, solved = candidates[candidate].fit(steps, source)
        models.update(((candidate, step), of_folds) for step, of_folds in zip(steps, fitted, strict=True))
        unconverged.extend(solution for solution in solved if not solution.converged)
        similarity = profiles[candidate].similarity if profiles else None
        loss = functools.partial(held_out_loss, similarity=similarity, balanced=settings.balanced)
        losses: list[Loss] = []
        size = max(settings.n_jobs, _STEPS_AT_ONCE)
        for some in (steps[first : first + size] for first in range(0, len(steps), size)):
            found = scores(candidate, some)
            losses += threaded(loss, found, settings.n_jobs)
            latest.clear()
            latest[candidate, some[-1]] = found[-1]
        return losses

    n_genes = np.array([[each.whole.n_genes(step) for step in range(each.whole.n_steps)] for each in candidates])
    # A panel's genes are chosen already, so alpha must be small enough to keep them.
    earliest = [0 if settings.max_genes is None else int(np.argmax(counts)) for counts in n_genes]
    found = search_alpha(measure, next(iter(first_paths.of_class.values())).alphas, earliest, held_out.target, settings)
    has_no_budget = settings.grid.last is None and settings.grid.most_genes is None and settings.max_genes is None
    if 0 < found.step == first_paths.n_steps - 1 and has_no_budget:
        before, last = found.curves[found.candidate].mean[found.measured[found.candidate]][-2:]
        logger.info(
            f"The best alpha is the smallest that was tried, with a loss {1 - last / max(before, 1e-300):.1%} below "
            "that of the one before. A smaller `alpha_min_ratio` would trade more genes for what is left to gain."
        )
    chosen = found.candidate, found.step
    out_of_fold = latest.get(chosen) or scores(found.candidate, [found.step])[0]
    return Validation(found, n_genes, models[chosen], out_of_fold, unconverged)
