"""One look at every cell: the range of its values, the genes that it shows, and a sample to study more closely.

A cell is drawn by a key that comes from its own values, so the sample does not depend on the order of the cells.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._inspection.units import LARGEST_LOG
from sc_droplasso._kernels.hashing import mix
from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.rows import Rows, as_rows

SAMPLE_SIZE = 2000


class NonFiniteError(ValueError):
    """Its arguments are the row and the column of a NaN or infinite value."""


class Survey(NamedTuple):
    """What some cells hold in the genes that were asked about. Empty cells are not counted."""

    n_cells: int
    n_whole: int  # Cells that hold only whole numbers
    n_large: int  # Other cells with a value too large for a logarithm
    lowest: float
    detected: np.ndarray  # For each column, the cells in which it is above 0
    sample: sparse.csr_array  # With all its columns
    sample_rows: np.ndarray
    sample_keys: np.ndarray


class CellValues(NamedTuple):
    """An array of each, with a value for each cell."""

    total: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    whole: np.ndarray
    key: np.ndarray

    @property
    def filled(self) -> np.ndarray:
        """Whether the cell has any value."""
        return self.highest > self.lowest

    @property
    def unlogged(self) -> np.ndarray:
        """Whether the cell cannot hold logarithms."""
        return self.filled & (self.whole | (self.highest > LARGEST_LOG))


def survey_matrix(source: Source, counted: np.ndarray) -> Survey:
    """Read a matrix once."""
    return joined(collect(source, lambda rows: surveyor(rows, source.shape[0], counted), "Checking"))


def surveyor(
    rows: slice, n_cells: int, counted: np.ndarray, sample_size: int = SAMPLE_SIZE
) -> Callable[[sparse.csr_array], Survey]:
    """Return the work for one chunk, which offers twice its share of the sample."""
    offered = 50 + math.ceil(2 * sample_size * (rows.stop - rows.start) / n_cells)
    return functools.partial(_survey_chunk, rows.start, counted, offered)


def joined(parts: Sequence[Survey], sample_size: int = SAMPLE_SIZE) -> Survey:
    """Return the survey of all the chunks."""
    n_cells, n_whole, n_large, lowest, detected, samples, rows, keys = zip(*parts, strict=True)
    drawn = np.unique(np.concatenate(keys), return_index=True)[1][:sample_size]
    return Survey(
        sum(n_cells),
        sum(n_whole),
        sum(n_large),
        min(lowest),
        functools.reduce(np.add, detected),
        sparse.vstack(samples, format="csr")[drawn],
        np.concatenate(rows)[drawn],
        np.concatenate(keys)[drawn],
    )


def cell_values(matrix: sparse.csr_array, counted: np.ndarray | None = None) -> tuple[CellValues, np.ndarray]:
    """Return what each cell holds in the counted genes, and the number of cells that show each gene."""
    n_cells, n_genes = matrix.shape
    total, lowest, highest = np.empty((3, n_cells))
    cells = CellValues(total, lowest, highest, np.empty(n_cells, bool), np.empty(n_cells, np.uint64))
    detected = np.zeros(n_genes, np.int32)
    _read_rows(as_rows(matrix), np.ones(n_genes, bool) if counted is None else counted, cells, detected)
    return cells, detected


def _survey_chunk(first_row: int, counted: np.ndarray, offered: int, chunk: sparse.csr_array) -> Survey:
    cells, detected = cell_values(chunk, counted)
    if not np.isfinite(cells.total).all():
        row = int(np.argmin(np.isfinite(cells.total)))
        entries = slice(chunk.indptr[row], chunk.indptr[row + 1])
        bad = ~np.isfinite(chunk.data[entries]) & counted[chunk.indices[entries]]
        raise NonFiniteError(first_row + row, int(chunk.indices[entries][np.argmax(bad)]))
    filled = np.flatnonzero(cells.filled)
    drawn = filled[np.unique(cells.key[filled], return_index=True)[1][:offered]]
    n_whole = int(cells.whole[filled].sum())
    n_large, lowest = int(cells.unlogged.sum()) - n_whole, float(cells.lowest.min(initial=0))
    return Survey(len(filled), n_whole, n_large, lowest, detected, chunk[drawn], first_row + drawn, cells.key[drawn])


@inlined
def _bits(value: float) -> np.uint64:
    """Rounded, so that the order of the genes does not show."""
    return np.uint64(np.float32(value).view(np.uint32))


@kernel
def _read_rows(rows: Rows, counted: np.ndarray, cells: CellValues, detected: np.ndarray) -> None:
    for i in range(len(cells.total)):
        total = squares = lowest = highest = 0.0
        whole = True
        for entry in range(rows.start[i], rows.start[i + 1]):
            gene, stored = rows.column[entry], np.float64(rows.value[entry])
            x = stored if counted[gene] else 0.0
            total, squares, whole = total + x, squares + x * x, whole & (x == np.rint(x))
            lowest, highest = x if x < lowest else lowest, x if x > highest else highest
            detected[gene] += x > 0
        cells.total[i], cells.lowest[i], cells.highest[i], cells.whole[i] = total, lowest, highest, whole
        cells.key[i] = mix(mix(_bits(total), _bits(squares)), _bits(highest))
