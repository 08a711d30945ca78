"""Some genes of some cells, dense, with 16 cells to a tile and a cell in each lane.

The genes that a lasso takes are the common ones, and a third or more of their values are not 0. A tile's row is then
worked on in less time than its entries would be one by one. Where the tiles would take too much memory, the matrix
stays sparse, and one tile at a time is filled as it is needed.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, absolute, lane_max, larger, prefetch, put_row, row_of
from sc_droplasso._kernels.rows import Rows, frozen
from sc_droplasso._kernels.scratch import scratch
from sc_droplasso._solver.design import Design

# Tiles are stored if they hold at most this many values, or this many for each entry that their cells have in all.
_ALWAYS_STORED, _VALUES_PER_ENTRY = 8_000_000, 4


class Tiles(NamedTuple):
    """Genes are numbered by their place in the list that was asked for. The last tile is filled up with empty cells."""

    values: np.ndarray  # Tiles by genes by lanes. One more gene takes the values of all that are not listed.
    sparse: Rows  # Without rows, if all tiles are stored
    most_entries: int  # At least the number of values that are not 0
    highest: np.ndarray  # At least each gene's largest absolute value
    shown: np.ndarray  # Scratch: the genes of a sparse tile
    is_shown: np.ndarray  # Scratch, and False between tiles

    @classmethod
    def of(cls, design: Design, cells: np.ndarray, genes: np.ndarray, dtype: DTypeLike) -> "Tiles":
        """Cut them from the scaled matrix."""
        n_tiles, n_genes, n_entries = -(-len(cells) // WIDTH), len(genes), design.rows.n_entries(cells)
        stored = len(cells) * n_genes <= max(_ALWAYS_STORED, _VALUES_PER_ENTRY * n_entries)
        shape = (n_tiles if stored else 1, n_genes + 1, WIDTH)
        values, highest = scratch("tiles", math.prod(shape), dtype).reshape(shape), np.full(n_genes, np.inf)
        sparse = frozen(np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0, dtype))
        if not stored:
            sparse = design.values(cells, genes, dtype)
        elif n_genes:
            place, size = np.full(design.n_genes, WIDTH * n_genes, np.uint32), WIDTH * (n_genes + 1)
            place[genes] = WIDTH * np.arange(n_genes)
            _fill(
                design.rows,
                cells,
                design.scale,
                place,
                values.reshape(n_tiles, size),
                scratch("tops", size, dtype),
                highest,
            )
        most_entries = min(n_entries, len(cells) * n_genes)
        return cls(values, sparse, most_entries, highest, np.empty(n_genes + 1, np.uint32), np.zeros(n_genes, bool))


@kernel
def _fill(
    rows: Rows,
    cells: np.ndarray,
    scale: np.ndarray,
    place: np.ndarray,
    values: np.ndarray,
    tops: np.ndarray,
    highest: np.ndarray,
) -> None:
    """`tops` is scratch, for the highest value of each gene in each lane."""
    for j in range(len(highest)):
        put_row(tops, j, 0.0)
    for number in range(len(values)):
        tile = values[number]
        for j in range(len(highest)):
            put_row(tile, j, 0.0)
        for lane, i in enumerate(cells[WIDTH * number : WIDTH * (number + 1)]):
            factor = values.dtype.type(scale[i])
            for entry in range(rows.start[i], rows.start[i + 1]):
                tile[place[rows.column[entry]] + np.uint64(lane)] = factor * rows.value[entry]
        for j in range(len(highest)):
            prefetch(tile, len(tile) + WIDTH * j)
            put_row(tops, j, larger(absolute(row_of(tile, j)), row_of(tops, j)))
    for j in range(len(highest)):
        highest[j] = lane_max(row_of(tops, j))


@inlined
def is_stored(tiles: Tiles) -> bool:
    """Tell whether all tiles are at hand."""
    return len(tiles.sparse.start) == 0


@inlined
def open_tile(tiles: Tiles, number: int, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a tile, and the genes to read in it. Those include each wanted gene that is not 0 in all its cells."""
    if is_stored(tiles):
        return tiles.values[number], wanted
    (start, column, value), tile, n_shown = tiles.sparse, tiles.values[0], 0
    first, last = WIDTH * number, min(WIDTH * (number + 1), len(start) - 1)
    for entry in range(start[first], start[last]):  # No branch: it could not be predicted.
        j = column[entry]
        tiles.shown[n_shown] = j
        n_shown += not tiles.is_shown[j]
        tiles.is_shown[j] = True
    for j in tiles.shown[:n_shown]:
        put_row(tile, j, 0.0)
        tiles.is_shown[j] = False
    for i in range(first, last):
        for entry in range(start[i], start[i + 1]):
            tile[column[entry], np.uint64(i - first)] = value[entry]
    return tile, tiles.shown[:n_shown]
