"""The models of the folds, at some steps of the paths.

A fold's problem differs from the whole one by a few cells. So it starts from the whole one's solution, and is solved
on its own cells and checked over all genes. The optimum does not depend on the start, so no held-out label leaks in.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._chunks.schedule import map_classes
from sc_droplasso._chunks.source import Source
from sc_droplasso._components.signature.model import Linear
from sc_droplasso._components.signature.negative_sampling import NegativeSampling
from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._components.signature.paths import Paths
from sc_droplasso._options import FitSettings
from sc_droplasso._solver.newton.path import fit_null_model, without_genes
from sc_droplasso._solver.newton.screening import ScreenedSet, solve_everywhere
from sc_droplasso._solver.problem import Solution
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._solver.solve import ROUGH_TOLERANCE, solve_path

# No penalised gene enters at this multiple of alpha_max, in any fold.
_FAR_ABOVE = 1e6
_Solutions = dict[tuple[int, int], Solution]  # By step and fold


class Folds(NamedTuple):
    """The paths on all cells, and the problem that each fold is left with."""

    whole: Paths
    parts: Sequence[OneVsRest]
    sampling: NegativeSampling | None
    settings: FitSettings

    def fit(self, steps: Sequence[int], source: Source) -> tuple[list[list[Linear]], list[Solution]]:
        """Return the folds' models at each of the rising steps, and all of their solutions."""
        work = functools.partial(_fit_class, self, steps)
        found = map_classes(work, list(self.whole.of_class), source, "Cross-validation")
        models: list[list[Linear]] = [[] for _ in steps]
        for (place, step), (fold, part) in itertools.product(enumerate(steps), enumerate(self.parts)):
            linear = part.linear({code: found[code][step, fold].point for code in part.fitted})
            # Without a score for a class that the fold lacks, the stacker would learn never to call that class.
            models[place].append(
                linear.completed(self.whole.at(step), part.unfitted) if part.unfitted.any() else linear
            )
        return models, [solution for solutions in found.values() for solution in solutions.values()]


def _fit_class(folds: Folds, steps: Sequence[int], code: int) -> _Solutions:
    path = folds.whole.of_class[code]
    solver = folds.settings.solver
    whole, parts = _sampled(folds, code)
    alphas = {step: float(path.alphas[step]) for step in steps}
    solutions = {}
    if 0 in alphas and isinstance(folds.settings.grid.alphas, int):  # It stands for no penalised gene at all.
        alphas[0] *= _FAR_ABOVE
        if whole.objective.penalty_factor.all():
            del alphas[0]
            for fold, part in parts.items():
                solutions[0, fold] = Solution(
                    without_genes(part.objective, part.subproblem(code).response), 0.0, True, 0
                )
    if not alphas or not parts:
        return solutions

    if not isinstance(solver, ExactSolver) or folds.settings.max_genes is not None:  # Each fold has its own panel.
        for fold, part in parts.items():
            subproblem = part.subproblem(code)
            found = solve_path(
                subproblem, fit_null_model(subproblem), np.array(list(alphas.values())), solver, rough=True
            )
            solutions |= {(step, fold): each.solution for step, each in zip(alphas, found, strict=True)}
        return solutions

    screened_set = ScreenedSet(whole.subproblem(code), np.concatenate([path.screened[step] for step in alphas]))
    subsets = [part.subproblem(code) for part in parts.values()]
    for step, alpha in alphas.items():
        near = path.solutions[step].point
        stop = path.null_model.stopping_rule(alpha, ROUGH_TOLERANCE * solver.tol, solver.max_iter)
        solved = [each.solution for each in solve_everywhere(screened_set, stop, near, subsets)]
        solutions |= {(step, fold): solution for fold, solution in zip(parts, solved, strict=True)}
    return solutions


def _sampled(folds: Folds, code: int) -> tuple[OneVsRest, dict[int, OneVsRest]]:
    """Draw the other cells once for all folds that have the class, unless that leaves one of them without any."""
    whole = folds.whole.problem.sampled_for(code, folds.sampling)
    parts = {fold: part for fold, part in enumerate(folds.parts) if code in part.fitted}
    sampled = {fold: part.among(whole.target.sample_weight) for fold, part in parts.items()}
    return (whole, sampled) if all(code in part.fitted for part in sampled.values()) else (folds.whole.problem, parts)
