"""The DropLasso problems of a fit: their paths on a sample of the cells, and their final optima on all cells."""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source
from sc_droplasso._components.signature import Linear, NegativeSampling, OneVsRest
from sc_droplasso._data.reference import Reference, Scaling
from sc_droplasso._data.sample import (
    FEWEST_GENES_FOR_DEPTH,
    FITTED_OF_TWO,
    Downsampling,
    Sample,
    Target,
    draw_sample,
    plan_downsampling,
    two_halves,
)
from sc_droplasso._data.scan import IN_WORDS
from sc_droplasso._kernels.csr import detection_counts, only_columns, with_values
from sc_droplasso._kernels.products import column_sums
from sc_droplasso._messages import logger, progress
from sc_droplasso._solver import out_of_core
from sc_droplasso._solver.newton import genes_over
from sc_droplasso._solver.path import Grid, NullModel, fit_null_model, screen_genes, solve, solve_grid
from sc_droplasso._solver.problem import Design, Objective, Solution, distinct
from sc_droplasso._solver.settings import ExactSolver, Solver

# The cells that choose the model: this many, or this many for each class if that is more
_SAMPLE_SIZE = 20_000
_SAMPLE_SIZE_PER_CLASS = 100
# The share of its threshold at which a gene's entry is imminent
_IMMINENT = 0.95
# How many passes a class usually takes. Only the progress bar relies on it.
_USUAL_PASSES = 9
# A marker's absence says little on a platform that detects less, so a negative weight costs this many times as much.
_NEGATIVE_PENALTY = 2.0
# A platform moves the genes that all cells have. Their penalty grows with this power of mean square over variance.
_EVENNESS_POWER = 0.75
# That ratio counts up to this value only, because in deep cells such genes may be all that tells the classes apart.
_MOST_EVEN = 4
# A marker is detected in this much larger a share of its class's cells than of any other's.
_MARKER_LEAD = 0.5


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The checked options of a fit. `tl.fit` describes them."""

    keep_probs: list[np.ndarray]  # The candidates, each per gene
    grid: Grid
    max_genes: int | None
    cv: int
    cv_rule: Literal["best", "1se"]
    balanced: bool
    fit_intercept: bool
    depth_correction: bool | None  # None: where it applies
    min_depth: float | None
    penalty_factor: np.ndarray  # Infinite outside the gene mask
    positive: bool
    weighs_penalty: bool  # Whether the penalty favours the weights that carry over to other platforms
    dropout_groups: np.ndarray | None
    solver: Solver
    seed: int
    n_jobs: int
    needs_significance: bool = True  # Whether a model must beat the one without genes beyond chance

    @property
    def cross_validates(self) -> bool:
        """Whether anything is left to choose."""
        return self.grid.last is None or len(self.keep_probs) > 1


class Data(NamedTuple):
    """All cells of a fit, which may lie on disk."""

    reference: Reference
    target: Target
    groups: np.ndarray | None  # Cells of one group stay in one fold.
    counts: sparse.csr_array | None


class Training(NamedTuple):
    """The sample of cells that is in memory, with its folds."""

    reference: Reference
    sample: Sample
    folds: np.ndarray
    counts: sparse.csr_array | None
    downsampling: Downsampling | None


def read_sample(data: Data, folds: np.ndarray | None, settings: FitSettings) -> Training:
    """Bring the cells into memory. `folds` are those of all cells, if the fit is cross-validated."""
    reference = data.reference
    size = n_cells = int(np.count_nonzero(data.target.sample_weight))
    if isinstance(settings.solver, ExactSolver):
        size = settings.solver.max_cells or max(_SAMPLE_SIZE, _SAMPLE_SIZE_PER_CLASS * len(data.target.classes))
    if size < n_cells:
        what = "The path and the cross-validation use" if folds is not None else "The path uses"
        logger.info(f"{what} a stratified subsample of {size:,} cells. The final model uses all {n_cells:,}.")
    sample = draw_sample(reference.source, reference.units, data.target, size, settings.seed, folds)
    counts = None if data.counts is None else only_columns(data.counts[sample.rows], ~reference.left_out)
    downsampling = None
    if folds is not None or settings.min_depth is not None:
        downsampling = plan_downsampling(sample, counts, reference.genes, settings.min_depth, settings.seed)
    # Without cross-validation only the profiles are tried on held-out cells, which costs little.
    folds = two_halves(sample.target) if folds is None else folds[sample.rows]
    return Training(reference, sample, folds, counts, downsampling)


def problems_of(
    sample: Sample, counts: sparse.csr_array | None, downsampling: Downsampling | None, settings: FitSettings
) -> list[OneVsRest]:
    """Return a problem for each keep_prob. With `min_depth`, the sample is stacked with its downsampled copies."""
    _, matrix, target, units, median_total = sample
    correct = settings.depth_correction
    if units == "scaled" and correct:
        raise ValueError(f"The matrix holds {IN_WORDS['scaled']}. `depth_correction=True` needs values that are not.")
    if correct is None:
        correct = units != "scaled" and matrix.shape[1] >= FEWEST_GENES_FOR_DEPTH
    scaling = Scaling(np.ones(matrix.shape[1], bool), median_total if correct else 0.0)
    if downsampling and settings.min_depth:
        matrix, target = downsampling.stacked(matrix, counts, target)
    design = Design.of(*scaling.apply(matrix)).with_transpose()
    penalty_factor = settings.penalty_factor
    negative_factor = 1.0
    # Of two classes, a negative weight marks the other. A panel has weighed its genes already.
    if settings.weighs_penalty and len(target.classes) > 2 and settings.max_genes is None:
        penalty_factor = penalty_factor * _evenness(sample) ** (_EVENNESS_POWER * _share_with_markers(sample))
        negative_factor = _NEGATIVE_PENALTY
    negative_factor = np.inf if settings.positive else negative_factor
    rules = penalty_factor, settings.fit_intercept, negative_factor, settings.dropout_groups
    objectives = (Objective(target.family, keep_prob, *rules) for keep_prob in settings.keep_probs)
    return [OneVsRest(design, scaling, target, objective, settings.balanced) for objective in objectives]


def _evenness(sample: Sample) -> np.ndarray:
    """Return each gene's mean square over its variance, which is 1 for a gene of few cells and large for one of all.

    It counts only above the median gene's. In very deep cells most genes are even, and the others are mostly noise.
    """
    weight = sample.target.cell_weights(1)
    mean = column_sums(sample.matrix, weight)
    square = column_sums(with_values(sample.matrix, np.square(sample.matrix.data)), weight)
    ratio = square / np.maximum(square - mean**2, square / _MOST_EVEN + 1e-300)
    return np.maximum(ratio / np.median(ratio[square > 0] if square.any() else 1), 1)


def _share_with_markers(sample: Sample) -> float:
    """Return the share of classes that show some gene far more often than any other. The rest need the even genes."""
    y = sample.target.y
    rates = np.array([detection_counts(sample.matrix[y == code]) / np.sum(y == code) for code in np.unique(y)])
    second = np.partition(rates, -2, axis=0)[-2]
    return float(np.mean(np.max(rates - second, axis=1) >= _MARKER_LEAD))


class ClassPath(NamedTuple):
    null_model: NullModel
    alphas: np.ndarray
    solutions: list[Solution]
    screened: list[np.ndarray]  # At each step, the genes that are in the model or near to entering it
    imminent: list[np.ndarray]  # Those of them that a tighter tolerance could bring in


class ClassResult(NamedTuple):
    """One class's path as it is stored, and how the solver fared at the chosen step."""

    alphas: np.ndarray
    coefs: sparse.csr_array  # Steps by the matrix's genes
    intercepts: np.ndarray
    final: Solution


