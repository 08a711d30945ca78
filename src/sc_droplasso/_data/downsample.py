"""Copies of cells as if they had been sequenced less deeply.

A draw depends only on the seed, the gene's name and the cell's counts. So copies do not change with the order
of cells or genes, and a chunk gets the same copies in every pass without anything being stored.
"""

import math
import zlib
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._data.scaling import FEWEST_GENES_FOR_DEPTH
from sc_droplasso._data.subsample import Sample
from sc_droplasso._data.target import Target
from sc_droplasso._data.units.counts import recover_counts
from sc_droplasso._data.units.kinds import IN_WORDS
from sc_droplasso._kernels.hashing import mix, uniform
from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.rows import Rows, as_rows, row_blocks
from sc_droplasso._kernels.values import log_normalised, row_sums, undo_log, with_values, without_zeros

# Without `min_depth`, validation goes down to a tenth of the median depth, or to a poor droplet if that is less.
_VALIDATION_SHARE = 0.1
_POOR_DROPLET = 500
_SHARE_OF_CELLS_WITH_COUNTS = 0.95


class Downsampling(NamedTuple):
    """How to make the copies."""

    depths: tuple[float, float]
    logged: bool
    gene_keys: np.ndarray
    seed: int

    def copies(self, matrix: sparse.csr_array, counts: sparse.csr_array | None) -> list[sparse.csr_array]:
        """Return a copy for each depth, in the units of `matrix`. A cell that is shallower stays as it is."""
        linear = undo_log(matrix) if self.logged else matrix
        totals = row_sums(linear)
        counts, depth = recover_counts(linear) if counts is None else (counts, row_sums(counts))
        copies = []
        for number, wanted in enumerate(self.depths):
            rate = wanted / np.maximum(depth, wanted)
            kept = np.empty_like(counts.data)
            _downsample(as_rows(counts), rate, self.gene_keys, np.uint64(2 * self.seed + number), kept)
            downsampled = with_values(counts, kept.astype(matrix.dtype, copy=False))
            copies.append(log_normalised(downsampled, totals) if self.logged else without_zeros(downsampled))
        return copies

    def stacked(
        self, matrix: sparse.csr_array, counts: sparse.csr_array | None, target: Target
    ) -> tuple[sparse.csr_array, Target]:
        """Return the cells with their copies below them, which together weigh as much as the cells did."""
        return sparse.vstack([matrix, *self.copies(matrix, counts)], format="csr"), target.repeated(
            1 + len(self.depths)
        )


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
        linear = (undo_log(block) if logged else block for block in row_blocks(matrix))
        depth = np.concatenate([recover_counts(block)[1] for block in linear])
    else:
        depth = row_sums(counts)
    if np.sum(depth > 0) <= _SHARE_OF_CELLS_WITH_COUNTS * np.sum(row_sums(matrix) > 0):
        if min_depth is None:
            return None
        raise ValueError(
            "`min_depth` needs whole counts, which cannot be recovered here. Name them with `counts_layer`."
        )

    median = float(np.median(depth[depth > 0]))
    if min_depth is not None and min_depth >= depth.max():
        raise ValueError(f"`min_depth` is {min_depth:,.0f}, but no cell is deeper: the median is {median:,.0f} counts.")
    floor = min_depth or min(_VALIDATION_SHARE * median, _POOR_DROPLET)
    keys = np.array([zlib.crc32(name.encode()) for name in genes], np.uint64)
    return Downsampling((math.sqrt(max(median, floor) * floor), floor), logged, keys, seed)


def depth_grid(n_detected: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put the value of each copy (row) at its median number of genes. The shallowest holds down to its own low end."""
    medians = np.median(n_detected, axis=1)
    rows = np.append(np.argmin(medians), np.arange(len(medians)))
    depths = np.maximum(np.append(np.quantile(n_detected[rows[0]], 0.05), medians), 1)
    depths, first = np.unique(depths, return_index=True)
    return depths, values[rows[first]]


def interpolate_depth(n_detected: np.ndarray, depths: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each cell's value on such a grid."""
    return np.interp(np.log(np.maximum(n_detected, 1)), np.log(depths), values)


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
def _downsample(rows: Rows, rate: np.ndarray, gene_keys: np.ndarray, seed: np.uint64, kept: np.ndarray) -> None:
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
