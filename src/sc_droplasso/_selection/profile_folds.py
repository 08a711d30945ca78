"""What profiles that have not seen them say of the cells of each fold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._components.novelty.mixing import mixing_score
from sc_droplasso._components.novelty.score import NoveltyScorer
from sc_droplasso._components.profiles.fit import Profiler
from sc_droplasso._components.profiles.model import sqrt_counts
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._data.reference import Reference
from sc_droplasso._selection.held_out import HeldOut
from sc_droplasso._threads import threaded


class HeldOutProfiles(NamedTuple):
    """Arrays are depths by held-out cells."""

    similarity: np.ndarray  # And by classes
    n_detected: np.ndarray
    novelty_score: np.ndarray
    mixing: np.ndarray
    of_fold: Sequence[Similarity]


def try_profiles(
    profiler: Profiler,
    reference: Reference,
    held_out: HeldOut,
    gene_masks: Sequence[np.ndarray],
    keep_prob: np.ndarray,
    n_jobs: int,
) -> HeldOutProfiles:
    """Learn profiles without each fold, on that fold's genes, and try them on its cells at each depth."""

    def try_fold(fold: int) -> tuple[Similarity, list[np.ndarray]]:
        profiles = profiler.learn(gene_masks[fold], keep_prob, held_out.sample_folds != fold)
        column = np.flatnonzero(gene_masks[fold])
        column = np.where(reference.measured[column], column, -1)
        aligned = Similarity.align(profiles, column)
        scorer = NoveltyScorer.align(profiles, column, len(reference.genes))
        results = []
        for matrix in held_out.at_depths(fold):
            cells = sqrt_counts(matrix, reference.units)
            similarity, n_detected = aligned.measure(cells)
            score = scorer.measure(cells, similarity.argmax(axis=1), aligned.margin_of(similarity, n_detected))
            mixing = mixing_score(similarity, n_detected, aligned.correlation)
            results.append((similarity.astype(np.float32), n_detected, score, mixing))
        return aligned, list(map(np.array, zip(*results, strict=True)))

    of_fold, results = zip(*threaded(try_fold, range(held_out.n_folds), n_jobs), strict=True)
    similarity, n_detected, score, mixing = (np.concatenate(each, axis=1) for each in zip(*results, strict=True))
    return HeldOutProfiles(similarity, n_detected, score, mixing, of_fold)
