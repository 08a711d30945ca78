"""Fitting the multinomial layer on out-of-fold scores.

One-vs-rest scores are not comparable between classes, least of all for sibling types and for the middle of a
gradient. A small softmax regression on them mends that, and leaves the model linear in its genes.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from sc_droplasso._model.calibration import Calibration
from sc_droplasso._threads import checkpoint
from sc_droplasso._training.target import Target

# Markers are weaker on another platform. The layer also sees each cell with its genes' say halved, at this
# weight; without that it learns how high a score must be, and hands foreign cells to the vaguest class.
_WEAKENED, _WEAKENED_WEIGHT = 0.5, 0.3
# The ridge on the layer's departure from the plain scores, per class and in cells.
_RIDGE_PER_CLASS = 0.01
# Halfway between equal cells, which favours accuracy, and equal classes, which favours recall.
_BALANCE = 0.5
_MAX_SHARPNESS = 100.0


def calibrate(scores: np.ndarray, intercepts: np.ndarray, target: Target, balanced: bool) -> Calibration:
    """Fit the layer to `scores`, views by cells by classes; the first view is the cells as they are."""
    weakened = intercepts + _WEAKENED * (scores[0] - intercepts)
    view_weight = np.append(np.ones(len(scores)), _WEAKENED_WEIGHT)
    weight = np.outer(view_weight / view_weight.sum(), target.cell_weights(_BALANCE * balanced)).ravel()
    ridge = _RIDGE_PER_CLASS * len(target.classes) / len(target.codes)
    layer = _softmax_regression(np.vstack([*scores, weakened]), np.tile(target.codes, len(view_weight)), weight, ridge)
    # That layer decides the calls. How sure it is of them is then set on the cells as they are.
    sharpness = fit_sharpness(layer.logits(scores[0]), target.codes, target.cell_weights(0))
    return Calibration(sharpness * layer.mixing, sharpness * layer.offset)


def fit_sharpness(logits: np.ndarray, codes: np.ndarray, weight: np.ndarray) -> float:
    """Return the factor on the logits with the least log-loss, by Newton's method.

    The labels are smoothed by one cell's worth, so that it stays finite where no cell is called wrongly.
    """
    smoothing = 1 / (len(codes) + 2)
    wanted = (1 - smoothing) * logits[np.arange(len(codes)), codes] + smoothing * logits.mean(axis=1)
    low, high, sharpness = 0.0, _MAX_SHARPNESS, 1.0
    for _ in range(50):
        chance = np.exp(log_softmax(sharpness * logits, axis=1))
        mean = np.einsum("ik,ik->i", chance, logits)
        slope, bend = weight @ (mean - wanted), weight @ (np.einsum("ik,ik,ik->i", chance, logits, logits) - mean**2)
        low, high = (low, sharpness) if slope > 0 else (sharpness, high)
        step = slope / max(bend, 1e-12)
        if abs(step) < 1e-4 * sharpness or high < 1e-3:
            break
        sharpness = sharpness - step if low < sharpness - step < high else (low + min(high, 4 * sharpness)) / 2
    return float(sharpness)


def _softmax_regression(scores: np.ndarray, codes: np.ndarray, weight: np.ndarray, ridge: float) -> Calibration:
    """Minimise the log-loss of z (gain I + M) + offset on standardised scores z, with a ridge on all three."""
    n_classes, cells = scores.shape[1], np.arange(len(codes))
    centre = weight @ scores
    spread = max(float(np.sqrt(weight @ np.mean((scores - centre) ** 2, axis=1))), 1.0)
    # Classes by cells, because numpy is slow along a short last axis.
    features = np.vstack([(scores - centre).T / spread, np.ones(len(codes))])
    plain = np.hstack([np.eye(n_classes), centre[:, None] / spread])

    def layer(parameters: np.ndarray) -> np.ndarray:
        return parameters[0] * plain + parameters[1:].reshape(plain.shape)

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        checkpoint()
        logits = layer(parameters) @ features
        logits -= logits.max(axis=0)
        residual = np.exp(logits)
        total = residual.sum(axis=0)
        loss = weight @ (np.log(total) - logits[codes, cells])
        residual *= weight / total
        residual[codes, cells] -= weight
        gradient = residual @ features.T
        gradient = np.append(np.sum(gradient * plain), gradient) + ridge * parameters
        return loss + ridge * parameters @ parameters / 2, gradient

    start = np.append(spread, np.zeros(plain.size))
    found = layer(minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": 300, "ftol": 1e-9}).x)
    mixing = found[:, :-1].T / spread
    return Calibration(mixing, found[:, -1] - centre @ mixing)
