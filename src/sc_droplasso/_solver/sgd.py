"""Algorithm 1 of the paper: proximal stochastic gradient descent on sampled dropout masks.

Soft-thresholding twice is soft-thresholding once by the sum. So a gene is shrunk only when a cell next
touches it, by all that it has missed, and a step costs in proportion to its cells' non-zero values.
"""

import math
from typing import NamedTuple

import numpy as np

from sc_droplasso import _checks
from sc_droplasso._kernels.csr import Rows
from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import mix, uniform
from sc_droplasso._solver.newton import Penalty, Position, StoppingRule, soft_threshold, violation
from sc_droplasso._solver.problem import Point, Request, Solution
from sc_droplasso._solver.settings import SGDSolver
from sc_droplasso._solver.subproblem import Subproblem
from sc_droplasso._threads import checkpoint

_GEOMETRIC_FALL = 1e-4
_INTERCEPT_SHARE = 0.1
_FEWEST_DRAWS = 2e5
_MOST_DRAWS = 2e6
_ENTRY_BUDGET = 2e8
# A run that ends this many times above where it began has diverged.
_DIVERGED = 3.0


class Pass(NamedTuple):
    """The data and settings that a pass of SGD reads."""

    rows: Rows
    y: np.ndarray
    keep_prob: np.ndarray
    mask: np.ndarray  # Genes with one number here share a draw.
    threshold: np.ndarray  # alpha times each gene's penalty
    square: bool
    intercept_rate: float  # The intercept's step as a multiple of the genes', or 0
    negative_factor: float


def descend(problem: Subproblem, stop: StoppingRule, start: Point, settings: SGDSolver, share: float = 1.0) -> Solution:
    """Run `share` of the passes from `start`, and measure the result on the exact objective."""
    design = problem.design
    response = problem.response
    objective = problem.objective
    genes = np.flatnonzero(np.isfinite(objective.penalty_factor))
    rows = design.values(response.cells, genes, np.float64)
    keep_prob = objective.keep_prob[genes]
    square = objective.family == "gaussian"
    n_cells = len(response.y)
    cell_of_entry = np.repeat(np.arange(n_cells), np.diff(rows.start).astype(np.intp))
    norms: np.ndarray = np.bincount(cell_of_entry, rows.value**2 / keep_prob[rows.column], n_cells)
    # The intercept moves like a gene on the data's own scale, so that the units of X do not matter.
    rate = objective.fit_intercept * (_INTERCEPT_SHARE * float(response.weight @ norms) or 1.0)
    mask = np.arange(len(genes))
    if objective.groups is not None:
        mask = np.where(objective.groups[genes] < 0, mask, len(genes) + objective.groups[genes])
    threshold = stop.alpha * objective.penalty_factor[genes]
    inputs = Pass(rows, response.y, keep_prob, mask, threshold, square, rate, objective.negative_factor)

    draws = np.clip(_ENTRY_BUDGET * n_cells / max(len(rows.value), 1), _FEWEST_DRAWS, _MOST_DRAWS)
    n_passes = math.ceil(share * (settings.n_passes or max(draws / n_cells, 20)))
    # By default, the inverse of a cell's curvature, averaged with more weight on the cells that have most
    norms = norms + rate
    curvature = (1.0 if square else 0.25) * response.weight @ norms**2
    first_step = settings.step or (float(response.weight @ norms / curvature) if norms.any() else 1.0)
    rng = np.random.default_rng(settings.rng or 0)
    coef = start.on(genes).coef
    intercept = start.intercept
    ridge = problem.ridge.on(genes)
    for number in range(n_passes):
        checkpoint()
        steps = step_sizes(settings, first_step, stop.alpha, number, n_passes, math.ceil(n_cells / settings.batch_size))
        # Draw each cell in proportion to its weight. With equal weights that is a permutation.
        marks = (np.arange(n_cells) + rng.uniform(1e-6, 1 - 1e-6)) / n_cells
        order = rng.permutation(np.minimum(np.searchsorted(np.cumsum(response.weight), marks), n_cells - 1))
        key = np.uint64(rng.integers(2**63))
        memory = np.empty(n_cells), np.zeros(len(coef))
        intercept = run_pass(inputs, order, steps, settings.batch_size, key, coef, intercept, *memory)
        coef /= 1 + ridge * steps.sum()  # Its proximal map, once for the whole pass
        if not np.isfinite(coef.sum() + intercept):
            break

    point = Point(genes, coef, intercept).pruned()
    ceiling = _DIVERGED * _objective(problem, stop, start) + 1e-12
    if not (np.isfinite(coef.sum() + intercept) and _objective(problem, stop, point) <= ceiling):
        raise ValueError(f"SGD diverged with a first step of {first_step:.3g}. Pass a smaller `step`, or leave it out.")
    sums = problem.ridge.added_to(problem.answer(Request(point, stop.accuracy, all_genes=True)), point)
    found = Position(coef, float(intercept), sums.loss, np.asarray(sums.all_gradient)[genes], sums.intercept_gradient)
    penalty = Penalty(threshold, ridge, objective.negative_factor, objective.fit_intercept, stop.magnitude)
    worst = violation(found, np.arange(len(genes), dtype=np.uint32), penalty)
    return Solution(point, worst / stop.unit, True, n_passes)


