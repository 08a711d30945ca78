"""Telling how the values of a matrix came about, and converting them to natural logarithms.

Two things show that a conversion is right. If the values come from counts, undoing it leaves multiples of one unit
within each cell. And if no gene was cut after normalising, it leaves all cells with the same total.
"""

import functools
import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Conversion, convert
from sc_droplasso._data.scan import LARGEST_LOG, ROUNDING, Scan, Units, cell_values
from sc_droplasso._kernels import csr
from sc_droplasso._kernels.jit import kernel

# A cell's smallest value is taken for a count of 1, then 2, and so on.
_LARGEST_SMALLEST_COUNT = 5
_MEAN_ROUNDING = 0.02
_DEEPEST_CELL = 1e8
_RANDOM_ROUNDING = 0.25
Transform = Literal["base 2", "base 10", "base in uns", "probably base 2", "logged twice", "scaled", "mixed", "by gene"]

TRANSFORM_IN_WORDS: dict[Transform, str] = {
    "base 2": "logarithms to base 2",
    "base 10": "logarithms to base 10",
    "base in uns": "logarithms to the base in uns['log1p']",
    "probably base 2": "values too large for natural logarithms, which are taken for logarithms to base 2",
    "logged twice": "values that were logged, or normalised and logged, twice",
    "scaled": "scaled values, which `var['std']` lets us undo except where they were clipped",
    "mixed": "raw counts in some cells and log-normalised values in others",
    "by gene": "counts that were normalised by gene (such as CLR) and not by cell",
}
_CELLS_TO_JUDGE = 200
# The natural logarithm of a million
_LARGEST_NATURAL_LOG = 14
# Totals that differ by less than this share are the same.
SAME_TOTALS = 0.02
_CELLS_FOR_TOTALS = 300


