"""Calibration: how a cell's scores, and its similarities to the class profiles, become probabilities.

One-vs-rest scores are not comparable between classes, least of all for sibling types and for the middle of a gradient.
A stacker, which is a softmax regression on the scores, mends that, but has many weights. So it is itself cross-
validated, and held-out cells decide how much the plain scores, the stacker and the profiles each count.

While fitting, arrays are classes by cells, because numpy is slow along a short last axis.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from sc_droplasso._constants import CLASS_BALANCE, NEGLIGIBLE_SHARE, STACKER_RIDGE, WEAKENED_EFFECT, WEAKENED_WEIGHT
from sc_droplasso._data.sample import Target
from sc_droplasso._record import RecordReader
from sc_droplasso._threads import checkpoint

# A logit further than this below the best counts as this far, which keeps slow subnormal numbers out of the sums.
_LOWEST = -32.0
# The ridge on the weights of standardised logits. It keeps them finite, and unique where two sets are the same.
_WEIGHT_RIDGE = 1e-4
# Larger problems are worked in float32.
_FLOAT64_VALUES = 30_000
# Steps of the stacker's optimiser: for the delivered one, and to compare alphas
_STACKER_MAX_ITER = 30
_QUICK_MAX_ITER = 6


class Calibration(NamedTuple):
    """logits = inverse_temperature * (scores @ mixing + offset + profile_weight * similarity), given all genes."""

    mixing: np.ndarray
    offset: np.ndarray
    profile_weight: float = 0.0
    profile_weight_alone: float = 1.0  # For a query without any gene of the signature
    depths: np.ndarray = np.empty(0)  # Numbers of detected genes, among those that are compared with the profiles
    inverse_temperature: np.ndarray = np.empty(0)  # At each of them
    of_donors: float = 0.0  # The factor from a donor's mean scores to its logits; 0 without `cv_groups`

    @classmethod
    def plain(cls, n_classes: int) -> "Calibration":
        """Return the calibration that takes each score as log-odds. It serves when there are no held-out cells."""
        return cls(np.eye(n_classes) / (2 if n_classes == 2 else 1), np.zeros(n_classes))

    def without_signature(self) -> "Calibration":
        """Return it without the signature, for scores that cannot be compared between the classes."""
        return self._replace(mixing=0 * self.mixing, offset=0 * self.offset, profile_weight=self.profile_weight_alone)

    def of_signature(self, scores: np.ndarray) -> np.ndarray:
        return scores @ self.mixing + self.offset

    def weights(self, trust: np.ndarray, n_detected: np.ndarray) -> np.ndarray:
        """Return each cell's weights of the signature, and of the similarities of roots and of logarithms.

        `trust` is the share of the blend that was fitted on the reference. The rest goes to the logarithms alone, which
        carry over to other labs best.
        """
        weights = np.column_stack([trust, trust * self.profile_weight, (1 - trust) * self.profile_weight_alone])
        return weights * self.inverse_temperature_at(n_detected)[:, None]

    def inverse_temperature_at(self, n_detected: np.ndarray) -> np.ndarray:
        """Return each cell's factor on the logits. Below the first depth it is proportional to the detected genes."""
        if not len(self.depths):
            return np.ones(len(n_detected))
        share = np.minimum(np.maximum(n_detected, 1) / self.depths[0], 1)
        return np.interp(np.log(np.maximum(n_detected, 1)), np.log(self.depths), self.inverse_temperature) * share

    def reorder(self, order: np.ndarray) -> "Calibration":
        return self._replace(mixing=self.mixing[np.ix_(order, order)], offset=self.offset[order])

    def to_record(self) -> dict[str, Any]:
        names = "mixing", "offset", "profile_weight", "profile_weight_alone", "depths", "sharpness"
        record = dict(zip(names, self if len(self.depths) else self[:2], strict=False))
        return record | ({"donor_sharpness": self.of_donors} if self.of_donors else {})

    @classmethod
    def from_record(cls, read: RecordReader) -> "Calibration":
        mixing = read.numbers("mixing", read.n_classes, read.n_classes)
        offset = read.numbers("offset", read.n_classes)
        if "sharpness" not in read.record:
            return cls(mixing, offset)
        weight, alone = (float(read.numbers(name)) for name in ("profile_weight", "profile_weight_alone"))
        sharpness = read.numbers("sharpness", len(read.depths()))
        of_donors = float(read.numbers("donor_sharpness")) if "donor_sharpness" in read.record else 0.0
        return cls(mixing, offset, weight, alone, read.depths(), sharpness, of_donors)