def starting_point(problem: Subproblem, default: Point, settings: SGDSolver) -> Point:
    """Return the user's start vector, if there is one."""
    if settings.start is None:
        return default
    coef = _checks.per_gene("start", settings.start, problem.design.n_genes)
    coef[np.isinf(problem.objective.penalty_factor)] = 0
    return Point(np.arange(len(coef)), coef, default.intercept).pruned()


def step_sizes(settings: SGDSolver, first: float, alpha: float, number: int, n_passes: int, n_steps: int) -> np.ndarray:
    """Return the step sizes of pass `number`, which counts from 0."""
    t = number * n_steps + np.arange(1, n_steps + 1)
    if settings.schedule == "paper":
        return first / (1 + first * alpha * t)
    if settings.schedule == "r":
        return np.full(n_steps, first / (1 + settings.decay * number))
    return first * _GEOMETRIC_FALL ** (t / (n_passes * n_steps))


def _objective(problem: Subproblem, stop: StoppingRule, point: Point) -> float:
    penalty = stop.alpha * problem.objective.penalty_factor[point.genes] @ np.abs(point.coef)
    return problem.answer(Request(point, stop.accuracy)).loss + float(penalty)


@inlined
def _kept(inputs: Pass, entry: int, key: np.uint64) -> float:
    """Return d x / p."""
    j = inputs.rows.column[entry]
    is_kept = uniform(key, np.uint64(inputs.mask[j])) < inputs.keep_prob[j]
    return inputs.rows.value[entry] / inputs.keep_prob[j] * is_kept


@kernel
def run_pass(
    inputs: Pass,
    order: np.ndarray,
    steps: np.ndarray,
    batch_size: int,
    key: np.uint64,
    coef: np.ndarray,
    intercept: float,
    residuals: np.ndarray,
    shrunk_at: np.ndarray,
) -> float:
    """Take a step for each batch of `order`, update `coef` and return the intercept.

    `residuals` is scratch. `shrunk_at` holds the sum of the step sizes at the time of each gene's last shrinkage.
    """
    rows = inputs.rows
    travelled = 0.0  # The sum of the step sizes so far
    for number, step in enumerate(steps):
        first = number * batch_size
        last = min((number + 1) * batch_size, len(order))
        for k in range(first, last):
            i = order[k]
            mask = mix(key, np.uint64(k))
            score = intercept
            for entry in range(rows.start[i], rows.start[i + 1]):
                j = rows.column[entry]
                coef[j] = soft_threshold(
                    coef[j], inputs.threshold[j] * (travelled - shrunk_at[j]), inputs.negative_factor
                )
                shrunk_at[j] = travelled
                score += coef[j] * _kept(inputs, entry, mask)
            residuals[k] = (score if inputs.square else 1 / (1 + math.exp(-score))) - inputs.y[i]
        for k in range(first, last):
            i = order[k]
            mask = mix(key, np.uint64(k))
            move = step * residuals[k] / (last - first)
            for entry in range(rows.start[i], rows.start[i + 1]):
                coef[rows.column[entry]] -= move * _kept(inputs, entry, mask)
            intercept -= move * inputs.intercept_rate
        travelled += step
    for j in range(len(coef)):
        coef[j] = soft_threshold(coef[j], inputs.threshold[j] * (travelled - shrunk_at[j]), inputs.negative_factor)
    return intercept
