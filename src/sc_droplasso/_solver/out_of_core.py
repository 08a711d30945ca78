"""Proximal Newton for cells that come in chunks, where each evaluation of the loss is a pass over them.

The search never sees those cells. It is a generator that yields requests and is sent the data term. So it serves a disk
and a cluster alike, and many problems share one pass.

A sample of the cells in memory gives the curvature, and the gradients of all cells at the last points correct it. The
curvature only guides the steps, and cannot move the optimum.
"""

import copy
import functools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from sc_droplasso._kernels.lanes import WIDTH
from sc_droplasso._solver import newton
from sc_droplasso._solver.curvature import Curvature, CurvatureMemory, add_blocks, measure
from sc_droplasso._solver.problem import (
    FLOAT32_ACCURACY,
    DataTerm,
    Design,
    Objective,
    Point,
    Request,
    Residuals,
    Response,
    Solution,
    distinct,
    precision_for,
)
from sc_droplasso._solver.subproblem import GeneBlock, Spread, Subproblem
from sc_droplasso._threads import checkpoint, threaded

_ALL_CELLS = 1000.0
_MEMORY = 10
# The Gram matrix of more genes than this would be larger than their factor.
_MAX_GRAM_GENES = 4000
Result = TypeVar("Result")
Requests = dict[int, Request]
Answers = dict[int, DataTerm]

_TOGETHER = 16
# The tiles of so many values stay in the cache while the problems take their turns.
_BLOCK_VALUES = 3_000_000


class HessianApproximation:
    """The curvature of a sample of the cells. It is measured again only when the genes change or progress slows."""

    def __init__(self, problem: Subproblem) -> None:
        self.problem = problem
        self._violation = np.inf
        self.kept: Curvature | None = None
        self._visited: deque[tuple[Point, DataTerm]] = deque(maxlen=_MEMORY)

    def curvature(self, point: Point, term: DataTerm, accuracy: float, worst: float) -> Curvature:
        """Return the curvature for a step from this point, whose `term` covers all genes."""
        if self.kept is None or worst > newton.GOOD_PROGRESS * self._violation:
            self.kept = None  # Free it first.
            self.kept = self._measure(point, accuracy)
        self._violation = worst
        self._visited.append((point, term))
        if len(self._visited) < 2 or not len(self.kept.gram):
            return self.kept
        coefs = [visited.on(point.genes).coef for visited, _ in self._visited]
        gradients = [np.asarray(term.all_gradient)[point.genes] for _, term in self._visited]
        intercept_gradients = [term.intercept_gradient for _, term in self._visited]
        return _corrected(self.kept, np.diff(coefs, axis=0), np.diff(gradients, axis=0), np.diff(intercept_gradients))

    def _measure(self, point: Point, accuracy: float) -> Curvature:
        _, y, weight = self.problem.response
        gene_block = self.problem.gene_block(point.genes, precision_for(accuracy))
        gene_block.evaluate(data := gene_block.data_sum(y, weight, accuracy), spread := Spread.of(point, point.genes))
        memory = CurvatureMemory.of(data, _ALL_CELLS)
        found = measure(data, spread.places, spread.coef, self.problem.objective.fit_intercept, _ALL_CELLS, memory)
        if len(point.genes) <= _MAX_GRAM_GENES:
            gram = found.factor @ found.factor.T
            nothing = np.empty((0, 0), gene_block.dtype)
            add_blocks(gram, found.group_factor, found.group)
            found = found._replace(gram=gram, factor=nothing, group_factor=nothing)  # Hundreds of problems may wait.
        return copy.deepcopy(found)  # Its memory is scratch.


def _corrected(sample: Curvature, steps: np.ndarray, changes: np.ndarray, intercept_changes: np.ndarray) -> Curvature:
    """Make a sample's curvature agree with how the gradient of all cells changed along past steps, by BFGS updates."""
    gram = sample.gram.astype(np.float64)
    np.fill_diagonal(gram, sample.diagonal)
    for step, change in zip(steps, changes - np.outer(intercept_changes, sample.centre), strict=True):
        expected = gram @ step
        if change @ step > 0.05 * (expected @ step) > 0:  # Else it is rounding, or the working set has moved on.
            vectors = np.array([change, expected])
            gram += (vectors.T / [change @ step, -(expected @ step)]) @ vectors
    return sample._replace(gram=gram.astype(sample.gram.dtype), diagonal=gram.diagonal().copy())


