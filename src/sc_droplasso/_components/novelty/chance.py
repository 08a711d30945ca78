"""Novelty where nothing is known of a class's levels, as with markers: no class fits better than chance."""

import numpy as np

# The score of a cell whose best class stands out twice as far as chance would have it
USUAL = 2 / 3


def chance_score(similarity: np.ndarray, n_genes: int) -> np.ndarray:
    """Return a score from 0 to 2, which is above 1 if a cell's best correlation is no more than chance gives."""
    best = np.clip(similarity.max(axis=1), 0, 1)
    t = best * np.sqrt(max(n_genes - 2, 1) / np.maximum(1 - best**2, 1e-6))
    chance = np.sqrt(2 * np.log(2 * similarity.shape[1]))
    return 2 * chance / (chance + t)
