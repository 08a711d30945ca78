"""Faults that joining data sets leaves behind: zeros for unmeasured genes, and names that are off their columns.

Biology and shallow sequencing make a common gene rare. Only a gap in the data makes it vanish altogether while equally
common genes stay. So the sign of a gap is many exact zeros, and few near zeros, among genes that every class has.

Some genes are abundant and some rare in any tissue and on any platform. So a cell's values correlate with the genes'
mean levels in another data set, unless the names are wrong.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from sc_droplasso._kernels.csr import detection_counts, row_sums, with_values

# If a gene is expected in this many cells and seen in none, that is not chance.
_SURE_CELLS = 12
_LEVELS = np.array([0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9])
_N_INDICATOR_GENES = 300
_FEWEST_IN_BATCH = 15
_MOST_BATCHES = 8
# So many genes must vanish together. In a query they are known to be in every class; in a reference they may be the
# markers of a subtype.
_FEWEST_IN_QUERY = 5
_FEWEST_IN_REFERENCE = 10
_NEVER_SILENT = re.compile(r"RP[LS]\d+[AXL]?$", re.IGNORECASE), re.compile(r"MT[-._](CO|ND|ATP|CY)", re.IGNORECASE)
# A small panel may hold nothing but markers, which no two types share.
_FEWEST_GENES = 500
# A cell that shows fewer genes than this is not judged.
_FEWEST_DETECTED = 100
# A cell is unrelated if its genes' mean rank lies within this many standard errors of that of random genes.
_CHANCE = 2.5
# It takes so many cells, and this share of them, to suspect the names.
_FEWEST_CELLS = 10
_LEAST_SHARE = 0.05
# Two parts of a class detect the same genes, with at least this correlation.
_RELATED = 0.3


class IncompleteBatch(NamedTuple):
    """Genes that some cells lack."""

    unmeasured: np.ndarray  # A mask of columns
    indicator_genes: np.ndarray | None = None  # Its cells show none of these. None stands for all other cells.
    share_of_cells: float = 1.0


def unmeasured_in_query(sample: sparse.csr_array, usual: np.ndarray, shared: np.ndarray) -> list[IncompleteBatch]:
    """Return each batch of a query that lacks genes. The last batch holds all other cells, and may lack none.

    `usual` is the share of cells that show each column in the reference's classes that show it least.
    """

    def zero_filled(cells: np.ndarray, judged: np.ndarray | bool) -> np.ndarray:
        counts = detection_counts(sample if cells.all() else sample[cells])
        return shared & _zero_filled(counts, judged * _expected(counts, usual), usual)

    return _incomplete_batches(sample, usual, zero_filled, _FEWEST_IN_QUERY)


def unmeasured_in_reference(sample: sparse.csr_array, classes: np.ndarray) -> list[IncompleteBatch]:
    """Return the same, for the genes that a batch lacks while other cells of the same classes show them."""
    n_cells = sample.shape[0]
    counts = detection_counts(sample)
    level = np.where(counts >= 0.1 * n_cells, sample.sum(axis=0) / np.maximum(counts, 1), 0)

    def zero_filled(cells: np.ndarray, judged: np.ndarray | bool) -> np.ndarray:
        inside, outside = (np.bincount(classes[part], minlength=classes.max() + 1) for part in (cells, ~cells))
        of_class = inside / np.maximum(outside, 1) * (outside >= np.maximum(5, 0.1 * inside))
        weight = np.where(cells, 0, of_class[classes])
        expected = with_values(sample, np.sign(sample.data)).T @ weight
        found = detection_counts(sample[cells])
        if weight.sum() < cells.sum() / 2:  # These cells are a class, not a batch.
            return np.zeros(len(found), bool)
        usual = expected / weight.sum()
        return (counts > 0) & _zero_filled(found, judged * _expected(found, usual), usual)

    return _incomplete_batches(sample, level, zero_filled, _FEWEST_IN_REFERENCE)


def unmeasured_in_conditions(counts: np.ndarray) -> np.ndarray:
    """Return the genes that some condition lacks, given the counts of conditions by genes.

    A few genes may truly vanish, as those of the Y chromosome do. A gap takes many.
    """
    missing = np.zeros(counts.shape[1], bool)
    for own in counts:
        others = counts.sum(axis=0) - own
        expected = others * own.sum() / max(others[own > 0].sum(), 1e-300)
        sure = expected >= _SURE_CELLS
        fewest = max(_FEWEST_IN_REFERENCE, 0.01 * sure.sum(), 2 * np.sum(sure & (own > 0) & (own < 0.1 * expected)))
        missing |= (own == 0) & (others > 0) & (np.sum(sure & (own == 0)) >= fewest)
    return missing


def padding_in_reference(detected: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Return a mask of the genes that are zero in all cells because they were probably not measured.

    The others are worth keeping, since they are the markers of types that the reference lacks. Where genes are silent
    by nature, there are also genes that only a cell or two show, and no ribosomal or mitochondrial gene is silent.
    """
    zero = detected == 0
    if np.sum((detected > 0) & (detected <= 2)) < 0.05 * zero.sum() or not zero.any():
        return zero & detected.any()
    padding = np.zeros(len(zero), bool)
    for pattern in _NEVER_SILENT:
        family = np.array([bool(pattern.match(name)) for name in names])
        padding |= family & zero & (np.sum(family & zero) > 0.7 * family.sum())
    return padding


