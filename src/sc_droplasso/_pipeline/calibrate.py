"""From a chosen model's held-out scores to its calibration, and the classifiers that give the out-of-fold labels."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._components.calibration.fit import Stack, calibrate_profiles_only, fit_calibrations
from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.novelty.rule import Rule
from sc_droplasso._components.novelty.signs import Comparer
from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._components.signature.model import Linear, Signature
from sc_droplasso._data.reference import Reference
from sc_droplasso._model.classifier import Classifier, usable_coverage
from sc_droplasso._model.decision import Evidence, decide
from sc_droplasso._options import FitSettings
from sc_droplasso._pipeline.select import Selection
from sc_droplasso._selection.training import Training
from sc_droplasso._threads import threaded


class Fold(NamedTuple):
    """A classifier that has not seen one fold."""

    classifier: Classifier
    classes: np.ndarray  # The number of each of its classes in the whole fit

    def predict(self, chunk: sparse.csr_array) -> np.ndarray:
        """Return each cell's class or value."""
        evidence = self.classifier.evidence(chunk)
        if self.classifier.calibration is None:
            return evidence.scores[:, 0]
        return self.classes[decide(self.classifier.rule, evidence).label]


def calibrate(selection: Selection, settings: FitSettings) -> list[Calibration]:
    """Return the calibration of the final model and, after cross-validation, one that has not seen each fold."""
    validation = selection.validation
    tried = selection.held_out_profiles
    n_folds = len(validation.models) if validation else 0
    if tried is None:
        return [Calibration.plain(1)] * (1 + n_folds)
    if validation is None:
        calibrations = [calibrate_profiles_only(tried.similarity, tried.n_detected, selection.held_out_target)]
    else:
        stack = Stack.of(validation.scores, tried.similarity, settings.balanced)
        parts = [stack.folds != fold for fold in range(-1, n_folds)]
        stackers = list(threaded(stack.fit_stacker, parts, settings.n_jobs))
        # Where no gene predicts the labels, the profiles would add only noise.
        with_profiles = bool(validation.n_genes[selection.candidate, selection.step])
        calibrations = fit_calibrations(stack, stackers, selection.held_out_target, tried.n_detected, with_profiles)
    present = selection.problem.target.batch_sizes() > 0
    is_comparable = (present.T @ present).all()  # Else two classes were never set against each other.
    return calibrations if is_comparable else [each.without_signature() for each in calibrations]


def fold_classifiers(
    cells: Training, selection: Selection, calibrations: Sequence[Calibration], settings: FitSettings
) -> list[Fold]:
    """Complete the model of each fold, so that it is a classifier like the final one."""
    if (validation := selection.validation) is None:
        return []
    target = cells.sample.target
    keep_prob = settings.keep_probs[selection.candidate]

    def complete(fold: int) -> Fold:
        linear = validation.models[fold]
        classifier = Classifier(cells.reference.units, linear, None)
        if selection.profiler and selection.held_out_profiles:
            training = cells.folds != fold
            logs = selection.profiler.learn_logs(linear.scaling.gene_mask, keep_prob, training)
            profiles = selection.held_out_profiles.of_fold[fold], logs
            n_cells = target.take(training).class_sizes()
            classifier = classifier_of(cells.reference, linear, calibrations[fold], profiles, n_cells)
        return Fold(classifier, np.arange(len(target.classes)))

    return list(threaded(complete, range(len(validation.models)), settings.n_jobs))


def classifier_of(
    reference: Reference,
    linear: Linear,
    calibration: Calibration,
    profiles: tuple[Profiles, Profiles],
    n_cells: np.ndarray,
) -> Classifier:
    """Return the classifier of these parts for the reference's own matrix. It gives no class that it has not seen."""
    column = reference.columns(linear.scaling.gene_mask)
    comparer = Comparer.align(*profiles, np.maximum(n_cells, 1), column, len(reference.genes))
    genes = np.flatnonzero(linear.scaling.gene_mask)
    signature = Signature(genes.searchsorted(linear.columns), linear.coef, linear.intercept)
    coverage = usable_coverage(signature, profiles[0], calibration, genes)
    return Classifier(
        reference.units, linear, calibration, comparer, Rule.shipped("cells"), coverage, None, n_cells == 0
    )


def classify_all(
    source: Source, final: Classifier, models: Sequence[Fold], folds: np.ndarray
) -> tuple[Evidence, np.ndarray]:
    """Return the final model's evidence on all cells, and the out-of-fold labels. A cell in no fold has NaN."""
    parts = collect(source, lambda rows: functools.partial(_classify, final, models, folds[rows]), "Scoring")
    evidence, y_pred = zip(*parts, strict=True)
    return Evidence.stack(evidence), np.concatenate(y_pred)


def _classify(
    final: Classifier, models: Sequence[Fold], folds: np.ndarray, chunk: sparse.csr_array
) -> tuple[Evidence, np.ndarray]:
    y_pred = np.full(len(folds), np.nan)
    for fold, model in enumerate(models):
        if (held_out := folds == fold).any():
            y_pred[held_out] = model.predict(chunk[held_out])
    return final.evidence(chunk), y_pred
