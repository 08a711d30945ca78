"""Which cells are held out together."""

import warnings

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from sc_droplasso._data.target import Target
from sc_droplasso._messages import listing, logger, warn

_SMALL_CLASS = 5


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
        _warn_confined_classes(target, folds)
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
        logger.info(
            f"Using {possible} folds: there are too few {'groups' if possible == n_groups else 'cells'} for {n_folds}."
        )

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


def deal_units(y: np.ndarray, units: np.ndarray, n_parts: int, rng: np.random.Generator) -> np.ndarray:
    """Return each cell's part, with whole units dealt out in turn. Both arrays hold numbers from 0.

    Units are sorted by the mean of their classes. Of two classes, those with both then stand in the middle, and every
    part gets a class that has `n_parts` units.
    """
    unit, code = np.divmod(np.unique(units * (y.max() + 1) + y), y.max() + 1)
    place = np.bincount(unit, code) / np.bincount(unit)
    return (np.argsort(np.lexsort((rng.random(len(place)), place))) % n_parts)[units]


def two_halves(target: Target) -> np.ndarray:
    """Return two stratified folds, where none were asked for."""
    return np.argsort(np.argsort(target.y, kind="stable")) % 2


def warn_small_classes(target: Target) -> None:
    """Name the classes that are too small to learn."""
    small = [
        name
        for name, sample_weight in zip(target.classes, target.class_sizes(), strict=True)
        if sample_weight < _SMALL_CLASS
    ]
    if small and target.family == "binomial":
        warn(
            f"These classes have fewer than {_SMALL_CLASS} cells, so their genes and their accuracy are unreliable: "
            f"{listing(small)}. Merge them, or leave them out with `groups`."
        )


def _warn_confined_classes(target: Target, folds: np.ndarray) -> None:
    """Name the classes that no grouped fold can validate."""
    used = target.sample_weight > 0
    pairs = np.unique(np.column_stack([target.y[used], folds[used]]), axis=0)
    if confined := [target.classes[k] for k in np.flatnonzero(np.bincount(pairs[:, 0]) == 1)]:
        warn(
            f"These classes occur in only one group, or one fold, of `cv_groups`: {listing(confined)}. They are "
            "fitted, but cannot be validated: their out-of-fold recall is 0."
        )
