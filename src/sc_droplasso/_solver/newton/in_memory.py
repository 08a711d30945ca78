"""Proximal Newton on a working set of the screened genes, for one alpha and cells in memory.

The whole search is one kernel: between its short steps, Python would hold the GIL for most of the time.
"""

from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import kernel
from sc_droplasso._solver.loss.total import DataSum, add_gradient, evaluate
from sc_droplasso._solver.newton.curvature import CurvatureMemory, in_cheapest_form, measure
from sc_droplasso._solver.newton.descent import DescentMemory, newton_point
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
    has_guess: bool  # Of the gradient. Without one, all screened genes are looked at before the first step.


class Progress(NamedTuple):
    """How it ended."""

    intercept: float
    violation: float
    n_steps: int
    stalled: bool
    sample_factor: float


class Workspace(NamedTuple):
    """The memory of a search. All but the last have a value for each screened gene."""

    genes: np.ndarray  # The working set, and then the others
    trial_coef: np.ndarray
    trial_gradient: np.ndarray
    descent: DescentMemory
    curvature: CurvatureMemory

    @classmethod
    def of(cls, data: DataSum, sample_factor: float) -> "Workspace":
        """Return memory that is this thread's until it asks again."""
        n_genes = len(data.dropout.group)
        curvature = CurvatureMemory.of(data, sample_factor)
        descent = DescentMemory.of(data.dropout.group, len(data.y), curvature.factor.dtype)
        return cls(np.empty(n_genes, np.uint32), np.empty(n_genes), np.empty(n_genes), descent, curvature)


@kernel
def minimise(
    data: DataSum,
    penalty: Penalty,
    limits: Limits,
    coef: np.ndarray,
    intercept: float,
    gradient: np.ndarray,
    sample_factor: float,
    memory: Workspace,
) -> tuple[float, float, int, bool, float]:
    """Take steps on a working set, and let genes enter it, until no screened gene violates optimality.

    Return the fields of `Progress`. `coef` is moved to the last point evaluated. `gradient` brings the guess that
    chooses the first working set, and gets the gradient of all screened genes. `sample_factor` is for `measure`.
    """
    genes = memory.genes
    trial = memory.trial_coef
    size = working_set(coef, gradient, penalty, limits.all_at_once, trial, genes)
    here = _position(data, penalty, genes[:size], coef, intercept, gradient)
    check_below = limits.tolerance if limits.has_guess else np.inf
    n_steps = 0
    stalled = False
    has_curvature = False
    before = np.inf
    while True:
        worst = violation(here, genes[:size], penalty)
        is_spent = stalled or n_steps >= limits.max_steps
        if worst <= check_below or is_spent:
            add_gradient(data, genes[size:], gradient)
            outside = violation(Position(coef, here.intercept, here.loss, gradient, 0.0), genes[size:], penalty)
            worst = max(worst, outside)
            check_below = max(limits.tolerance, _BEFORE_NEXT_CHECK * outside)
            if worst <= limits.tolerance or is_spent:
                return here.intercept, worst, n_steps, stalled, sample_factor
            if outside > limits.tolerance:
                size = working_set(coef, gradient, penalty, limits.all_at_once, trial, genes)
                has_curvature = False
        if has_curvature and worst > GOOD_PROGRESS * before:
            has_curvature = False
            sample_factor = 2 * sample_factor
        inside = genes[:size]
        if not has_curvature:
            factors = measure(data, inside, coef, penalty.fit_intercept, sample_factor, memory.curvature)
            curvature = in_cheapest_form(factors, data.rule.keep, memory.curvature.gram)
            has_curvature = True
        tolerance = max(OF_VIOLATION * worst, OF_TOLERANCE * limits.tolerance)
        intercept = newton_point(here, inside, curvature, penalty, tolerance, memory.descent, trial)
        before = worst
        n_steps += 1

        # Step toward that point, halving the step until the objective falls.
        stalled = True
        for _ in range(MAX_HALVINGS):
            predicted = predicted_change(here, trial, intercept, penalty)
            if not predicted < 0:
                break
            there = _position(data, penalty, inside, trial, intercept, memory.trial_gradient)
            if satisfies_armijo(here, there, predicted, limits.accuracy):
                for j in range(len(coef)):
                    coef[j] = trial[j]
                    gradient[j] = there.gradient[j]
                here = Position(coef, intercept, there.loss, gradient, there.intercept_gradient)
                stalled = False
                break
            for j in inside:
                trial[j] = (trial[j] + coef[j]) / 2
            intercept = (intercept + here.intercept) / 2
        if stalled:  # `data` must be left with the derivatives of this point.
            here = _position(data, penalty, inside, coef, here.intercept, gradient)


@kernel
def _position(
    data: DataSum, penalty: Penalty, genes: np.ndarray, coef: np.ndarray, intercept: float, gradient: np.ndarray
) -> Position:
    loss, intercept_gradient = evaluate(data, genes, coef, intercept, gradient)
    for j in genes:
        gradient[j] += penalty.ridge[j] * coef[j]
        loss += penalty.ridge[j] * coef[j] * coef[j] / 2
    return Position(coef, intercept, loss, gradient, intercept_gradient)
