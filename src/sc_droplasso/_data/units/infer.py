"""How the values of a matrix came about, and the way back to natural logarithms.

Two things betray the right way back. It leaves multiples of one unit within each cell, if the values come from counts,
and it leaves all cells with one total, if no gene was cut after normalising.
"""

import functools
import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._data.units import convert as steps
from sc_droplasso._data.units.convert import Conversion, convert
from sc_droplasso._data.units.counts import rounding_of_counts
from sc_droplasso._data.units.kinds import LARGEST_LOG, ROUNDING, Units
from sc_droplasso._data.units.scan import Scan, cell_values
from sc_droplasso._kernels.values import detection_counts, row_sums, undo_log, with_values

Transform = Literal["base 2", "base 10", "base in uns", "probably base 2", "logged twice", "scaled", "mixed", "by gene"]

_CELLS_TO_JUDGE = 200
# The natural logarithm of a million
_LARGEST_NATURAL_LOG = 14
# Totals that differ by less than this share are the same.
SAME_TOTALS = 0.02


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


def infer_units(scan: Scan, hints: Hints) -> InferredUnits:
    """Tell what the values are."""
    sample = scan.sample[: 2 * _CELLS_TO_JUDGE]
    if scan.lowest < -ROUNDING:
        return _centred(with_values(sample, np.nan_to_num(sample.data, posinf=0, neginf=0)), hints)
    sample = steps.tidy(sample)
    inferred = _not_centred(scan, sample, hints)
    needs_tidying = inferred.conversion or scan.lowest < 0
    return inferred._replace(conversion=(steps.tidy, *inferred.conversion)) if needs_tidying else inferred


def unevenness(totals: np.ndarray) -> float:
    """Return the range of the middle half, as a share of the median. Fewer than three cells do not tell."""
    if len(totals := totals[totals > 0]) < 3:
        return math.inf
    low, middle, high = np.quantile(totals, [0.25, 0.5, 0.75])
    return float((high - low) / middle)


def _centred(sample: sparse.csr_array, hints: Hints) -> InferredUnits:
    """Scaling is undone if that brings the zeros back, which it does not after a regression or a batch correction."""
    if hints.gene_std is not None and hints.gene_mean is not None:
        undo = functools.partial(steps.undo_scaling, hints.gene_std, hints.gene_mean)
        restored = undo(sample)
        has_zeros = restored.nnz < 0.95 * math.prod(restored.shape)
        if has_zeros and np.sum(restored.data < 0) <= 1e-3 * restored.nnz:
            found = _logarithms(steps.tidy(restored), hints._replace(gene_std=None)) or InferredUnits("log")
            if found.units == "log":
                return InferredUnits("log", "scaled", (undo, steps.tidy, *found.conversion))
    return InferredUnits("scaled")


def _not_centred(scan: Scan, sample: sparse.csr_array, hints: Hints) -> InferredUnits:
    if scan.n_large > scan.n_whole and (scaled := _scaled_to_large_values(scan, sample, hints)):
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
    total = float(np.median(row_sums(undo_log(convert(inferred.conversion, doubtful)))))
    base = {"base 2": 2, "base 10": 10}.get(str(inferred.transform), math.e)
    return InferredUnits(
        "log", "mixed", (functools.partial(_normalise_counts_in_base, total, base), *inferred.conversion)
    )


def _scaled_to_large_values(scan: Scan, sample: sparse.csr_array, hints: Hints) -> InferredUnits | None:
    """Dividing by a small deviation can give values that are too large for logarithms."""
    if hints.gene_std is not None:
        found = _logarithms(sample[:_CELLS_TO_JUDGE], hints)
        if found is not None and found.transform == "scaled":
            return found
    return _by_spread(steps.tidy(scan.sample), hints)


def _by_spread(sample: sparse.csr_array, hints: Hints) -> InferredUnits | None:
    if not _has_unit_spread(sample):
        return None
    if hints.gene_std is None:
        return InferredUnits("scaled")
    return InferredUnits("log", "scaled", (functools.partial(steps.undo_scaling, hints.gene_std, None),))


def _normalise_counts_in_base(total: float, base: float, chunk: sparse.csr_array) -> sparse.csr_array:
    converted = steps.log_normalise_counts(total, chunk).data
    return with_values(chunk, np.where(converted == chunk.data, converted, converted / math.log(base)))


def _kind_of_unlogged(sample: sparse.csr_array) -> Units:
    """Counts may be fractional, after a correction for ambient RNA. Most are then still small, and totals differ."""
    cells = cell_values(sample)
    if cells.whole.mean() >= 0.25:
        return "counts"
    is_normalised = unevenness(cells.total) < SAME_TOTALS or rounding_of_counts(sample) < 0.02
    return "counts" if not is_normalised and 0.5 < np.median(sample.data) < 3 else "linear"


