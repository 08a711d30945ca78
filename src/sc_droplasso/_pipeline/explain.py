"""The log-odds between two classes, split into a term for each gene.

Both parts of the classifier are linear in what a cell shows: the scores in its depth-corrected values, and the
similarities in its roots or logarithms over their length. Each gene is measured from an ordinary cell of the
reference, so that a rival's marker counts when it is absent too. What that ordinary cell gets is the baseline.
A platform raises or lowers some genes in all types of a query. That part of a gene's term goes to the baseline too.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles import Profiles, sqrt_counts
from sc_droplasso._kernels.csr import only_columns, row_sums, scale_to, scaled_rows
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import Decision, Evidence
from sc_droplasso._pipeline.predict import Query, QueryClassifier

# A new gene has this many times the counts that the class has, and is seen in this share of the cells.
_NEW_FOLD = 4.0
_NEW_DETECTED = 0.2
_MOST_NEW = 50
# A class has a gene if it is among those where the gene is highest, at this share of the roots.
_NEARLY_HIGHEST = 0.6
# A label or a group tells of the platform if it has so many cells.
FEWEST_CELLS = 10


class Split(NamedTuple):
    """Sums over the cells of each group. Arrays are groups by columns of the query."""

    contribution: np.ndarray
    baseline: np.ndarray  # By group
    sqrt_counts: np.ndarray  # Of cells that are scaled to a sum of 1
    detected: np.ndarray


def log_odds(evidence: Evidence, decision: Decision, pairs: np.ndarray) -> np.ndarray:
    """Return each cell's log-odds of the first class of its pair against the second, as users get them."""
    # Without signs there is no doubt, and a probability may be too small for its logarithm.
    logs = np.take_along_axis(decision.proba if evidence.signs else evidence.logits, pairs, axis=1)
    return -np.diff(np.log(logs + 1e-300) if evidence.signs else logs)[:, 0]


def split_log_odds(query: Query, plain: np.ndarray, groups: np.ndarray, pairs: np.ndarray) -> Split:
    """Split each cell's `plain` log-odds, and return the means over each group's cells. A cell in no group has -1."""
    before = -np.diff(np.take_along_axis(query.evidence.logits, pairs[groups], axis=1))[:, 0]
    # The rule's doubt shrinks a cell's log-odds, so every gene's part is shrunk by the same factor.
    shrinkage = np.divide(plain, before, out=np.ones(len(groups)), where=np.abs(before) > 1e-9)
    weights = query.evidence.weights * shrinkage[:, None]

    def plan(rows: slice) -> functools.partial[Split]:
        return functools.partial(_split_chunk, query.model, query.classifier, groups[rows], weights[rows], pairs)

    sums = query.source.reduce(plan, _added, "Explaining")
    sizes = np.bincount(groups[groups >= 0], minlength=len(pairs))
    return Split(*((values.T / sizes).T for values in sums))


def mean_roots(query: Query, partitions: np.ndarray) -> np.ndarray:
    """Return the mean roots of each set of cells, by columns. Each row of `partitions` numbers the sets, or has -1."""
    parts = [sparse.csr_array((np.ones(len(row)), (row + 1, np.arange(len(row)))))[1:] for row in partitions]
    members = sparse.vstack(parts, format="csr")
    members = members[members.sum(axis=1) >= FEWEST_CELLS].tocsc()
    work = functools.partial(_sum_roots, query.classifier)
    sums = query.source.reduce(lambda rows: functools.partial(work, members[:, rows]), operator.add, "Explaining")
    return sums / members.sum(axis=1)[:, None]


def _sum_roots(batches: QueryClassifier, members: sparse.csc_array, chunk: sparse.csr_array) -> np.ndarray:
    sums = np.zeros((members.shape[0], chunk.shape[1]))
    for number, rows in batches.split(chunk):
        roots = _roots(batches.of_batch[number], chunk[rows])
        sums += (members[:, rows] @ scaled_rows(roots, scale_to(1.0, row_sums(roots)))).toarray()
    return sums


def _roots(classifier: Classifier, cells: sparse.csr_array) -> sparse.csr_array:
    return only_columns(sqrt_counts(cells, classifier.units), classifier.linear.scaling.gene_mask)


def net_of_platform(split: Split, profiles: Profiles, column: np.ndarray, of_sets: np.ndarray) -> Split:
    """Move to the baseline the part of each gene's departure from the reference that all sets of the query share."""
    ordinary = np.zeros(split.sqrt_counts.shape[1])
    ordinary[column[column >= 0]] = profiles.ordinary[column >= 0]
    ordinary /= max(ordinary.sum(), 1e-300)
    departure = split.sqrt_counts - ordinary
    shared = np.clip(ordinary, of_sets.min(axis=0), of_sets.max(axis=0)) - ordinary
    moved = split.contribution * np.clip(np.divide(shared, departure, out=0 * departure, where=departure != 0), 0, 1)
    return split._replace(contribution=split.contribution - moved, baseline=split.baseline + moved.sum(axis=1))


