"""How far a point is from the optimum, and which genes are to blame."""

from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import allocating_kernel, inlined, kernel, returning_arrays
from sc_droplasso._solver.problem import FLOAT64_ACCURACY

_FEWEST_ENTRANTS = 30
_BISECTIONS = 40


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


@kernel
def largest_excess(gradient: np.ndarray, penalty_factor: np.ndarray, alpha: float, positive: bool) -> float:
    """Return the largest violation among genes without a weight."""
    worst = 0.0
    for j in range(len(gradient)):
        excess = descent_rate(gradient[j], positive) - alpha * penalty_factor[j]
        worst = excess if excess > worst else worst
    return worst


@returning_arrays
def genes_over(gradient: np.ndarray, penalty_factor: np.ndarray, alpha: float, positive: bool, most: int) -> np.ndarray:
    """Return the genes whose gradient exceeds alpha times their factor: about `most` of the largest, with ties."""
    genes = np.empty(len(gradient) + 1, np.int64)
    excess = np.empty(len(gradient) + 1)
    return genes[: _fill_genes_over(gradient, penalty_factor, alpha, positive, most, genes, excess)].copy()


@kernel
def _fill_genes_over(
    gradient: np.ndarray,
    penalty_factor: np.ndarray,
    alpha: float,
    positive: bool,
    most: int,
    genes: np.ndarray,
    excess: np.ndarray,
) -> int:
    found = 0
    low = 0.0
    high = 0.0
    for j in range(len(gradient)):  # No branch: it could not be predicted.
        genes[found] = j
        excess[found] = descent_rate(gradient[j], positive) - alpha * penalty_factor[j]
        found += excess[found] > 0  # False for a gene that is kept out, even at alpha = 0, where the excess is NaN.
    for k in range(found):
        high = max(high, excess[k])
    n_above = found
    for _ in range(_BISECTIONS):
        if n_above <= 1.02 * most:
            break
        cut = (low + high) / 2
        count = 0
        for k in range(found):
            count += excess[k] > cut
        if count >= most:
            low = cut
            n_above = count
        else:
            high = cut
    kept = 0
    for k in range(found):
        genes[kept] = genes[k]
        kept += excess[k] > low
    return kept


@returning_arrays
def working_set(
    coef: np.ndarray, gradient: np.ndarray, threshold: np.ndarray, positive: bool, all_at_once: bool
) -> np.ndarray:
    """Return the genes that have a weight, and the most promising of those that want one. The set at most doubles."""
    genes = np.empty(len(coef), np.uint32)
    return genes[: _fill_working_set(coef, gradient, threshold, positive, len(coef) * all_at_once, genes)].copy()


@allocating_kernel
def _fill_working_set(
    coef: np.ndarray, gradient: np.ndarray, threshold: np.ndarray, positive: bool, room: int, genes: np.ndarray
) -> int:
    """There is `room` for at least so many entrants."""
    waiting = gradient.copy()
    n_weights = 0
    for j in range(len(coef)):
        waiting[j] = gradient[j] if coef[j] == 0 else 0.0
        n_weights += coef[j] != 0
    entrants = genes_over(waiting, threshold, 1.0, positive, max(room, _FEWEST_ENTRANTS, n_weights))
    size = entered = 0
    for j in range(len(coef)):
        enters = entered < len(entrants) and entrants[entered] == j
        if enters or coef[j] != 0:
            genes[size] = j
            size = size + 1
            entered = entered + enters
    return size
