"""The last pass: classify every cell with the final model, and every training cell with its fold's model."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._components.profiles.model import roots
from sc_droplasso._model.classifier import Classifier, Predictions


class FoldModel(NamedTuple):
    """A classifier that has not seen one fold."""

    classifier: Classifier
    unfitted: np.ndarray  # The classes for which it has no score
    unseen: np.ndarray  # The classes without cells in its training part

    def call(self, chunk: sparse.csr_array, stand_in: np.ndarray) -> np.ndarray:
        """Return each cell's class or predicted value. A class that the fold never trained on is never called."""
        linear, calibration, _, units, similarity, *_ = self.classifier
        scores = linear.score(chunk).scores
        if calibration is None or similarity is None:
            return scores[:, 0]
        logits = calibration.logits(
            np.where(self.unfitted, stand_in, scores), similarity.measure(roots(chunk, units))[0]
        )
        return np.argmax(np.where(self.unseen, -np.inf, logits), axis=1)


def predict_all(
    source: Source, final: Classifier, models: Sequence[FoldModel], folds: np.ndarray
) -> tuple[Predictions, np.ndarray]:
    """Return the final predictions, and the out-of-fold calls, which are NaN for cells in no fold."""
    parts = collect(source, lambda rows: functools.partial(_predict, final, models, folds[rows]), "Scoring")
    predictions, calls = zip(*parts, strict=True)
    return Predictions.stack(predictions), np.concatenate(calls)


def _predict(
    final: Classifier, models: Sequence[FoldModel], folds: np.ndarray, chunk: sparse.csr_array
) -> tuple[Predictions, np.ndarray]:
    predictions, calls = final.predict(chunk), np.full(len(folds), np.nan)
    for fold, model in enumerate(models):
        calls[folds == fold] = model.call(chunk[folds == fold], predictions.scores[folds == fold])
    return predictions, calls
