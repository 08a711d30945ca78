"""The order in which a class's genes are shown.

Dropout acts as a ridge that grows with a gene's squared level, so the most expressed markers get small weights. A
gene's contribution is its weight times the difference between its mean in the class and in the other cells: what it
adds to the gap between their scores.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from sc_droplasso import _checks
from sc_droplasso._components.profiles import Profiles
from sc_droplasso._model.components import Components, needs_refit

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
    contribution = model.weights.contribution
    return np.abs(model.weights.coef) if by == "coefficient" or contribution is None else contribution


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
    mean = (model.profiles.mean / _noise(model.profiles))[:, model.weights.genes]
    margin = np.where(model.weights.coef.T > 0, mean - np.sort(mean, axis=0)[-2], 0).max(axis=1, initial=0)
    needed = np.minimum(_MARGIN + _CHANCE / np.sqrt(np.maximum(model.provenance.n_cells, 1)), _CLEAR)
    return [model.classes[code] for code in np.flatnonzero(margin < needed)]


def nearest_class(model: Components, code: int) -> int:
    """Return the class whose profile is most like this one's. A class of few cells is noisy, and so seldom that."""
    profiles, _ = _class_statistics(model)
    mean = (profiles.mean / _noise(profiles))[:, profiles.usable]
    distance = np.sum((mean - mean[code]) ** 2, axis=1)
    distance[code] = np.inf
    return int(np.argmin(distance))


def higher_than(model: Components, code: int, others: Sequence[int]) -> np.ndarray:
    """Return the genes, among all that were measured, that are clearly higher in a class than in each of the others.

    The clearest comes first. Each must exceed what the largest of so many differences reaches by chance.
    """
    profiles, n_cells = _class_statistics(model)
    noise = _noise(profiles)
    # A gene that only this class shows has all of its variance here, not a share of the classes' average.
    level = np.maximum(profiles.mean[code] / np.maximum(profiles.mean.mean(axis=0), 1e-30), 1)
    spread = np.maximum(np.sqrt(profiles.variance * level), noise)
    chance = np.sqrt(2 * np.log(max(profiles.usable.sum(), 2)) * (1 / n_cells[code] + 1 / n_cells[list(others)]))
    excess = ((profiles.mean[code] - profiles.mean[list(others)]) / spread - chance[:, None]).min(axis=0)
    genes = np.flatnonzero((excess > 0) & profiles.usable)
    return model.stats.genes[genes[np.argsort(-excess[genes], kind="stable")]]


def _class_statistics(model: Components) -> tuple[Profiles, np.ndarray]:
    if model.family != "binomial":
        raise ValueError("A regression has no classes to compare.")
    if model.profiles is None or model.provenance is None:
        raise needs_refit("A comparison of two classes")
    return model.profiles, np.maximum(model.provenance.n_cells, 1)


def _noise(profiles: Profiles) -> np.ndarray:
    """Return each gene's noise without the profiles' floor, which would drown a weakly expressed marker."""
    return np.minimum(profiles.noise(profiles.between), np.sqrt(len(profiles.mean) * profiles.variance + 1e-12))
