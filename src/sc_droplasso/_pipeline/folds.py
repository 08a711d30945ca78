"""The folds: which cells or donors are held out together, what the folds' models say of them, and at what loss."""

import functools
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from sc_droplasso._components.calibration import (
    Labelled,
    OutOfFoldScores,
    calibration_weights,
    fit_weights,
    held_out_losses,
)
from sc_droplasso._components.profile_fit import Profiler
from sc_droplasso._components.profiles import Profiles, Similarity, sqrt_counts
from sc_droplasso._components.signature import Linear
from sc_droplasso._data.reference import Reference
from sc_droplasso._data.sample import Target, stratified_part
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._pipeline.paths import FitSettings, Training
from sc_droplasso._threads import threaded

_SMALL_CLASS = 5
# Cells times classes. The stacker costs that times the classes, so its time grows only as they do.
_MOST_SCORES = 2_000_000
_FEWEST_PER_CLASS = 10
# More cells than this would hardly change the choice.
_ENOUGH = 4000
_ENOUGH_PER_CLASS = 100
# The least factor on scores of unit spread. Without a signal the confidence then stays near chance, and still ranks.
_LEAST_SHARPNESS = 0.01


def training_folds(
    target: Target, groups: np.ndarray | None, originals: np.ndarray, n_folds: int, seed: int
) -> np.ndarray:
    """Return each cell's fold. A copy of a cell goes with its original."""
    own = np.arange(len(originals))
    distinct = target._replace(sample_weight=target.sample_weight * (originals == own))
    if distinct.class_sizes().max() < 2:  # No cell would be left to hold out.
        distinct = target
        originals = own
    folds = assign_folds(distinct, groups, n_folds, seed)[originals]
    if groups is not None:
        pairs = np.unique(np.column_stack([target.y, folds])[target.sample_weight > 0], axis=0)
        if confined := [target.classes[k] for k in np.flatnonzero(np.bincount(pairs[:, 0]) == 1)]:
            warn(
                f"These classes occur in only one group, or one fold, of `cv_groups`: {listing(confined)}. They are "
                "fitted, but cannot be validated: their out-of-fold recall is 0."
            )
    return folds


def assign_folds(target: Target, groups: np.ndarray | None, n_folds: int, seed: int) -> np.ndarray:
    """Return each cell's fold, or -1 where it is left out of the fit."""
    cells = np.flatnonzero(target.sample_weight)
    strata = target.take(cells).strata
    groups = None if groups is None else groups[cells]
    n_groups = len(cells) if groups is None else len(np.unique(groups))
    possible = min(n_folds, int(np.bincount(strata).max()), n_groups)
    if possible < 2:
        reason = "`cv_groups` has a single group" if n_groups < 2 else "there are too few cells"
        raise ValueError(f"Cannot cross-validate: {reason}. Pass `alpha` to fit without cross-validation.")
    if possible < n_folds:
        scarce = "groups" if possible == n_groups else "cells"
        logger.info(f"Using {possible} folds: there are too few {scarce} for {n_folds}.")

    if groups is None:
        splitter = StratifiedKFold(possible, shuffle=True, random_state=seed)
    else:
        # With its own `shuffle`, older scikit-learn mixes up the groups' class counts, and so does not stratify.
        splitter = StratifiedGroupKFold(possible)
        groups = np.random.default_rng(seed).permutation(n_groups)[np.unique(groups, return_inverse=True)[1]]
    numbers = np.empty(len(cells), np.int64)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")  # `warn_small_classes` names them.
        for number, (_, held_out) in enumerate(splitter.split(strata, strata, groups)):
            numbers[held_out] = number
    folds = np.full(len(target.sample_weight), -1)
    folds[cells] = np.unique(numbers, return_inverse=True)[1]  # Grouping can leave a fold empty.
    return folds


def warn_small_classes(target: Target) -> None:
    small = [target.classes[code] for code in np.flatnonzero(target.class_sizes() < _SMALL_CLASS)]
    if small and target.family == "binomial":
        warn(
            f"These classes have fewer than {_SMALL_CLASS} cells, so their genes and their accuracy are unreliable: "
            f"{listing(small)}. Merge them, or leave them out with `groups`."
        )


