"""How much a cell looks like the sum of two unlike classes."""

import numpy as np

# A correlation over n genes strays by about 1 / sqrt(n), and the largest of several by more.
_CHANCE = 1.5


def mixing_score(similarity: np.ndarray, n_detected: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return a cell's best partial correlation with an unlike profile, given its nearest, less what chance gives.

    `correlation` is between the profiles. Cells between two like classes are common, and are not doublets.
    """
    nearest = similarity.argmax(axis=1)
    weight = _unlike(correlation) / np.sqrt(np.maximum(1 - correlation**2, 1e-2))
    best = similarity.max(axis=1)
    added = (similarity - correlation[nearest] * best[:, None]) * weight[nearest]
    return added.max(axis=1) / np.sqrt(np.maximum(1 - best**2, 1e-2)) - _CHANCE / np.sqrt(n_detected + 1)


def _unlike(correlation: np.ndarray) -> np.ndarray:
    """Two classes are unlike if they lie on opposite sides of the mean of all classes."""
    means = correlation.mean(axis=0)
    return correlation - means - means[:, None] + means.mean() < 0
