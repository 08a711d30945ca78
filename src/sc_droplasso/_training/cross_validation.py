"""Cross-validation: fit the folds, choose keep_prob and alpha, and calibrate."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._model.calibration import Calibration
from sc_droplasso._threads import threaded
from sc_droplasso._training.calibrating import calibrate
from sc_droplasso._training.options import Options
from sc_droplasso._training.out_of_fold import FoldModel
from sc_droplasso._training.paths import Job, Paths
from sc_droplasso._training.validation import Curve, HeldOut, choose, loss_curve


class Choice(NamedTuple):
    """The model to finish, and the evidence for it."""

    paths: Paths
    step: int
    calibration: Calibration
    candidate: int = 0
    curves: Sequence[Curve] = ()
    n_genes: Sequence[Sequence[int]] = ()
    fold_models: Sequence[FoldModel] = ()


def cross_validate(
    jobs: Sequence[Job], held_out: HeldOut, fit: Callable[[Sequence[Job]], list[Paths]], options: Options
) -> Choice:
    """Choose among `jobs`, one for each keep_prob, and along their paths."""
    in_fold = [held_out.folds == fold for fold in range(len(held_out.views))]
    fits = [fit([job, *map(job.without, in_fold)]) for job in jobs]
    n_steps = len(options.grid.below(1.0))
    curves = [loss_curve(held_out, whole, parts, n_steps, options) for whole, *parts in fits]
    n_genes = [[len(whole.at(step).columns) for step in range(n_steps)] for whole, *_ in fits]
    candidate, step = choose(curves, held_out.target, options)

    whole, *parts = fits[candidate]
    layers: list[Calibration | None] = [None] * (1 + len(parts))
    if held_out.target.family == "binomial":
        scores, intercepts = held_out.scores(whole, parts, step)

        def layer(cells: np.ndarray) -> Calibration:
            return calibrate(scores[:, cells], intercepts[cells], held_out.target.take(cells), options.balanced)

        # Each fold gets a layer from the other folds, so that its calls owe nothing to its own labels.
        layers = list(threaded(layer, [held_out.folds >= 0, *(~cells for cells in in_fold)], options.n_jobs))
    fold_models = [
        FoldModel(part.at(step), calibration, part.job.target.class_mass() == 0)
        for part, calibration in zip(parts, layers[1:], strict=True)
    ]
    return Choice(whole, step, layers[0] or Calibration.plain(1), candidate, curves, n_genes, fold_models)
