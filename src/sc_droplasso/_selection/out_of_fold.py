"""The last pass: classify every cell with the final model, and every training cell with its fold's model."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.profiles.model import sqrt_counts
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._components.signature.model import Linear
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._model.predictions import Predictions


class FoldModel(NamedTuple):
    """A classifier that has not seen one fold."""

    linear: Linear
    calibration: Calibration
    similarity: Similarity | None  # None where the score is the answer
    classes: np.ndarray  # Those that its parts list, by their numbers in the whole fit
    unfitted: np.ndarray  # Among them, those for which it has no score
    unseen: np.ndarray  # And those without cells in its training part

    def predict(self, chunk: sparse.csr_array, units: Units, stand_in: np.ndarray) -> np.ndarray:
        """Return each cell's class or value. A class that the fold never trained on is never predicted."""
        scores, _ = self.linear.score(chunk)
        if self.similarity is None:
            return scores[:, 0]
        similarity, _ = self.similarity.measure(sqrt_counts(chunk, units))
        logits = self.calibration.logits(np.where(self.unfitted, stand_in[:, self.classes], scores), [similarity])
        return self.classes[np.argmax(np.where(self.unseen, -np.inf, logits), axis=1)]


def predict_all(
    source: Source, final: Classifier, models: Sequence[FoldModel], folds: np.ndarray
) -> tuple[Predictions, np.ndarray]:
    """Return the final predictions, and the out-of-fold labels, which are NaN for cells in no fold."""
    parts = collect(source, lambda rows: functools.partial(_predict, final, models, folds[rows]), "Scoring")
    predictions, y_pred = zip(*parts, strict=True)
    return Predictions.stack(predictions), np.concatenate(y_pred)


def _predict(
    final: Classifier, models: Sequence[FoldModel], folds: np.ndarray, chunk: sparse.csr_array
) -> tuple[Predictions, np.ndarray]:
    predictions = final.predict(chunk)
    y_pred = np.full(len(folds), np.nan)
    for fold, model in enumerate(models):
        y_pred[folds == fold] = model.predict(chunk[folds == fold], final.units, predictions.scores[folds == fold])
    return predictions, y_pred