Search = Generator[Request, DataTerm, Result]

# A step seldom cuts the violation below this share, so the pass after it needs no higher accuracy than that.
_FORESEEN = 0.02


def minimise(hessian: HessianApproximation, stop: newton.StoppingRule, start: Point) -> Search[Solution]:
    """Take steps, and let genes enter, until no gene violates optimality."""
    search = _Search(hessian, stop)
    n_steps = 0
    stalled = False
    yield from search.move_to(start)
    while True:
        worst = search.check()
        if worst <= stop.tolerance and search.reached > search.accuracy:  # Only an exact pass can certify it.
            yield from search.move_to(search.point)
            continue
        if worst <= stop.tolerance or stalled or n_steps >= stop.max_iter:
            return Solution(search.point.pruned(), worst / stop.unit, worst <= stop.tolerance, n_steps)
        moved = yield from search.step(worst)
        n_steps += 1
        if search.is_hopeful and (not moved or n_steps == newton.FLOAT32_STEPS):
            search.accuracy = min(search.accuracy, FLOAT32_ACCURACY / 100)
            search.is_hopeful = False
            hessian.kept = None
            yield from search.move_to(search.point)
        else:
            stalled = not moved


class _Search:
    """Where a solve stands."""

    point: Point
    term: DataTerm
    reached: float  # The accuracy of `term`

    def __init__(self, hessian: HessianApproximation, stop: newton.StoppingRule) -> None:
        self.hessian = hessian
        self.stop = stop
        self.accuracy = stop.accuracy
        self.is_hopeful = True  # Whether a pass far from the optimum may be less exact
        self.objective = hessian.problem.objective
        self._ridge = hessian.problem.ridge

    def move_to(self, point: Point) -> Search[None]:
        self.point = point
        self.term = yield from self._evaluate(point, self.accuracy)
        self.reached = self.accuracy

    def check(self) -> float:
        """Return a bound on the violation over all genes, and add the worst violators to the working set."""
        genes, coef, _ = self.point
        objective = self.objective
        stop = self.stop
        places = np.arange(len(genes), dtype=np.uint32)
        inside = newton.violation(_position(self.point, self.term), places, self._penalty())
        gradient = np.asarray(self.term.all_gradient)
        others = np.array(self.term.all_gradient)
        others[genes] = 0
        outside = newton.largest_excess(others, objective.penalty_factor, stop.alpha, objective.negative_factor)
        error = stop.error_at(self.accuracy)
        if outside + error > stop.tolerance:
            all_coef = np.zeros(len(gradient))
            allowed = np.isfinite(objective.penalty_factor)
            all_coef[genes] = coef
            threshold = np.full(len(others), np.inf)
            threshold[allowed] = stop.alpha * objective.penalty_factor[allowed]
            order = np.empty(len(gradient), np.uint32)
            penalty = self._penalty()._replace(threshold=threshold)
            size = newton.working_set(all_coef, gradient, penalty, stop.all_at_once, others, order)
            wanted = order[:size].astype(np.int64)
            self.point = self.point.on(wanted)
            self.term = self.term._replace(gradient=gradient[wanted])
            self.hessian.kept = None
        return max(inside, outside) + error

    def step(self, worst: float) -> Search[bool]:
        """Step toward the Newton point, halving the step until the objective falls. Return whether it did."""
        genes = self.point.genes
        here = _position(self.point, self.term)
        penalty = self._penalty()
        curvature = self.hessian.curvature(self.point, self.term, self.accuracy, worst)
        memory = newton.DescentMemory.of(curvature.group, curvature.factor.shape[1], curvature.factor.dtype)
        tolerance = max(newton.OF_VIOLATION * worst, newton.OF_TOLERANCE * self.stop.tolerance)
        coef = np.empty(len(genes))
        places = np.arange(len(genes), dtype=np.uint32)
        intercept = newton.newton_point(here, places, curvature, penalty, tolerance, memory, coef)
        accuracy = max(self.accuracy, self.stop.accuracy_for(_FORESEEN * worst)) if self.is_hopeful else self.accuracy
        for _ in range(newton.MAX_HALVINGS):
            if not (predicted := newton.predicted_change(here, coef, intercept, penalty)) < 0:
                break
            term = yield from self._evaluate(trial := Point(genes, coef, intercept), accuracy)
            if newton.satisfies_armijo(here, _position(trial, term), predicted, max(accuracy, self.reached)):
                self.point = trial
                self.term = term
                self.reached = accuracy
                return True
            coef = (coef + here.coef) / 2
            intercept = (intercept + here.intercept) / 2
        return False

    def _evaluate(self, point: Point, accuracy: float) -> Search[DataTerm]:
        return self._ridge.added_to((yield Request(point, accuracy, all_genes=True)), point)

    def _penalty(self) -> newton.Penalty:
        genes = self.point.genes
        objective = self.objective
        threshold = self.stop.alpha * objective.penalty_factor[genes]
        ridge = self._ridge.on(genes)
        return newton.Penalty(threshold, ridge, objective.negative_factor, objective.fit_intercept, self.stop.magnitude)


