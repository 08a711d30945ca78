"""Out-of-fold scores along the paths, and the choice that they lead to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._threads import threaded
from sc_droplasso._training.calibrating import Evidence, held_out_losses
from sc_droplasso._training.options import Options
from sc_droplasso._training.paths import Paths
from sc_droplasso._training.target import Target

# The deviance that a model must gain over no genes at all: the 95% point of chi-squared with one degree of freedom.
_SIGNIFICANT = 3.84


class HeldOut(NamedTuple):
    """The sampled cells, as they are and thinned, and their folds."""

    target: Target
    folds: np.ndarray
    views: list[sparse.csr_array]

    def scores(self, whole: Paths, parts: Sequence[Paths], step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the out-of-fold scores (views by cells by classes), and each cell's intercepts.

        A class that a fold's training part lacks gets the score of the whole model instead. Otherwise the layer
        would learn never to call it.
        """
        scores = np.empty((len(self.views), len(self.folds), len(self.target.classes)))
        intercepts = np.empty(scores.shape[1:])
        for fold, part in enumerate(parts):
            linear, unfitted = part.at(step), part.job.unfitted
            views = [view[self.folds == fold] for view in self.views]
            found, intercept = np.array([linear.score(view).scores for view in views]), linear.intercept
            if unfitted.any():
                stand_in = whole.at(step)
                found = np.where(unfitted, [stand_in.score(view).scores for view in views], found)
                intercept = np.where(unfitted, stand_in.intercept, intercept)
            scores[:, self.folds == fold], intercepts[self.folds == fold] = found, intercept
        return scores, intercepts


class Curve(NamedTuple):
    """The out-of-fold loss at each step of a path."""

    loss: np.ndarray
    error: np.ndarray  # Its standard error over the folds
    class_loss: np.ndarray  # Steps by classes
    signature_loss: np.ndarray  # Without the profiles


def loss_curve(
    held_out: HeldOut, whole: Paths, parts: Sequence[Paths], similarity: np.ndarray | None, options: Options
) -> Curve:
    """Return the squared error, or the mean log-loss of the two things that a fit delivers.

    Those are the whole classifier and the signature by itself. Where the profiles do nearly all the work, the first
    alone would not tell a good signature from none.
    """
    target, folds = held_out.target, held_out.folds
    weight = target.cell_weights(options.balanced)
    fold_weight = np.bincount(folds, weight, len(parts))

    def at(step: int) -> tuple[float, float, np.ndarray, float]:
        scores, intercepts = held_out.scores(whole, parts, step)
        if similarity is None:
            losses = alone = np.mean((scores[:, :, 0] - target.values) ** 2, axis=0)
        else:
            together, alone = held_out_losses(Evidence(scores, intercepts, similarity, target, folds), options.balanced)
            losses = (together + alone) / 2
        by_class = np.bincount(target.codes, weight * losses) / np.bincount(target.codes, weight)
        by_fold = np.bincount(folds, weight * losses, len(parts)) / np.maximum(fold_weight, 1e-300)
        mean = float(fold_weight @ by_fold)
        return mean, float(np.sqrt(fold_weight @ (by_fold - mean) ** 2 / (len(parts) - 1))), by_class, weight @ alone

    return Curve(*map(np.array, zip(*threaded(at, range(whole.n_steps), options.n_jobs), strict=True)))


def choose(curves: Sequence[Curve], target: Target, options: Options) -> tuple[int, int]:
    """Return the candidate for keep_prob and the step of its path."""
    losses = np.array([curve.loss for curve in curves])
    if options.grid.last is not None:
        return int(np.argmin(losses[:, -1])), losses.shape[1] - 1
    candidate, best = (int(index) for index in np.unravel_index(np.argmin(losses), losses.shape))
    loss, error, _, alone = curves[candidate]
    if isinstance(options.grid.alphas, int):  # Then step 0 has no penalised gene.
        n_cells = 1 / np.sum(target.cell_weights(options.balanced) ** 2)
        gain = (
            2 * (alone[0] - alone[best]) if target.family == "binomial" else np.log(alone[0] / max(alone[best], 1e-300))
        )
        if n_cells * gain < _SIGNIFICANT:
            return candidate, 0
    if options.cv_rule == "1se":
        return candidate, int(np.argmax(loss <= loss[best] + error[best]))
    return candidate, best
