"""The choice of keep_prob and alpha: a few steps of each path are cross-validated, and then those around the best."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import chdtri, entr

from sc_droplasso._components.calibration.fit import calibration_weights
from sc_droplasso._data.target import Target
from sc_droplasso._options import FitSettings
from sc_droplasso._selection.held_out import Loss

# The first steps lie at most this factor apart in alpha, and the best is sought to within the second.
_COARSE = np.log(5.0)
_FINE = np.log(1.5)
_FEWEST_STEPS = 4
# Another step is tried if it promises this share of a standard error.
_WORTHWHILE = 0.2
# The level at which a model must beat the one without genes
_SIGNIFICANCE = 0.05
# With this many times the evidence that this takes, a few choices made on the same cells no longer flatter a model.
_CLEAR = 10


class Found(NamedTuple):
    """The outcome of the search."""

    candidate: int  # For keep_prob
    step: int
    curves: list[Loss]  # For each candidate. They are interpolated between the steps that were measured.
    measured: np.ndarray  # Candidates by steps
    is_clear: bool  # Whether the signal is far beyond chance


def search(
    measure: Callable[[int, list[int]], Sequence[Loss]],
    alphas: np.ndarray,
    earliest: Sequence[int],
    target: Target,
    settings: FitSettings,
) -> Found:
    """`measure` takes a candidate and rising steps.

    `alphas` are one class's, for their spacing. A candidate's best step is sought from its `earliest` on.
    """
    spacing = np.log(alphas[0] / alphas[1]) if len(alphas) > 1 and alphas[1] > 0 else _COARSE
    last = len(alphas) - 1
    first_steps = _first_steps(len(alphas), spacing, settings)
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
            measured = [np.isin(np.arange(len(alphas)), list(known)) for known in losses]
            evidence = _evidence(
                _loss_of_guessing(target, settings), curves[candidate].of_signature[step], target, settings
            )
            return Found(candidate, step, curves, np.array(measured), evidence > _CLEAR)


def _first_steps(n_steps: int, spacing: float, settings: FitSettings) -> list[int]:
    if not isinstance(settings.grid.alphas, int):  # Values that the user has listed are all tried.
        return list(range(n_steps))
    count = min(max(1 + int(np.ceil((n_steps - 1) * spacing / _COARSE)), _FEWEST_STEPS), n_steps)
    return np.linspace(0, n_steps - 1, count).round().astype(int).tolist()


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
    """The interpolation is monotone, so it has no minimum where nothing was measured."""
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


def _loss_of_guessing(target: Target, settings: FitSettings) -> float:
    weight = calibration_weights(target, settings.balanced)
    if target.family == "binomial":
        return float(entr(np.bincount(target.y, weight)).sum())
    return max(float(weight @ (target.values - weight @ target.values) ** 2), 1e-300)