def _logarithms(sample: sparse.csr_array, hints: Hints) -> InferredUnits | None:
    """Return the reading that the values bear out, or None if they bear out none."""
    natural = _evidence(InferredUnits("log"), sample)
    if natural[0] < 1e-3 and natural[1] < SAME_TOTALS:
        return InferredUnits("log")
    others = _alternatives(sample, hints)
    rounding, uneven = np.transpose([_evidence(inferred, sample) for inferred in others])
    # Cells of nothing but single counts fit every reading, so another must fit far better than the usual one.
    if natural[0] > 2e-3 and rounding.min() < min(0.3 * natural[0], 0.05):
        return others[int(np.argmax(rounding <= 2 * rounding.min() + 1e-3))]
    if natural[0] < 0.02:
        return InferredUnits("log")
    if uneven.min() < min(0.3 * natural[1], SAME_TOTALS):
        return others[int(np.argmin(uneven))]
    return InferredUnits("log") if natural[1] < SAME_TOTALS else None


def _alternatives(sample: sparse.csr_array, hints: Hints) -> list[InferredUnits]:
    """List the simplest first."""
    alternatives = [
        InferredUnits("linear"),
        _in_base(2, "base 2"),
        _in_base(10, "base 10"),
        InferredUnits("log", "logged twice", (undo_log,)),
    ]
    if hints.gene_std is not None:
        alternatives.append(
            InferredUnits("log", "scaled", (functools.partial(steps.undo_scaling, hints.gene_std, None),))
        )
    if np.isfinite(log_of_one := steps.log_of_one_count(undo_log(sample))).any():
        rescale = functools.partial(steps.undo_second_normalisation, float(np.nanmedian(log_of_one)))
        alternatives.append(InferredUnits("log", "logged twice", (undo_log, rescale)))
    return alternatives


def _in_base(base: float, transform: Transform) -> InferredUnits:
    return InferredUnits("log", transform, (functools.partial(steps.multiply, math.log(base)),))


def _evidence(inferred: InferredUnits, sample: sparse.csr_array) -> tuple[float, float]:
    """Return the distance from whole counts, and from equal totals."""
    linear = sample
    if inferred.units == "log":
        logarithms = convert(inferred.conversion, sample)
        # Undoing such values would overflow, and all that overflow look alike.
        if np.sum(cell_values(logarithms).highest > LARGEST_LOG) > sample.shape[0] / 2:
            return math.inf, math.inf
        linear = undo_log(logarithms)
    return rounding_of_counts(linear), unevenness(row_sums(linear))


def _without_evidence(scan: Scan, highest: np.ndarray, hints: Hints) -> InferredUnits:
    """Go by the spread of the genes, the size of the values and the hints."""
    sample = steps.tidy(scan.sample)
    if scaled := _by_spread(sample, hints):
        return scaled
    too_large = np.quantile(highest, 0.98) > _LARGEST_NATURAL_LOG
    # The largest of a cell's logarithms hardly differs between cells. The largest of its counts does.
    if scan.n_whole + scan.n_large > scan.n_cells / 2 or (too_large and unevenness(highest) > 0.35):
        return InferredUnits("linear")
    if _is_near_whole(sample):
        return InferredUnits("linear")
    if hints.log_base is not None:
        return _in_base(hints.log_base, "base in uns")
    if too_large:
        return _in_base(2, "probably base 2")
    return InferredUnits("log", "by gene" if _repeats_within_genes(sample) else None)


def _has_unit_spread(sample: sparse.csr_array) -> bool:
    """Scanpy divides a gene by its standard deviation, and Seurat, unless it centres, by its root mean square."""
    common = detection_counts(sample) >= max(0.1 * sample.shape[0], 10)
    if common.sum() < 20:
        return False
    mean = sample.mean(axis=0)[common]
    square = sample.power(2).mean(axis=0)[common]
    return any(np.median(np.abs(np.sqrt(np.abs(moment)) - 1)) < 0.04 for moment in (square - mean**2, square))


def _is_near_whole(sample: sparse.csr_array) -> bool:
    """Tell counts from which a little was taken away."""
    return sample.nnz > 1000 and np.mean((np.ceil(sample.data) - sample.data) < 0.15) > 0.7


def _repeats_within_genes(sample: sparse.csr_array) -> bool:
    """Counts that were normalised by gene, as by CLR, repeat down a gene and not along a cell."""
    pairs = np.unique(sample.indices + 1j * sample.data)
    return sample.shape[0] >= 20 and len(pairs) < 0.3 * sample.nnz and len(np.unique(sample.data)) > 0.3 * len(pairs)
