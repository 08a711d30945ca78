"""Letting a query's own structure correct its labels.

Another lab shifts all cells of a type in much the same way. The first labels then cut through the query's clusters, but
are right for most of each. So a mixture of Gaussians, one to a class, is fitted to the query's principal components,
with the first logits as each cell's prior.
"""

import functools

import numpy as np
from scipy.special import log_softmax, softmax

from sc_droplasso._constants import PRIOR_CELLS

_MOST_CELLS = 20_000
_ROUNDS = 10
_BLOCK = 50_000


def corrected_logits(logits: np.ndarray, positions: np.ndarray, weight: float) -> np.ndarray:
    """Return the logits with the mixture's opinion, whose log-likelihoods count with this `weight`."""
    # Evenly along the first component, so that the order of the cells does not matter
    learners = np.argsort(positions[:, 0], kind="stable")[:: -(-len(logits) // _MOST_CELLS)]
    mixture = _fit_mixture(positions[learners].astype(np.float64), logits[learners], weight)
    corrected = np.empty_like(logits)
    for block in np.array_split(np.arange(len(logits)), 1 + len(logits) // _BLOCK):
        # The mixture has learnt from the first labels, so its posterior counts them twice. The mean of the two
        # opinions is sure only where each of them is.
        opinions = (log_softmax(each, axis=1) for each in (logits[block], mixture(positions[block], logits[block])))
        corrected[block] = np.logaddexp(*opinions)
    return corrected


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
        means = share.T @ centred / (size + PRIOR_CELLS)[:, None]
        covariance = (scatter - (means.T * (size + 2 * PRIOR_CELLS)) @ means) / n_cells
        # The ridge matters only where the cells are hardly more than the components.
        covariance += (np.trace(covariance) / n_cells + 1e-9) * np.eye(n_components)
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
