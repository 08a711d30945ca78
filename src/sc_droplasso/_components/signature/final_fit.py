"""The final model: from a step of the sample's paths to the optimum on all training cells."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.schedule import Meanwhile, map_classes
from sc_droplasso._chunks.source import Source
from sc_droplasso._components.signature.negative_sampling import NegativeSampling
from sc_droplasso._components.signature.paths import Paths
from sc_droplasso._data.downsample import Downsampling
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.target import Target
from sc_droplasso._messages import progress
from sc_droplasso._options import FitSettings
from sc_droplasso._solver.newton.batched import Answers, Requests, add_answers, answer_chunk, solve_batched
from sc_droplasso._solver.newton.hessian import HessianApproximation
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
    downsampling: Downsampling | None  # Set where downsampled copies are trained on
    counts: sparse.csr_array | None


def finish_on_sample(
    paths: Paths, step: int, source: Source, settings: FitSettings, meanwhile: Meanwhile = None
) -> dict[int, Solution]:
    """Tighten a rough step, where the sample is all there is."""
    work = functools.partial(_finish_class, paths, step, settings.solver)
    return map_classes(work, list(paths.of_class), source, "Final fit", meanwhile)


def _finish_class(paths: Paths, step: int, solver: Solver, code: int) -> Solution:
    path = paths.of_class[code]
    start = path.solutions[step].point
    return solve(paths.problem.subproblem(code), path.null_model, path.alphas[step], solver, start, path.imminent[step])


def finish_on_all(
    paths: Paths, step: int, pilot: NegativeSampling | None, cells: AllCells, settings: FitSettings
) -> tuple[dict[int, Solution], int]:
    """Return the optima on all cells, and the number of passes.

    The sample gives the start and the curvature. Loss, gradient and the stop come from every cell.
    """
    problem = paths.problem
    solver = settings.solver
    codes = list(paths.of_class)
    assert isinstance(solver, ExactSolver)
    sizes = cells.target.batch_sizes()
    n_cells = cells.source.shape[0]
    passes = 0
    shared = _Shared(problem.objective, problem.scaling, cells.downsampling, sizes, problem.balanced, codes)

    def answer(requests: Requests) -> Answers:
        nonlocal passes
        passes += 1
        bar.total = max(bar.total, bar.n + 2 * len(requests) * n_cells)

        def plan(rows: slice) -> functools.partial[Answers]:
            bar.update(len(requests) * (rows.stop - rows.start))
            counts = None if cells.downsampling is None or cells.counts is None else cells.counts[rows]
            return functools.partial(_answer, shared, requests, cells.target.take(rows), counts)

        return cells.source.reduce(plan, add_answers, f"Final fit, pass {passes}")

    searches = []
    for code, path in paths.of_class.items():
        stop = path.null_model.stopping_rule(path.alphas[step], solver.tol, solver.max_iter)
        hessian = HessianApproximation(problem.sampled_for(code, pilot).subproblem(code))
        searches.append(minimise(hessian, stop, path.solutions[step].point))
    with progress(_USUAL_PASSES * len(codes) * n_cells, "Final fit", " scores") as bar:
        solutions = solve_batched(searches, answer, settings.n_jobs)
    return dict(zip(codes, solutions, strict=True)), passes


class _Shared(NamedTuple):
    """What every chunk needs to know."""

    objective: Objective
    scaling: Scaling
    downsampling: Downsampling | None
    batch_sizes: np.ndarray
    balanced: bool
    codes: list[int]


def _answer(
    shared: _Shared, requests: Requests, target: Target, counts: sparse.csr_array | None, chunk: sparse.csr_array
) -> Answers:
    if shared.downsampling is not None:
        chunk, target = shared.downsampling.stacked(chunk, counts, target)
    responses = {
        number: target.response(shared.codes[number], shared.balanced, shared.batch_sizes) for number in requests
    }
    return answer_chunk(shared.scaling.design(chunk), shared.objective, requests, responses)
