"""How far a point is from the optimum, and which genes are to blame."""

from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import brief_kernel, inlined
from sc_droplasso._solver.problem import FLOAT64_ACCURACY, DataTerm, Objective, Point, absent

_FEWEST_ENTRANTS = 30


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
        return min(0.25 * self.tolerance / self.magnitude, 1e-4)


def violation(objective: Objective, stop: StoppingRule, point: Point, term: DataTerm) -> float:
    """Return the largest violation of optimality over all genes."""
    assert term.all_gradient is not None
    outside, _ = find_entrants(objective, stop, point, term.all_gradient)
    return max(violation_inside(objective, stop, point, term), outside)


def violation_inside(objective: Objective, stop: StoppingRule, point: Point, term: DataTerm) -> float:
    """Return the same over the working set."""
    worst = _largest_violation(
        point.genes, point.coef, term.gradient, objective.penalty, stop.alpha, objective.positive
    )
    # The intercept counts as a gene on the scale of the others, so that the units of X do not matter.
    intercept = abs(term.intercept_gradient) * stop.magnitude
    return max(worst, intercept) if objective.fit_intercept else worst


def find_entrants(
    objective: Objective, stop: StoppingRule, point: Point, all_gradient: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the largest violation outside the working set, and the genes that should enter it."""
    genes, excess = genes_over(all_gradient, objective.penalty, stop.alpha, objective.positive)
    outside = absent(genes, point.genes)
    worst = float(excess[outside].max(initial=0))
    if worst <= stop.tolerance:
        return worst, genes[:0]
    entering = most_promising(genes[outside], excess[outside], len(point.genes), stop.alpha)
    # Genes of the working set that want to move stay in it, even where they are zero.
    return worst, np.append(entering, genes[~outside])


def most_promising(genes: np.ndarray, excess: np.ndarray, n_working: int, alpha: float) -> np.ndarray:
    """Return as many of the genes as may enter at once: a working set at most doubles.

    At alpha = 0 all enter. Otherwise the first few could separate the classes, and leave the rest no gradient.
    """
    most = max(_FEWEST_ENTRANTS, n_working)
    return genes if alpha == 0 or len(genes) <= most else genes[np.argpartition(-excess, most)[:most]]


@inlined
def _pull(gradient: float, positive: bool) -> float:
    """How strongly the loss draws a zero weight in a direction that is allowed."""
    return -gradient if positive else abs(gradient)


@brief_kernel
def _largest_violation(
    genes: np.ndarray, coef: np.ndarray, gradient: np.ndarray, penalty: np.ndarray, alpha: float, positive: bool
) -> float:
    """The distance from 0 to the subdifferential, in the maximum norm."""
    worst = 0.0
    for j in range(len(coef)):
        threshold = alpha * penalty[genes[j]]
        if coef[j] == 0:
            worst = max(worst, _pull(gradient[j], positive) - threshold)
        else:
            worst = max(worst, abs(gradient[j] + np.copysign(threshold, coef[j])))
    return worst


@brief_kernel
def genes_over(
    gradient: np.ndarray, penalty: np.ndarray, alpha: float, positive: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the genes whose pull exceeds alpha times their penalty, and by how much."""
    genes, excess = np.empty(len(gradient), np.int64), np.empty(len(gradient))
    found = 0
    for j in range(len(gradient)):
        over = _pull(gradient[j], positive) - alpha * penalty[j]
        if over > 0:  # False for a gene that is kept out, even at alpha = 0, where `over` is NaN.
            genes[found], excess[found] = j, over
            found += 1
    return genes[:found], excess[:found]
