"""The order in which a class's genes are shown.

Dropout acts as a ridge that grows with a gene's squared level, so the most expressed markers get small weights. A
gene's contribution is its weight times the difference between its mean in the class and in the other cells: what it
adds to the gap between their scores.
"""

from typing import Any, Literal

import numpy as np

from sc_droplasso import _checks
from sc_droplasso._model.model import Model

# A marker of a class's own stands this far above every other class, in units of its noise: a margin, and the number
# of standard errors that the best of many genes reaches by chance.
_MARGIN, _CHANCE = 0.15, 3.0
# However few cells a class has, this far is enough.
_CLEAR = 1.0


def ranking(model: Model, by: Any) -> Literal["contribution", "coefficient"]:
    """Return what the genes can be ranked by. A model of format 1 knows only its coefficients."""
    by = _checks.choice("by", by, ("contribution", "coefficient"))
    return "coefficient" if model._contribution is None else by


def importance(model: Model, by: str) -> np.ndarray:
    """Return each gene's contribution to each class, or the size of its coefficient."""
    return np.abs(model.coef) if by == "coefficient" or model._contribution is None else model._contribution


def most_important(model: Model, code: int, worth: np.ndarray) -> np.ndarray:
    """Return a class's genes, up or down, by falling `worth`."""
    genes = np.flatnonzero(model.coef[:, code])
    return genes[np.argsort(-worth[genes, code], kind="stable")]


def markers_first(model: Model, code: int, worth: np.ndarray) -> np.ndarray:
    """Return its up-regulated genes by falling `worth`, and then the others by rising."""
    genes = most_important(model, code, worth)
    up = model.coef[genes, code] > 0
    return np.append(genes[up], genes[~up][::-1])


def without_own_marker(model: Model) -> list[str]:
    """Return the classes none of whose up-regulated genes is clearly higher in them than in every other class."""
    if model._memory is None or model._provenance is None:
        return []
    profiles, genes = model._memory.profiles, model._signature
    mean, noise = profiles.mean[:, genes], profiles.noise(profiles.between)[genes]
    # The floor in that noise would drown a weakly expressed marker. No class's own deviation can exceed this.
    noise = np.minimum(noise, np.sqrt(len(mean) * profiles.variance[genes] + 1e-12))
    lead = np.where(model.coef.T > 0, (mean - np.sort(mean, axis=0)[-2]) / noise, 0).max(axis=1, initial=0)
    needed = np.minimum(_MARGIN + _CHANCE / np.sqrt(np.maximum(model._provenance.n_cells, 1)), _CLEAR)
    return [model.classes[code] for code in np.flatnonzero(lead < needed)]
