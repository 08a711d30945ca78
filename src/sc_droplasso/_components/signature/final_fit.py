"""The final model: from a step of the sample's paths to the optimum on all training cells."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source
from sc_droplasso._components.signature.negative_sampling import RestSampling
from sc_droplasso._components.signature.paths import Paths, for_each_class
from sc_droplasso._data.downsample import Thinning
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.target import Target
from sc_droplasso._messages import progress
from sc_droplasso._options import FitSettings
from sc_droplasso._solver.newton.batched import Answers, Requests, add_answers, answer_chunk, converse_together
from sc_droplasso._solver.newton.hessian import Steering
from sc_droplasso._solver.newton.out_of_core import minimise
from sc_droplasso._solver.problem import Objective, Solution
from sc_droplasso._solver.settings import ExactSolver, Solver
from sc_droplasso._solver.solve import solve

# How many passes a class usually takes. Only the progress bar relies on it.
_USUAL_PASSES = 9


class AllCells(NamedTuple):
    """The whole training set, as chunks."""

    source: Source
    target: Target
    thinning: Thinning | None  # Set where thinned copies are trained on
    counts: sparse.csr_array | None


def begin_on_sample(
    paths: Paths, step: int, source: Source, settings: FitSettings
) -> AbstractContextManager[Callable[[], dict[int, Solution]]]:
    """Begin to tighten a rough step, where the sample is all there is. Give a function that ends it."""
    work = functools.partial(_finish_class, paths, step, settings.solver)
    return for_each_class(work, list(paths.of_class), source, "Final fit")


def _finish_class(paths: Paths, step: int, solver: Solver, code: int) -> Solution:
    path = paths.of_class[code]
    return solve(
        paths.problem.cells(code), path.top, path.alphas[step], solver, path.solutions[step].point, path.imminent[step]
    )


def finish_on_all(
    paths: Paths, step: int, pilot: RestSampling | None, cells: AllCells, settings: FitSettings
) -> tuple[dict[int, Solution], int]:
    """Return the optima on all cells, and the number of passes.

    The sample gives the start and the curvature. Loss, gradient and the stop come from every cell.
    """
    problem, solver, codes = paths.problem, settings.solver, list(paths.of_class)
    assert isinstance(solver, ExactSolver)
    mass, n_cells, passes = cells.target.class_mass(), cells.source.shape[0], 0
    shared = _Shared(problem.objective, problem.scaling, cells.thinning, mass, problem.balanced, codes)

    def answer(requests: Requests) -> Answers:
        nonlocal passes
        passes += 1
        bar.total = max(bar.total, bar.n + 2 * len(requests) * n_cells)

        def plan(rows: slice) -> functools.partial[Answers]:
            bar.update(len(requests) * (rows.stop - rows.start))
            counts = None if cells.thinning is None or cells.counts is None else cells.counts[rows]
            return functools.partial(_answer, shared, requests, cells.target.take(rows), counts)

        return cells.source.reduce(plan, add_answers, f"Final fit, pass {passes}")

    dialogues = []
    for code, path in paths.of_class.items():
        stop = path.top.stopping_rule(path.alphas[step], solver.tol, solver.max_iter)
        steering = Steering(problem.sampled_for(code, pilot).cells(code))
        dialogues.append(minimise(steering, stop, path.solutions[step].point))
    with progress(_USUAL_PASSES * len(codes) * n_cells, "Final fit", " scores") as bar:
        solutions = converse_together(dialogues, answer, settings.n_jobs)
    return dict(zip(codes, solutions, strict=True)), passes


class _Shared(NamedTuple):
    """What every chunk needs to know."""

    objective: Objective
    scaling: Scaling
    thinning: Thinning | None
    class_mass: np.ndarray
    balanced: bool
    codes: list[int]


def _answer(
    shared: _Shared, requests: Requests, target: Target, counts: sparse.csr_array | None, chunk: sparse.csr_array
) -> Answers:
    if shared.thinning is not None:
        views = [chunk, *shared.thinning.copies(chunk, counts)]
        chunk, target = sparse.vstack(views, format="csr"), target.repeated(len(views))
    responses = {
        number: target.response(shared.codes[number], shared.balanced, shared.class_mass) for number in requests
    }
    return answer_chunk(shared.scaling.design(chunk), shared.objective, requests, responses)
