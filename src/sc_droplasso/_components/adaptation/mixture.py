"""Letting a query's own structure correct its labels and sharpen its novelty.

Another lab shifts all cells of a type in much the same way. The first labels then cut through the query's clusters, but
are right for most of each. So a mixture of Gaussians, one to a class, is fitted to the query's principal components,
with the first logits as each cell's prior.
"""

import functools

import numpy as np
from scipy import sparse
from scipy.special import softmax

from sc_droplasso._components.profiles.similarity import Similarity

FEWEST_CELLS = 10
_MOST_CELLS = 20_000
_ROUNDS = 10
# In cells, the pull of a class's mean toward the centre; as a share of the mean variance, the ridge on the covariance
_PRIOR_CELLS = 2.0
_RIDGE = 0.1
# The correlation of a query's class means with the profiles. Cells of the reference's own study reach the first, and
# the model knows more of them than their components do. From the second down, the mixture has its full weight.
_SAME_STUDY = 0.95
_OTHER_STUDY = 0.75
_BLOCK = 50_000


def correct_logits(logits: np.ndarray, positions: np.ndarray, cells: np.ndarray, weight: float) -> None:
    """Add the mixture's evidence to the logits of these cells, in place."""
    if weight <= 0 or len(cells) < FEWEST_CELLS:
        return
    # Evenly along the first component, so that the order of the cells does not matter
    learners = cells[np.argsort(positions[cells, 0], kind="stable")][:: -(-len(cells) // _MOST_CELLS)]
    mixture = _fit_mixture(positions[learners].astype(np.float64), logits[learners], weight)
    for block in np.array_split(cells, 1 + len(cells) // _BLOCK):
        logits[block] = mixture(positions[block], logits[block])


def adaptation_weight(sample: sparse.csr_array, labels: np.ndarray, similarity: Similarity) -> float:
    """Return 0 for cells like the reference's own, and up to 1 for those of another lab."""
    values = sample.toarray() * similarity.scale
    damped = values - (values @ similarity.shrunk) @ similarity.shrunk.T
    length = np.sqrt(np.maximum(np.einsum("ij,ij->i", values, damped), 1e-300))[:, None]
    correlations = []
    sizes = []
    for code in np.flatnonzero(np.bincount(labels) >= 5):
        cells = labels == code
        mean = np.mean(values[cells] / length[cells], axis=0)
        n_cells = cells.sum()
        # The mean product of two different cells is the squared length of the mean without its noise.
        square = (n_cells * mean @ np.mean(damped[cells] / length[cells], axis=0) - 1) / (n_cells - 1)
        correlations.append(mean @ similarity.templates[:, code] / np.sqrt(max(square, 1e-3)))
        sizes.append(n_cells)
    if not sizes:
        return 0.0
    return float(np.clip((_SAME_STUDY - np.average(correlations, weights=sizes)) / (_SAME_STUDY - _OTHER_STUDY), 0, 1))


def _fit_mixture(positions: np.ndarray, logits: np.ndarray, weight: float) -> functools.partial[np.ndarray]:
    """Return the function from positions and first logits to adapted ones."""
    n_cells, n_components = positions.shape
    centre = positions.mean(axis=0)
    centred = positions - centre
    share = np.eye(logits.shape[1])[logits.argmax(axis=1)]
    present = share.any(axis=0)
    scatter = centred.T @ centred
    for _ in range(_ROUNDS):
        size = share.sum(axis=0)
        means = share.T @ centred / (size + _PRIOR_CELLS)[:, None]
        covariance = (scatter - (means.T * (size + 2 * _PRIOR_CELLS)) @ means) / n_cells
        covariance += (_RIDGE * np.trace(covariance) / n_components + 1e-9) * np.eye(n_components)
        coef = np.linalg.solve(covariance, means.T)
        offsets = np.log(size + 1) - np.einsum("kd,dk->k", means / 2 + centre, coef)
        mixture = functools.partial(_adapted, weight * coef, weight * offsets, present)
        share = softmax(mixture(positions, logits), axis=1)
    return mixture


def _adapted(
    coef: np.ndarray, offsets: np.ndarray, present: np.ndarray, positions: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """A class that no cell was first given gains no more than a cell's first label does, so it cannot be invented."""
    gain = positions @ coef + offsets
    cells = np.arange(len(logits))
    first = logits.argmax(axis=1)
    gain[:, ~present] = np.minimum(gain[:, ~present], gain[cells, first][:, None])
    # Where such a class is the first label, in a cell outside the sample, the mixture has nothing to say.
    return logits + gain * present[first][:, None]
