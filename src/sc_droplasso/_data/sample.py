"""The training cells: what is predicted, a stratified sample of them, and copies at a lower depth.

A copy's draw depends only on the seed, the gene's name and the cell's counts. So copies do not change with the order of
cells or genes, and a chunk gets the same copies in every pass without anything being stored.
"""

import functools
import math
import zlib
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source
from sc_droplasso._data.scan import IN_WORDS, Units
from sc_droplasso._data.units import recover_counts
from sc_droplasso._kernels import csr
from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import mix, uniform
from sc_droplasso._solver.problem import Family, Response

# Of two classes, this one is fitted, and the other is its mirror image.
FITTED_OF_TWO = 1
# With fewer genes, a cell's total is itself signal.
FEWEST_GENES_FOR_DEPTH = 200
# Without `min_depth`, validation downsamples to a tenth of the median depth, or a poor droplet's if that is lower.
_VALIDATION_SHARE = 0.1
_POOR_DROPLET = 500
_SHARE_OF_CELLS_WITH_COUNTS = 0.95


class Target(NamedTuple):
    """Each cell's label or value."""

    family: Family
    classes: tuple[str, ...]  # Sorted, so that nothing depends on the order of the categories
    values: np.ndarray  # The class's number, or the value to regress on
    sample_weight: np.ndarray  # How many cells each one stands for; 0 leaves it out.
    batches: np.ndarray | None = None  # Each cell's study or batch, within which classes are set against each other

    @property
    def y(self) -> np.ndarray:
        """Each cell's class. Regression has one."""
        return self.values if self.family == "binomial" else np.zeros(len(self.values), np.int64)

    @property
    def strata(self) -> np.ndarray:
        """The classes, or up to ten quantile bins of a numeric response."""
        if self.family == "binomial":
            return self.values
        n_cells = len(self.values)
        ranks = np.argsort(np.argsort(self.values, kind="stable"))
        return ranks * int(np.clip(n_cells // 100, 1, 10)) // n_cells

    def take(self, rows: np.ndarray | slice) -> "Target":
        batches = None if self.batches is None else self.batches[rows]
        return self._replace(values=self.values[rows], sample_weight=self.sample_weight[rows], batches=batches)

    def class_sizes(self) -> np.ndarray:
        return np.bincount(self.y, self.sample_weight, len(self.classes))

    def batch_sizes(self) -> np.ndarray:
        """Return the same as batches by classes. Without batches, all cells are one."""
        if self.batches is None:
            return self.class_sizes()[None]
        shape = self.batches.max() + 1, len(self.classes)
        return np.bincount(self.batches * shape[1] + self.y, self.sample_weight, shape[0] * shape[1]).reshape(shape)

    def cell_weights(self, power: float) -> np.ndarray:
        """Return weights that sum to 1, and fall with this power of the class's size. At 1, classes weigh alike."""
        weight = self.sample_weight / np.maximum(self.class_sizes(), 1e-300)[self.y] ** power
        return weight / weight.sum()

    def response(self, code: int, balanced: bool, batch_sizes: np.ndarray) -> Response:
        """Return the response and weights of these cells for one class. `batch_sizes` are those of all training cells.

        A batch weighs the same in the class and outside it, so what marks the batch says nothing of the class. That
        weight is Mantel and Haenszel's. A class that shares no batch with another is set against all cells.
        """
        cells = np.flatnonzero(self.sample_weight)
        weight = self.sample_weight[cells]
        total = batch_sizes.sum()
        if self.family == "gaussian":
            return Response(cells, self.values[cells], weight / total)
        inside = self.values[cells] == code
        sizes = np.column_stack([np.delete(batch_sizes, code, axis=1).sum(axis=1), batch_sizes[:, code]])
        sides = np.full(2, 0.5) if balanced else sizes.sum(axis=0) / total
        of_batch = sizes.prod(axis=1) / np.maximum(sizes.sum(axis=1), 1e-300)
        if self.batches is None or not of_batch.any():
            return Response(cells, inside.astype(np.float64), weight * (sides / sizes.sum(axis=0))[inside.astype(int)])
        share = np.outer(of_batch / of_batch.sum(), sides) / np.maximum(sizes, 1e-300)
        return Response(cells, inside.astype(np.float64), weight * share[self.batches[cells], inside.astype(int)])


class Sample(NamedTuple):
    """All training cells or, where they are too many, a stratified part."""

    rows: np.ndarray
    matrix: sparse.csr_array
    target: Target  # Its sample weights make up for the cells that were not drawn.
    units: Units
    median_total: float  # Over all training cells


def draw_sample(source: Source, units: Units, target: Target, size: int, seed: int, folds: np.ndarray | None) -> Sample:
    """Read the sample in one pass over the matrix."""
    rows, sample_weight = stratified_part(target, size, seed, folds)

    def plan(chunk: slice) -> functools.partial[tuple[np.ndarray, sparse.csr_array]]:
        first, last = np.searchsorted(rows, [chunk.start, chunk.stop])
        return functools.partial(_read, rows[first:last] - chunk.start)

    if len(rows) == source.shape[0] and source.shares_memory and not source.conversion:
        matrix = source.rows(slice(0, len(rows)))
        totals = csr.row_sums(matrix)
    else:
        sums, pieces = zip(*source.collect(plan, "Reading"), strict=True)
        totals = np.concatenate(sums)
        matrix = sparse.vstack(pieces, format="csr")
    totals = totals[(target.sample_weight > 0) & (totals > 0)]
    median_total = float(np.median(totals)) if len(totals) else 0.0
    return Sample(rows, matrix, target.take(rows)._replace(sample_weight=sample_weight), units, median_total)


def _read(rows: np.ndarray, chunk: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    return csr.row_sums(chunk), chunk[rows]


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


class Downsampling(NamedTuple):
    """How to make copies of cells as if they had been sequenced less deeply."""

    depths: tuple[float, float]
    logged: bool
    gene_keys: np.ndarray
    seed: int

    def copies(self, matrix: sparse.csr_array, counts: sparse.csr_array | None) -> list[sparse.csr_array]:
        """Return a copy for each depth, in the units of `matrix`. A cell that is shallower stays as it is."""
        linear = csr.undo_log(matrix) if self.logged else matrix
        totals = csr.row_sums(linear)
        counts, depth = recover_counts(linear)[:2] if counts is None else (counts, csr.row_sums(counts))
        copies = []
        for number, wanted in enumerate(self.depths):
            rate = wanted / np.maximum(depth, wanted)
            kept = np.empty_like(counts.data)
            _downsample(csr.as_rows(counts), rate, self.gene_keys, np.uint64(2 * self.seed + number), kept)
            downsampled = csr.with_values(counts, kept.astype(matrix.dtype, copy=False))
            copies.append(csr.log_normalised(downsampled, totals) if self.logged else csr.without_zeros(downsampled))
        return copies

    def stacked(
        self, matrix: sparse.csr_array, counts: sparse.csr_array | None, target: Target
    ) -> tuple[sparse.csr_array, Target]:
        """Return the cells with their copies below them, which together weigh as much as the cells did."""
        times = 1 + len(self.depths)
        target = target.take(np.tile(np.arange(len(target.values)), times))
        stacked = sparse.vstack([matrix, *self.copies(matrix, counts)], format="csr")
        return stacked, target._replace(sample_weight=target.sample_weight / times)


def plan_downsampling(
    sample: Sample, counts: sparse.csr_array | None, genes: np.ndarray, min_depth: float | None, seed: int
) -> Downsampling | None:
    """Return the downsampling for training or, without `min_depth`, for validation where that is possible."""
    if min_depth is None and (len(genes) < FEWEST_GENES_FOR_DEPTH or sample.target.family == "gaussian"):
        return None
    if sample.units not in ("log", "counts"):
        if min_depth is None:
            return None
        raise ValueError(f"`min_depth` needs log-normalised values or raw counts, not {IN_WORDS[sample.units]}.")

    matrix = sample.matrix
    logged = sample.units == "log"
    if counts is None:
        linear = (csr.undo_log(block) if logged else block for block in csr.row_blocks(matrix))
        depth = np.concatenate([recover_counts(block)[1] for block in linear])
    else:
        depth = csr.row_sums(counts)
    if np.sum(depth > 0) <= _SHARE_OF_CELLS_WITH_COUNTS * np.sum(csr.row_sums(matrix) > 0):
        if min_depth is None:
            return None
        raise ValueError("`min_depth` needs whole counts, which cannot be recovered. Name them with `counts_layer`.")

    median = float(np.median(depth[depth > 0]))
    if min_depth is not None and min_depth >= depth.max():
        raise ValueError(f"`min_depth` is {min_depth:,.0f}, but no cell is deeper: the median is {median:,.0f} counts.")
    floor = min_depth or min(_VALIDATION_SHARE * median, _POOR_DROPLET)
    keys = np.array([zlib.crc32(name.encode()) for name in genes], np.uint64)
    return Downsampling((math.sqrt(max(median, floor) * floor), floor), logged, keys, seed)


@inlined
def _binomial(trials: int, rate: float, log_miss: float, key: np.uint64) -> int:
    """Invert the distribution function, in pieces short enough for its first term not to underflow."""
    successes = 0
    piece_size = int(min(30 / -log_miss, 1e9)) + 1
    for done in range(0, trials, piece_size):
        piece = min(piece_size, trials - done)
        found = 0
        left = uniform(key, np.uint64(done))
        if left < 1 - piece * rate:  # The chance of none is at least this, so most draws need no exp.
            continue
        chance = 1 - rate if piece == 1 else math.exp(piece * log_miss)
        while left >= chance and found < piece:
            left = left - chance
            chance = chance * (piece - found) * rate / ((found + 1) * (1 - rate))
            found = found + 1
        successes += found
    return successes


@kernel
def _downsample(rows: csr.Rows, rate: np.ndarray, gene_keys: np.ndarray, seed: np.uint64, kept: np.ndarray) -> None:
    for i in range(len(rate)):
        first = rows.start[i]
        last = rows.start[i + 1]
        cell_key = mix(seed, seed)
        log_miss = math.log1p(-rate[i])
        for entry in range(first, last):
            if rows.value[entry] > 0:
                cell_key += mix(gene_keys[rows.column[entry]], np.uint64(rows.value[entry]))
        for entry in range(first, last):
            count = rows.value[entry]
            key = mix(cell_key, gene_keys[rows.column[entry]])
            kept[entry] = _binomial(int(count), rate[i], log_miss, key) if rate[i] < 1 else count


def two_halves(target: Target) -> np.ndarray:
    """Return two stratified folds, where none were asked for."""
    return np.argsort(np.argsort(target.y, kind="stable")) % 2
