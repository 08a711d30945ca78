"""The softmax of logits that are classes by cells."""

import numpy as np

# A logit further than this below the best counts as this far, which keeps slow subnormal numbers out of the sums.
_LOWEST = -32.0


def log_losses(logits: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each cell's log-loss, and turn `logits` into probabilities."""
    logits -= logits.max(axis=0)
    own = logits[y, np.arange(len(y))]
    np.exp(np.maximum(logits, _LOWEST, out=logits), out=logits)
    total = logits.sum(axis=0)
    logits *= 1 / total
    return np.log(total, dtype=np.float64) - own


def mixture_terms(
    sets: np.ndarray, shares: np.ndarray, y: np.ndarray, weight: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Mix some sets of logits. Return the log-loss and, over the mix's probabilities, three moments of the sets.

    Those are E x_s, E x_s x_t and E x_s E x_t. All four are weighted sums over the cells.
    """
    chances = np.einsum("s,skn->kn", shares.astype(sets.dtype), sets)
    loss = weight @ log_losses(chances, y)
    means = np.empty((len(sets), len(y)))
    second = np.empty((len(sets), len(sets)))
    weighted = np.empty_like(chances)
    for s, logits in enumerate(sets):
        means[s] = np.multiply(chances, logits, out=weighted).sum(axis=0)
        second[s, : s + 1] = second[: s + 1, s] = np.einsum("kn,tkn->tn", weighted, sets[: s + 1]) @ weight
    return loss, means @ weight, second, (means * weight) @ means.T
