"""Gene names that do not belong to their columns, as after sorting the names and not the matrix.

Some genes are abundant and some rare in any tissue and on any platform. So a cell's values correlate with the genes'
mean levels in another data set, unless the names are wrong.
"""

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from sc_droplasso._kernels.values import detection_counts, row_sums, with_values

# A small panel may hold nothing but markers, which no two types share.
_FEWEST_GENES = 500
# A cell that shows fewer genes than this does not tell.
_FEWEST_DETECTED = 100
# A cell is unrelated if its genes' mean rank lies within this many standard errors of that of random genes.
_CHANCE = 2.5
# It takes so many cells, and this share of them, to suspect the names.
_FEWEST_CELLS = 10
_LEAST_SHARE = 0.05
# Two parts of a class detect the same genes, with at least this correlation.
_RELATED = 0.3


def unrelated_cells(sample: sparse.csr_array, level: np.ndarray, suspects: np.ndarray | bool = True) -> np.ndarray:
    """Tell the cells (rows) whose values are no higher in the genes of a high `level` than in any others."""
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
    """Tell the cells that are unrelated to the others, though the others have their class too."""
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
