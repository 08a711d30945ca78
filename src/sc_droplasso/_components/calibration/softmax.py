"""Two small softmax regressions: weights for a few sets of logits, and a stacker on the scores.

Arrays are classes by cells, because numpy is slow along a short last axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from sc_droplasso._kernels.softmax import log_losses, mixture_terms
from sc_droplasso._threads import checkpoint

# On weights of logits of unit spread. It keeps them finite, and apart where two sets say the same.
_WEIGHT_RIDGE = 1e-4
# Larger problems are worked in float32.
_FLOAT64_VALUES = 30_000


class Labelled(NamedTuple):
    """The cells of a regression."""

    y: np.ndarray
    weight: np.ndarray  # Sums to 1

    def take(self, cells: np.ndarray) -> "Labelled":
        """Return some of them."""
        return Labelled(self.y[cells], self.weight[cells] / self.weight[cells].sum())


def by_class(values: np.ndarray) -> np.ndarray:
    """Turn an array whose last axis is the classes into classes by cells."""
    dtype = np.float64 if values.size <= _FLOAT64_VALUES else np.float32
    return np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T, dtype)


def weighted_sum(sets: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Add up sets of logits."""
    total = sets[0] * float(weights[0])
    for logits, weight in zip(sets[1:], weights[1:], strict=True):
        total += logits * float(weight)
    return total


def fit_weights(sets: Sequence[np.ndarray], cells: Labelled, start: np.ndarray | None = None) -> np.ndarray:
    """Return the weights, none below 0, at which the sum of the sets has the least log-loss. By Newton's method.

    The labels are smoothed by one cell's worth, so that the weights stay moderate where no cell is labelled wrongly.
    """
    y, weight = cells
    centred = np.array([logits - logits.mean(axis=0) for logits in sets])
    spread = np.array([max(float(np.sqrt(np.vdot(logits, logits) / logits.size)), 1e-3) for logits in centred])
    ridge = _WEIGHT_RIDGE * spread**2
    smoothed = centred[:, y, np.arange(len(y))] @ weight / (len(y) + 2)

    def evaluate(point: np.ndarray) -> tuple[float, list[np.ndarray]]:
        loss, *moments = mixture_terms(centred, point, y, weight)
        return loss + smoothed @ point + ridge @ point**2 / 2, moments

    point = 1 / spread / len(sets) if start is None else start
    loss, moments = evaluate(point)
    for _ in range(30):
        means, second, outer = moments
        gradient = means - smoothed * (len(y) + 1) + ridge * point
        hessian = second - outer
        root = np.linalg.cholesky(hessian + np.diag(ridge + 1e-5 * second.diagonal())).T
        step = nnls(root, root @ point - np.linalg.solve(root.T, gradient))[0] - point
        if -gradient @ step < 1e-4 * loss:
            return point + step
        for share in (1, 0.3, 0.1, 0.01):
            if (found := evaluate(point + share * step))[0] < loss:
                point = point + share * step
                loss, moments = found
                break
        else:
            break
    return point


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
        return loss + ridge * np.vdot(departure, departure) / 2, np.append(
            gain_unit * np.vdot(gradient, plain), of_departure
        )

    options = {"maxiter": max_iter, "maxfun": 2 * max_iter, "ftol": 1e-9 if dtype == np.float64 else 1e-5, "maxcor": 6}
    matrix = stacker(minimize(objective, np.zeros(plain.size + 1), jac=True, method="L-BFGS-B", options=options).x)[0]
    matrix[:, -1] -= matrix[:, :-1] @ centre
    return matrix
