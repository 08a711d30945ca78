"""The log-odds between two classes, split into a term for each gene.

Both parts of the classifier are linear in what a cell shows: the scores in its depth-corrected values, and the
similarities in its roots or logarithms over their length. Each gene is measured from an ordinary cell of the
reference, so that a rival's marker counts when it is absent too. What that ordinary cell gets is the baseline.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles.model import Profiles, sqrt_counts
from sc_droplasso._kernels.values import only_columns, row_sums, scale_to
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._model.components import Components
from sc_droplasso._model.predictions import Predictions
from sc_droplasso._pipeline.predict import BatchClassifier, Query

# A new gene has this many times the counts that the class has, and is seen in this share of the cells.
_NEW_FOLD = 4.0
_NEW_DETECTED = 0.2
_MOST_NEW = 50


class Split(NamedTuple):
    """Sums over the cells of each group. Arrays are groups by columns of the query."""

    contribution: np.ndarray
    baseline: np.ndarray  # By group
    sqrt_counts: np.ndarray  # Of cells that are scaled to a sum of 1
    detected: np.ndarray


class _Cells(NamedTuple):
    groups: np.ndarray
    trust: np.ndarray
    shrinkage: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "_Cells":
        return _Cells(*(values[rows] for values in self))


def split_log_odds(model: Components, query: Query, groups: np.ndarray, pairs: np.ndarray) -> Split:
    """Return the means over each group's cells, for the group's pair of classes. A cell in no group has -1."""
    cells = _Cells(groups, query.predictions.trust, _shrinkage(query.predictions, pairs[groups]))

    def plan(rows: slice) -> functools.partial[Split]:
        return functools.partial(_split_chunk, model, query.classifier, cells.take(rows), pairs)

    sums = query.source.reduce(plan, _added, "Explaining")
    sizes = np.bincount(groups[groups >= 0], minlength=len(pairs))
    return Split(*((values.T / sizes).T for values in sums))


def new_genes(
    profiles: Profiles, column: np.ndarray, code: int, mean_sqrt: np.ndarray, detected: np.ndarray
) -> np.ndarray:
    """Return the reference genes that some cells have and a class lacks, the clearest first."""
    genes = np.flatnonzero(column >= 0)
    theirs = profiles.mean[code, genes]
    found = mean_sqrt[column[genes]]
    found = found * theirs.sum() / max(found.sum(), 1e-300)
    new = np.flatnonzero((found**2 > _NEW_FOLD * theirs**2) & (detected[column[genes]] >= _NEW_DETECTED))
    return genes[new[np.argsort(2 * theirs[new] - found[new], kind="stable")[:_MOST_NEW]]]


def _shrinkage(predictions: Predictions, pairs: np.ndarray) -> np.ndarray:
    """Return the factor by which doubt has shrunk each cell's log-odds. All genes bear it alike."""
    before, after = (
        np.diff(np.take_along_axis(each, pairs, axis=1))[:, 0] for each in (predictions.logits, predictions.log_proba)
    )
    return np.divide(after, before, out=np.ones(len(pairs)), where=np.abs(before) > 1e-9)


def _added(first: Split, second: Split) -> Split:
    return Split(*map(np.add, first, second))


def _split_chunk(
    model: Components, batches: BatchClassifier, about: _Cells, pairs: np.ndarray, chunk: sparse.csr_array
) -> Split:
    shape = len(pairs), chunk.shape[1]
    sums = Split(np.zeros(shape), np.zeros(len(pairs)), np.zeros(shape), np.zeros(shape))
    for classifier, rows in batches.split(chunk):
        if len(rows := rows[about.groups[rows] >= 0]):
            _add_cells(model, classifier, chunk[rows], about.take(rows), pairs, sums)
    return sums


def _add_cells(
    model: Components,
    classifier: Classifier,
    cells: sparse.csr_array,
    about: _Cells,
    pairs: np.ndarray,
    out: Split,
) -> None:
    linear = classifier.linear
    calibration = classifier.calibration
    groups = about.groups

    def by_group(weight: np.ndarray, values: sparse.csr_array) -> np.ndarray:
        member = sparse.csr_array((weight, (groups, np.arange(len(groups)))), shape=(len(pairs), len(groups)))
        return (member @ values).toarray()

    def odds(by_class: np.ndarray) -> np.ndarray:
        return by_class[..., pairs[:, 0]] - by_class[..., pairs[:, 1]]

    factor = about.shrinkage
    of_signature, of_roots, of_logs = calibration.weights(about.trust)
    if classifier.similarity is not None:
        roots = only_columns(sqrt_counts(cells, classifier.units), linear.scaling.gene_mask)
        factor = factor * calibration.inverse_temperature_at(classifier.similarity.measure(roots)[1])
        of_scales = (of_roots, of_logs) if model.log_profiles else (of_roots + of_logs,)
        all_profiles = filter(None, (model.profiles, model.log_profiles))
        for (similarity, scaled), profiles, weight in zip(
            classifier.scales(roots), all_profiles, of_scales, strict=True
        ):
            length = similarity.products(scaled)[1]
            values = by_group(factor * weight / length, scaled[:, similarity.columns]) * similarity.scale
            # The ordinary cell is the mean of the profiles, as large as these cells are.
            ordinary = profiles.mean[:, similarity.genes].mean(axis=0) * similarity.scale
            usual = np.outer(values.sum(axis=1) / max(ordinary.sum(), 1e-300), ordinary)
            weights = odds(similarity.templates).T
            out.contribution[:, similarity.columns] += weights * (values - usual)
            out.baseline[:] += np.sum(weights * usual, axis=1)
        out.sqrt_counts[:] += by_group(scale_to(1.0, row_sums(roots)), roots)
        out.detected[:] += by_group(np.ones(len(groups)), roots.sign())

    matrix, depth_scale = linear.scaling.apply(cells)
    factor = factor * of_signature
    total_factor = np.bincount(groups, factor, len(pairs))
    usual = np.outer(total_factor, model.stats.mean[model.weights.genes][classifier.column[model.weights.genes] >= 0])
    weights = odds(linear.coef @ calibration.mixing).T
    out.contribution[:, linear.columns] += weights * (by_group(factor * depth_scale, matrix[:, linear.columns]) - usual)
    constant = odds(calibration.logits(linear.intercept))
    out.baseline[:] += np.sum(weights * usual, axis=1) + total_factor * constant
