"""The counts behind a matrix: recovering them, summing them by sample in one pass, and thinning them."""

import functools
import operator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._data.reference import TARGET_SUM, Reference
from sc_droplasso._data.sample import FEWEST_GENES_FOR_DEPTH
from sc_droplasso._data.scan import Units
from sc_droplasso._data.units import recover_counts
from sc_droplasso._kernels import csr

# Values without counts are scaled to this total, at which hardly any of their variance could be that of counting.
_TOTAL_WITHOUT_COUNTS = 1e6


class Counter(NamedTuple):
    """Turns a matrix's values into counts, or else into values in proportion to them."""

    units: Units
    depth: float  # The counts of a typical cell; 0 if they cannot be recovered
    has_totals: bool  # Whether a cell's total measures its depth. Among a few genes it is itself signal.

    @classmethod
    def of(cls, reference: Reference) -> "Counter":
        has_many = len(reference.genes) >= FEWEST_GENES_FOR_DEPTH and reference.units != "scaled"
        return cls(reference.units, reference.depth, has_many or reference.units == "counts")

    def read(self, chunk: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the counts, and each cell's size, to which its expected counts are in proportion."""
        if self.units == "scaled":  # Only what lies above a gene's mean can be counted.
            return csr.with_values(chunk, np.maximum(chunk.data, 0)), np.ones(chunk.shape[0])
        linear = csr.undo_log(chunk) if self.units == "log" else chunk
        totals = csr.row_sums(linear)
        if self.units == "counts":
            return linear, totals
        counts, depth = recover_counts(linear)[:2] if self.depth else (linear, 0 * totals)
        if not self.has_totals:
            return counts, np.where(depth > 0, depth / np.maximum(totals, 1e-300), 1)
        size = np.where(depth > 0, depth, (self.depth or _TOTAL_WITHOUT_COUNTS) * (totals > 0))
        return csr.scaled_rows(counts, csr.scale_to(size, np.where(depth > 0, depth, totals))), size

    def logged(self, counts: sparse.csr_array, size: np.ndarray) -> sparse.csr_array:
        """Return counts as log-normalised values."""
        if self.has_totals:
            return csr.log_normalised(counts, TARGET_SUM)
        return csr.with_values(counts, np.log1p(csr.scaled_rows(counts, 1 / size).data))


class Sums(NamedTuple):
    """Sums over sets of cells. They are sparse, so that they are never larger than the cells."""

    counts: sparse.csr_array  # Samples by genes
    size: np.ndarray
    squares: sparse.csr_array  # Types by genes: each cell's squared count over its size

    @classmethod
    def of(cls, counts: sparse.csr_array, size: np.ndarray, places: np.ndarray, shape: tuple[int, int]) -> "Sums":
        """Sum cells. `places` are the cells' samples and types, or -1, and `shape` says how many there are of each."""
        cells = np.flatnonzero((places[0] >= 0) & (size > 0)).astype(np.int32)
        sample, of_type = places[:, cells].astype(np.int32)
        members = sparse.csr_array((np.ones(len(cells)), (sample, cells)), (shape[0], len(size)), counts.dtype)
        by_type = sparse.csr_array((1 / size[cells], (of_type, cells)), (shape[1], len(size)), counts.dtype)
        squares = by_type @ csr.with_values(counts, np.square(counts.data))
        return cls(members @ counts, np.bincount(sample, size[cells], shape[0]), squares)


def sum_counts(reference: Reference, places: np.ndarray, shape: tuple[int, int]) -> Sums:
    """Sum all cells in one pass. The arguments are those of `Sums.of`."""
    work = functools.partial(_sum_chunk, Counter.of(reference), shape)
    parts = reference.source.reduce(lambda rows: functools.partial(work, places[:, rows]), _merged, "Summing")
    return functools.reduce(_added, parts[::-1])


def _sum_chunk(counter: Counter, shape: tuple[int, int], places: np.ndarray, chunk: sparse.csr_array) -> list[Sums]:
    return [Sums.of(*counter.read(chunk), places, shape)]


def _merged(first: list[Sums], second: list[Sums]) -> list[Sums]:
    """Add only sums of about one size. Adding each chunk to the whole table would copy that table each time."""
    parts = first + second
    while len(parts) > 1 and parts[-2].counts.nnz <= 3 * parts[-1].counts.nnz:
        parts[-2:] = [_added(*parts[-2:])]
    return parts


def _added(first: Sums, second: Sums) -> Sums:
    return Sums(*map(operator.add, first, second))


def thinned(counts: np.ndarray, rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Keep each molecule with this probability, as shallower sequencing would."""
    whole = np.floor(counts)
    return (rng.binomial(whole.astype(np.int64), rate) + (counts - whole) * rate).astype(counts.dtype)
