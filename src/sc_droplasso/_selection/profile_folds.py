"""Profiles that have not seen a fold, and their similarities to its cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._components.profiles.fit import Profiler
from sc_droplasso._components.profiles.model import Profiles, sqrt_counts
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._data.reference import Reference
from sc_droplasso._selection.held_out import HeldOut
from sc_droplasso._threads import threaded


class HeldOutProfiles(NamedTuple):
    """Arrays are depths by held-out cells."""

    similarity: np.ndarray  # And by classes
    n_detected: np.ndarray
    of_fold: Sequence[Profiles]


def try_profiles(
    profiler: Profiler,
    reference: Reference,
    held_out: HeldOut,
    gene_masks: Sequence[np.ndarray],
    keep_prob: np.ndarray,
    n_jobs: int,
) -> HeldOutProfiles:
    """Learn profiles without each fold, on that fold's genes, and try them on its cells at each depth."""

    def try_fold(fold: int) -> tuple[np.ndarray, np.ndarray, Profiles]:
        profiles = profiler.learn(gene_masks[fold], keep_prob, held_out.sample_folds != fold)
        aligned = Similarity.align(profiles, reference.columns(gene_masks[fold]))
        found = (aligned.measure(sqrt_counts(matrix, reference.units)) for matrix in held_out.at_depths(fold))
        similarity, n_detected = zip(*found, strict=True)
        return np.array(similarity, np.float32), np.array(n_detected), profiles

    similarity, n_detected, of_fold = zip(*threaded(try_fold, range(held_out.n_folds), n_jobs), strict=True)
    return HeldOutProfiles(np.concatenate(similarity, axis=1), np.concatenate(n_detected, axis=1), of_fold)