def log_losses(logits: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each cell's log-loss, and turn `logits` into probabilities."""
    logits -= logits.max(axis=0)
    own = logits[y, np.arange(len(y))]
    np.exp(np.maximum(logits, _LOWEST, out=logits), out=logits)
    total = logits.sum(axis=0)
    logits *= 1 / total
    return np.log(total, dtype=np.float64) - own


class Labelled(NamedTuple):
    """The classes and weights of the cells that a softmax regression is fitted on."""

    y: np.ndarray
    weight: np.ndarray  # Sums to 1

    def take(self, cells: np.ndarray) -> "Labelled":
        return Labelled(self.y[cells], self.weight[cells] / self.weight[cells].sum())


def by_class(values: np.ndarray) -> np.ndarray:
    """Turn an array whose last axis is the classes into classes by cells."""
    dtype = np.float64 if values.size <= _FLOAT64_VALUES else np.float32
    return np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T, dtype)


def weighted_sum(sets: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    total = sets[0] * float(weights[0])
    for logits, weight in zip(sets[1:], weights[1:], strict=True):
        total += logits * float(weight)
    return total


def fit_weights(sets: Sequence[np.ndarray], cells: Labelled, start: np.ndarray | None = None) -> np.ndarray:
    """Return the weights, none below 0, at which the sum of the sets of logits has the least log-loss.

    The labels are smoothed by one cell's worth, so that the weights stay moderate where no cell is labelled wrongly.
    """
    y, weight = cells
    centred = np.array([logits - logits.mean(axis=0) for logits in sets])
    spread = np.array([max(float(np.sqrt(np.vdot(logits, logits) / logits.size)), 1e-3) for logits in centred])
    smoothed = centred[:, y, np.arange(len(y))] @ weight / (len(y) + 2)

    def objective(standardised: np.ndarray) -> tuple[float, np.ndarray]:
        point = standardised / spread
        chances = np.tensordot(point.astype(centred.dtype), centred, 1)
        loss = weight @ log_losses(chances, y) + smoothed @ point + _WEIGHT_RIDGE * standardised @ standardised / 2
        gradient = np.einsum("skn,kn->sn", centred, chances) @ weight - smoothed * (len(y) + 1)
        return loss, gradient / spread + _WEIGHT_RIDGE * standardised

    first = np.full(len(sets), 1 / len(sets)) if start is None else start * spread
    return minimize(objective, first, jac=True, method="L-BFGS-B", bounds=Bounds(0), options={"ftol": 1e-7}).x / spread


def fit_stacker(scores: np.ndarray, cells: Labelled, gain: float, ridge: float, max_iter: int) -> np.ndarray:
    """Return the matrix that turns scores, with a last row of ones, into the logits of least log-loss.

    It is a multiple of the identity, which starts at `gain`, plus a matrix under a ridge on standardised scores.
    """
    y, weight = cells
    n_classes = len(scores)
    dtype = scores.dtype
    centre = scores @ weight.astype(dtype)
    features = np.vstack([scores - centre[:, None], np.ones(len(y), dtype)])
    weighted = features * weight.astype(dtype)
    moments = weighted @ features.T
    spread = max(float(np.sqrt(moments.diagonal()[:-1].mean())), 0.01)
    standardise = np.append(np.full(n_classes, 1 / spread), 1.0)
    # The search runs in units in which the curvature is about 1 in every direction.
    chances = gain * scores
    log_losses(chances, y)
    hessian = max(float(weight @ np.einsum("kn,kn->n", chances, 1 - chances)), 1e-3) / n_classes
    values, vectors = np.linalg.eigh(hessian * moments * np.outer(standardise, standardise))
    unit = (vectors / np.sqrt(np.maximum(values, 0) + ridge)) @ vectors.T
    plain = np.column_stack([np.eye(n_classes), centre])
    gain_unit = 1 / (spread * np.sqrt(hessian * n_classes))
    own = y.astype(np.intp) * len(y) + np.arange(len(y))

    def stacker(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        departure = parameters[1:].reshape(plain.shape) @ unit
        return (gain + gain_unit * parameters[0]) * plain + departure * standardise, departure

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        checkpoint()
        matrix, departure = stacker(parameters)
        residual = np.dot(matrix.astype(dtype), features)  # Unlike `@`, it frees the GIL however small the result.
        loss = float(weight @ log_losses(residual, y))
        residual.ravel()[own] -= 1
        gradient = np.dot(residual, weighted.T)
        of_departure = (gradient * standardise + ridge * departure) @ unit
        of_gain = gain_unit * np.vdot(gradient, plain)
        return loss + ridge * np.vdot(departure, departure) / 2, np.append(of_gain, of_departure)

    options = {"maxiter": max_iter, "maxfun": 2 * max_iter, "ftol": 1e-9 if dtype == np.float64 else 1e-5, "maxcor": 6}
    matrix = stacker(minimize(objective, np.zeros(plain.size + 1), jac=True, method="L-BFGS-B", options=options).x)[0]
    matrix[:, -1] -= matrix[:, :-1] @ centre
    return matrix


class OutOfFoldScores(NamedTuple):
    """The scores of cells from models that have not seen them, at each depth. The first depth is their own."""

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
        weakened = intercepts + WEAKENED_EFFECT * (scores[0] - intercepts)
        scores = by_class(np.concatenate([scores, [weakened]], dtype=scores.dtype))
        similarity = by_class(np.concatenate([similarity, WEAKENED_EFFECT * similarity[:1]]))
        ridge = STACKER_RIDGE * len(target.classes) / len(folds)
        return cls(scores, similarity, cells, np.tile(folds, len(depth_weight)), fit_weights([scores], cells)[0], ridge)

    def fit_stacker(self, cells: np.ndarray, max_iter: int = _STACKER_MAX_ITER) -> np.ndarray:
        return fit_stacker(self.scores.compress(cells, axis=1), self.cells.take(cells), self.gain, self.ridge, max_iter)

    def through(self, stackers: Sequence[np.ndarray], parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the logits of each part of the cells, from its stacker."""
        logits = np.empty_like(self.scores)
        for stacker, cells in zip(stackers, parts, strict=True):
            stacker = stacker.astype(logits.dtype)
            logits[:, cells] = stacker[:, :-1] @ self.scores[:, cells] + stacker[:, -1:]
        return logits


def calibration_weights(target: Target, balanced: bool) -> np.ndarray:
    """Return each cell's weight in the calibration. Losses must use the same weights, or noise would seem to gain."""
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
    stackers = [stack.fit_stacker(~cells, _QUICK_MAX_ITER) for cells in parts]
    sets = [stack.scores, stack.through(stackers, parts), stack.similarity]
    alone = fit_weights(sets[:2], stack.cells, np.array([stack.gain / 2, 0.5]))
    together = fit_weights(sets, stack.cells, np.append(alone, 0))
    losses = (log_losses(weighted_sum(sets[: len(weights)], weights), stack.cells.y) for weights in (together, alone))
    by_depth = [values.reshape(-1, n_cells)[:n_depths] for values in losses]
    return by_depth[0].mean(axis=0, dtype=np.float64), by_depth[1].mean(axis=0, dtype=np.float64)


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
    by_depth = depth_grid(n_detected, factors)
    calibrations = []
    for stacker in stackers:
        mixing = of_scores * np.eye(len(stacker)) + of_stacker * stacker[:, :-1].T
        offset = of_stacker * stacker[:, -1]
        calibrations.append(Calibration(mixing, offset, of_profiles * with_profiles, alone, *by_depth))
    return calibrations


def calibrate_profiles_only(similarity: np.ndarray, n_detected: np.ndarray, target: Target) -> Calibration:
    """Calibrate a fit without cross-validation. The scores decide, and the profiles stand in for missing genes."""
    weight = fit_weights([by_class(similarity[0])], Labelled(target.y, target.cell_weights(CLASS_BALANCE)))[0]
    mixing, offset, *_ = Calibration.plain(len(target.classes))
    return Calibration(mixing, offset, 0.0, float(weight), *depth_grid(n_detected, np.ones(len(n_detected))))


def depth_grid(n_detected: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rising numbers of detected genes, and the value at each. Each row of `n_detected` is one depth."""
    medians = np.median(n_detected, axis=1)
    rows = np.append(np.argmin(medians), np.arange(len(medians)))
    depths = np.maximum(np.append(np.quantile(n_detected[rows[0]], 0.05), medians), 1)
    depths, first = np.unique(depths, return_index=True)
    return depths, values[rows[first]]
