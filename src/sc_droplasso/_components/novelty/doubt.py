"""The share of a cell's probability that is spread evenly over the classes, because the cell is unlike the reference.

The logits are calibrated on the reference's own cells. They say which class is nearest, and not whether any is near.
"""

import numpy as np
from scipy.special import log_softmax

from sc_droplasso._components.novelty.threshold import LEAST_THRESHOLD

# For a cell at the threshold of novelty
_AT_THRESHOLD = 0.35
_LEAST_FIT = 0.05


def from_novelty(score: np.ndarray, usual: np.ndarray | float, threshold: np.ndarray) -> np.ndarray:
    """Return a doubt that rises from 0 at the usual score to its height at the threshold, unless that is very near."""
    return _AT_THRESHOLD * np.clip((score - usual) / np.maximum(threshold - usual, LEAST_THRESHOLD), 0, 1)


def from_fit(similarity: np.ndarray) -> np.ndarray:
    """Return the squared share by which a cell's best similarity falls short of the query's upper quartile.

    A platform lowers the similarity of all cells. A type that the reference lacks has less than the others.
    """
    fit = similarity / max(float(np.quantile(similarity, 0.75)), 1e-6)
    return (1 - np.clip(fit, _LEAST_FIT, 1)) ** 2


def log_probabilities(logits: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """Return the logarithms of (1 - doubt) softmax(logits) + doubt / K. The classes keep their order."""
    doubt = doubt[:, None]
    with np.errstate(divide="ignore"):
        return np.logaddexp(log_softmax(logits, axis=1) + np.log1p(-doubt), np.log(doubt / logits.shape[1]))
