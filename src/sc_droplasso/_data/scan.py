"""One look at every cell: the range of its values, a sample to study more closely, and cells that are copies.

A cell is drawn by a key that comes from its own values, so the sample does not depend on the order of the cells.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.csr import LARGEST, Rows, as_rows
from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, lane_max, lane_sum, larger, load, mix, nearest_whole, store, zeros

Units = Literal["log", "counts", "linear", "scaled", "mixed"]

IN_WORDS: dict[Units, str] = {
    "log": "log-normalised values",
    "counts": "raw counts",
    "linear": "values that are not logged (such as FPKM, or normalised counts)",
    "scaled": "scaled values (by gene, as from `sc.pp.scale`)",
    "mixed": "raw counts in some cells and normalised values in others",
}
UNLOGGED = ("counts", "linear")

# log2 of counts per million ends at 20.
LARGEST_LOG = 25
# What rounding can leave of a zero.
ROUNDING = 1e-3
_SAMPLE_SIZE = 2000
# Two cells with fewer values than this can be equal by chance.
_FEWEST_VALUES = 12
# So many values are compared, to one part in `_STEPS`. That is coarse beside float32, and fine beside any noise.
_COMPARED = 32
_STEPS = 1024


class NonFiniteError(ValueError):
    """A value is NaN, infinite or too large to square. The arguments are its row and column."""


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


def joined(parts: Sequence[Scan]) -> Scan:
    n_cells, n_whole, n_large, lowest, samples, rows, keys = zip(*parts, strict=True)
    drawn = np.unique(np.concatenate(keys), return_index=True)[1][:_SAMPLE_SIZE]
    sample = (each[drawn] for each in (sparse.vstack(samples, "csr"), np.concatenate(rows), np.concatenate(keys)))
    return Scan(sum(n_cells), sum(n_whole), sum(n_large), min(lowest), *sample)


def cell_values(matrix: sparse.csr_array, gene_mask: np.ndarray | None = None) -> CellValues:
    """Return what each cell holds in the genes of the mask."""
    n_cells, n_genes = matrix.shape
    total, lowest, highest = np.empty((3, n_cells))
    cells = CellValues(total, lowest, highest, np.empty(n_cells, bool), np.empty(n_cells, np.uint64))
    gene_mask = np.empty(0, bool) if gene_mask is None or gene_mask.all() else gene_mask
    _read_rows(as_rows(matrix), gene_mask, np.empty(n_genes + WIDTH), cells)
    return cells


def scan_chunk(rows: slice, n_cells: int, gene_mask: np.ndarray, chunk: sparse.csr_array) -> Scan:
    """Scan these `rows` of a matrix of `n_cells`. The chunk offers twice its share of the sample."""
    offered = 50 + math.ceil(2 * _SAMPLE_SIZE * (rows.stop - rows.start) / n_cells)
    cells = cell_values(chunk, gene_mask)
    in_range = np.isfinite(cells.total) & (np.maximum(cells.highest, -cells.lowest) <= LARGEST)
    if not in_range.all():
        row = int(np.argmin(in_range))
        entries = slice(chunk.indptr[row], chunk.indptr[row + 1])
        bad = ~(np.abs(chunk.data[entries], dtype=np.float64) <= LARGEST) & gene_mask[chunk.indices[entries]]
        raise NonFiniteError(rows.start + row, int(chunk.indices[entries][np.argmax(bad)]))
    filled = np.flatnonzero(cells.filled)
    drawn = filled[np.unique(cells.key[filled], return_index=True)[1][:offered]]
    n_whole = int(cells.whole[filled].sum())
    n_large = int(cells.unlogged.sum()) - n_whole
    lowest = float(cells.lowest.min(initial=0))
    return Scan(len(filled), n_whole, n_large, lowest, chunk[drawn], rows.start + drawn, cells.key[drawn])


@inlined
def _bits(value: float) -> np.uint64:
    """Return the bits of a value as float32. The rounding hides the order in which the genes were added."""
    return np.uint64(np.float32(value).view(np.uint32))


@kernel
def _read_rows(rows: Rows, gene_mask: np.ndarray, row: np.ndarray, cells: CellValues) -> None:
    """Summarise each cell, which is copied into `row` to be read in lanes. An empty `gene_mask` means all genes."""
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


def fingerprints(matrix: sparse.csr_array) -> np.ndarray:
    """Return a hash of the genes that each cell shows and of their proportions, or 0 if it shows too few.

    Only values above 0 count, because after scaling all cells have the same negative value for a gene that they lack.
    """
    keys = np.zeros(matrix.shape[0], np.uint64)
    _hash_rows(as_rows(matrix), keys)
    return keys


def find_originals(keys: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return for each cell the first used cell with its fingerprint. That is itself, unless it is a copy."""
    originals = np.arange(len(keys))
    cells = np.flatnonzero(used & (keys != 0))
    _, first, group = np.unique(keys[cells], return_index=True, return_inverse=True)
    originals[cells] = cells[first][group]
    return originals


@kernel
def _hash_rows(rows: Rows, keys: np.ndarray) -> None:
    for i in range(len(keys)):
        columns = rows.column[rows.start[i] : rows.start[i + 1]]
        values = rows.value[rows.start[i] : rows.start[i + 1]]
        n_detected = 0
        squares = np.uint64(0)
        logged = False
        too_large = False
        for k in range(len(values)):
            n_detected += values[k] > 0
            squares += np.uint64(columns[k]) * np.uint64(columns[k]) * np.uint64(values[k] > 0)
            logged |= values[k] != np.rint(values[k])
            too_large |= values[k] > LARGEST_LOG
        if n_detected < _FEWEST_VALUES:
            continue
        key = mix(squares, np.uint64(n_detected))
        n_compared = 0
        first = 0.0
        for k in range(len(values)):
            if values[k] > 0:
                value = np.float64(values[k])
                level = math.log(math.expm1(value) if logged and not too_large else value)
                first = first if n_compared else level
                key = mix(mix(key, np.uint64(columns[k])), np.uint64(np.int64(np.rint(_STEPS * (level - first)))))
                n_compared += 1
                if n_compared == _COMPARED:
                    break
        keys[i] = key
