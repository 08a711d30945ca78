"""Many problems that share each pass over cells which come in chunks."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sc_droplasso._kernels.lanes import WIDTH
from sc_droplasso._solver.design import Design, Residuals
from sc_droplasso._solver.loss.block import GeneBlock, Spread, precision_for
from sc_droplasso._solver.newton.out_of_core import Result, Search
from sc_droplasso._solver.problem import DataTerm, Objective, Request, Response, distinct
from sc_droplasso._threads import checkpoint, threaded

Requests = dict[int, Request]
Answers = dict[int, DataTerm]

_TOGETHER = 16
# The tiles of so many values stay in the cache while the problems take their turns.
_BLOCK_VALUES = 3_000_000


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
        terms, residuals = _evaluate(
            design, objective, [requests[k] for k in batch], [responses[k] for k in batch], precision_for(accuracy)
        )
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
            terms[number].append(
                gene_block.evaluate(data := gene_block.data_sum(y[block], weight[block], accuracy), point)
            )
            residuals[number].append(gene_block.residuals(data))
    return [functools.reduce(_added, each) for each in terms], list(map(Residuals.joined, residuals))


def add_answers(first: Answers, second: Answers) -> Answers:
    """Add the data terms of two sets of cells."""
    return {number: _added(term, second[number]) for number, term in first.items()}


def _added(first: DataTerm, second: DataTerm) -> DataTerm:
    parts: Iterable[tuple[Any, Any]] = zip(first, second, strict=True)
    return DataTerm._make(None if left is None else left + right for left, right in parts)
