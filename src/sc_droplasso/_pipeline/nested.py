"""Nested cross-validation: every choice of a fit is made again without each fold.

Alpha, the blend and the softmax layer are chosen on out-of-fold scores. Among a few donors, or where the signal is
weak, that is enough to fit noise: the layer can even turn a reversed prediction round.
"""

import dataclasses

import numpy as np

from sc_droplasso._components.signature.model import Linear
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.subsample import Sample
from sc_droplasso._messages import progress, quietly
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._options import FitSettings
from sc_droplasso._pipeline.calibrate import Fold, calibrate, classifier_of
from sc_droplasso._pipeline.select import select_model, whole_profiles
from sc_droplasso._selection.folds import assign_folds, two_halves
from sc_droplasso._selection.training import Training

_MOST_INNER_FOLDS = 4


def nested_models(cells: Training, groups: np.ndarray | None, settings: FitSettings) -> list[Fold]:
    """Return a classifier for each fold."""
    # Cells seldom pass the test of significance by chance. A fold that repeated it would fail for want of cells.
    inner = min(settings.cv, _MOST_INNER_FOLDS)
    settings = dataclasses.replace(settings, cv=inner, needs_significance=groups is not None)
    groups = np.zeros(len(cells.folds), int) if groups is None else groups[cells.sample.rows]
    n_folds = cells.folds.max() + 1
    models = []
    with progress(n_folds, "Nested cross-validation", "folds") as bar, quietly():
        for fold in range(n_folds):
            models.append(_fit_on(np.flatnonzero(cells.folds != fold), cells, groups, settings))
            bar.update()
    return models


def _fit_on(rows: np.ndarray, cells: Training, groups: np.ndarray, settings: FitSettings) -> Fold:
    target = cells.sample.target.take(rows)
    classes, codes = np.unique(target.y, return_inverse=True)
    if np.ptp(target.values) == 0:  # One class or one value is all that is left to answer.
        scaling = Scaling(np.ones(len(settings.penalty_factor), bool))
        constant = Linear(scaling, np.empty(0, np.int64), np.empty((0, 1)), target.values[:1].astype(float))
        return Fold(Classifier(cells.reference.units, constant, None), classes)
    if target.family == "binomial":
        target = target._replace(classes=tuple(target.classes[code] for code in classes), values=codes)

    sample = Sample(
        cells.sample.rows[rows], cells.sample.matrix[rows], target, cells.sample.units, cells.sample.median_total
    )
    folds = two_halves(target)
    if np.bincount(target.strata).max() > 1:  # A single group is divided by cell.
        folds = assign_folds(target, groups[rows] if np.ptp(groups[rows]) else None, settings.cv, settings.seed)
    counts = None if cells.counts is None else cells.counts[rows]
    selection = select_model(cells._replace(sample=sample, folds=folds, counts=counts), settings)
    linear = selection.paths.at(selection.step)
    if target.family == "gaussian":
        return Fold(Classifier(cells.reference.units, linear, None), classes)
    profiles = whole_profiles(selection, linear.scaling.gene_mask, settings)
    calibration = calibrate(selection, settings)[0]
    return Fold(classifier_of(cells.reference, linear, calibration, profiles, target.class_sizes()), classes)
