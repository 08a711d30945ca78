"""Proximal Newton for one alpha, on a working set of genes and cells in memory, and its test of optimality.

A step minimises g.d + d.H.d / 2 + sum_j threshold_j |w_j + d_j| by coordinate descent. The whole search is one kernel,
because Python would hold the GIL for most of the time between such short steps.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, add_row, put_row, row_product
from sc_droplasso._solver.curvature import PADDING, Curvature, CurvatureMemory, in_cheapest_form, measure
from sc_droplasso._solver.loss import DataSum, add_gradient, evaluate
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, FLOAT64_ACCURACY
from sc_droplasso._threads import scratch

_FEWEST_ENTRANTS = 30
_BISECTIONS = 40
# Bounds on a gradient's error, twice the largest seen on real data: relative to the accuracy, and from rounding
_QUADRATURE_ERROR = 1.5
_FLOAT32_ROUNDING = 1.5e-8
_MAX_SWEEPS = 2000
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


class StoppingRule(NamedTuple):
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
        """Return the error allowed in each cell at any tolerance."""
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
    negative_factor: float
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
def _threshold_below(threshold: float, negative_factor: float) -> float:
    """The penalty on each unit of a negative weight. An infinite factor forbids one, even where there is no penalty."""
    return negative_factor * threshold if negative_factor < np.inf else np.inf


@inlined
def _excess(gradient: float, threshold: float, negative_factor: float) -> float:
    """How much more strongly the loss draws a zero weight than the penalty holds it."""
    return max(-gradient - threshold, gradient - _threshold_below(threshold, negative_factor))


@kernel
def violation(here: Position, genes: np.ndarray, penalty: Penalty) -> float:
    """Return the distance from 0 to the subdifferential in the maximum norm, over the intercept and these genes."""
    worst = abs(here.intercept_gradient) * penalty.magnitude if penalty.fit_intercept else 0.0
    for j in genes:
        if here.coef[j] == 0:
            worst = max(worst, _excess(here.gradient[j], penalty.threshold[j], penalty.negative_factor))
        else:
            side = 1.0 if here.coef[j] > 0 else -penalty.negative_factor
            worst = max(worst, abs(here.gradient[j] + side * penalty.threshold[j]))
    return worst if here.loss < np.inf else np.inf


@kernel
def predicted_change(here: Position, coef: np.ndarray, intercept: float, penalty: Penalty) -> float:
    """Return what a move would do to the objective if the data term were linear."""
    change = here.intercept_gradient * (intercept - here.intercept)
    for j in range(len(coef)):
        growth = max(coef[j], 0.0) - max(here.coef[j], 0.0)
        if min(coef[j], here.coef[j]) < 0:
            growth += penalty.negative_factor * (min(here.coef[j], 0.0) - min(coef[j], 0.0))
        change += here.gradient[j] * (coef[j] - here.coef[j]) + penalty.threshold[j] * growth
    return change


@kernel
def satisfies_armijo(here: Position, there: Position, predicted: float, accuracy: float) -> bool:
    """Tell whether a move has lowered the objective by at least a tenth of the predicted change."""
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


def largest_excess(gradient: np.ndarray, penalty_factor: np.ndarray, alpha: float, negative_factor: float) -> float:
    """Return the largest violation among genes without a weight."""
    return float(_excesses(gradient, penalty_factor, alpha, negative_factor)[1].max(initial=0))


def genes_over(
    gradient: np.ndarray, penalty_factor: np.ndarray, alpha: float, negative_factor: float, most: int
) -> np.ndarray:
    """Return the genes whose gradient exceeds alpha times their factor: `most` of the largest, with ties."""
    genes, excess = _excesses(gradient, penalty_factor, alpha, negative_factor)
    return genes[excess >= np.partition(excess, -most)[-most]] if len(genes) > most else genes.copy()


def _excesses(
    gradient: np.ndarray, penalty_factor: np.ndarray, alpha: float, negative_factor: float
) -> tuple[np.ndarray, np.ndarray]:
    genes = np.empty(len(gradient), np.int64)
    excess = np.empty(len(gradient))
    found = _list_excesses(gradient, penalty_factor, float(alpha), negative_factor, genes, excess)
    return genes[:found], excess[:found]


@kernel
def _list_excesses(
    gradient: np.ndarray,
    penalty_factor: np.ndarray,
    alpha: float,
    negative_factor: float,
    genes: np.ndarray,
    excess: np.ndarray,
) -> int:
    found = 0
    for j in range(len(gradient)):  # No branch: it could not be predicted.
        genes[found] = j
        excess[found] = _excess(gradient[j], alpha * penalty_factor[j], negative_factor)
        found += (excess[found] > 0) & (penalty_factor[j] < np.inf)
    return found


@kernel
def working_set(
    coef: np.ndarray, gradient: np.ndarray, penalty: Penalty, all_at_once: bool, excess: np.ndarray, genes: np.ndarray
) -> int:
    """Choose the genes that have a weight, and the worst violators among the others. The set at most doubles.

    Return its size. `genes` gets it, and then all the others. `excess` is scratch.
    """
    n_weights = 0
    n_waiting = 0
    high = 0.0
    for j in range(len(coef)):
        excess[j] = _excess(gradient[j], penalty.threshold[j], penalty.negative_factor) if coef[j] == 0 else 0.0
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


class _Quadratic(NamedTuple):
    gradient: np.ndarray
    diagonal: np.ndarray
    threshold: np.ndarray
    start: np.ndarray
    negative_factor: float
    tolerance: float


class DescentMemory(NamedTuple):
    vectors: np.ndarray  # Five rows, with a value for each gene
    products: np.ndarray  # H d, or else F^T d for the factor and for each group's block

    @classmethod
    def of(cls, group: np.ndarray, n_cells: int, dtype: DTypeLike) -> "DescentMemory":
        size = max(len(group), (1 + int(group.max(initial=0))) * (n_cells + PADDING))
        return cls(np.empty((5, len(group))), scratch("products", size, dtype))


@kernel
def newton_point(
    here: Position,
    genes: np.ndarray,
    curvature: Curvature,
    penalty: Penalty,
    tolerance: float,
    memory: DescentMemory,
    coef: np.ndarray,
) -> float:
    """Find the minimum of the quadratic model, in which only `genes` move. Fill in `coef`, and return the intercept."""
    vectors = memory.vectors
    model = _Quadratic(vectors[0], vectors[1], vectors[2], vectors[3], penalty.negative_factor, tolerance)
    moved = vectors[4][: len(genes)]
    # No step can gain more than the whole loss. That bounds the curvature where the cells show none.
    floor = 1 / (2 * max(here.loss, 1e-300))
    n_groups = np.int64(0)
    for k, j in enumerate(genes):
        model.gradient[k] = gradient = here.gradient[j] - curvature.centre[k] * here.intercept_gradient
        model.diagonal[k] = max(curvature.diagonal[k] + penalty.ridge[j], floor * gradient * gradient + 1e-30)
        model.threshold[k] = penalty.threshold[j]
        model.start[k] = here.coef[j]
        moved[k] = here.coef[j]
        n_groups = max(n_groups, np.int64(curvature.group[k]))
    if len(curvature.gram):
        _descend_gram(curvature.gram, model, moved, memory.products)
    else:
        _descend_factors(curvature, model, moved, memory.products, n_groups)

    for j in range(len(coef)):
        coef[j] = here.coef[j]
    shift = 0.0
    for k, j in enumerate(genes):
        coef[j] = moved[k]
        shift = shift - curvature.centre[k] * (moved[k] - model.start[k])
    shift -= here.intercept_gradient / max(curvature.intercept, floor * here.intercept_gradient**2)
    return here.intercept + shift if penalty.fit_intercept else here.intercept


@inlined
def soft_threshold(value: float, threshold: float, negative_factor: float) -> float:
    """The proximal map of the L1 penalty."""
    return max(value - threshold, 0.0) + min(value + _threshold_below(threshold, negative_factor), 0.0)


@inlined
def _move(model: _Quadratic, coef: np.ndarray, j: int, product: float) -> float:
    """Set one weight to its best value, given (H d)_j, and return the change."""
    hessian = model.diagonal[j]
    before = coef[j]
    pull = before * hessian - model.gradient[j] - product
    coef[j] = soft_threshold(pull, model.threshold[j], model.negative_factor) / hessian
    return coef[j] - before


@inlined
def _descend_gram(gram: np.ndarray, model: _Quadratic, coef: np.ndarray, product: np.ndarray) -> None:
    for j in range(len(coef)):
        gram[j, j] = model.diagonal[j]
        product[j] = 0
    for _ in range(_MAX_SWEEPS):
        worst = 0.0
        for j in range(len(coef)):
            change = gram.dtype.type(_move(model, coef, j, np.float64(product[j])))
            if change != 0:
                worst = max(worst, abs(change) * model.diagonal[j])
                for k in range(len(coef)):
                    product[k] += change * gram[j, k]
        if worst <= model.tolerance:
            return


@inlined
def _descend_factors(
    curvature: Curvature, model: _Quadratic, coef: np.ndarray, memory: np.ndarray, n_groups: np.int64
) -> None:
    """Run coordinate descent on H = F F^T + diag(correction). `fitted` gets F^T d, then a row for each group."""
    width = curvature.factor.shape[1]
    fitted = memory[: (1 + n_groups) * width].reshape(1 + n_groups, width)
    for row in range(fitted.size // WIDTH):
        put_row(fitted, row, 0.0)
    for _ in range(_MAX_SWEEPS):
        worst = 0.0
        for j in range(len(coef)):
            correction = max(model.diagonal[j] - curvature.squares[j], 0.0)
            group = np.int64(curvature.group[j])
            product = row_product(curvature.factor, j, fitted, 0) + correction * (coef[j] - model.start[j])
            if group:
                product += row_product(curvature.group_factor, j, fitted, group)
            change = _move(model, coef, j, product)
            if change != 0:
                worst = max(worst, abs(change) * model.diagonal[j])
                add_row(fitted, 0, curvature.factor, j, change)
                if group:
                    add_row(fitted, group, curvature.group_factor, j, change)
        if worst <= model.tolerance:
            return


class Limits(NamedTuple):
    tolerance: float
    accuracy: float
    max_steps: int
    all_at_once: bool
    has_guess: bool  # Of the gradient. Without one, all screened genes are looked at before the first step.


class Workspace(NamedTuple):
    """The memory of a search. All but the last have a value for each screened gene."""

    genes: np.ndarray  # The working set, and then the others
    trial_coef: np.ndarray
    trial_gradient: np.ndarray
    descent: DescentMemory
    curvature: CurvatureMemory

    @classmethod
    def of(cls, data: DataSum, sample_factor: float) -> "Workspace":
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

    Return the intercept, the violation, the number of steps, whether it stalled, and the new `sample_factor`.
    `coef` is moved to the last point evaluated. `gradient` brings the guess that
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
