"""How a cell's scores, and its similarities to the class profiles, become probabilities."""

from typing import Any, NamedTuple

import numpy as np

from sc_droplasso._data.downsample import interpolate_depth
from sc_droplasso._record import RecordReader


class Calibration(NamedTuple):
    """logits = inverse_temperature * (scores @ mixing + offset + profile_weight * similarity), given all genes."""

    mixing: np.ndarray
    offset: np.ndarray
    profile_weight: float = 0.0
    profile_weight_alone: float = 1.0  # For a query without any gene of the signature
    depths: np.ndarray = np.empty(0)  # Numbers of detected genes, among those that are compared with the profiles
    inverse_temperature: np.ndarray = np.empty(0)  # At each of them

    @classmethod
    def plain(cls, n_classes: int) -> "Calibration":
        """Take each score as the log-odds of its class, for want of anything to calibrate on."""
        return cls(np.eye(n_classes) / (2 if n_classes == 2 else 1), np.zeros(n_classes))

    def without_signature(self) -> "Calibration":
        """Return it for scores that cannot be compared between the classes."""
        return self._replace(mixing=0 * self.mixing, offset=0 * self.offset, profile_weight=self.profile_weight_alone)

    def of_signature(self, scores: np.ndarray) -> np.ndarray:
        """Return the signature's part of the logits."""
        return scores @ self.mixing + self.offset

    def weights(self, trust: np.ndarray, n_detected: np.ndarray) -> np.ndarray:
        """Return each cell's weights of the signature, and of the similarities of roots and of logarithms.

        `trust` is the share of the blend that was fitted on the reference. The rest goes to the logarithms alone, which
        carry over to other labs best.
        """
        weights = np.column_stack([trust, trust * self.profile_weight, (1 - trust) * self.profile_weight_alone])
        return weights * self.inverse_temperature_at(n_detected)[:, None]

    def inverse_temperature_at(self, n_detected: np.ndarray) -> np.ndarray:
        """Return each cell's factor on the logits. Below the first depth it is proportional to the detected genes."""
        if not len(self.depths):
            return np.ones(len(n_detected))
        share = np.minimum(np.maximum(n_detected, 1) / self.depths[0], 1)
        return interpolate_depth(n_detected, self.depths, self.inverse_temperature) * share

    def reorder(self, order: np.ndarray) -> "Calibration":
        """Return it for the classes in another order."""
        return self._replace(mixing=self.mixing[np.ix_(order, order)], offset=self.offset[order])

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        names = "mixing", "offset", "profile_weight", "profile_weight_alone", "depths", "sharpness"
        return dict(zip(names, self if len(self.depths) else self[:2], strict=False))

    @classmethod
    def from_record(cls, read: RecordReader) -> "Calibration":
        """Check and read the stored form."""
        mixing = read.numbers("mixing", read.n_classes, read.n_classes)
        offset = read.numbers("offset", read.n_classes)
        if "sharpness" not in read.record:
            return cls(mixing, offset)
        weight, alone = (float(read.numbers(name)) for name in ("profile_weight", "profile_weight_alone"))
        return cls(mixing, offset, weight, alone, read.depths(), read.numbers("sharpness", len(read.depths())))
