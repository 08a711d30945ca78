"""What the folds' models say of the cells that they have not seen, and how good that is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.calibration.fit import Evidence, calibration_weights, held_out_losses
from sc_droplasso._data.downsample import Thinning
from sc_droplasso._data.subsample import Sample, stratified_part
from sc_droplasso._data.target import Target
from sc_droplasso._kernels.products import Linear
from sc_droplasso._threads import threaded

# Cells times classes. The softmax layer costs that times the classes, so its time grows only as they do.
_MOST_SCORES, _FEWEST_PER_CLASS = 2_000_000, 10
# More cells than this would hardly change the choice.
_ENOUGH, _ENOUGH_PER_CLASS = 4000, 100


class Scores(NamedTuple):
    """What the folds' models say of the held-out cells."""

    scores: np.ndarray  # Views by cells by classes
    intercepts: np.ndarray  # Cells by classes


class HeldOut(NamedTuple):
    """The cells that judge the folds' models, fold by fold."""

    target: Target
    folds: np.ndarray
    matrix: sparse.csr_array  # The sample's
    rows: np.ndarray
    thinned: list[list[sparse.csr_array]]  # For each fold, copies of its cells at each depth

    @classmethod
    def of(
        cls,
        sample: Sample,
        folds: np.ndarray,
        thinning: Thinning | None,
        counts: sparse.csr_array | None,
        seed: int,
        n_jobs: int,
    ) -> "HeldOut":
        """`folds` and `counts` are those of the sample's cells."""
        n_classes = len(sample.target.classes)
        size = min(max(_ENOUGH, _ENOUGH_PER_CLASS * n_classes), _MOST_SCORES // n_classes)
        rows, mass = stratified_part(sample.target, max(size, _FEWEST_PER_CLASS * n_classes), seed, folds)
        order = np.argsort(folds[rows], kind="stable")
        rows, mass = rows[order], mass[order]

        def thinned(fold: int) -> list[sparse.csr_array]:
            held = rows[folds[rows] == fold]
            return thinning.copies(sample.matrix[held], None if counts is None else counts[held]) if thinning else []

        target = sample.target.take(rows)._replace(mass=mass)
        return cls(target, folds[rows], sample.matrix, rows, list(threaded(thinned, range(folds.max() + 1), n_jobs)))

    @property
    def n_folds(self) -> int:
        """The number of folds."""
        return len(self.thinned)

    def views(self, fold: int) -> list[sparse.csr_array]:
        """Return a fold's cells as they are, and then thinned."""
        return [self.matrix[self.rows[self.folds == fold]], *self.thinned[fold]]

    def scores(
        self, steps: Sequence[Sequence[Linear]], unfitted: Sequence[np.ndarray], whole: Sequence[Linear], n_jobs: int
    ) -> list[Scores]:
        """Return the out-of-fold scores at some steps, given each step's models of the folds and of all cells.

        A class that a fold's training part lacks gets the score of the whole model instead. Otherwise the layer
        would learn never to call it.
        """
        shape = (1 + len(self.thinned[0]), len(self.folds), len(self.target.classes))
        results = [Scores(np.empty(shape), np.empty(shape[1:])) for _ in steps]

        def fill(fold: int) -> None:
            views, lacking, cells = self.views(fold), unfitted[fold], self.folds == fold
            for models, stand_in, result in zip(steps, whole, results, strict=True):
                found, intercept = np.array([models[fold].score(view).scores for view in views]), models[fold].intercept
                if lacking.any():
                    found = np.where(lacking, [stand_in.score(view).scores for view in views], found)
                    intercept = np.where(lacking, stand_in.intercept, intercept)
                result.scores[:, cells], result.intercepts[cells] = found, intercept

        list(threaded(fill, range(self.n_folds), n_jobs))
        return results


class Loss(NamedTuple):
    """The out-of-fold loss at one step of a path or, as arrays, at each."""

    mean: np.ndarray
    error: np.ndarray  # Its standard error over the folds
    by_class: np.ndarray
    of_signature: np.ndarray  # Without the profiles, and with the weights of the calibration


def held_out_loss(
    held_out: HeldOut, scores: np.ndarray, intercepts: np.ndarray, similarity: np.ndarray | None, balanced: bool
) -> Loss:
    """Return the squared error, or the mean log-loss of the two things that a fit delivers.

    Those are the whole classifier and the signature by itself. Where the profiles do nearly all the work, the first
    alone would not tell a good signature from none.
    """
    target, folds, n_folds = held_out.target, held_out.folds, held_out.n_folds
    weight = target.cell_weights(balanced)
    if similarity is None:
        losses = alone = np.mean((scores[:, :, 0] - target.values) ** 2, axis=0)
    else:
        together, alone = held_out_losses(Evidence(scores, intercepts, similarity, target, folds), balanced)
        losses = (together + alone) / 2
    fold_weight = np.bincount(folds, weight, n_folds)
    by_fold = np.bincount(folds, weight * losses, n_folds) / np.maximum(fold_weight, 1e-300)
    mean = fold_weight @ by_fold
    by_class = np.bincount(target.codes, weight * losses) / np.bincount(target.codes, weight)
    return Loss(
        mean,
        np.sqrt(fold_weight @ (by_fold - mean) ** 2 / (n_folds - 1)),
        by_class,
        calibration_weights(target, balanced) @ alone,
    )
