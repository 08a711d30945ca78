"""Some genes of some cells, dense, with 16 cells to a tile and a cell in each lane.

The genes that a lasso takes are the common ones, and a third or more of their values are not 0. A tile's row is then
worked on in less time than its entries would be one by one. Where the tiles would take too much memory, the matrix
stays sparse, and one tile at a time is filled as it is needed.

A gene that is dropped on its own makes a term a = w x / p. The genes of a group make a single one, their sum. Term 0 is
always 0, and stands for the genes without a weight, whose masks change nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.csr import Rows, frozen
from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, Lanes, absolute, add_to_row, lane_max, larger, prefetch, put_row, row_of
from sc_droplasso._solver.problem import Design
from sc_droplasso._threads import forget, scratch

# Tiles may hold this many values, or one for each entry of the matrix, which is half of its memory.
_ALWAYS_STORED = 8_000_000
# Below this share of values that are not 0, it pays to find out which genes each tile shows.
_THIN = 1 / 16
# An entry that is read by gene costs as much as so many that are read by cell.
_COST_BY_GENE = 2


class Tiles(NamedTuple):
    """Screened genes in tiles, numbered by their place in the set. The last tile is filled up with empty cells."""

    values: np.ndarray  # Tiles by genes by lanes. One more gene takes the values of all that are screened out.
    sparse: Rows  # A row for each tile, with gene * WIDTH + lane as columns. It has none if all tiles are stored.
    most_entries: int  # At least the number of values that are not 0
    highest: np.ndarray  # Each gene's largest absolute value
    is_thin: bool  # Whether each tile has its own genes
    present: np.ndarray  # Scratch: the genes of a thin tile
    is_present: np.ndarray  # Scratch, and False between tiles

    @classmethod
    def of(cls, design: Design, cells: np.ndarray, genes: np.ndarray, dtype: DTypeLike, most_values: int) -> "Tiles":
        """Cut them from the scaled matrix. They stay sparse if they would hold more than so many values."""
        n_genes = len(genes)
        highest = np.zeros(len(genes))
        n_entries = min(design.rows.n_entries(cells), len(cells) * n_genes)
        if len(cells) * n_genes <= most_values:
            values = _stored(design, cells, genes, dtype, highest)
            is_thin = False
            sparse = Rows(np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0, dtype))
        else:
            forget("tiles")
            entries = scratch("tile places", n_entries + 1, np.uint32), scratch("tile values", n_entries + 1, dtype)
            sparse = Rows(np.zeros(-(-len(cells) // WIDTH) + 1, np.uint64), *entries)
            _collect(design.rows, cells, design.scale, _places(design, genes), sparse, highest)
            values = scratch("one tile", WIDTH * (n_genes + 1), dtype)
            n_entries = int(sparse.start[-1])
            is_thin = n_entries < _THIN * len(cells) * n_genes
        present = np.empty(n_genes + 1, np.uint32), np.zeros(n_genes, bool)
        return cls(values.reshape(-1, n_genes + 1, WIDTH), frozen(*sparse), n_entries, highest, is_thin, *present)


def most_stored(design: Design) -> int:
    """Return how many values can be held as tiles."""
    return max(_ALWAYS_STORED, len(design.rows.value))


def _places(design: Design, genes: np.ndarray) -> np.ndarray:
    """Return where each gene of the matrix begins in a tile."""
    place = np.full(design.n_genes, WIDTH * len(genes), np.uint32)
    place[genes] = WIDTH * np.arange(len(genes))
    return place


def _stored(design: Design, cells: np.ndarray, genes: np.ndarray, dtype: DTypeLike, highest: np.ndarray) -> np.ndarray:
    """Return all tiles, and fill in `highest`."""
    forget("tile places", "tile values")
    n_tiles = -(-len(cells) // WIDTH)
    size = WIDTH * (len(genes) + 1)
    values = scratch("tiles", (n_tiles + 1) * size, dtype).reshape(-1, size)
    if design.by_gene is not None and _COST_BY_GENE * design.by_gene.n_entries(genes) <= design.rows.n_entries(cells):
        # The cells that are not asked for go to the spare tile.
        place = np.full(len(design.scale), n_tiles * size, np.uint64)
        place[cells] = np.arange(len(cells)) // WIDTH * size + np.arange(len(cells)) % WIDTH
        scale = np.zeros(len(design.scale), dtype)
        scale[cells] = design.scale[cells]
        values[:] = 0
        _fill_by_gene(design.by_gene, genes, scale, place, values.ravel(), highest)
    elif len(genes):
        _fill(design.rows, cells, design.scale, _places(design, genes), values[:-1], values[-1], highest)
    return values[:-1]


@kernel
def _collect(
    rows: Rows, cells: np.ndarray, scale: np.ndarray, place: np.ndarray, out: Rows, highest: np.ndarray
) -> None:
    filled = np.uint64(0)
    unlisted = np.uint32(WIDTH * len(highest))
    for k, i in enumerate(cells):
        factor = out.value.dtype.type(scale[i])
        lane = np.uint32(k % WIDTH)
        for entry in range(rows.start[i], rows.start[i + 1]):  # No branch: it could not be predicted.
            row = place[rows.column[entry]]
            out.column[filled] = row + lane
            out.value[filled] = factor * rows.value[entry]
            filled += np.uint64(row != unlisted)
        out.start[k // WIDTH + 1] = filled
    for entry in range(filled):
        j = out.column[entry] // np.uint32(WIDTH)
        highest[j] = max(highest[j], abs(out.value[entry]))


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
    """Fill the tiles cell by cell. `tops` is scratch, for the highest value of each gene in each lane."""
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


@kernel
def _fill_by_gene(
    by_gene: Rows, genes: np.ndarray, scale: np.ndarray, place: np.ndarray, values: np.ndarray, highest: np.ndarray
) -> None:
    """Fill the tiles gene by gene. `place` is where each cell has its first gene."""
    for k, j in enumerate(genes):
        top = values.dtype.type(0)
        for entry in range(by_gene.start[j], by_gene.start[j + 1]):
            cell = by_gene.column[entry]
            value = scale[cell] * by_gene.value[entry]
            values[place[cell] + np.uint64(WIDTH * k)] = value
            top = max(top, abs(value))
        highest[k] = top


@inlined
def open_tile(tiles: Tiles, number: int, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a tile, and the genes to read in it: the wanted ones or, in a thin tile, all that it shows."""
    if len(tiles.sparse.start) == 0:
        return tiles.values[number], wanted
    start, place, value = tiles.sparse
    tile = tiles.values[0]
    n_present = 0
    if tiles.is_thin:
        for entry in range(start[number], start[number + 1]):  # No branch: it could not be predicted.
            j = place[entry] // np.uint32(WIDTH)
            tiles.present[n_present] = j
            n_present += not tiles.is_present[j]
            tiles.is_present[j] = True
        wanted = tiles.present[:n_present]
    for j in wanted:
        put_row(tile, j, 0.0)
        tiles.is_present[j] = False
    for entry in range(start[number], start[number + 1]):
        tile.flat[place[entry]] = value[entry]
    return tile, wanted


