"""The final model: from a step of the sample's paths to the optimum on all training cells."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source
from sc_droplasso._model.scaling import Scaling
from sc_droplasso._solver.lockstep import Answers, Queries, add_answers, answer_chunk, converse_together
from sc_droplasso._solver.newton import minimise
from sc_droplasso._solver.problem import Objective, Solution
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._solver.solve import solve
from sc_droplasso._threads import threaded
from sc_droplasso._training.options import Options
from sc_droplasso._training.paths import Paths
from sc_droplasso._training.target import Target
from sc_droplasso._training.thinning import Thinning


class AllCells(NamedTuple):
    """The whole training set, as chunks."""

    source: Source
    target: Target
    thinning: Thinning | None  # Set where thinned copies are trained on
    counts: sparse.csr_array | None


def finish_on_sample(paths: Paths, step: int, options: Options) -> dict[int, Solution]:
    """Tighten a rough step, where the sample is all there is."""

    def finish(code: int) -> Solution:
        path = paths.of_class[code]
        return solve(paths.job.cells(code), path.origin, path.alphas[step], options.solver, path.solutions[step].point)

    return dict(zip(paths.of_class, threaded(finish, paths.of_class, options.n_jobs), strict=True))


def finish_on_all(paths: Paths, step: int, cells: AllCells, options: Options) -> tuple[dict[int, Solution], int]:
    """Return the optima on all cells, and the number of passes.

    The sample gives the start and the curvature. Loss, gradient and the stop come from every cell.
    """
    job, solver, codes = paths.job, options.solver, list(paths.of_class)
    assert isinstance(solver, ExactSolver)
    shared = _Shared(job.objective, job.scaling, cells.thinning, cells.target.class_mass(), job.balanced, codes)
    passes = 0

    def answer(queries: Queries) -> Answers:
        nonlocal passes
        passes += 1

        def plan(rows: slice) -> functools.partial[Answers]:
            counts = None if cells.thinning is None or cells.counts is None else cells.counts[rows]
            return functools.partial(_answer, shared, queries, cells.target.take(rows), counts)

        return cells.source.reduce(plan, add_answers, f"All cells, pass {passes}")

    dialogues = []
    for code, path in paths.of_class.items():
        goal = path.origin.goal(path.alphas[step], solver.tol, solver.max_iter)
        dialogues.append(
            minimise(job.objective, goal, path.solutions[step].point, job.cells(code), pilot_is_sample=True)
        )
    solutions = [solution for solution, _ in converse_together(dialogues, answer, options.n_jobs)]
    return {
        code: found._replace(point=found.point.pruned()) for code, found in zip(codes, solutions, strict=True)
    }, passes


class _Shared(NamedTuple):
    """What every chunk needs to know."""

    objective: Objective
    scaling: Scaling
    thinning: Thinning | None
    class_mass: np.ndarray
    balanced: bool
    codes: list[int]


def _answer(
    shared: _Shared, queries: Queries, target: Target, counts: sparse.csr_array | None, chunk: sparse.csr_array
) -> Answers:
    if shared.thinning is not None:
        views = [chunk, *shared.thinning.copies(chunk, counts)]
        chunk, target = sparse.vstack(views, format="csr"), target.repeated(len(views))
    responses = {
        number: target.response(shared.codes[number], shared.balanced, shared.class_mass) for number in queries
    }
    return answer_chunk(shared.scaling.design(chunk), shared.objective, queries, responses)
