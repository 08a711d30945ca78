"""A fit with donors as the unit: their weights, and a label for each from the mean score of its cells."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.calibration import Labelled, fit_weights
from sc_droplasso._data.sample import Target

# The least factor on scores of unit spread. Without a signal the confidence then stays near chance, and still ranks.
_LEAST_SHARPNESS = 0.01


def weighed_by_donor(target: Target, donors: np.ndarray) -> Target:
    """Where the label describes the donor, give a class's donors the same weight. The class keeps its total."""
    used = target.sample_weight > 0
    pairs, unit, n_cells = _units(donors[used], target.values[used])
    if not describes_donors(pairs[:, 0]):
        return target
    y = target.y[used]
    weight = np.zeros(len(used))
    weight[used] = (np.bincount(y) / np.bincount(y, 1 / n_cells[unit]))[y] / n_cells[unit]
    return target._replace(sample_weight=weight)


def describes_donors(donors: np.ndarray) -> bool:
    """Tell whether most donors have one label, given the donor of each distinct pair of a donor and a label."""
    return bool(np.median(np.unique(donors, return_counts=True)[1]) == 1)


def _units(donors: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct pairs of a donor and a value, each cell's pair, and the pairs' sizes."""
    distinct, codes = np.unique(values, return_inverse=True)
    keys, unit, n_cells = np.unique(donors * len(distinct) + codes, return_inverse=True, return_counts=True)
    return np.column_stack([keys // len(distinct), distinct[keys % len(distinct)]]), unit, n_cells


class HeldOutDonors(NamedTuple):
    """A row for each donor and true label."""

    donor: np.ndarray
    truth: np.ndarray
    n_cells: np.ndarray
    scores: np.ndarray  # The mean of its cells, by classes, from a model that has not seen the donor

    @classmethod
    def of(cls, target: Target, donors: np.ndarray, scores: np.ndarray) -> "HeldOutDonors":
        """Average the held-out scores. A response that varies from cell to cell is averaged too."""
        used = target.sample_weight > 0
        pairs, unit, n_cells = _units(donors[used], target.values[used])
        if target.family == "gaussian" and np.median(n_cells) < 2:
            pairs, unit, n_cells = _units(donors[used], 0 * donors[used])
        means = sparse.csr_array((1 / n_cells[unit], (unit, np.arange(len(unit)))))
        truth = means @ target.values[used] if target.family == "gaussian" else pairs[:, 1]
        return cls(pairs[:, 0].astype(np.int64), truth, n_cells, means @ scores[used])

    def sharpness(self) -> float:
        """Return the factor that turns mean scores into logits. Each class counts alike, and in it each donor."""
        weight = 1 / np.bincount(self.truth)[self.truth]
        (factor,) = fit_weights([np.ascontiguousarray(self.scores.T)], Labelled(self.truth, weight / weight.sum()))
        return float(max(factor, _LEAST_SHARPNESS / max(self.scores.std(axis=1).mean(), 1)))
