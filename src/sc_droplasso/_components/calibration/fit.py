"""From held-out scores and similarities to the classifier that is delivered.

One-vs-rest scores are not comparable between classes, least of all for sibling types and for the middle of a
gradient. A softmax layer on them mends that, but has many weights. So it is itself fitted without the cells that judge
it, and those cells decide how much the plain scores, the layer and the profiles each count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._components.calibration.model import ByDepth, Calibration
from sc_droplasso._components.calibration.softmax import Labelled, by_class, fit_layer, fit_weights, weighted_sum
from sc_droplasso._components.novelty.score import USUAL_LIMIT
from sc_droplasso._components.profiles.fit import HeldOutProfiles
from sc_droplasso._data.target import Target
from sc_droplasso._kernels.softmax import log_losses
from sc_droplasso._threads import threaded

# Markers are weaker on another platform. The layer also sees each cell with its genes' say halved, at this
# weight; without that it learns how high a score must be, and hands foreign cells to the vaguest class.
_WEAKENED, _WEAKENED_WEIGHT = 0.5, 0.3
# The ridge on the layer's departure from the plain scores, per class and in cells.
_RIDGE_PER_CLASS = 0.1
# Halfway between equal cells, which favours accuracy, and equal classes, which favours recall.
_BALANCE = 0.5
# Steps of the layer's optimiser: for the delivered one, and to compare alphas
_EFFORT, _QUICK_EFFORT = 30, 6
# The share of cells like the reference's that may be called novel, at any depth, and by how many standard errors the
# share among the held-out cells stays below it
_FALSE_ALARMS, _CAUTION = 0.05, 1.3
_LEAST_SHARPNESS = 0.05


class Evidence(NamedTuple):
    """What models that had not seen them say of the cells. The first view is the cells as they are."""

    scores: np.ndarray  # Views by cells by classes
    intercepts: np.ndarray  # Cells by classes
    similarity: np.ndarray  # Like `scores`
    target: Target
    folds: np.ndarray


class _Stack(NamedTuple):
    """All views and the weakened cells, as classes by cells."""

    scores: np.ndarray
    similarity: np.ndarray
    cells: Labelled
    folds: np.ndarray
    gain: float  # The best single factor on the scores
    ridge: float

    @classmethod
    def of(cls, evidence: Evidence, balanced: bool) -> "_Stack":
        scores, intercepts, similarity, target, folds = evidence
        view_weight = np.append(np.ones(len(scores)), _WEAKENED_WEIGHT)
        weight = np.outer(view_weight / view_weight.sum(), calibration_weights(target, balanced)).ravel()
        cells = Labelled(np.tile(target.codes, len(view_weight)), weight)
        scores = by_class(
            np.concatenate([scores, [intercepts + _WEAKENED * (scores[0] - intercepts)]], dtype=scores.dtype)
        )
        similarity = by_class(np.concatenate([similarity, _WEAKENED * similarity[:1]]))
        ridge = _RIDGE_PER_CLASS * len(target.classes) / len(folds)
        return cls(scores, similarity, cells, np.tile(folds, len(view_weight)), fit_weights([scores], cells)[0], ridge)

    def layer(self, cells: np.ndarray, effort: int) -> np.ndarray:
        return fit_layer(self.scores.compress(cells, axis=1), self.cells.take(cells), self.gain, self.ridge, effort)

    def through(self, layers: Sequence[np.ndarray], parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the logits of each part of the cells, from its layer."""
        logits = np.empty_like(self.scores)
        for layer, cells in zip(layers, parts, strict=True):
            layer = layer.astype(logits.dtype)
            logits[:, cells] = layer[:, :-1] @ self.scores[:, cells] + layer[:, -1:]
        return logits


def calibration_weights(target: Target, balanced: bool) -> np.ndarray:
    """Return each cell's weight. Under any other, noise seems to gain, by blurring the classes' priors."""
    return target.cell_weights(_BALANCE * balanced)


