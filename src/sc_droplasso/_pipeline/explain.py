"""The log-odds between two classes, split into a term for each gene.

Both parts of the classifier are linear in what a cell shows: the scores in its depth-corrected values, and the
similarities in its roots over their length. Each gene is measured from an ordinary cell of the reference, so that a
rival's marker counts when it is absent too. What that ordinary cell gets is the baseline.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles.model import Profiles, roots
from sc_droplasso._kernels.values import only_columns, row_sums, scale_to
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._model.model import Model
from sc_droplasso._pipeline.predict import Query, Reader

# A new gene has this many times the counts that the class has, and is seen in this share of the cells.
_NEW_FOLD, _NEW_SHOWN, _MOST_NEW = 4.0, 0.2, 50


class Split(NamedTuple):
    """Sums over the cells of each group. Arrays are groups by columns of the query."""

    contribution: np.ndarray
    baseline: np.ndarray  # By group
    roots: np.ndarray  # Of cells that are scaled to a sum of 1
    shown: np.ndarray


def split_log_odds(model: Model, query: Query, groups: np.ndarray, pairs: np.ndarray) -> Split:
    """Return the means over each group's cells, for the group's pair of classes. A cell in no group has -1."""

    def plan(rows: slice) -> functools.partial[Split]:
        return functools.partial(_split_chunk, model, query.reader, groups[rows], pairs)

    sums = query.source.reduce(plan, _added, "Explaining")
    sizes = np.bincount(groups[groups >= 0], minlength=len(pairs))
    return Split(*((values.T / sizes).T for values in sums))


def new_genes(
    profiles: Profiles, column: np.ndarray, code: int, mean_roots: np.ndarray, shown: np.ndarray
) -> np.ndarray:
    """Return the background genes that some cells have and a class lacks, the clearest first."""
    genes = np.flatnonzero(column >= 0)
    theirs, found = profiles.mean[code, genes], mean_roots[column[genes]]
    found = found * theirs.sum() / max(found.sum(), 1e-300)
    new = np.flatnonzero((found**2 > _NEW_FOLD * theirs**2) & (shown[column[genes]] >= _NEW_SHOWN))
    return genes[new[np.argsort(2 * theirs[new] - found[new], kind="stable")[:_MOST_NEW]]]


def _added(first: Split, second: Split) -> Split:
    return Split(*map(np.add, first, second))


def _split_chunk(model: Model, reader: Reader, groups: np.ndarray, pairs: np.ndarray, chunk: sparse.csr_array) -> Split:
    shape = len(pairs), chunk.shape[1]
    sums = Split(np.zeros(shape), np.zeros(len(pairs)), np.zeros(shape), np.zeros(shape))
    for classifier, rows in reader.batches(chunk):
        if len(rows := rows[groups[rows] >= 0]):
            _add_cells(model, classifier, chunk[rows], groups[rows], pairs, sums)
    return sums


def _add_cells(
    model: Model, classifier: Classifier, cells: sparse.csr_array, groups: np.ndarray, pairs: np.ndarray, out: Split
) -> None:
    linear, calibration, similarity = classifier.linear, classifier.calibration, classifier.similarity
    assert calibration is not None

    def by_group(weight: np.ndarray, values: sparse.csr_array) -> np.ndarray:
        member = sparse.csr_array((weight, (groups, np.arange(len(groups)))), shape=(len(pairs), len(groups)))
        return (member @ values).toarray()

    def odds(by_class: np.ndarray) -> np.ndarray:
        return by_class[..., pairs[:, 0]] - by_class[..., pairs[:, 1]]

    sharpness, of_signature = np.ones(len(groups)), 1.0
    if similarity is not None and calibration.by_depth is not None and model._memory is not None:
        of_signature, of_profiles = calibration.weights(classifier.kept)
        cell_roots = only_columns(roots(cells, classifier.units), linear.scaling.counted)
        _, length, n_detected = similarity.products(cell_roots)
        sharpness = calibration.by_depth.sharpness_at(np.maximum(n_detected, 1))
        values = by_group(sharpness / length, cell_roots[:, similarity.columns]) * similarity.scale
        # The ordinary cell is the mean of the profiles, as large as these cells are.
        ordinary = model._memory.profiles.mean[:, similarity.genes].mean(axis=0) * similarity.scale
        usual = np.outer(values.sum(axis=1) / max(ordinary.sum(), 1e-300), ordinary)
        weights = of_profiles * odds(similarity.templates).T
        out.contribution[:, similarity.columns] += weights * (values - usual)
        out.baseline[:] += np.sum(weights * usual, axis=1)
        out.roots[:] += by_group(scale_to(1.0, row_sums(cell_roots)), cell_roots)
        out.shown[:] += by_group(np.ones(len(groups)), cell_roots.sign())

    matrix, depth_scale = linear.scaling.apply(cells)
    total_sharpness = np.bincount(groups, sharpness, len(pairs))
    usual = np.outer(
        total_sharpness, model._background.mean[model._signature][classifier.column[model._signature] >= 0]
    )
    weights = of_signature * odds(linear.coef @ calibration.mixing).T
    out.contribution[:, linear.columns] += weights * (
        by_group(sharpness * depth_scale, matrix[:, linear.columns]) - usual
    )
    constant = of_signature * odds(calibration.logits(linear.intercept))
    out.baseline[:] += np.sum(weights * usual, axis=1) + total_sharpness * constant
