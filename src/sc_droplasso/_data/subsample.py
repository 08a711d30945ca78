"""Bringing the training cells, or a part of them, into memory."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._data.target import Target
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._kernels.values import row_sums


class Sample(NamedTuple):
    """All training cells or, where they are too many, a stratified part."""

    rows: np.ndarray
    matrix: sparse.csr_array
    target: Target  # Its sample weights make up for the cells that were not drawn.
    units: Units
    median_total: float  # Over all training cells


def draw_sample(source: Source, units: Units, target: Target, size: int, seed: int, folds: np.ndarray | None) -> Sample:
    """Read the matrix once."""
    rows, sample_weight = stratified_part(target, size, seed, folds)

    def plan(chunk: slice) -> functools.partial[tuple[np.ndarray, sparse.csr_array]]:
        first, last = np.searchsorted(rows, [chunk.start, chunk.stop])
        return functools.partial(_read, rows[first:last] - chunk.start)

    if len(rows) == source.shape[0] and (matrix := source.view()) is not None:
        totals = row_sums(matrix)
    else:
        sums, pieces = zip(*collect(source, plan, "Reading"), strict=True)
        totals = np.concatenate(sums)
        matrix = sparse.vstack(pieces, format="csr")
    totals = totals[(target.sample_weight > 0) & (totals > 0)]
    median_total = float(np.median(totals)) if len(totals) else 0.0
    return Sample(rows, matrix, target.take(rows)._replace(sample_weight=sample_weight), units, median_total)


def _read(rows: np.ndarray, chunk: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    return row_sums(chunk), chunk[rows]


def stratified_part(
    target: Target, size: int, seed: int, folds: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted rows and their sample weights. Classes share the sample evenly, so rare ones are taken whole.

    A fold that the draw misses adds one of its cells.
    """
    cells = np.flatnonzero(target.sample_weight)
    if len(cells) <= size:
        return cells, target.sample_weight[cells]
    strata = target.take(cells).strata
    counts = np.bincount(strata)
    rng = np.random.default_rng(seed)
    drawn = np.zeros(len(cells), bool)
    for done, stratum in enumerate(np.argsort(counts, kind="stable")):
        quota = min(counts[stratum], max(size // (len(counts) - done), 1))
        drawn[rng.choice(np.flatnonzero(strata == stratum), quota, replace=False)] = True
        size -= quota
    if folds is not None:
        numbers, first = np.unique(folds[cells], return_index=True)
        drawn[first[~np.isin(numbers, folds[cells[drawn]])]] = True
    rows = cells[drawn]
    strata = strata[drawn]
    return rows, target.sample_weight[rows] * counts[strata] / np.bincount(strata)[strata]
