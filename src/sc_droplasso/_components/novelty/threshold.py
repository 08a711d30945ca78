"""The novelty score above which a cell is novel."""

from typing import Any, NamedTuple

import numpy as np

from sc_droplasso._components.novelty.score import margin_penalty
from sc_droplasso._components.novelty.smoothing import CELLS_FOR_FULL_POOLING, pooled
from sc_droplasso._data.downsample import depth_grid, interpolate_depth
from sc_droplasso._record import RecordReader

# Cells of known types from other labs mostly stay below this.
_USUAL_THRESHOLD = 1.5
# The share of cells like the reference's that may be called novel, at any depth, and by how many standard errors the
# share among the held-out cells stays below it
_FALSE_ALARMS = 0.05
_CAUTION = 1.3
# The lower quartile of a query's scores is due to its platform, and raises the threshold by these factors. But if that
# quartile is itself near the threshold, the query is another tissue.
_FACTOR_BY_QUARTILE = (0.0, 0.9, 1.4), (0.9, 1.27, 0.9)
# On the reference's own platform, a cell is novel this far above that quartile. It counts against it, with this weight,
# to have less than this share of the median margin.
_ABOVE_QUARTILE = 0.7
_MARGIN_WEIGHT = 2.0
_MARGIN_SHARE = 0.8


class Novelty(NamedTuple):
    """The threshold, as measured on held-out cells at a few depths."""

    depths: np.ndarray
    threshold: np.ndarray

    @classmethod
    def fit(cls, scores: np.ndarray, n_detected: np.ndarray) -> "Novelty":
        """Both arrays are depths by held-out cells."""
        alarms = _FALSE_ALARMS - _CAUTION * np.sqrt(_FALSE_ALARMS * (1 - _FALSE_ALARMS) / scores.shape[1])
        threshold = np.maximum(np.quantile(scores, 1 - max(alarms, 0), axis=1), _USUAL_THRESHOLD)
        return cls(*depth_grid(n_detected, threshold))

    def threshold_at(self, n_detected: np.ndarray) -> np.ndarray:
        """Return each cell's threshold."""
        return interpolate_depth(n_detected, self.depths, self.threshold)

    def reorder(self, order: np.ndarray) -> "Novelty":
        """Return it as it is, for it serves all classes."""
        return self

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        return {"depths": self.depths, "novelty_limit": self.threshold}

    @classmethod
    def from_record(cls, read: RecordReader) -> "Novelty":
        """Check and read the stored form."""
        return cls(read.depths(), read.numbers("novelty_limit", len(read.depths())))


def pool(score: np.ndarray, margin: np.ndarray, threshold: np.ndarray, positions: np.ndarray, used: np.ndarray) -> None:
    """Average the used cells over their neighbours, and allow for the platform. The arrays are changed in place."""
    if not used.any():
        return
    values = np.column_stack([score[used], margin[used]])
    score[used], margin[used] = pooled(positions if used.all() else positions[used], values).T
    if used.sum() >= CELLS_FOR_FULL_POOLING:  # An average needs no allowance for the noise of single cells.
        threshold[:] = _USUAL_THRESHOLD
    threshold *= np.interp(np.quantile(score[used], 0.25), *_FACTOR_BY_QUARTILE)


def tighten(score: np.ndarray, margin: np.ndarray, threshold: np.ndarray, used: np.ndarray, weight: float) -> None:
    """A query from the reference's own platform needs no allowance for another. Its known cells set the standard."""
    known = used & (score / threshold <= 1)
    if weight <= 0 or known.sum() < CELLS_FOR_FULL_POOLING:
        return
    penalty = margin_penalty(margin, _MARGIN_SHARE * float(np.median(margin[known])))
    tight = max(float(np.quantile(score[known], 0.25)), 0) + _ABOVE_QUARTILE
    score[used] += weight * _MARGIN_WEIGHT * penalty[used]
    threshold -= weight * np.maximum(threshold - tight, 0)
