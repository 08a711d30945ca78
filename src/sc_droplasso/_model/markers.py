"""The order in which a class's genes are shown.

Dropout acts as a ridge that grows with a gene's squared level, so the most expressed markers get small weights. A
gene's contribution is its weight times the difference between its mean in the class and in the other cells: what it
adds to the gap between their scores.
"""

from typing import Any, Literal

import numpy as np

from sc_droplasso import _checks
from sc_droplasso._model.components import Components

# A marker of a class's own stands this far above every other class, in units of its noise: a margin, and the number
# of standard errors that the best of many genes reaches by chance.
_MARGIN = 0.15
_CHANCE = 3.0
# However few cells a class has, this far is enough.
_CLEAR = 1.0


def ranking(model: Components, by: Any) -> Literal["contribution", "coefficient"]:
    """Return what the genes can be ranked by. A model of format 1 knows only its coefficients."""
    by = _checks.choice("by", by, ("contribution", "coefficient"))
    return "coefficient" if model.weights.contribution is None else by


def gene_importance(model: Components, by: str) -> np.ndarray:
    """Return each gene's contribution to each class, or the size of its coefficient."""
    return (
        np.abs(model.weights.coef)
        if by == "coefficient" or model.weights.contribution is None
        else model.weights.contribution
    )


def most_important(model: Components, code: int, importance: np.ndarray) -> np.ndarray:
    """Return a class's genes, up or down, by falling `importance`."""
    genes = np.flatnonzero(model.weights.coef[:, code])
    return genes[np.argsort(-importance[genes, code], kind="stable")]


def markers_first(coef: np.ndarray, importance: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """Order each group's weights: the positive ones by falling importance, and then the others by rising."""
    return np.lexsort((-importance * np.sign(coef), coef <= 0, np.zeros(len(coef)) if groups is None else groups))


def without_own_marker(model: Components) -> list[str]:
    """Return the classes none of whose up-regulated genes is clearly higher in them than in every other class."""
    if model.profiles is None or model.provenance is None:
        return []
    profiles = model.profiles
    genes = model.weights.genes
    mean = profiles.mean[:, genes]
    noise = profiles.noise(profiles.between)[genes]
    # The floor in that noise would drown a weakly expressed marker. No class's own deviation can exceed this.
    noise = np.minimum(noise, np.sqrt(len(mean) * profiles.variance[genes] + 1e-12))
    margin = np.where(model.weights.coef.T > 0, (mean - np.sort(mean, axis=0)[-2]) / noise, 0).max(axis=1, initial=0)
    needed = np.minimum(_MARGIN + _CHANCE / np.sqrt(np.maximum(model.provenance.n_cells, 1)), _CLEAR)
    return [model.classes[code] for code in np.flatnonzero(margin < needed)]
