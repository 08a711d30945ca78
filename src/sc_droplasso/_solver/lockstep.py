"""Many problems that share each pass over cells which come in chunks."""

from collections.abc import Callable, Sequence

import numpy as np

from sc_droplasso._solver.cells import Cells
from sc_droplasso._solver.design import Design
from sc_droplasso._solver.newton import Dialogue, Result
from sc_droplasso._solver.problem import DataTerm, Objective, Request, Response
from sc_droplasso._threads import checkpoint, threaded

Requests = dict[int, Request]
Answers = dict[int, DataTerm]

_TOGETHER = 16


def converse_together(
    dialogues: Sequence[Dialogue[Result]], answer: Callable[[Requests], Answers], n_jobs: int
) -> list[Result]:
    """Answer one request of every unfinished solver at a time, until all have returned."""
    results: dict[int, Result] = {}
    requests = {number: next(dialogue) for number, dialogue in enumerate(dialogues)}

    def advance(numbered: tuple[int, DataTerm]) -> Request | None:
        try:
            return dialogues[numbered[0]].send(numbered[1])
        except StopIteration as finished:
            results[numbered[0]] = finished.value
            return None

    while requests:
        answers = answer(requests)
        following = zip(answers, threaded(advance, answers.items(), n_jobs), strict=True)
        requests = {number: request for number, request in following if request is not None}
    return [results[number] for number in range(len(dialogues))]


def answer_chunk(design: Design, objective: Objective, requests: Requests, responses: dict[int, Response]) -> Answers:
    """Return one chunk's share of the data terms, for problems on the same cells.

    The pass is the cost, so the gradients always cover all genes.
    """
    cells, numbers, answers = next(iter(responses.values())).cells, list(requests), {}
    # Cutting the columns of a few problems at once spares each a pass. Those of many would be most of the matrix.
    for batch in (numbers[first : first + _TOGETHER] for first in range(0, len(numbers), _TOGETHER)):
        genes = np.unique(np.concatenate([requests[number].point.genes for number in batch]))
        narrow, narrow_objective, terms, residuals = design.part(cells, genes), objective.on(genes), [], []
        for number in batch:
            checkpoint()
            point, accuracy, _ = requests[number]
            problem = Cells(narrow, responses[number]._replace(cells=np.arange(len(cells))), narrow_objective)
            terms.append(problem.answer(Request(point._replace(genes=genes.searchsorted(point.genes)), accuracy)))
            residuals.append(problem.last_residuals())
        gradients = design.gradients(cells, residuals, objective.groups)
        for number, term, gradient in zip(batch, terms, gradients, strict=True):
            gradient[requests[number].point.genes] = term.gradient
            answers[number] = term._replace(all_gradient=gradient)
    return answers


def add_answers(first: Answers, second: Answers) -> Answers:
    """Add the data terms of two sets of cells."""
    return {number: DataTerm._make(map(np.add, term, second[number])) for number, term in first.items()}  # type: ignore[arg-type]
