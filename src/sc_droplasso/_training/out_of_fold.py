"""The last pass: score every cell with the final model, and every training cell with its fold's model."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._model.calibration import Calibration
from sc_droplasso._model.scoring import Linear, Scored


class FoldModel(NamedTuple):
    """A model, and a layer, that have not seen one fold."""

    linear: Linear
    calibration: Calibration | None  # None for regression
    unseen: np.ndarray  # The classes without cells in its training part

    def call(self, chunk: sparse.csr_array, stand_in: np.ndarray) -> np.ndarray:
        """Return each cell's class or predicted value. A class that the fold never trained on is never called."""
        scores, unfitted = self.linear.score(chunk).scores, np.isnan(self.linear.intercept)
        if self.calibration is None:
            return scores[:, 0]
        logits = self.calibration.logits(np.where(unfitted, stand_in, scores))
        return np.argmax(np.where(self.unseen, -np.inf, logits), axis=1)


def score_all(
    source: Source, final: Linear, models: Sequence[FoldModel], folds: np.ndarray
) -> tuple[Scored, np.ndarray]:
    """Return the final scores, and the out-of-fold calls, which are NaN for cells in no fold."""
    parts = collect(source, lambda rows: functools.partial(_score, final, models, folds[rows]), "Scoring")
    scored, calls = zip(*parts, strict=True)
    return Scored.stack(scored), np.concatenate(calls)


def _score(
    final: Linear, models: Sequence[FoldModel], folds: np.ndarray, chunk: sparse.csr_array
) -> tuple[Scored, np.ndarray]:
    scored, calls = final.score(chunk), np.full(len(folds), np.nan)
    for fold, model in enumerate(models):
        calls[folds == fold] = model.call(chunk[folds == fold], scored.scores[folds == fold])
    return scored, calls