def held_out_losses(evidence: Evidence, balanced: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's log-loss, averaged over the views: with the profiles, and from the signature alone.

    For speed, the layer is fitted on the odd folds for the even ones, and the other way round.
    """
    stack, (n_views, n_cells, _) = _Stack.of(evidence, balanced), evidence.scores.shape
    parts = [stack.folds % 2 == parity for parity in (0, 1)]
    sets = [
        stack.scores,
        stack.through([stack.layer(~cells, _QUICK_EFFORT) for cells in parts], parts),
        stack.similarity,
    ]
    alone = fit_weights(sets[:2], stack.cells, np.array([stack.gain / 2, 0.5]))
    together = fit_weights(sets, stack.cells, np.append(alone, 0))
    losses = (
        log_losses(weighted_sum(sets[: len(weights)], weights), stack.cells.codes) for weights in (together, alone)
    )
    with_profiles, signature = (
        values.reshape(-1, n_cells)[:n_views].mean(axis=0, dtype=np.float64) for values in losses
    )
    return with_profiles, signature


def calibrate(
    evidence: Evidence, held_out: HeldOutProfiles, with_profiles: bool, balanced: bool, n_jobs: int
) -> list[Calibration]:
    """Return the calibration of the final model, and then that of each fold, whose layer has not seen the fold."""
    stack, (n_views, n_cells, n_classes) = _Stack.of(evidence, balanced), evidence.scores.shape
    parts = [stack.folds == fold for fold in range(len(held_out.of_fold))]
    layers = list(
        threaded(lambda cells: stack.layer(cells, _EFFORT), [stack.folds >= 0, *(~cells for cells in parts)], n_jobs)
    )
    sets = [stack.scores, stack.through(layers[1:], parts), stack.similarity * with_profiles]
    weights = fit_weights(sets, stack.cells)
    alone = fit_weights([stack.similarity], stack.cells)[0]
    views = np.split(weighted_sum(sets, weights)[:, : n_views * n_cells], n_views, axis=1)
    by_depth = _by_depth([_sharpness(logits, evidence.target) for logits in views], held_out)
    of_scores, of_layer, of_profiles = map(float, weights)
    return [
        Calibration(
            of_scores * np.eye(n_classes) + of_layer * layer[:, :-1].T,
            of_layer * layer[:, -1],
            of_profiles * with_profiles,
            float(alone) * with_profiles,
            by_depth,
        )
        for layer in layers
    ]


def calibrate_profiles_only(held_out: HeldOutProfiles, target: Target) -> Calibration:
    """Without held-out scores, the plain scores decide, and the profiles only stand in for missing genes."""
    cells = Labelled(target.codes, target.cell_weights(_BALANCE))
    weight = fit_weights([by_class(held_out.similarity[0])], cells)[0]
    by_depth = _by_depth(np.ones(len(held_out.similarity)), held_out)
    return Calibration.plain(len(target.classes))._replace(profile_weight_alone=float(weight), by_depth=by_depth)


def _sharpness(logits: np.ndarray, target: Target) -> float:
    return max(fit_weights([logits], Labelled(target.codes, target.cell_weights(0)), np.ones(1))[0], _LEAST_SHARPNESS)


def _by_depth(sharpness: Sequence[float] | np.ndarray, held_out: HeldOutProfiles) -> ByDepth:
    """Put each view at its median depth. The shallowest also holds down to its own shallow end."""
    medians = np.median(held_out.n_detected, axis=1)
    views = np.append(np.argmin(medians), np.arange(len(medians)))
    depths = np.maximum(np.append(np.quantile(held_out.n_detected[views[0]], 0.05), medians), 1)
    alarms = _FALSE_ALARMS - _CAUTION * np.sqrt(_FALSE_ALARMS * (1 - _FALSE_ALARMS) / held_out.strangeness.shape[1])
    limit = np.maximum(np.quantile(held_out.strangeness, 1 - max(alarms, 0), axis=1), USUAL_LIMIT)
    depths, first = np.unique(depths, return_index=True)
    return ByDepth(depths, np.asarray(sharpness)[views[first]], limit[views[first]])
