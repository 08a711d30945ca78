"""What the folds' models say of the cells that they have not seen, and how good that is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.calibration.fit import OutOfFoldScores, calibration_weights, held_out_losses
from sc_droplasso._components.signature.model import Linear
from sc_droplasso._data.downsample import Downsampling
from sc_droplasso._data.subsample import Sample, stratified_part
from sc_droplasso._data.target import Target
from sc_droplasso._threads import threaded

# Cells times classes. The stacker costs that times the classes, so its time grows only as they do.
_MOST_SCORES = 2_000_000
_FEWEST_PER_CLASS = 10
# More cells than this would hardly change the choice.
_ENOUGH = 4000
_ENOUGH_PER_CLASS = 100


class HeldOut(NamedTuple):
    """The cells that judge the folds' models, fold by fold."""

    target: Target
    folds: np.ndarray
    matrix: sparse.csr_array  # The sample's
    sample_folds: np.ndarray
    rows: np.ndarray
    downsampled: list[list[sparse.csr_array]]  # For each fold, copies of its cells at each depth

    @classmethod
    def of(
        cls,
        sample: Sample,
        folds: np.ndarray,
        downsampling: Downsampling | None,
        counts: sparse.csr_array | None,
        seed: int,
        n_jobs: int,
    ) -> "HeldOut":
        """`folds` and `counts` are those of the sample's cells."""
        n_classes = len(sample.target.classes)
        size = min(max(_ENOUGH, _ENOUGH_PER_CLASS * n_classes), _MOST_SCORES // n_classes)
        rows, sample_weight = stratified_part(sample.target, max(size, _FEWEST_PER_CLASS * n_classes), seed, folds)
        order = np.argsort(folds[rows], kind="stable")
        rows = rows[order]
        sample_weight = sample_weight[order]

        def downsampled(fold: int) -> list[sparse.csr_array]:
            held = rows[folds[rows] == fold]
            return (
                downsampling.copies(sample.matrix[held], None if counts is None else counts[held])
                if downsampling
                else []
            )

        target = sample.target.take(rows)._replace(sample_weight=sample_weight)
        copies = list(threaded(downsampled, range(folds.max() + 1), n_jobs))
        return cls(target, folds[rows], sample.matrix, folds, rows, copies)

    @property
    def n_folds(self) -> int:
        """The number of folds."""
        return len(self.downsampled)

    def at_depths(self, fold: int) -> list[sparse.csr_array]:
        """Return a fold's cells as they are, and then downsampled."""
        return [self.matrix[self.rows[self.folds == fold]], *self.downsampled[fold]]

    def scores(self, steps: Sequence[Sequence[Linear]], n_jobs: int) -> list[OutOfFoldScores]:
        """Return the out-of-fold scores at some steps, given each step's models of the folds."""
        shape = (1 + len(self.downsampled[0]), len(self.folds), len(self.target.classes))
        results = [OutOfFoldScores(np.empty(shape), np.empty(shape[1:]), self.target, self.folds) for _ in steps]

        def fill(fold: int) -> None:
            at_depths = self.at_depths(fold)
            cells = self.folds == fold
            for models, result in zip(steps, results, strict=True):
                result.scores[:, cells] = [models[fold].score(at_depth)[0] for at_depth in at_depths]
                result.intercepts[cells] = models[fold].intercept

        list(threaded(fill, range(self.n_folds), n_jobs))
        return results


class Loss(NamedTuple):
    """The out-of-fold loss at one step of a path or, as arrays, at each."""

    mean: np.ndarray
    error: np.ndarray  # Its standard error over the folds
    by_class: np.ndarray
    of_signature: np.ndarray  # Without the profiles, and with the weights of the calibration


def held_out_loss(found: OutOfFoldScores, similarity: np.ndarray | None, balanced: bool) -> Loss:
    """Return the squared error, or the mean log-loss of the two things that a fit delivers.

    Those are the whole classifier and the signature by itself. Where the profiles do nearly all the work, the first
    alone would not tell a good signature from none.
    """
    scores, _, target, folds = found
    n_folds = folds.max() + 1
    weight = target.cell_weights(balanced)
    if similarity is None:
        losses = alone = np.mean((scores[:, :, 0] - target.values) ** 2, axis=0)
    else:
        together, alone = held_out_losses(found, similarity, balanced)
        losses = (together + alone) / 2
    fold_weight = np.bincount(folds, weight, n_folds)
    by_fold = np.bincount(folds, weight * losses, n_folds) / np.maximum(fold_weight, 1e-300)
    mean = fold_weight @ by_fold
    by_class = np.bincount(target.y, weight * losses) / np.bincount(target.y, weight)
    return Loss(
        mean,
        np.sqrt(fold_weight @ (by_fold - mean) ** 2 / (n_folds - 1)),
        by_class,
        calibration_weights(target, balanced) @ alone,
    )