def batch_of_cells(batches: list[IncompleteBatch], chunk: sparse.csr_array) -> np.ndarray:
    numbers = np.full(chunk.shape[0], len(batches) - 1)
    for number, batch in reversed(list(enumerate(batches[:-1]))):
        numbers[row_sums(chunk, batch.indicator_genes) == 0] = number
    return numbers


def _expected(counts: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return how many cells should show each gene, judging by the measured genes of the same level."""
    level = np.searchsorted(_LEVELS, usual, "right")
    typical = np.zeros(len(_LEVELS) + 1)
    for number in range(1, len(typical)):
        measured = counts[(level == number) & (counts > 0)]
        typical[number] = max(typical[number - 1], np.median(measured) if len(measured) >= 3 else 0)
    return typical[level]


def _zero_filled(counts: np.ndarray, expected: np.ndarray, usual: np.ndarray) -> np.ndarray:
    zero = counts == 0
    nearly_zero = ~zero & (counts <= np.maximum(0.02 * expected, np.minimum(0.15 * expected, 3)))
    for least in (0.0, 0.45, 0.75):  # Between platforms, only the commonest genes are reliable.
        sure = (expected >= _SURE_CELLS) & (usual >= least)
        if np.sum(sure & zero) >= 3 + 2 * np.sum(sure & nearly_zero):
            # If ordinary genes are gone too, then so are markers, whose zeros cannot be told from true ones.
            ordinary = (expected >= 5) & (usual < 0.45)
            share = min(0.1, 0.5 * zero[sure].mean())
            return zero if np.sum(ordinary & zero) > 3 + share * ordinary.sum() else sure & zero
    return np.zeros(len(counts), bool)


def _incomplete_batches(
    sample: sparse.csr_array,
    rank: np.ndarray,
    zero_filled: Callable[[np.ndarray, np.ndarray | bool], np.ndarray],
    fewest_genes: int,
) -> list[IncompleteBatch]:
    """Find each set of cells that lacks genes of a high `rank` together.

    `zero_filled` takes those cells and the genes to judge by, and returns all genes that the cells have not measured.
    """
    columns = np.argsort(-rank, kind="stable")[: min(_N_INDICATOR_GENES, np.count_nonzero(rank))]
    detected = sample[:, columns].toarray() > 0
    rest = np.ones(sample.shape[0], bool)
    batches = []
    for _ in range(_MOST_BATCHES):
        for absent in _absent_together(detected[rest], fewest_genes):
            cells = rest & ~detected[:, absent].any(axis=1)
            if not _FEWEST_IN_BATCH <= cells.sum() < rest.sum():
                continue
            genes = zero_filled(cells, detection_counts(sample[rest]) > 0)
            if genes[columns].any():
                indicator_genes = np.zeros(len(rank), bool)
                indicator_genes[columns] = genes[columns]
                batches.append(IncompleteBatch(genes, indicator_genes, float(cells.mean())))
                rest &= ~cells
                break
        else:
            break
    return [*batches, IncompleteBatch(zero_filled(rest, True), None, float(rest.mean()) if batches else 1.0)]


def _absent_together(detected: np.ndarray, fewest_genes: int) -> Iterator[np.ndarray]:
    """Yield a few sets of genes that are common in some cells and all absent from others."""
    absent = (~detected).astype(np.float32)
    both = absent.T @ absent
    n_absent = absent.sum(axis=0)
    # By rows: how often each gene is shown in the cells that lack that row's gene, and in the cells that have it.
    without = 1 - both / np.maximum(n_absent, 1)[:, None]
    with_it = 1 - (n_absent - both) / np.maximum(len(detected) - n_absent, 1)[:, None]
    together = (without < 0.3 * with_it) & (with_it > 0.4) & (n_absent >= _FEWEST_IN_BATCH)[:, None]
    evidence = np.sum(together * (with_it - without), axis=1)
    for _ in range(_MOST_BATCHES * bool(len(evidence))):
        seed = np.argmax(evidence)
        if evidence[seed] < fewest_genes / 2:
            return
        evidence[together[seed]] = 0  # Else the markers of one type would take every turn.
        # These cells were picked for their zeros, so those prove nothing. In a true gap, few cells show just some of
        # these genes, and hardly a gene is merely rare in those cells.
        cells = detected[:, together[seed]].sum(axis=1) <= max(0.15 * together[seed].sum(), 1)
        genes = together[seed] & (detected[cells].sum(axis=0) <= 0.01 * cells.sum())
        n_shown = detected[:, genes].sum(axis=1)
        is_gap = np.sum((n_shown > 0) & (n_shown <= max(0.15 * genes.sum(), 1))) <= 0.02 * np.sum(n_shown == 0)
        if genes.sum() >= max(fewest_genes, 0.8 * together[seed].sum()) and is_gap:
            yield genes


def unrelated_cells(sample: sparse.csr_array, level: np.ndarray, suspects: np.ndarray | bool = True) -> np.ndarray:
    """Return a mask of the cells whose values are no higher in the genes of a high `level` than in other genes."""
    n_cells, n_genes = sample.shape
    if n_genes < _FEWEST_GENES or np.ptp(level) == 0:
        return np.zeros(n_cells, bool)
    ranks = rankdata(level)
    ranks = (ranks - ranks.mean()) / ranks.std()
    squares = row_sums(with_values(sample, np.square(sample.data)))
    spread = np.sqrt(np.maximum(squares - row_sums(sample) ** 2 / n_genes, 0))
    is_low = sample @ ranks.astype(sample.dtype) < _CHANCE * spread
    unrelated = suspects & is_low & (np.diff(sample.indptr) >= _FEWEST_DETECTED)
    return unrelated & (unrelated.sum() >= max(_FEWEST_CELLS, _LEAST_SHARE * n_cells))


def unrelated_in_reference(sample: sparse.csr_array, classes: np.ndarray) -> np.ndarray:
    """Return a mask of the cells whose genes are unrelated to those of the other cells of their class."""
    # The levels come from cells that resemble one typical cell, for a mean over both kinds would suit both.
    detected = with_values(sample, np.sign(sample.data))
    counts = detection_counts(sample).astype(sample.dtype)  # Another type would have scipy convert the matrix.
    typical = np.argmax(detected @ counts / np.sqrt(np.maximum(np.diff(sample.indptr), 1)))
    overlap = detected @ detected[[typical]].toarray()[0] / np.maximum(np.diff(sample.indptr), 1)
    suspect = unrelated_cells(sample, detection_counts(sample[overlap >= np.quantile(overlap, 0.75)]))
    if not suspect.any():
        return suspect
    # Among variable genes alone, another type is unrelated too. But it is related to the rest of its own class.
    n_suspects = np.bincount(classes, suspect)
    n_others = np.bincount(classes, ~suspect)
    weight = ~suspect * (n_suspects / np.maximum(n_others, 1))[classes]
    judged = suspect & (n_others > 0)[classes]
    if judged.sum() <= suspect.sum() / 2:
        return np.zeros(len(suspect), bool)
    return suspect & (np.corrcoef(detected.T @ judged, detected.T @ weight)[0, 1] < _RELATED)