def new_genes(
    profiles: Profiles, column: np.ndarray, code: int, mean_sqrt: np.ndarray, detected: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """Return the genes that some cells have, and that a class and the query's `usual` cells lack, clearest first."""
    genes = np.flatnonzero(column >= 0)
    theirs = profiles.mean[code, genes]
    scale = theirs.sum() / max(mean_sqrt[column[genes]].sum(), 1e-300)
    found = scale * mean_sqrt[column[genes]]
    expected = np.maximum(theirs, scale * usual[column[genes]])
    is_its_own = (theirs > _NEARLY_HIGHEST * profiles.mean[:, genes].max(axis=0)) & (theirs > theirs.mean())
    is_new = (found**2 > _NEW_FOLD * expected**2) & (detected[column[genes]] >= _NEW_DETECTED) & ~is_its_own
    new = np.flatnonzero(is_new)
    return genes[new[np.argsort(2 * expected[new] - found[new], kind="stable")[:_MOST_NEW]]]


def _split_chunk(
    model: Components,
    batches: QueryClassifier,
    groups: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    chunk: sparse.csr_array,
) -> Split:
    shape = len(pairs), chunk.shape[1]
    sums = Split(np.zeros(shape), np.zeros(len(pairs)), np.zeros(shape), np.zeros(shape))
    for number, rows in batches.split(chunk):
        if len(rows := rows[groups[rows] >= 0]):
            aligned = batches.of_batch[number], batches.columns[number]
            _add_cells(model, *aligned, chunk[rows], groups[rows], weights[rows], pairs, sums)
    return sums


def _add_cells(
    model: Components,
    classifier: Classifier,
    column: np.ndarray,
    cells: sparse.csr_array,
    groups: np.ndarray,
    of_parts: np.ndarray,
    pairs: np.ndarray,
    out: Split,
) -> None:
    linear = classifier.linear
    calibration = classifier.calibration
    assert calibration is not None

    def by_group(weight: np.ndarray, values: sparse.csr_array) -> np.ndarray:
        member = sparse.csr_array((weight, (groups, np.arange(len(groups)))), shape=(len(pairs), len(groups)))
        return (member @ values).toarray()

    def odds(by_class: np.ndarray) -> np.ndarray:
        return by_class[..., pairs[:, 0]] - by_class[..., pairs[:, 1]]

    of_signature, *of_scales = of_parts.T  # As in `Evidence.weights`
    if classifier.comparer is not None and model.profiles is not None:
        roots = _roots(classifier, cells)
        all_profiles = model.profiles, model.log_profiles or model.profiles
        comparer = classifier.comparer
        scales = zip(comparer[:2], comparer.tables, comparer.compared(roots)[:2], all_profiles, of_scales, strict=True)
        for similarity, table, scaled, profiles, weight in scales:
            compared = scaled[:, comparer.columns.searchsorted(similarity.columns)]
            values = by_group(weight / similarity.length(table.times(scaled)), compared) * similarity.scale
            # The ordinary cell is made as large as these cells are.
            ordinary = profiles.ordinary[similarity.genes] * similarity.scale
            usual = np.outer(values.sum(axis=1) / max(ordinary.sum(), 1e-300), ordinary)
            weights = odds(similarity.templates).T
            out.contribution[:, similarity.columns] += weights * (values - usual)
            out.baseline[:] += np.sum(weights * usual, axis=1)
        out.sqrt_counts[:] += by_group(scale_to(1.0, row_sums(roots)), roots)
        out.detected[:] += by_group(np.ones(len(groups)), roots.sign())

    if model.signature is None:
        return
    matrix, depth_scale = linear.scaling.apply(cells)
    total_factor = np.bincount(groups, of_signature, len(pairs))
    usual = np.outer(total_factor, model.stats.mean[model.weights.genes][column[model.weights.genes] >= 0])
    weights = odds(linear.coef @ calibration.mixing).T
    values = by_group(of_signature * depth_scale, matrix[:, linear.columns])
    out.contribution[:, linear.columns] += weights * (values - usual)
    constant = odds(calibration.of_signature(linear.intercept))
    out.baseline[:] += np.sum(weights * usual, axis=1) + total_factor * constant


def _added(first: Split, second: Split) -> Split:
    return Split(*map(np.add, first, second))
