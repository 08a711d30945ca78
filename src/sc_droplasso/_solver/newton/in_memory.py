"""Proximal Newton on a working set of the screened genes, for one alpha and cells in memory.

The whole search is one kernel: between its short steps, Python would hold the GIL for most of the time.
"""

from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import allocating_kernel, returning_arrays
from sc_droplasso._solver.loss.total import DataSum, add_gradient, evaluate
from sc_droplasso._solver.newton.curvature import in_cheapest_form, measure
from sc_droplasso._solver.newton.descent import newton_point
from sc_droplasso._solver.newton.optimality import (
    Penalty,
    Position,
    predicted_change,
    satisfies_armijo,
    violation,
    working_set,
)

MAX_HALVINGS = 30
# A solve that needs more steps than this may be held up by float32, and goes on in float64.
FLOAT32_STEPS = 30
# Curvature is kept for the next step while each step cuts the violation by this factor.
GOOD_PROGRESS = 0.3
# The quadratic model is solved to these shares of the violation, or of the tolerance.
OF_VIOLATION = 0.005
OF_TOLERANCE = 0.05
# While genes may still wait outside, the working set is solved only to this share of their violation.
_BEFORE_NEXT_CHECK = 0.2


class Limits(NamedTuple):
    """When a search ends."""

    tolerance: float
    accuracy: float
    max_steps: int
    all_at_once: bool


class Progress(NamedTuple):
    """How it ended."""

    intercept: float
    violation: float
    n_steps: int
    stalled: bool
    sample_factor: float


@allocating_kernel
def minimise(
    data: DataSum,
    penalty: Penalty,
    limits: Limits,
    coef: np.ndarray,
    intercept: float,
    genes: np.ndarray,
    sample_factor: float,
    room: np.ndarray,
    gradient: np.ndarray,
) -> tuple[float, float, int, bool, float]:
    """Take steps on a working set, and let genes enter it, until no screened gene violates optimality.

    Return the fields of `Progress`. `coef` is moved to the last point evaluated, and `gradient` gets that of all
    screened genes. `genes` is the first working set; if it is empty, the gradient at the start chooses one.
    `sample_factor` and `room` are for `curvature.measure`.
    """
    check_below = limits.tolerance if len(genes) else np.inf
    if not len(genes):
        genes = working_set(coef, np.zeros(len(coef)), penalty.threshold, penalty.positive, False)
    here = _position(data, penalty, genes, coef, intercept)
    n_steps = 0
    stalled = False
    has_curvature = False
    before = np.inf
    while True:
        worst = violation(here, genes, penalty)
        is_spent = stalled or n_steps >= limits.max_steps
        if worst <= check_below or is_spent:
            outside = _check_others(data, penalty, genes, here)
            worst = max(worst, outside)
            check_below = max(limits.tolerance, _BEFORE_NEXT_CHECK * outside)
            if worst <= limits.tolerance or is_spent:
                for j in range(len(coef)):
                    coef[j] = here.coef[j]
                    gradient[j] = here.gradient[j]
                return here.intercept, worst, n_steps, stalled, sample_factor
            if outside > limits.tolerance:
                genes = working_set(here.coef, here.gradient, penalty.threshold, penalty.positive, limits.all_at_once)
                has_curvature = False
        if has_curvature and worst > GOOD_PROGRESS * before:
            has_curvature = False
            sample_factor = 2 * sample_factor
        if not has_curvature:
            factors = measure(data, genes, here.coef, penalty.fit_intercept, sample_factor, room)
            curvature = in_cheapest_form(factors, data.rule.keep)
            has_curvature = True
        target = newton_point(
            here, genes, curvature, penalty, max(OF_VIOLATION * worst, OF_TOLERANCE * limits.tolerance)
        )
        here, stalled = _line_search(data, penalty, genes, here, target, limits.accuracy)
        before = worst
        n_steps += 1


@returning_arrays
def _position(data: DataSum, penalty: Penalty, genes: np.ndarray, coef: np.ndarray, intercept: float) -> Position:
    gradient = np.empty(len(coef))
    loss, intercept_gradient = evaluate(data, genes, coef, intercept, gradient)
    for j in genes:
        gradient[j] += penalty.ridge[j] * coef[j]
        loss += penalty.ridge[j] * coef[j] * coef[j] / 2
    return Position(coef, intercept, loss, gradient, intercept_gradient)


@allocating_kernel
def _check_others(data: DataSum, penalty: Penalty, genes: np.ndarray, here: Position) -> float:
    """Complete the gradient, and return the violation outside the working set."""
    others = np.empty(len(here.coef) - len(genes), np.uint32)
    inside = 0
    for j in range(len(here.coef)):
        if inside < len(genes) and genes[inside] == j:
            inside += 1
        else:
            others[j - inside] = j
    add_gradient(data, others, here.gradient)
    return violation(Position(here.coef, here.intercept, here.loss, here.gradient, 0.0), others, penalty)


@returning_arrays
def _line_search(
    data: DataSum,
    penalty: Penalty,
    genes: np.ndarray,
    here: Position,
    target: tuple[np.ndarray, float],
    accuracy: float,
) -> tuple[Position, bool]:
    """Step toward `target`, halving the step until the objective falls. Tell too whether it never did."""
    coef, intercept = target
    for _ in range(MAX_HALVINGS):
        predicted = predicted_change(here, coef, intercept, penalty)
        if not predicted < 0:
            break
        there = _position(data, penalty, genes, coef, intercept)
        if satisfies_armijo(here, there, predicted, accuracy):
            return there, False
        for j in genes:
            coef[j] = (coef[j] + here.coef[j]) / 2
        intercept = (intercept + here.intercept) / 2
    return _position(data, penalty, genes, here.coef, here.intercept), True
