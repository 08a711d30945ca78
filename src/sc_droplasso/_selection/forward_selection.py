"""Ordering genes so that each adds most to those before it, for all classes at once.

A ridge multinomial regression is kept on the genes so far. The next gene is the one whose weights would lower its loss
most in one Newton step, which is the score statistic summed over the classes. Arrays are classes or genes by cells.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from sc_droplasso._kernels.softmax import log_losses
from sc_droplasso._threads import checkpoint

# The regression is refitted whenever the panel has grown by this share. Between refits the gradient is corrected.
_GROWTH = 0.5
# From this size on, the panel doubles between refits, without correction.
_LARGE_PANEL = 300
_FINALISTS = 30
_MAX_ITER = 6


class Training(NamedTuple):
    """The cells that choose."""

    values: np.ndarray  # Candidates by cells
    response: np.ndarray  # The class's number, or a standardised value
    weight: np.ndarray  # Sums to 1
    n_outputs: int  # 1 means regression.
    ridge: float


class Order(NamedTuple):
    """The candidates that were chosen."""

    genes: np.ndarray
    gain: np.ndarray  # Genes by classes: the fall in loss that each promised, with the sign of its weight
    predictions: np.ndarray  # Genes by held-out cells: from the genes up to that one


def select(cells: Training, cost: np.ndarray, positive: bool, size: int, held_out: np.ndarray) -> Order:
    """Choose up to `size` candidates. Gains are divided by the squared `cost`, and those that cost 0 come first."""
    centre = cells.values @ cells.weight
    values = cells.values - centre[:, None]
    held_out = held_out - centre[:, None]
    squares = values * values
    fit = _Regression(cells)
    free = (squares @ cells.weight > 0) | (cost == 0)
    chosen: list[int] = []
    gains = []
    predictions = []
    while len(chosen) < size and free.any():
        checkpoint()
        forced = free & (cost == 0)
        open_ = forced if forced.any() else free
        n_new = max(int(_GROWTH * len(chosen)), 1) if len(chosen) < _LARGE_PANEL else len(chosen)
        preference = np.where(open_, 1 / np.where(cost == 0, 1, cost) ** 2, 0)
        picks = _pick(values, squares, fit, preference, positive, min(n_new, size - len(chosen)), n_new)
        for gene, gain in picks:
            chosen.append(gene)
            gains.append(gain)
            free[gene] = False
        fit.refit(values[chosen])
        logits = fit.coef[:, 1 : -len(picks)] @ held_out[chosen[: -len(picks)]] + fit.coef[:, :1]
        for place in range(len(chosen) - len(picks), len(chosen)):  # The later genes stand at their means.
            logits += np.outer(fit.coef[:, 1 + place], held_out[chosen[place]])
            predictions.append(logits.argmax(axis=0) if cells.n_outputs > 1 else logits[0].copy())
    shape = len(chosen), held_out.shape[1]
    return Order(np.array(chosen, np.int64), np.reshape(gains, (-1, cells.n_outputs)), np.reshape(predictions, shape))


class _Regression:
    """`coef` is classes by an intercept and the genes. `residual` and `hessian` are weighted, by cell."""

    def __init__(self, cells: Training) -> None:
        self.cells = cells
        self.coef = np.zeros((cells.n_outputs, 1), cells.values.dtype)
        self.hessian = np.full((cells.n_outputs, 1), 1 / cells.n_outputs, cells.values.dtype) * cells.weight
        self.refit(cells.values[:0])

    def refit(self, values: np.ndarray) -> None:
        """Take a few steps from the last weights, in units in which the curvature is about 1."""
        features = np.vstack([np.ones_like(self.cells.weight), values])
        ridge = self.cells.ridge
        start = np.pad(self.coef, [(0, 0), (0, len(features) - self.coef.shape[1])])
        moments = (features * self.hessian.mean(axis=0)) @ features.T + ridge * np.eye(len(features))
        unit = np.linalg.inv(np.linalg.cholesky(moments + 1e-6 * np.diag(moments.diagonal())))

        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            self.coef = (start + step.reshape(start.shape) @ unit).astype(features.dtype)
            loss = self._evaluate(np.dot(self.coef, features)) + ridge * float(np.vdot(self.coef, self.coef)) / 2
            return loss, ((np.dot(self.residual, features.T) + ridge * self.coef) @ unit.T).ravel()

        options = {"maxiter": _MAX_ITER, "maxfun": 2 * _MAX_ITER}
        objective(minimize(objective, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options).x)
        if self.cells.n_outputs > 1:
            self.hessian = self._chances * (1 - self._chances) * self.cells.weight

    def _evaluate(self, logits: np.ndarray) -> float:
        _, response, weight, n_outputs, _ = self.cells
        if n_outputs == 1:
            self.residual = weight * (logits - response)
            return float(np.vdot(self.residual, logits - response)) / 2
        loss = float(weight @ log_losses(logits, response))
        self._chances = logits
        self.residual = logits * weight
        self.residual[response, np.arange(len(weight))] -= weight
        return loss


def _pick(
    values: np.ndarray,
    squares: np.ndarray,
    fit: _Regression,
    preference: np.ndarray,
    positive: bool,
    n_wanted: int,
    n_planned: int,
) -> list[tuple[int, np.ndarray]]:
    """Return the next genes with their gains. They do not depend on `n_wanted`, so that panels are nested."""
    total_hessian = np.maximum(fit.hessian.sum(axis=1), 1e-30)
    gradient, first = np.split(values @ np.vstack([fit.residual, fit.hessian]).T, 2, axis=1)
    information = np.maximum(squares @ fit.hessian.T - first**2 / total_hessian, 0) + fit.cells.ridge

    def statistic(gradient: np.ndarray, genes: np.ndarray) -> np.ndarray:
        allowed = np.minimum(gradient, 0) if positive else gradient
        return np.sum(allowed * allowed / information[genes], axis=1) * preference[genes]

    open_ = np.flatnonzero(preference)
    picks: list[tuple[int, np.ndarray]] = []
    genes = open_[np.argsort(-statistic(gradient[open_], open_), kind="stable")[: _FINALISTS + 3 * n_planned]]
    gradient = gradient[genes]
    finalists = values[genes]
    left = np.ones(len(genes), bool)
    for _ in range(min(n_wanted, len(genes))):
        best = (
            int(np.argmax(np.where(left, statistic(gradient, genes), -1))) if n_planned < _LARGE_PANEL else len(picks)
        )
        gene = genes[best]
        left[best] = False
        step = -gradient[best] / information[gene]
        picks.append((int(gene), step * np.abs(gradient[best]) / 2))
        if len(picks) < n_wanted and n_planned < _LARGE_PANEL:
            gradient += (finalists @ (fit.hessian * values[gene]).T - first[genes] * first[gene] / total_hessian) * step
    return picks
