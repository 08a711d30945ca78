"""Random numbers as a function of a key, so that a draw does not depend on what was drawn before it."""

import numpy as np

from sc_droplasso._kernels.jit import inlined


@inlined
def mix(key: np.uint64, more: np.uint64) -> np.uint64:
    """Return a new key from two, by the SplitMix64 finaliser."""
    z = key + (more + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: np.uint64, more: np.uint64) -> float:
    """Return the number in [0, 1) that belongs to two keys."""
    return float(np.int64(mix(key, more) >> np.uint64(11))) * 2.0**-53
