"""Cells that occur more than once, also if each copy was normalised to another total."""

import math

import numpy as np
from scipy import sparse

from sc_droplasso._data.units.kinds import LARGEST_LOG
from sc_droplasso._kernels.hashing import mix
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows

# Two cells with fewer values than this can be equal by chance.
_FEWEST_VALUES = 12
# So many values are compared, to one part in `_STEPS`. That is coarse beside float32, and fine beside any noise.
_COMPARED = 32
_STEPS = 1024


def fingerprints(matrix: sparse.csr_array) -> np.ndarray:
    """Return a hash of the genes that each cell shows and of their proportions, or 0 if it shows too few.

    Only values above 0 count, because after scaling all cells have the same negative value for a gene that they lack.
    """
    keys = np.zeros(matrix.shape[0], np.uint64)
    _hash_rows(as_rows(matrix), keys)
    return keys


def find_originals(keys: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return for each cell the first used cell with its fingerprint. That is itself, unless it is a copy."""
    originals = np.arange(len(keys))
    cells = np.flatnonzero(used & (keys != 0))
    _, first, group = np.unique(keys[cells], return_index=True, return_inverse=True)
    originals[cells] = cells[first][group]
    return originals


@kernel
def _hash_rows(rows: Rows, keys: np.ndarray) -> None:
    for i in range(len(keys)):
        columns = rows.column[rows.start[i] : rows.start[i + 1]]
        values = rows.value[rows.start[i] : rows.start[i + 1]]
        n_detected = 0
        squares = np.uint64(0)
        logged = False
        too_large = False
        for k in range(len(values)):
            n_detected += values[k] > 0
            squares += np.uint64(columns[k]) * np.uint64(columns[k]) * np.uint64(values[k] > 0)
            logged |= values[k] != np.rint(values[k])
            too_large |= values[k] > LARGEST_LOG
        if n_detected < _FEWEST_VALUES:
            continue
        key = mix(squares, np.uint64(n_detected))
        n_compared = 0
        first = 0.0
        for k in range(len(values)):
            if values[k] > 0:
                value = np.float64(values[k])
                level = math.log(math.expm1(value) if logged and not too_large else value)
                first = first if n_compared else level
                key = mix(mix(key, np.uint64(columns[k])), np.uint64(np.int64(np.rint(_STEPS * (level - first)))))
                n_compared += 1
                if n_compared == _COMPARED:
                    break
        keys[i] = key
