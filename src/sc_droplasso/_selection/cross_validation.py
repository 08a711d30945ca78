"""Cross-validation: fit the folds, and choose keep_prob and alpha."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._chunks.source import Source
from sc_droplasso._components.calibration.fit import OutOfFoldScores
from sc_droplasso._components.signature.model import Linear
from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._messages import logger
from sc_droplasso._selection.alpha_search import Found, search
from sc_droplasso._selection.fold_fits import Folds
from sc_droplasso._selection.held_out import HeldOut, Loss, held_out_loss
from sc_droplasso._solver.problem import Solution
from sc_droplasso._threads import threaded

# So many steps share the cutting out of a fold's cells. Each takes memory for its scores.
_STEPS_AT_ONCE = 4


class Validation(NamedTuple):
    """The search, and the folds at the step that it chose."""

    search: Found
    n_genes: np.ndarray  # Candidates by steps
    parts: Sequence[OneVsRest]
    models: Sequence[Linear]
    scores: OutOfFoldScores
    unconverged: Sequence[Solution]


def cross_validate(
    candidates: Sequence[Folds], held_out: HeldOut, similarities: Sequence[np.ndarray | None], source: Source
) -> Validation:
    """Choose among the candidates, one for each keep_prob, and along their paths. Each has its held-out similarity."""
    first_paths, parts, _, settings = candidates[0]
    models: dict[tuple[int, int], list[Linear]] = {}
    unconverged: list[Solution] = []
    latest: dict[tuple[int, int], OutOfFoldScores] = {}  # The step that is chosen is usually the last that was scored.

    def scores(candidate: int, steps: Sequence[int]) -> list[OutOfFoldScores]:
        return held_out.scores([models[candidate, step] for step in steps], settings.n_jobs)

    def measure(candidate: int, steps: list[int]) -> list[Loss]:
        fitted, solved = candidates[candidate].fit(steps, source)
        models.update(((candidate, step), of_folds) for step, of_folds in zip(steps, fitted, strict=True))
        unconverged.extend(solution for solution in solved if not solution.converged)
        loss = functools.partial(held_out_loss, similarity=similarities[candidate], balanced=settings.balanced)
        losses: list[Loss] = []
        size = max(settings.n_jobs, _STEPS_AT_ONCE)
        for some in (steps[first : first + size] for first in range(0, len(steps), size)):
            found = scores(candidate, some)
            losses += threaded(loss, found, settings.n_jobs)
            latest.clear()
            latest[candidate, some[-1]] = found[-1]
        return losses

    n_genes = np.array([[each.whole.n_genes(step) for step in range(each.whole.n_steps)] for each in candidates])
    # A panel's genes are chosen already, and the penalty is not to choose among them again.
    earliest = [0 if settings.max_genes is None else int(np.argmax(counts)) for counts in n_genes]
    found = search(measure, next(iter(first_paths.of_class.values())).alphas, earliest, held_out.target, settings)
    has_no_budget = settings.grid.last is None and settings.grid.most_genes is None and settings.max_genes is None
    if 0 < found.step == first_paths.n_steps - 1 and has_no_budget:
        before, last = found.curves[found.candidate].mean[found.measured[found.candidate]][-2:]
        logger.info(
            f"The best alpha is the smallest that was tried, with a loss {1 - last / max(before, 1e-300):.1%} below "
            "that of the one before. A smaller `alpha_min_ratio` would trade more genes for what is left to gain."
        )
    chosen = found.candidate, found.step
    out_of_fold = latest.get(chosen) or scores(found.candidate, [found.step])[0]
    return Validation(found, n_genes, parts, models[chosen], out_of_fold, unconverged)
