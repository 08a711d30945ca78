"""One look at every cell: the range of its values, and a sample to study more closely.

A cell is drawn by a key that comes from its own values, so the sample does not depend on the order of the cells.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._data.units.kinds import LARGEST_LOG
from sc_droplasso._kernels.hashing import mix
from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, lane_max, lane_sum, larger, load, nearest_whole, store, zeros
from sc_droplasso._kernels.rows import LARGEST, Rows, as_rows

_SAMPLE_SIZE = 2000


class NonFiniteError(ValueError):
    """Its arguments are the row and the column of a value that is NaN, infinite or too large to square."""


class Scan(NamedTuple):
    """What some cells hold in the genes that were asked about. Empty cells are not counted."""

    n_cells: int
    n_whole: int  # Cells that hold only whole numbers
    n_large: int  # Other cells with a value too large for a logarithm
    lowest: float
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


def scanner(rows: slice, n_cells: int, gene_mask: np.ndarray) -> Callable[[sparse.csr_array], Scan]:
    """Return the work for one chunk, which offers twice its share of the sample."""
    offered = 50 + math.ceil(2 * _SAMPLE_SIZE * (rows.stop - rows.start) / n_cells)
    return functools.partial(_scan_chunk, rows.start, gene_mask, offered)


def joined(parts: Sequence[Scan]) -> Scan:
    """Return the scan of all the chunks."""
    n_cells, n_whole, n_large, lowest, samples, rows, keys = zip(*parts, strict=True)
    drawn = np.unique(np.concatenate(keys), return_index=True)[1][:_SAMPLE_SIZE]
    return Scan(
        sum(n_cells),
        sum(n_whole),
        sum(n_large),
        min(lowest),
        sparse.vstack(samples, format="csr")[drawn],
        np.concatenate(rows)[drawn],
        np.concatenate(keys)[drawn],
    )


def cell_values(matrix: sparse.csr_array, gene_mask: np.ndarray | None = None) -> CellValues:
    """Return what each cell holds in the genes of the mask."""
    n_cells, n_genes = matrix.shape
    total, lowest, highest = np.empty((3, n_cells))
    cells = CellValues(total, lowest, highest, np.empty(n_cells, bool), np.empty(n_cells, np.uint64))
    gene_mask = np.empty(0, bool) if gene_mask is None or gene_mask.all() else gene_mask
    _read_rows(as_rows(matrix), gene_mask, np.empty(n_genes + WIDTH), cells)
    return cells


def _scan_chunk(first_row: int, gene_mask: np.ndarray, offered: int, chunk: sparse.csr_array) -> Scan:
    cells = cell_values(chunk, gene_mask)
    in_range = np.isfinite(cells.total) & (np.maximum(cells.highest, -cells.lowest) <= LARGEST)
    if not in_range.all():
        row = int(np.argmin(in_range))
        entries = slice(chunk.indptr[row], chunk.indptr[row + 1])
        bad = ~(np.abs(chunk.data[entries], dtype=np.float64) <= LARGEST) & gene_mask[chunk.indices[entries]]
        raise NonFiniteError(first_row + row, int(chunk.indices[entries][np.argmax(bad)]))
    filled = np.flatnonzero(cells.filled)
    drawn = filled[np.unique(cells.key[filled], return_index=True)[1][:offered]]
    n_whole = int(cells.whole[filled].sum())
    n_large = int(cells.unlogged.sum()) - n_whole
    lowest = float(cells.lowest.min(initial=0))
    return Scan(len(filled), n_whole, n_large, lowest, chunk[drawn], first_row + drawn, cells.key[drawn])


@inlined
def _bits(value: float) -> np.uint64:
    """Rounded, so that the order of the genes does not show."""
    return np.uint64(np.float32(value).view(np.uint32))


@kernel
def _read_rows(rows: Rows, gene_mask: np.ndarray, row: np.ndarray, cells: CellValues) -> None:
    """Each cell is copied into `row`, to be read in lanes. An empty `gene_mask` means all genes."""
    for i in range(len(cells.total)):
        values = rows.value[rows.start[i] : rows.start[i + 1]]
        columns = rows.column[rows.start[i] : rows.start[i + 1]]
        for k in range(len(values)):
            row[k] = values[k]
        for k in range(len(values) if len(gene_mask) else 0):
            if not gene_mask[columns[k]]:
                row[k] = 0
        store(row, len(values), 0.0)
        total = squares = below = above = fraction = zeros(row)
        for start in range(0, len(values), WIDTH):
            x = load(row, start)
            rest = x - nearest_whole(x)
            total = total + x
            squares = squares + x * x
            fraction = fraction + rest * rest
            below = larger(0.0 - x, below)
            above = larger(x, above)
        cells.total[i] = lane_sum(total)
        cells.whole[i] = lane_sum(fraction) == 0
        cells.lowest[i] = -lane_max(below)
        cells.highest[i] = lane_max(above)
        cells.key[i] = mix(mix(_bits(cells.total[i]), _bits(lane_sum(squares))), _bits(cells.highest[i]))