class Paths(NamedTuple):
    """A model's paths, by class. They have the same length, and each is spaced from its own alpha_max."""

    problem: OneVsRest
    of_class: dict[int, ClassPath]

    @property
    def n_steps(self) -> int:
        return len(next(iter(self.of_class.values())).alphas)

    def at(self, step: int) -> Linear:
        """Return the model at one step of the paths."""
        return self.problem.linear({code: path.solutions[step].point for code, path in self.of_class.items()})

    def n_genes(self, step: int) -> int:
        """Return the number of genes in the model at one step."""
        genes = np.concatenate([path.solutions[step].point.genes for path in self.of_class.values()])
        return len(distinct(genes, self.problem.design.n_genes))

    def results(self, step: int, final: dict[int, Solution]) -> list[ClassResult]:
        """Return each class's path, with the final solution in place of the rough one."""
        steps = [{code: path.solutions[k].point for code, path in self.of_class.items()} for k in range(self.n_steps)]
        steps[step] = {code: solution.point for code, solution in final.items()}
        steps = [self.problem.by_class(points) for points in steps]
        results = []
        for code in range(len(self.problem.target.classes)):
            genes, coefs, intercepts = zip(*(points[code] for points in steps), strict=True)
            arrays = np.concatenate(coefs), np.concatenate(genes), np.cumsum([0, *map(len, genes)])
            matrix = sparse.csr_array(arrays, (self.n_steps, self.problem.design.n_genes))
            fitted = code if code in final else FITTED_OF_TWO
            results.append(ClassResult(self.of_class[fitted].alphas, matrix, np.array(intercepts), final[fitted]))
        return results