class HeldOut(NamedTuple):
    """The held-out cells on which the folds' models are judged, in the order of their folds."""

    target: Target
    folds: np.ndarray
    matrix: sparse.csr_array  # The sample's
    sample_folds: np.ndarray
    rows: np.ndarray
    downsampled: list[list[sparse.csr_array]]  # For each fold, copies of its cells at each depth

    @classmethod
    def of(cls, cells: Training, settings: FitSettings) -> "HeldOut":
        """Choose the held-out cells, and downsample them."""
        _, sample, folds, counts, downsampling = cells
        n_classes = len(sample.target.classes)
        size = min(max(_ENOUGH, _ENOUGH_PER_CLASS * n_classes), _MOST_SCORES // n_classes)
        rows, weight = stratified_part(sample.target, max(size, _FEWEST_PER_CLASS * n_classes), settings.seed, folds)
        order = np.argsort(folds[rows], kind="stable")
        rows = rows[order]

        def downsampled(fold: int) -> list[sparse.csr_array]:
            held = rows[folds[rows] == fold]
            held_counts = None if counts is None else counts[held]
            return downsampling.copies(sample.matrix[held], held_counts) if downsampling else []

        copies = list(threaded(downsampled, range(folds.max() + 1), settings.n_jobs))
        target = sample.target.take(rows)._replace(sample_weight=weight[order])
        if target.batches is not None:
            target = target._replace(sample_weight=_within_batches(target))
        return cls(target, folds[rows], sample.matrix, folds, rows, copies)

    @property
    def n_folds(self) -> int:
        return len(self.downsampled)

    def at_depths(self, fold: int) -> list[sparse.csr_array]:
        """Return a fold's cells as they are, and then downsampled."""
        return [self.matrix[self.rows[self.folds == fold]], *self.downsampled[fold]]

    def scores(self, steps: Sequence[Sequence[Linear]], n_jobs: int) -> list[OutOfFoldScores]:
        """Return the out-of-fold scores at some steps, given each step's models of the folds."""
        shape = (1 + len(self.downsampled[0]), len(self.folds), len(self.target.classes))
        results = [OutOfFoldScores(np.empty(shape), np.empty(shape[1:]), self.target, self.folds) for _ in steps]

        def fill(fold: int) -> None:
            at_depths = self.at_depths(fold)
            cells = self.folds == fold
            for models, result in zip(steps, results, strict=True):
                result.scores[:, cells] = [models[fold].score(at_depth)[0] for at_depth in at_depths]
                result.intercepts[cells] = models[fold].intercept

        list(threaded(fill, range(self.n_folds), n_jobs))
        return results


def _within_batches(target: Target) -> np.ndarray:
    """Weigh down the classes that prevail in a batch, so that a model gains nothing by recognising the batch."""
    sizes = target.batch_sizes()
    share = (sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300))[target.batches, target.y]
    weight = target.sample_weight * np.maximum(1 - share, 0.01)
    return weight * target.class_sizes()[target.y] / np.bincount(target.y, weight)[target.y]


class Loss(NamedTuple):
    """The out-of-fold loss at one step of a path or, as arrays, at each."""

    mean: np.ndarray
    error: np.ndarray  # Its standard error over the folds
    by_class: np.ndarray
    of_signature: np.ndarray  # Without the profiles, and with the weights of the calibration


def held_out_loss(found: OutOfFoldScores, similarity: np.ndarray | None, balanced: bool) -> Loss:
    """Return the squared error, or the mean log-loss of the two things that a fit delivers.

    Those are the whole classifier and the signature by itself. Where the profiles do nearly all the work, the first
    alone would not tell a good signature from none.
    """
    scores, _, target, folds = found
    n_folds = folds.max() + 1
    weight = target.cell_weights(balanced)
    if similarity is None:
        losses = alone = np.mean((scores[:, :, 0] - target.values) ** 2, axis=0)
    else:
        together, alone = held_out_losses(found, similarity, balanced)
        losses = (together + alone) / 2
    fold_weight = np.bincount(folds, weight, n_folds)
    by_fold = np.bincount(folds, weight * losses, n_folds) / np.maximum(fold_weight, 1e-300)
    mean = fold_weight @ by_fold
    by_class = np.bincount(target.y, weight * losses) / np.bincount(target.y, weight)
    error = np.sqrt(fold_weight @ (by_fold - mean) ** 2 / (n_folds - 1))
    return Loss(mean, error, by_class, calibration_weights(target, balanced) @ alone)


class HeldOutProfiles(NamedTuple):
    """The similarities of held-out cells to profiles that have not seen them. Arrays are depths by cells."""

    similarity: np.ndarray  # And by classes
    n_detected: np.ndarray
    of_fold: Sequence[Profiles]
    of_all: Profiles  # Of all cells and genes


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

    tasks: list[Callable[[], Any]] = [functools.partial(try_fold, fold) for fold in range(held_out.n_folds)]
    tasks.append(functools.partial(profiler.learn, np.ones(len(keep_prob), bool), keep_prob))
    *of_folds, of_all = threaded(operator.call, tasks, n_jobs)
    similarity, n_detected, of_fold = zip(*of_folds, strict=True)
    return HeldOutProfiles(np.concatenate(similarity, axis=1), np.concatenate(n_detected, axis=1), of_fold, of_all)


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