def recover_counts(linear: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Return whole counts in proportion to the values, each cell's depth, and its mean distance from whole counts.

    That distance is 0 for counts, and about 0.25 by chance. A cell whose counts cannot be recovered has a depth of 0.
    """
    counts = linear.data.copy()
    depth = np.zeros(linear.shape[0])
    rounding = np.full(linear.shape[0], _RANDOM_ROUNDING)
    _recover_rows(csr.as_rows(linear), counts, depth, rounding)
    return csr.with_values(linear, counts), depth, rounding


def rounding_of_counts(linear: sparse.csr_array) -> float:
    return float(np.median(recover_counts(linear)[2])) if linear.shape[0] else _RANDOM_ROUNDING


def two_smallest(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's two smallest distinct values above 0, or infinity."""
    lengths = np.diff(matrix.indptr)

    def smallest_above(floor: np.ndarray) -> np.ndarray:
        values = np.append(np.where(matrix.data > np.repeat(floor, lengths), matrix.data, np.inf), np.inf)
        return np.where(lengths > 0, np.minimum.reduceat(values, matrix.indptr[:-1]), np.inf)

    first = smallest_above(np.zeros(len(lengths)))
    return first, smallest_above(1.001 * first)


@kernel
def _recover_rows(rows: csr.Rows, counts: np.ndarray, depth: np.ndarray, least_rounding: np.ndarray) -> None:
    for i in range(len(depth)):
        first = rows.start[i]
        last = rows.start[i + 1]
        smallest = math.inf
        n_values = 0
        for entry in range(first, last):
            if rows.value[entry] > 0:
                smallest = min(smallest, rows.value[entry])
                n_values += 1
        for smallest_count in range(1, _LARGEST_SMALLEST_COUNT + 1):
            unit = smallest_count / smallest
            rounding = 0.0
            total = 0.0
            for entry in range(first, last):
                count = rows.value[entry] * unit
                rounding = rounding + abs(count - np.rint(count))
                total = total + np.rint(count)
            if n_values == 0 or not total < _DEEPEST_CELL:
                break
            least_rounding[i] = min(least_rounding[i], rounding / n_values)
            if rounding < _MEAN_ROUNDING * n_values:
                for entry in range(first, last):
                    counts[entry] = np.rint(rows.value[entry] * unit)
                depth[i] = total
                break


def tidy(chunk: sparse.csr_array) -> sparse.csr_array:
    """Remove what rounding has left below zero, and values that are not finite in genes that are not used."""
    is_fine = (chunk.data > 0) & (chunk.data < np.inf)
    return chunk if is_fine.all() else csr.without_zeros(csr.with_values(chunk, np.where(is_fine, chunk.data, 0)))


def undo_scaling(std: np.ndarray, mean: np.ndarray | None, chunk: sparse.csr_array) -> sparse.csr_array:
    """Undo `sc.pp.scale`. Values that it clipped stay too small."""
    if mean is None:
        return csr.with_values(chunk, chunk.data * std[chunk.indices].astype(chunk.dtype))
    values = chunk.toarray() * std.astype(chunk.dtype) + mean.astype(chunk.dtype)
    return csr.as_csr(np.where(np.abs(values) > ROUNDING, values, 0))


def log_of_one_count(chunk: sparse.csr_array) -> np.ndarray:
    """For values in proportion to log1p(s * count), return each cell's log1p(s), or NaN.

    The two smallest values stand for 1 and 2 counts, and their ratio, log1p(2 s) / log1p(s), falls with s.
    """
    first, second = two_smallest(chunk)
    logs = np.geomspace(15, 1e-4, 20_000)
    with np.errstate(invalid="ignore"):
        return np.interp(second / first, np.log1p(2 * np.expm1(logs)) / logs, logs, np.nan, np.nan)


def undo_second_normalisation(usual_log_of_one: float, chunk: sparse.csr_array) -> sparse.csr_array:
    """Restore the scale of logarithms that were normalised again, as if they were counts."""
    wanted = np.nan_to_num(log_of_one_count(chunk), nan=usual_log_of_one)
    return csr.scaled_rows(chunk, wanted / two_smallest(chunk)[0])


def add_columns(target: np.ndarray, logged: bool, chunk: sparse.csr_array) -> sparse.csr_array:
    """Add column j to column `target[j]`, as counts."""
    values = csr.unlogged(chunk.data) if logged else chunk.data.copy()
    moved = sparse.csr_array((values, target[chunk.indices], chunk.indptr.copy()), shape=chunk.shape)
    moved.sum_duplicates()
    return csr.with_values(moved, np.log1p(moved.data)) if logged else moved


class Hints(NamedTuple):
    """What scanpy has noted beside a matrix. It may be out of date, or be about another layer."""

    log_base: float | None = None
    gene_std: np.ndarray | None = None
    gene_mean: np.ndarray | None = None
    filtered: np.ndarray | bool = False  # The genes that CELLxGENE has set to zero, and marked so


class InferredUnits(NamedTuple):
    """What a matrix holds once it is converted."""

    units: Units
    transform: Transform | None = None  # What sets the stored values apart from that
    conversion: Conversion = ()


def unevenness(totals: np.ndarray) -> float:
    """Return the range of the middle half, as a share of the median. Fewer than three cells do not tell."""
    if len(totals := totals[totals > 0]) < 3:
        return math.inf
    low, middle, high = np.quantile(totals, [0.25, 0.5, 0.75])
    return float((high - low) / middle)


def _centred(sample: sparse.csr_array, hints: Hints) -> InferredUnits:
    """Interpret values below 0. Scaling is undone if that brings the zeros back, unlike after a batch correction."""
    if hints.gene_std is not None and hints.gene_mean is not None:
        undo = functools.partial(undo_scaling, hints.gene_std, hints.gene_mean)
        restored = undo(sample)
        has_zeros = restored.nnz < 0.95 * math.prod(restored.shape)
        if has_zeros and np.sum(restored.data < 0) <= 1e-3 * restored.nnz:
            found = _logarithms(tidy(restored), hints._replace(gene_std=None)) or InferredUnits("log")
            if found.units == "log":
                return InferredUnits("log", "scaled", (undo, tidy, *found.conversion))
    return InferredUnits("scaled")


def _not_centred(scan: Scan, sample: sparse.csr_array, hints: Hints) -> InferredUnits:
    if scan.n_large > scan.n_whole:  # Dividing by a small deviation can give values too large for logarithms.
        found = None if hints.gene_std is None else _logarithms(sample[:_CELLS_TO_JUDGE], hints)
        if scaled := found if found and found.transform == "scaled" else _by_spread(tidy(scan.sample), hints):
            return scaled
    n_unlogged = scan.n_whole + scan.n_large
    if n_unlogged == scan.n_cells:
        return InferredUnits(_kind_of_unlogged(sample) if scan.n_cells else "log")
    cells = cell_values(sample)
    doubtful = sample[~cells.unlogged][:_CELLS_TO_JUDGE]
    inferred = _logarithms(doubtful, hints) if doubtful.shape[0] else InferredUnits("linear")
    if inferred is None:
        inferred = _without_evidence(scan, cells.highest[~cells.whole], hints)
    if inferred.units == "linear":
        return InferredUnits(_kind_of_unlogged(sample))
    if inferred.units == "scaled" or not n_unlogged:
        return inferred
    # Cells of counts are normalised first and put on the others' base, so that one conversion then serves all.
    total = float(np.median(csr.row_sums(csr.undo_log(convert(inferred.conversion, doubtful)))))
    base = {"base 2": 2, "base 10": 10}.get(str(inferred.transform), math.e)
    return InferredUnits("log", "mixed", (functools.partial(_normalise_counts, total, base), *inferred.conversion))


def _by_spread(sample: sparse.csr_array, hints: Hints) -> InferredUnits | None:
    """Recognise scaled values. Scanpy divides by a gene's standard deviation, and Seurat by its root mean square."""
    common = csr.detection_counts(sample) >= max(0.1 * sample.shape[0], 10)
    if common.sum() < 20:
        return None
    square = sample.power(2).mean(axis=0)[common]
    moments = square - sample.mean(axis=0)[common] ** 2, square
    if not any(np.median(np.abs(np.sqrt(np.abs(moment)) - 1)) < 0.04 for moment in moments):
        return None
    if hints.gene_std is None:
        return InferredUnits("scaled")
    return InferredUnits("log", "scaled", (functools.partial(undo_scaling, hints.gene_std, None),))


def _in_base(base: float, transform: Transform) -> InferredUnits:
    return InferredUnits("log", transform, (functools.partial(_times, math.log(base)),))


def _times(factor: float, chunk: sparse.csr_array) -> sparse.csr_array:
    return csr.with_values(chunk, chunk.data * chunk.dtype.type(factor))


def _normalise_counts(total: float, base: float, chunk: sparse.csr_array) -> sparse.csr_array:
    """Log-normalise only the cells that are not logged yet, to this base."""
    raw = np.repeat(cell_values(chunk).unlogged, np.diff(chunk.indptr))
    return csr.with_values(chunk, np.where(raw, csr.log_normalised(chunk, total).data / math.log(base), chunk.data))


def _kind_of_unlogged(sample: sparse.csr_array) -> Units:
    """Tell counts from other unlogged values. Counts corrected for ambient RNA are fractional, but still small."""
    cells = cell_values(sample)
    if cells.whole.mean() >= 0.25:
        return "counts"
    is_normalised = unevenness(cells.total) < SAME_TOTALS or rounding_of_counts(sample) < 0.02
    return "counts" if not is_normalised and 0.5 < np.median(sample.data) < 3 else "linear"


def _logarithms(sample: sparse.csr_array, hints: Hints) -> InferredUnits | None:
    """Return the kind of logarithm that the values support, or None if they support none."""
    natural = _evidence(InferredUnits("log"), sample)
    if natural[0] < 1e-3 and natural[1] < SAME_TOTALS:
        return InferredUnits("log")
    others = _alternatives(sample, hints)
    rounding, uneven = np.transpose([_evidence(inferred, sample) for inferred in others])
    # Cells with only counts of 1 fit every transform. So another transform must fit far better than the usual one.
    if natural[0] > 2e-3 and rounding.min() < min(0.3 * natural[0], 0.05):
        return others[int(np.argmax(rounding <= 2 * rounding.min() + 1e-3))]
    if natural[0] < 0.02:
        return InferredUnits("log")
    if uneven.min() < min(0.3 * natural[1], SAME_TOTALS):
        return others[int(np.argmin(uneven))]
    return InferredUnits("log") if natural[1] < SAME_TOTALS else None


def _alternatives(sample: sparse.csr_array, hints: Hints) -> list[InferredUnits]:
    """Return the other ways in which the values may have come about, the simplest first."""
    alternatives = [
        InferredUnits("linear"),
        _in_base(2, "base 2"),
        _in_base(10, "base 10"),
        InferredUnits("log", "logged twice", (csr.undo_log,)),
    ]
    if hints.gene_std is not None:
        alternatives.append(InferredUnits("log", "scaled", (functools.partial(undo_scaling, hints.gene_std, None),)))
    if np.isfinite(log_of_one := log_of_one_count(csr.undo_log(sample))).any():
        rescale = functools.partial(undo_second_normalisation, float(np.nanmedian(log_of_one)))
        alternatives.append(InferredUnits("log", "logged twice", (csr.undo_log, rescale)))
    return alternatives


def _evidence(inferred: InferredUnits, sample: sparse.csr_array) -> tuple[float, float]:
    """Return the distance from whole counts, and from equal totals."""
    linear = sample
    if inferred.units == "log":
        logarithms = convert(inferred.conversion, sample)
        # Undoing such values would overflow, and all that overflow look alike.
        if np.sum(cell_values(logarithms).highest > LARGEST_LOG) > sample.shape[0] / 2:
            return math.inf, math.inf
        linear = csr.undo_log(logarithms)
    return rounding_of_counts(linear), unevenness(csr.row_sums(linear))


def _without_evidence(scan: Scan, highest: np.ndarray, hints: Hints) -> InferredUnits:
    """Guess the kind of values from the spread of the genes, their size and the hints."""
    sample = tidy(scan.sample)
    if scaled := _by_spread(sample, hints):
        return scaled
    too_large = np.quantile(highest, 0.98) > _LARGEST_NATURAL_LOG
    # The largest of a cell's logarithms hardly differs between cells. The largest of its counts does.
    if scan.n_whole + scan.n_large > scan.n_cells / 2 or (too_large and unevenness(highest) > 0.35):
        return InferredUnits("linear")
    if sample.nnz > 1000 and np.mean(np.ceil(sample.data) - sample.data < 0.15) > 0.7:  # Counts, less ambient RNA
        return InferredUnits("linear")
    if hints.log_base is not None:
        return _in_base(hints.log_base, "base in uns")
    if too_large:
        return _in_base(2, "probably base 2")
    # Counts that were normalised by gene, as by CLR, repeat down a gene and not along a cell.
    n_pairs = len(np.unique(sample.indices + 1j * sample.data))
    repeats = sample.shape[0] >= 20 and n_pairs < 0.3 * sample.nnz and len(np.unique(sample.data)) > 0.3 * n_pairs
    return InferredUnits("log", "by gene" if repeats else None)


class Description(NamedTuple):
    """A matrix as it is after `conversion`, which leads to natural logarithms wherever it holds logarithms."""

    units: Units
    transform: Transform | None  # What the stored values are instead
    conversion: Conversion
    total: float  # A typical cell's sum over all its genes, before any logarithm
    same_totals: bool  # Whether all cells have that sum
    n_cells: int  # That are not empty
    sample: sparse.csr_array
    sample_rows: np.ndarray

    @property
    def n_genes(self) -> int:
        return self.sample.shape[1]

    def linear_sample(self) -> sparse.csr_array:
        """Return part of the sample, without its logarithm."""
        part = self.sample[:_CELLS_FOR_TOTALS]
        return csr.undo_log(part) if self.units == "log" else part

    def depth(self) -> float:
        """Return the counts of a typical cell, or 0 if those of most cells cannot be recovered."""
        linear = self.linear_sample()
        depths = csr.row_sums(linear) if self.units == "counts" else recover_counts(linear)[1]
        return float(np.median(depths)) if len(depths) and self.units != "scaled" else 0.0


def describe(scan: Scan, hints: Hints) -> Description:
    """Tell what the values of a scanned matrix are, and how to convert them."""
    part = scan.sample[: 2 * _CELLS_TO_JUDGE]
    if scan.lowest < -ROUNDING:
        finite = csr.with_values(part, np.nan_to_num(part.data, posinf=0, neginf=0))
        units, transform, conversion = _centred(finite, hints)
    else:
        units, transform, conversion = _not_centred(scan, tidy(part), hints)
        conversion = (tidy, *conversion) if conversion or scan.lowest < 0 else ()
    sample = tidy(convert(conversion, scan.sample))
    found = Description(units, transform, conversion, 0.0, False, scan.n_cells, sample, scan.sample_rows)
    totals = csr.row_sums(found.linear_sample())
    total = float(np.median(totals)) if len(totals) else 0.0
    return found._replace(total=total, same_totals=unevenness(totals) < SAME_TOTALS)