def _position(point: Point, term: DataTerm) -> newton.Position:
    _, coef, intercept = point
    return newton.Position(coef, float(intercept), float(term.loss), term.gradient, float(term.intercept_gradient))


def solve_batched(
    searches: Sequence[Search[Result]], answer: Callable[[Requests], Answers], n_jobs: int
) -> list[Result]:
    """Answer one request of every unfinished solver at a time, until all have returned."""
    results: dict[int, Result] = {}
    requests = {number: next(search) for number, search in enumerate(searches)}

    def advance(numbered: tuple[int, DataTerm]) -> Request | None:
        try:
            return searches[numbered[0]].send(numbered[1])
        except StopIteration as finished:
            results[numbered[0]] = finished.value
            return None

    while requests:
        answers = answer(requests)
        following = zip(answers, threaded(advance, answers.items(), n_jobs), strict=True)
        requests = {number: request for number, request in following if request is not None}
    return [results[number] for number in range(len(searches))]


def answer_chunk(design: Design, objective: Objective, requests: Requests, responses: dict[int, Response]) -> Answers:
    """Return one chunk's share of the data terms, for problems on the same cells.

    The pass is the cost, so the gradients always cover all genes.
    """
    cells = next(iter(responses.values())).cells
    numbers = list(requests)
    answers = {}
    # The tiles of a few problems are cut at once, which spares each a pass. Those of many would be most of the matrix.
    for batch in (numbers[first : first + _TOGETHER] for first in range(0, len(numbers), _TOGETHER)):
        accuracy = min(requests[number].accuracy for number in batch)
        asked = [requests[k] for k in batch]
        terms, residuals = _evaluate(design, objective, asked, [responses[k] for k in batch], precision_for(accuracy))
        # The chunks' rounding errors add up like noise, so each may have the root of its share.
        errors = [accuracy * math.sqrt(responses[k].weight.sum()) for k in batch]
        gradients = design.gradients(cells, residuals, objective.groups, errors)
        for number, term, gradient in zip(batch, terms, gradients, strict=True):
            gradient[requests[number].point.genes] = term.gradient
            answers[number] = term._replace(all_gradient=gradient)
    return answers


def _evaluate(
    design: Design, objective: Objective, requests: list[Request], responses: list[Response], dtype: np.dtype
) -> tuple[list[DataTerm], list[Residuals]]:
    genes = distinct(np.concatenate([request.point.genes for request in requests]), design.n_genes)
    cells = responses[0].cells
    size = WIDTH * max(_BLOCK_VALUES // (WIDTH * len(genes) + 1), 1)
    problems = [(Spread.of(point, genes), accuracy) for point, accuracy, _ in requests]
    terms: list[list[DataTerm]] = [[] for _ in requests]
    residuals: list[list[Residuals]] = [[] for _ in requests]
    for first in range(0, max(len(cells), 1), size):
        checkpoint()
        block = slice(first, first + size)
        gene_block = GeneBlock(design, objective, cells[block], np.arange(len(cells[block])), genes, dtype)
        for number, ((point, accuracy), (_, y, weight)) in enumerate(zip(problems, responses, strict=True)):
            data = gene_block.data_sum(y[block], weight[block], accuracy)
            terms[number].append(gene_block.evaluate(data, point))
            residuals[number].append(gene_block.residuals(data))
    return [functools.reduce(_added, each) for each in terms], list(map(Residuals.joined, residuals))


def add_answers(first: Answers, second: Answers) -> Answers:
    return {number: _added(term, second[number]) for number, term in first.items()}


def _added(first: DataTerm, second: DataTerm) -> DataTerm:
    parts: Iterable[tuple[Any, Any]] = zip(first, second, strict=True)
    return DataTerm._make(None if left is None else left + right for left, right in parts)
