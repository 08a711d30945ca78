"""From held-out scores and similarities to the classifier that is delivered.

One-vs-rest scores are not comparable between classes, least of all for sibling types and for the middle of a
gradient. A stacker, a softmax regression on them, mends that, but has many weights. So it is itself fitted without the
cells that judge it, and those cells decide how much the plain scores, the stacker and the profiles each count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.calibration.softmax import Labelled, by_class, fit_stacker, fit_weights, weighted_sum
from sc_droplasso._constants import CLASS_BALANCE, NEGLIGIBLE_SHARE, STACKER_RIDGE, WEAKENED_EFFECT, WEAKENED_WEIGHT
from sc_droplasso._data.downsample import depth_grid
from sc_droplasso._data.target import Target
from sc_droplasso._kernels.softmax import log_losses

# Steps of the stacker's optimiser: for the delivered one, and to compare alphas
_MAX_ITER = 30
_QUICK_MAX_ITER = 6


class OutOfFoldScores(NamedTuple):
    """What models that had not seen them say of the cells. The first depth is the cells as they are."""

    scores: np.ndarray  # Depths by cells by classes
    intercepts: np.ndarray  # Cells by classes
    target: Target
    folds: np.ndarray


class Stack(NamedTuple):
    """All depths and the weakened cells, as classes by cells."""

    scores: np.ndarray
    similarity: np.ndarray
    cells: Labelled
    folds: np.ndarray
    gain: float  # The best single factor on the scores
    ridge: float

    @classmethod
    def of(cls, out_of_fold: OutOfFoldScores, similarity: np.ndarray, balanced: bool) -> "Stack":
        """Stack the cells at each depth, and once more with weakened markers."""
        scores, intercepts, target, folds = out_of_fold
        depth_weight = np.append(np.ones(len(scores)), WEAKENED_WEIGHT)
        weight = np.outer(depth_weight / depth_weight.sum(), calibration_weights(target, balanced)).ravel()
        cells = Labelled(np.tile(target.y, len(depth_weight)), weight)
        scores = by_class(
            np.concatenate([scores, [intercepts + WEAKENED_EFFECT * (scores[0] - intercepts)]], dtype=scores.dtype)
        )
        similarity = by_class(np.concatenate([similarity, WEAKENED_EFFECT * similarity[:1]]))
        ridge = STACKER_RIDGE * len(target.classes) / len(folds)
        return cls(scores, similarity, cells, np.tile(folds, len(depth_weight)), fit_weights([scores], cells)[0], ridge)

    def fit_stacker(self, cells: np.ndarray, max_iter: int = _MAX_ITER) -> np.ndarray:
        """Return the stacker of some cells."""
        return fit_stacker(self.scores.compress(cells, axis=1), self.cells.take(cells), self.gain, self.ridge, max_iter)

    def through(self, stackers: Sequence[np.ndarray], parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the logits of each part of the cells, from its stacker."""
        logits = np.empty_like(self.scores)
        for stacker, cells in zip(stackers, parts, strict=True):
            stacker = stacker.astype(logits.dtype)
            logits[:, cells] = stacker[:, :-1] @ self.scores[:, cells] + stacker[:, -1:]
        return logits


def calibration_weights(target: Target, balanced: bool) -> np.ndarray:
    """Return each cell's weight. Under any other, noise seems to gain, by blurring the classes' priors."""
    return target.cell_weights(CLASS_BALANCE * balanced)


def held_out_losses(
    out_of_fold: OutOfFoldScores, similarity: np.ndarray, balanced: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's log-loss, averaged over the depths: with the profiles, and from the signature alone.

    For speed, the stacker is fitted on the odd folds for the even ones, and the other way round.
    """
    stack = Stack.of(out_of_fold, similarity, balanced)
    n_depths, n_cells, _ = out_of_fold.scores.shape
    parts = [stack.folds % 2 == parity for parity in (0, 1)]
    sets = [
        stack.scores,
        stack.through([stack.fit_stacker(~cells, _QUICK_MAX_ITER) for cells in parts], parts),
        stack.similarity,
    ]
    alone = fit_weights(sets[:2], stack.cells, np.array([stack.gain / 2, 0.5]))
    together = fit_weights(sets, stack.cells, np.append(alone, 0))
    losses = (log_losses(weighted_sum(sets[: len(weights)], weights), stack.cells.y) for weights in (together, alone))
    with_profiles, signature = (
        values.reshape(-1, n_cells)[:n_depths].mean(axis=0, dtype=np.float64) for values in losses
    )
    return with_profiles, signature


def fit_calibrations(
    stack: Stack, stackers: Sequence[np.ndarray], target: Target, n_detected: np.ndarray, with_profiles: bool
) -> list[Calibration]:
    """Return a calibration for each stacker: first that of all cells, and then one that has not seen each fold."""
    parts = [stack.folds == fold for fold in range(len(stackers) - 1)]
    sets = [stack.scores, stack.through(stackers[1:], parts), stack.similarity * with_profiles]
    weights = fit_weights(sets, stack.cells)
    alone = float(fit_weights([stack.similarity], stack.cells)[0]) * with_profiles
    cells = Labelled(target.y, target.cell_weights(0))
    at_depths = np.split(weighted_sum(sets, weights)[:, : n_detected.size], len(n_detected), axis=1)
    factors = np.maximum([fit_weights([logits], cells, np.ones(1))[0] for logits in at_depths], NEGLIGIBLE_SHARE)
    of_scores, of_stacker, of_profiles = map(float, weights)
    calibrations = []
    for stacker in stackers:
        mixing = of_scores * np.eye(len(stacker)) + of_stacker * stacker[:, :-1].T
        offset = of_stacker * stacker[:, -1]
        calibrations.append(
            Calibration(mixing, offset, of_profiles * with_profiles, alone, *depth_grid(n_detected, factors))
        )
    return calibrations


def calibrate_profiles_only(similarity: np.ndarray, n_detected: np.ndarray, target: Target) -> Calibration:
    """Without held-out scores, the plain scores decide, and the profiles only stand in for missing genes."""
    weight = fit_weights([by_class(similarity[0])], Labelled(target.y, target.cell_weights(CLASS_BALANCE)))[0]
    mixing, offset, *_ = Calibration.plain(len(target.classes))
    return Calibration(mixing, offset, 0.0, float(weight), *depth_grid(n_detected, np.ones(len(n_detected))))
