"""How a cell's scores, and its similarities to the class profiles, become probabilities."""

from typing import NamedTuple

import numpy as np


class ByDepth(NamedTuple):
    """What was measured on held-out cells at a few depths. Between them it is interpolated."""

    depths: np.ndarray  # Rising numbers of detected genes, among those that are compared with the profiles
    sharpness: np.ndarray
    novelty_limit: np.ndarray

    def sharpness_at(self, n_detected: np.ndarray) -> np.ndarray:
        """Return the factor on the logits. Below the first depth it falls as evidence from a sample does."""
        return self._at(n_detected, self.sharpness) * np.sqrt(np.minimum(n_detected / self.depths[0], 1))

    def novelty_limit_at(self, n_detected: np.ndarray) -> np.ndarray:
        """Return the strangeness that makes a cell novel."""
        return self._at(n_detected, self.novelty_limit)

    def _at(self, n_detected: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(np.log(np.maximum(n_detected, 1)), np.log(self.depths), values)


class Calibration(NamedTuple):
    """logits = sharpness * (scores @ mixing + offset + profile_weight * similarity), if no gene is missing."""

    mixing: np.ndarray
    offset: np.ndarray
    profile_weight: float = 0.0
    profile_weight_alone: float = 0.0  # For a query without any gene of the signature
    by_depth: ByDepth | None = None

    @classmethod
    def plain(cls, n_classes: int) -> "Calibration":
        """Take each score as the log-odds of its class, for want of anything to calibrate on."""
        return cls(np.eye(n_classes) / (2 if n_classes == 2 else 1), np.zeros(n_classes))

    def weights(self, kept: float) -> tuple[float, float]:
        """Return the weights of the signature and of the profiles, given the share of the signature that is kept."""
        trust = kept**2
        return trust, trust * self.profile_weight + (1 - trust) * self.profile_weight_alone

    def logits(self, scores: np.ndarray, similarity: np.ndarray | None = None, kept: float = 1.0) -> np.ndarray:
        """Return the log-probabilities before the sharpness, up to a constant for each cell."""
        logits = scores @ self.mixing + self.offset
        if similarity is None:
            return logits
        of_signature, of_profiles = self.weights(kept)
        return of_signature * logits + of_profiles * similarity

    def in_order(self, order: np.ndarray) -> "Calibration":
        """Return it for the classes in another order."""
        return self._replace(mixing=self.mixing[np.ix_(order, order)], offset=self.offset[order])
