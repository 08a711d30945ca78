"""How far a point is from the optimum, and which genes are to blame."""

from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, FLOAT64_ACCURACY

_FEWEST_ENTRANTS = 30
_BISECTIONS = 40
# About twice the largest errors seen on real data: as a multiple of the accuracy asked for, and beside it
_QUADRATURE_ERROR = 1.5
_FLOAT32_ROUNDING = 1.5e-8


class StoppingRule(NamedTuple):
    """When to stop."""

    alpha: float
    tol: float
    max_iter: int
    scale: float  # The largest gradient of the model without genes
    magnitude: float  # See `Design`.

    @property
    def unit(self) -> float:
        """What violations are relative to: alpha, except where that is 0 or too large to matter."""
        return min(self.alpha, self.scale) if self.alpha > 0 else 0.01 * self.scale

    @property
    def tolerance(self) -> float:
        """The violation allowed, in the units of the gradient."""
        return max(self.tol * self.unit, FLOAT64_ACCURACY * max(self.scale, self.magnitude))

    @property
    def accuracy(self) -> float:
        """The error allowed in each cell, so that the quadrature takes a small part of the tolerance."""
        return self.accuracy_for(self.tolerance)

    def accuracy_for(self, tolerance: float) -> float:
        """Return the same for another tolerance."""
        return min(0.25 * tolerance / max(self.scale, self.magnitude), 1e-4)

    def error_at(self, accuracy: float) -> float:
        """Return how far off a gradient of this accuracy can be. A violation is reported with this added."""
        rounding = _FLOAT32_ROUNDING if accuracy >= FLOAT32_ACCURACY else 0.0
        return (_QUADRATURE_ERROR * accuracy + rounding) * max(self.scale, self.magnitude)

    @property
    def all_at_once(self) -> bool:
        """Whether all genes enter together, lest the first few separate the classes and leave the rest no gradient."""
        return self.alpha == 0


class Penalty(NamedTuple):
    """What is added to the data term for each screened gene, and the constraints."""

    threshold: np.ndarray  # alpha times the gene's penalty factor
    ridge: np.ndarray  # See `separation`.
    positive: bool
    fit_intercept: bool
    magnitude: float  # The intercept counts as a gene on this scale, so that the units of X do not matter.


class Position(NamedTuple):
    """Weights for the screened genes, and the data term there with the ridge."""

    coef: np.ndarray
    intercept: float
    loss: float
    gradient: np.ndarray
    intercept_gradient: float


@inlined
def descent_rate(gradient: float, positive: bool) -> float:
    """How strongly the loss draws a zero weight in a direction that is allowed."""
    return -gradient if positive else abs(gradient)


@kernel
def violation(here: Position, genes: np.ndarray, penalty: Penalty) -> float:
    """Return the distance from 0 to the subdifferential in the maximum norm, over the intercept and these genes."""
    worst = abs(here.intercept_gradient) * penalty.magnitude if penalty.fit_intercept else 0.0
    for j in genes:
        if here.coef[j] == 0:
            worst = max(worst, descent_rate(here.gradient[j], penalty.positive) - penalty.threshold[j])
        else:
            worst = max(worst, abs(here.gradient[j] + np.copysign(penalty.threshold[j], here.coef[j])))
    return worst if here.loss < np.inf else np.inf


@kernel
def predicted_change(here: Position, coef: np.ndarray, intercept: float, penalty: Penalty) -> float:
    """Return what a move would do to the objective if the data term were linear."""
    change = here.intercept_gradient * (intercept - here.intercept)
    for j in range(len(coef)):
        change += here.gradient[j] * (coef[j] - here.coef[j]) + penalty.threshold[j] * (
            abs(coef[j]) - abs(here.coef[j])
        )
    return change


@kernel
def satisfies_armijo(here: Position, there: Position, predicted: float, accuracy: float) -> bool:
    """Tell whether a move has kept a tenth of its promise."""
    shift = there.intercept - here.intercept
    slope = here.intercept_gradient * shift
    end_slope = there.intercept_gradient * shift
    for j in range(len(here.coef)):
        slope += here.gradient[j] * (there.coef[j] - here.coef[j])
        end_slope += there.gradient[j] * (there.coef[j] - here.coef[j])
    loss_change = there.loss - here.loss
    # The trapezoid rule on the gradients still resolves a change that is lost in the noise.
    if abs(loss_change) < 100 * accuracy * max(1.0, here.loss):
        loss_change = (slope + end_slope) / 2
    return loss_change - slope + predicted <= 0.1 * predicted


def largest_excess(gradient: np.ndarray, penalty_factor: np.ndarray, alpha: float, positive: bool) -> float:
    """Return the largest violation among genes without a weight."""
    return float(_excesses(gradient, penalty_factor, alpha, positive)[1].max(initial=0))


def genes_over(gradient: np.ndarray, penalty_factor: np.ndarray, alpha: float, positive: bool, most: int) -> np.ndarray:
    """Return the genes whose gradient exceeds alpha times their factor: `most` of the largest, with ties."""
    genes, excess = _excesses(gradient, penalty_factor, alpha, positive)
    return genes[excess >= np.partition(excess, -most)[-most]] if len(genes) > most else genes.copy()


def _excesses(
    gradient: np.ndarray, penalty_factor: np.ndarray, alpha: float, positive: bool
) -> tuple[np.ndarray, np.ndarray]:
    genes = np.empty(len(gradient), np.int64)
    excess = np.empty(len(gradient))
    found = _list_excesses(gradient, penalty_factor, float(alpha), positive, genes, excess)
    return genes[:found], excess[:found]


@kernel
def _list_excesses(
    gradient: np.ndarray,
    penalty_factor: np.ndarray,
    alpha: float,
    positive: bool,
    genes: np.ndarray,
    excess: np.ndarray,
) -> int:
    found = 0
    for j in range(len(gradient)):  # No branch: it could not be predicted.
        genes[found] = j
        excess[found] = descent_rate(gradient[j], positive) - alpha * penalty_factor[j]
        found += excess[found] > 0  # False for a gene that is kept out, even at alpha = 0, where the excess is NaN.
    return found


@kernel
def working_set(
    coef: np.ndarray, gradient: np.ndarray, penalty: Penalty, all_at_once: bool, excess: np.ndarray, genes: np.ndarray
) -> int:
    """Take the genes that have a weight, and the most promising of those that want one. The set at most doubles.

    Return its size. `genes` gets it, and then all the others. `excess` is scratch.
    """
    n_weights = 0
    n_waiting = 0
    high = 0.0
    for j in range(len(coef)):
        excess[j] = descent_rate(gradient[j], penalty.positive) - penalty.threshold[j] if coef[j] == 0 else 0.0
        high = max(high, excess[j])
        n_weights += coef[j] != 0
        n_waiting += excess[j] > 0
    room = len(coef) if all_at_once else max(n_weights, _FEWEST_ENTRANTS)
    low = 0.0
    for _ in range(_BISECTIONS):
        if n_waiting <= 1.02 * room:
            break
        cut = (low + high) / 2
        count = 0
        for j in range(len(coef)):
            count += excess[j] > cut
        if count >= room:
            low = cut
            n_waiting = count
        else:
            high = cut
    size = 0
    for j in range(len(coef)):
        is_inside = (coef[j] != 0) | (excess[j] > low)
        genes[size if is_inside else n_weights + n_waiting + j - size] = j
        size += is_inside
    return size
