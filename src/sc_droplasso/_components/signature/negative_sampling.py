"""A weighted sample of the cells outside a class.

Among many classes, most other cells lie far on their own side of a class's boundary, and add next to nothing to its
loss. The cells that most resemble the class are all kept. The others are drawn ever more thinly, and each stands for
those that were passed over. The work for one class then no longer grows with the number of classes.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sc_droplasso._data.target import Target

# With this many other cells to each of its own, a class's sampling noise is mostly that of its own cells.
_PER_OWN_CELL = 2


class RestSampling(NamedTuple):
    """How the other cells are drawn."""

    closeness: np.ndarray  # Classes by cells
    fewest: int

    def masses(self, target: Target, code: int) -> np.ndarray:
        """Return how many cells each one stands for. `target` may go on with thinned copies of the cells."""
        inside = target.codes == code
        rest = np.flatnonzero(~inside & (target.mass > 0))
        size = max(self.fewest, _PER_OWN_CELL * int(np.count_nonzero(target.mass[inside])))
        if len(rest) <= size:
            return target.mass
        rest = rest[np.argsort(-np.resize(self.closeness[code], len(inside))[rest], kind="stable")]
        # The chance falls as 1 / rank, from the rank that makes the chances add up to the size.
        certain = brentq(lambda rank: rank * (1 + np.log(len(rest) / rank)) - size, 1, len(rest))
        chance = np.minimum(certain / np.arange(1, len(rest) + 1), 1)
        drawn = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
        mass, stands_for = np.where(inside, target.mass, 0), target.mass[rest[drawn]] / chance[drawn]
        mass[rest[drawn]] = stands_for * (target.mass[rest].sum() / stands_for.sum())
        return mass
