"""Many problems that share each pass over cells which come in chunks."""

from collections.abc import Callable, Sequence

import numpy as np

from sc_droplasso._solver.cells import Cells, Design
from sc_droplasso._solver.newton import Dialogue, Result
from sc_droplasso._solver.problem import Objective, Query, Response, Sums
from sc_droplasso._threads import checkpoint, threaded

Queries = dict[int, Query]
Answers = dict[int, Sums]


def converse_together(
    dialogues: Sequence[Dialogue[Result]], answer: Callable[[Queries], Answers], n_jobs: int
) -> list[Result]:
    """Answer one query of every unfinished solver at a time, until all have returned."""
    results: dict[int, Result] = {}
    queries = {number: next(dialogue) for number, dialogue in enumerate(dialogues)}

    def advance(numbered: tuple[int, Sums]) -> Query | None:
        try:
            return dialogues[numbered[0]].send(numbered[1])
        except StopIteration as finished:
            results[numbered[0]] = finished.value
            return None

    while queries:
        answers = answer(queries)
        following = zip(answers, threaded(advance, answers.items(), n_jobs), strict=True)
        queries = {number: query for number, query in following if query is not None}
    return [results[number] for number in range(len(dialogues))]


def answer_chunk(design: Design, objective: Objective, queries: Queries, responses: dict[int, Response]) -> Answers:
    """Return one chunk's share of the sums, for problems on the same cells.

    The pass is the cost, so the sums always cover all genes.
    """
    cells = next(iter(responses.values())).cells
    narrow = design.shortlist(cells, np.unique(np.concatenate([query.point.genes for query in queries.values()])))
    answers, slopes = {}, []
    for number, query in queries.items():
        checkpoint()
        problem = Cells(narrow, responses[number]._replace(cells=np.arange(len(cells))), objective)
        answers[number] = problem.answer(query._replace(all_genes=False))
        slopes.append(problem.last_slopes())
    gradients = design.gradients(cells, slopes)
    for (number, query), gradient in zip(queries.items(), gradients, strict=True):
        gradient[query.point.genes] = answers[number].gradient
        answers[number] = answers[number]._replace(all_gradient=gradient)
    return answers


def add_answers(first: Answers, second: Answers) -> Answers:
    """Add the sums of two sets of cells."""
    return {number: Sums._make(map(np.add, sums, second[number])) for number, sums in first.items()}  # type: ignore[arg-type]
