"""Does a condition show at all? The samples are relabelled in the ways that the design allows."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from sc_droplasso._inference.pseudobulk import Samples
from sc_droplasso._threads import threaded

# Designs with more relabellings than this get a random draw of them.
_MOST_PERMUTATIONS = 2000
_AT_ONCE = 50
# The statistic is the mean square of this many of the largest t statistics. A few strong genes lift it, as do many
# weak ones.
_STRONGEST = 30


class PermutationTest(NamedTuple):
    """A two-sided test."""

    pval: float
    least_pval: float  # What the design could give at best


def permutation_test(samples: Samples, seed: int, n_jobs: int) -> PermutationTest:
    """Swap the sides within pairs, and shuffle them among the other samples."""
    single = samples.inside[~samples.is_paired]
    n_inside = int(single.sum())
    n_possible = 2 ** len(samples.pairs) * math.comb(len(single), n_inside)
    is_exact = n_possible <= _MOST_PERMUTATIONS
    if is_exact:
        ways = list(
            itertools.product(
                itertools.product([False, True], repeat=len(samples.pairs)),
                itertools.combinations(range(len(single)), n_inside),
            )
        )
        firsts = np.array([first for first, _ in ways], bool)
        singles = np.array([np.isin(np.arange(len(single)), chosen) for _, chosen in ways])
    else:
        rng = np.random.default_rng(seed)
        firsts = rng.random((_MOST_PERMUTATIONS - 1, len(samples.pairs))) < 0.5
        singles = rng.permuted(np.tile(single, (len(firsts), 1)), axis=1)
    sides = np.empty((len(firsts), len(samples.inside)), bool)
    sides[:, samples.pairs] = firsts
    sides[:, samples.pairs + 1] = ~firsts
    sides[:, ~samples.is_paired] = singles

    def statistic(inside: np.ndarray) -> np.ndarray:
        squares = samples.differences(inside).t ** 2
        count = min(_STRONGEST, squares.shape[1])
        return np.partition(squares, -count, axis=1)[:, -count:].mean(axis=1)

    observed = statistic(samples.inside[None])
    blocks = np.split(sides, range(_AT_ONCE, len(sides), _AT_ONCE))
    null = np.concatenate([*threaded(statistic, blocks, n_jobs), [] if is_exact else observed])
    # With sides of one size, the mirror image of the true labels does just as well.
    n_best = 2 if is_exact and 2 * n_inside == len(single) else 1
    return PermutationTest(float(np.mean(null >= observed * (1 - 1e-7))), n_best / len(null))
