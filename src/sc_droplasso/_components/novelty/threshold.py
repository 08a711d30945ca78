"""The scores above which a cell is novel, or mixed. Both start from what held-out cells of the reference reach."""

from typing import Any, NamedTuple

import numpy as np

from sc_droplasso._data.downsample import depth_grid, interpolate_depth
from sc_droplasso._record import RecordReader

# The shares of held-out cells that exceed the usual scores, at any depth. The first is kept with this many standard
# errors to spare.
_UNUSUAL = 0.05
_CAUTION = 1.3
_MIXED = 0.015
# How far above the usual novelty score a known cell from another lab may lie
_ALLOWANCE = 1.1
# The usual score of a known cell from another lab, once it is averaged over its neighbours
_USUAL_ELSEWHERE = 1.3
# The states of one type differ by this much, even within a study.
LEAST_THRESHOLD = 0.65
# A known cell from another lab has some likeness to a second class, however clean the reference is.
_LEAST_MIXED = 0.14
# Format 2 stored no usual score below the first number. The second is typical of those that it hid.
_FORMAT_2_FLOOR = 1.5
_BELOW_THAT_FLOOR = 1.0


class Novelty(NamedTuple):
    """The usual scores, as measured on held-out cells at a few depths."""

    depths: np.ndarray
    usual: np.ndarray
    usual_mixing: np.ndarray | None  # None in format 2

    @classmethod
    def fit(cls, scores: np.ndarray, mixing: np.ndarray, n_detected: np.ndarray) -> "Novelty":
        """All arrays are depths by held-out cells."""
        unusual = _UNUSUAL - _CAUTION * np.sqrt(_UNUSUAL * (1 - _UNUSUAL) / scores.shape[1])
        depths, usual = depth_grid(n_detected, np.maximum(np.quantile(scores, 1 - max(unusual, 0), axis=1), 0))
        return cls(depths, usual, depth_grid(n_detected, np.quantile(mixing, 1 - _MIXED, axis=1))[1])

    def usual_at(self, n_detected: np.ndarray) -> np.ndarray:
        """Return the novelty score that few cells like the reference's exceed, at each cell's depth."""
        usual = self.usual
        if self.usual_mixing is None:
            usual = np.where(usual > _FORMAT_2_FLOOR, usual, _BELOW_THAT_FLOOR)
        return interpolate_depth(n_detected, self.depths, usual)

    def is_mixed(self, mixing: np.ndarray, n_detected: np.ndarray) -> np.ndarray:
        """Tell which cells have more of a second class than single cells do."""
        usual = 0 if self.usual_mixing is None else interpolate_depth(n_detected, self.depths, self.usual_mixing)
        return mixing > np.maximum(usual, _LEAST_MIXED)

    def reorder(self, order: np.ndarray) -> "Novelty":
        """Return it as it is, for it serves all classes."""
        return self

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        if self.usual_mixing is None:
            return {"depths": self.depths, "novelty_limit": self.usual}
        return {"depths": self.depths, "usual_novelty": self.usual, "usual_mixing": self.usual_mixing}

    @classmethod
    def from_record(cls, read: RecordReader) -> "Novelty":
        """Check and read the stored form."""
        depths = read.depths()
        if read.has("novelty_limit"):
            return cls(depths, read.numbers("novelty_limit", len(depths)), None)
        return cls(depths, read.numbers("usual_novelty", len(depths)), read.numbers("usual_mixing", len(depths)))


def single_threshold(usual: np.ndarray) -> np.ndarray:
    """Return the threshold for a cell by itself, which may come from any lab."""
    return usual + _ALLOWANCE


def pooled_threshold(usual: np.ndarray, quartile: float, weight: float) -> np.ndarray:
    """Return the threshold for scores that are averaged over neighbours, given their lower quartile.

    That quartile is the platform's doing, and half of it is forgiven. But if it is itself unusual, the query is another
    tissue. `weight` runs from 0 for the reference's own study to 1 for another.
    """
    at_home = usual / 2  # About half of it is the noise of single cells, which an average lacks.
    usual = at_home + weight * (_USUAL_ELSEWHERE - at_home)
    return np.maximum(usual + np.clip(quartile, 0, usual) / 2, LEAST_THRESHOLD)