class Dropout(NamedTuple):
    """How the screened genes are dropped."""

    keep_prob: np.ndarray
    group: np.ndarray  # Numbered from 1; 0 for a gene on its own


class Terms(NamedTuple):
    """Each term is a multiple of one row of a tile. Those of the groups that have a weight come first, after term 0."""

    row: np.ndarray
    factor: np.ndarray  # In the precision of the lanes
    keep: np.ndarray
    of_gene: np.ndarray
    of_group: np.ndarray
    others: np.ndarray  # The genes whose terms are not slight. The slight ones are listed from its end.
    merged: np.ndarray  # With groups, the tile of the terms themselves


class Counts(NamedTuple):
    """The numbers of terms in a tile. A slight term is so small in all cells that a short series will do."""

    first_slight: int
    n_terms: int
    n_others: int


@inlined
def term_of(terms: Terms, tile: np.ndarray, term: int) -> Lanes:
    """Return a, from a tile or from `merged`."""
    return terms.factor[np.uint64(term)] * row_of(tile, terms.row[np.uint64(term)])


@inlined
def list_groups(terms: Terms, dropout: Dropout, coef: np.ndarray) -> tuple[int, bool]:
    """Return the number of terms that every tile begins with, and whether any weight can be dropped."""
    n_shared = 1
    is_random = False
    for group in dropout.group:
        terms.of_group[group] = 0
    for j, group in enumerate(dropout.group):
        is_random |= (coef[j] != 0) & (dropout.keep_prob[j] < 1)
        if group and coef[j] != 0 and not terms.of_group[group]:
            terms.of_group[group] = n_shared
            terms.keep[n_shared] = dropout.keep_prob[j]
            terms.row[n_shared] = n_shared
            terms.factor[n_shared] = 1
            n_shared += 1
    return n_shared, is_random


@inlined
def list_terms(
    terms: Terms,
    dropout: Dropout,
    coef: np.ndarray,
    n_shared: int,
    genes: np.ndarray,
    highest: np.ndarray,
    keep: float,
    slight: float,
) -> Counts:
    """Add the terms of the genes that are on their own. Those with this `keep` that never exceed `slight` go last."""
    n_terms = n_shared
    n_others = 0
    n_slight = 0
    for j in genes:  # A wild trial step overflows here, has an infinite loss, and is turned down.
        factor = coef[j] / dropout.keep_prob[j]
        is_term = (coef[j] != 0) & (dropout.group[j] == 0)
        if is_term and n_shared == 1 and dropout.keep_prob[j] == keep and abs(factor) * highest[j] < slight:
            n_slight += 1
            terms.others[-n_slight] = j
            continue
        terms.row[n_terms] = j if n_shared == 1 else np.uint32(n_terms)
        terms.factor[n_terms] = factor if n_shared == 1 else 1.0
        terms.keep[n_terms] = dropout.keep_prob[j]
        terms.others[n_others] = j
        terms.of_gene[j] = n_terms if is_term else np.int64(terms.of_group[dropout.group[j]])
        n_terms += is_term
        n_others += 1
    for k in range(n_slight):
        j = terms.others[-1 - k]
        term = n_terms + k
        terms.row[term] = j
        terms.factor[term] = coef[j] / keep
        terms.keep[term] = keep
        terms.of_gene[j] = term
    return Counts(n_terms, n_terms + n_slight, n_others)


@inlined
def merge(terms: Terms, dropout: Dropout, coef: np.ndarray, n_terms: int, tile: np.ndarray, genes: np.ndarray) -> None:
    """Fill `merged`, which stands in for the tile if any group has a weight."""
    for term in range(n_terms):
        put_row(terms.merged, term, 0.0)
    for j in genes:
        add_to_row(terms.merged, terms.of_gene[j], coef[j] / dropout.keep_prob[j] * row_of(tile, j))