def fit_paths(problem: OneVsRest, sampling: NegativeSampling | None, source: Source, settings: FitSettings) -> Paths:
    """Fit a rough path for each class."""
    work = functools.partial(_fit_path, problem, sampling, settings.grid, settings.solver)
    return Paths(problem, source.map_classes(work, problem.fitted, "Paths"))


def _fit_path(
    problem: OneVsRest, sampling: NegativeSampling | None, grid: Grid, solver: Solver, code: int
) -> ClassPath:
    subproblem = problem.sampled_for(code, sampling).subproblem(code)
    null_model = fit_null_model(subproblem)
    alphas, steps = solve_grid(subproblem, null_model, grid, solver)
    path = ClassPath(null_model, alphas, [], [], [])
    for alpha, (solution, gradient) in zip(alphas, steps, strict=True):
        screened = imminent = solution.point.genes
        if gradient is not None:
            screened = screen_genes(subproblem, solution.point, gradient, alpha)
            factor = problem.objective.penalty_factor[screened]
            negative_factor = problem.objective.negative_factor
            near = genes_over(gradient[screened], factor, _IMMINENT * alpha, negative_factor, len(screened))
            imminent = np.append(screened[near], imminent)
        path.solutions.append(solution)
        path.screened.append(screened)
        path.imminent.append(imminent)
    return path


def finish_on_sample(paths: Paths, step: int, solver: Solver, code: int) -> Solution:
    """Solve one class's rough step to the full tolerance, where the sample holds all cells."""
    path = paths.of_class[code]
    start = path.solutions[step].point
    return solve(paths.problem.subproblem(code), path.null_model, path.alphas[step], solver, start, path.imminent[step])


def finish_on_all(
    paths: Paths,
    step: int,
    pilot: NegativeSampling | None,
    data: Data,
    downsampling: Downsampling | None,
    settings: FitSettings,
) -> tuple[dict[int, Solution], int]:
    """Return the optima on all cells, and the number of passes.

    The sample gives the start and the curvature. The loss, its gradient and the test of optimality use every cell,
    and with `downsampling` its copies too.
    """
    problem = paths.problem
    solver = settings.solver
    codes = list(paths.of_class)
    assert isinstance(solver, ExactSolver)
    sizes = data.target.batch_sizes()
    n_cells = data.reference.source.shape[0]
    passes = 0
    work = functools.partial(_answer, problem.objective, problem.scaling, downsampling, sizes, problem.balanced, codes)

    def answer(requests: out_of_core.Requests) -> out_of_core.Answers:
        nonlocal passes
        passes += 1
        bar.total = max(bar.total, bar.n + 2 * len(requests) * n_cells)

        def plan(rows: slice) -> functools.partial[out_of_core.Answers]:
            bar.update(len(requests) * (rows.stop - rows.start))
            counts = None if downsampling is None or data.counts is None else data.counts[rows]
            return functools.partial(work, requests, data.target.take(rows), counts)

        return data.reference.source.reduce(plan, out_of_core.add_answers, f"Final fit, pass {passes}")

    searches = []
    for code, path in paths.of_class.items():
        stop = path.null_model.stopping_rule(path.alphas[step], solver.tol, solver.max_iter)
        hessian = out_of_core.HessianApproximation(problem.sampled_for(code, pilot).subproblem(code))
        searches.append(out_of_core.minimise(hessian, stop, path.solutions[step].point))
    with progress(_USUAL_PASSES * len(codes) * n_cells, "Final fit", " scores") as bar:
        solutions = out_of_core.solve_batched(searches, answer, settings.n_jobs)
    return dict(zip(codes, solutions, strict=True)), passes


def _answer(
    objective: Objective,
    scaling: Scaling,
    downsampling: Downsampling | None,
    batch_sizes: np.ndarray,
    balanced: bool,
    codes: list[int],
    requests: out_of_core.Requests,
    target: Target,
    counts: sparse.csr_array | None,
    chunk: sparse.csr_array,
) -> out_of_core.Answers:
    if downsampling is not None:
        chunk, target = downsampling.stacked(chunk, counts, target)
    responses = {number: target.response(codes[number], balanced, batch_sizes) for number in requests}
    return out_of_core.answer_chunk(Design.of(*scaling.apply(chunk)), objective, requests, responses)
