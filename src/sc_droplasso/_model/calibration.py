"""From one-vs-rest scores to probabilities."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax


class Calibration(NamedTuple):
    """probabilities = softmax(scores @ mixing + offset)."""

    mixing: np.ndarray
    offset: np.ndarray

    @classmethod
    def plain(cls, n_classes: int) -> "Calibration":
        """Take each score as the log-odds of its class, for want of anything to calibrate on."""
        return cls(np.eye(n_classes) / (2 if n_classes == 2 else 1), np.zeros(n_classes))

    def logits(self, scores: np.ndarray) -> np.ndarray:
        """Return the log-probabilities, up to a constant for each cell."""
        return scores @ self.mixing + self.offset

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Return rows that sum to 1."""
        return softmax(self.logits(scores), axis=1)
