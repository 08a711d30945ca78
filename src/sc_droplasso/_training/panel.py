"""Gene panels: a budget of genes that the classes share, and a model that needs no other gene."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.values import row_sums, unlogged, with_values
from sc_droplasso._model.scaling import Scaling
from sc_droplasso._solver.path import find_origin
from sc_droplasso._solver.problem import Point
from sc_droplasso._solver.solve import solve_path
from sc_droplasso._training.options import Options
from sc_droplasso._training.paths import Job, Paths, fit_paths, for_each_class

# Shares among fewer genes than this say too little.
_FEWEST_TO_RENORMALISE = 10
_SEARCH_STEPS, _SEARCH_MIN_RATIO = 40, 1e-3
# A gene's weight is judged in a model with this many times the class's share of the budget. Among the first
# genes to enter a path, many repeat each other.
_OVERSHOOT = 5


def fit_panels(jobs: Sequence[Job], matrix: sparse.csr_array, logged: bool, options: Options) -> list[Paths]:
    """Choose each job's panel from its own cells, so that held-out cells stay unseen, and fit within it."""
    assert options.max_genes is not None
    budget = options.max_genes
    points = for_each_class(
        lambda job, code: _candidates(job, code, budget, options), jobs, "Choosing genes", options.n_jobs
    )
    panels = [_share_out(job, job.by_class(chosen), budget) for job, chosen in zip(jobs, points, strict=True)]
    return fit_paths([within(job, panel, matrix, logged) for job, panel in zip(jobs, panels, strict=True)], options)


def within(job: Job, panel: np.ndarray, matrix: sparse.csr_array, logged: bool) -> Job:
    """Restrict a job to a panel.

    Cells are then scaled by their total in the panel alone. A targeted assay knows no other total, and this way
    it gives the model the same input as a whole transcriptome does.
    """
    inside = np.zeros(matrix.shape[1], bool)
    inside[panel] = True
    objective = dataclasses.replace(job.objective, penalty=np.where(inside, job.objective.penalty, np.inf))
    scaling, mass = Scaling(inside), job.target.mass
    if not job.scaling.depth_total or len(panel) < _FEWEST_TO_RENORMALISE:
        return dataclasses.replace(job, objective=objective)
    if logged:
        totals = row_sums(with_values(matrix, unlogged(matrix.data)), inside)
        scaling = scaling._replace(linear_total=float(np.average(totals, weights=mass)))
    matrix = scaling.renormalised(matrix)
    totals = row_sums(matrix, inside)
    scaling = scaling._replace(depth_total=float(np.median(totals[(mass > 0) & (totals > 0)])))
    design = scaling._replace(linear_total=0.0).design(matrix)
    return dataclasses.replace(job, design=design, scaling=scaling, objective=objective)


def _candidates(job: Job, code: int, budget: int, options: Options) -> Point:
    """Follow a class's path until it has more genes than the class can hope to place."""
    cells = job.cells(code)
    origin = find_origin(cells)
    enough = _OVERSHOOT * budget / len(job.codes) + np.sum(job.objective.penalty == 0) + 2
    alphas = origin.knot.alpha * np.geomspace(1, _SEARCH_MIN_RATIO, _SEARCH_STEPS)
    for solution in solve_path(cells, origin, alphas, options.solver, rough=True):
        if len(solution.point.genes) >= enough:
            break
    return solution.point


def _share_out(job: Job, points: dict[int, Point], budget: int) -> np.ndarray:
    """Let the classes take turns at their heaviest gene that is still free, an up-regulated one first."""
    panel = dict.fromkeys(np.flatnonzero(job.objective.penalty == 0).tolist())
    queues = []
    for point in points.values():
        order = np.argsort(-np.abs(point.coef))
        marker = order[point.coef[order] > 0][:1]
        queues.append(gene for gene in point.genes[np.append(marker, order)].tolist() if gene not in panel)
    while queues and len(panel) < budget:
        queue = queues.pop(0)
        if (gene := next(queue, None)) is not None:
            panel[gene] = None
            queues.append(queue)
    return np.array(sorted(panel), np.int64)
