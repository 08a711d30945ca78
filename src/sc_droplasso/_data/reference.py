"""A reference as it is trained on: what must be converted or left out, how its cells are scaled, and its statistics."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source
from sc_droplasso._data.joins import padding_in_reference, unmeasured_in_reference, unrelated_in_reference
from sc_droplasso._data.sample import Sample, Target
from sc_droplasso._data.scan import IN_WORDS, UNLOGGED, Scan, Units, find_originals, fingerprints, joined, scan_chunk
from sc_droplasso._data.units import SAME_TOTALS, TRANSFORM_IN_WORDS, Description, Hints, describe, unevenness
from sc_droplasso._kernels import csr
from sc_droplasso._kernels.products import column_sums
from sc_droplasso._messages import counts_are_expected, listing, logger, warn
from sc_droplasso._record import RecordReader, text_array

TARGET_SUM = 10_000
# "The classes that detect a gene least" are this share of them, so that one odd class among many does not decide.
_LEAST_DETECTING = 0.1
_BLOCK = 1000


class Scaling(NamedTuple):
    """How cells are renormalised and then corrected for depth, within `gene_mask`. A total of 0 skips its step."""

    gene_mask: np.ndarray
    depth_total: float = 0.0  # Scale each cell so that its values sum to this.
    linear_total: float = 0.0  # First redo log1p(counts per this many).
    from_log: bool = True  # Whether the stored values are logged already

    def renormalised(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return the matrix after renormalisation, before depth correction."""
        if not self.linear_total:
            return matrix
        matrix = matrix if self.gene_mask.all() else csr.only_columns(matrix, self.gene_mask)
        linear = csr.undo_log(matrix) if self.from_log else matrix
        return csr.log_normalised(linear, self.linear_total)

    def apply(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the renormalised matrix and each cell's factor."""
        matrix = self.renormalised(matrix)
        if not self.depth_total:
            return matrix, np.ones(matrix.shape[0])
        return matrix, csr.scale_to(self.depth_total, csr.row_sums(matrix, self.gene_mask))


class Reference(NamedTuple):
    """A matrix as it is trained on."""

    source: Source
    genes: np.ndarray
    units: Units
    same_totals: bool
    detected: np.ndarray  # The share of all cells that show each gene
    measured: np.ndarray  # Those that are neither padding nor left out
    left_out: np.ndarray  # Features that the conversion sets to zero
    originals: np.ndarray  # For each cell, the first of which it is a copy, or itself
    depth: float  # The counts of a typical cell; 0 if they cannot be recovered

    def columns(self, gene_mask: np.ndarray) -> np.ndarray:
        """Return the column of each gene of the mask, or -1 where it was not measured."""
        return np.where(self.measured[gene_mask], np.flatnonzero(gene_mask), -1)


def prepare_reference(
    source: Source, genes: np.ndarray, target: Target, hints: Hints, not_genes: np.ndarray, normalise: bool
) -> Reference:
    """Check every value. With `normalise`, values that are not logged are log-normalised as they are read."""
    if target.batches is not None:
        source = source.converted((_without_nan,))
    parts = source.collect(lambda rows: functools.partial(_scan_chunk, rows, source.shape[0]), "Checking")
    scans, of_chunks, keys = zip(*parts, strict=True)
    counts = functools.reduce(np.add, of_chunks)  # The number of cells that detect each gene
    found = describe(joined(scans), hints)
    units = found.units
    conversion = found.conversion
    same_totals = found.same_totals
    _remark(found, normalise)
    left_out = not_genes | _unmeasured(found, target, genes)
    if left_out.any():
        conversion = (*conversion, functools.partial(csr.only_columns, kept=~left_out))
        totals = csr.row_sums(found.linear_sample(), ~left_out)
        if units == "log" and same_totals and unevenness(totals) >= SAME_TOTALS:  # They had a share in the totals.
            conversion = (*conversion, csr.undo_log, functools.partial(csr.log_normalised, total=found.total))
    if normalise and units in UNLOGGED:
        units = "log"
        same_totals = True
        conversion = (*conversion, functools.partial(csr.log_normalised, total=TARGET_SUM))
    if found.transform == "scaled":  # What is above 0 was above the mean.
        counts = csr.detection_counts(found.sample) * (found.n_cells / found.sample.shape[0])
    detected = np.where(left_out, 0, counts / max(found.n_cells, 1))
    padding = padding_in_reference(counts, genes) & (units != "scaled")
    if padding.any():
        logger.info(
            f"{padding.sum():,} genes are zero in every cell, as if they were not measured: "
            f"{listing(genes[padding], 4)}. They will be ignored in a query."
        )
    originals = find_originals(np.concatenate(keys), target.sample_weight > 0)
    converted = source.converted(conversion)
    measured = ~left_out & ~padding
    return Reference(converted, genes, units, same_totals, detected, measured, left_out, originals, found.depth())


def _without_nan(chunk: sparse.csr_array) -> sparse.csr_array:
    """Replace NaN by 0. An outer join of dense matrices fills in NaN, where that of sparse ones leaves zeros."""
    is_nan = np.isnan(chunk.data)
    return csr.without_zeros(csr.with_values(chunk, np.where(is_nan, 0, chunk.data))) if is_nan.any() else chunk


def _scan_chunk(rows: slice, n_cells: int, chunk: sparse.csr_array) -> tuple[Scan, np.ndarray, np.ndarray]:
    scan = scan_chunk(rows, n_cells, np.ones(chunk.shape[1], bool), chunk)
    return scan, csr.detection_counts(chunk), fingerprints(chunk)


def _remark(found: Description, normalise: bool) -> None:
    holds = f"The matrix holds {TRANSFORM_IN_WORDS[found.transform] if found.transform else IN_WORDS[found.units]}."
    if found.transform in ("base 2", "base 10", "base in uns"):
        logger.info(f"{holds} They are converted to natural logarithms, to which the weights apply.")
    elif found.transform == "by gene":
        warn(f"{holds} The model will not suit other data. Use `sc.pp.normalize_total`, then `sc.pp.log1p`.")
    elif found.transform is not None:
        warn(
            f"{holds} They are converted to log-normalised values, to which the weights apply. If you kept such "
            "values, pass `use_raw=True` or `layer=`."
        )
    elif found.units == "scaled":
        warn(f"{holds} Dropout is meant for log-normalised values: pass `use_raw=True` or `layer=` if you kept them.")
    elif found.units in UNLOGGED and (normalise or counts_are_expected.get()):
        logger.info(f"{holds} They are normalised to {TARGET_SUM:,} per cell, then log1p.")
    elif found.units in UNLOGGED:
        warn(f"{holds} Normalise it first for a better model: `sc.pp.normalize_total`, then `sc.pp.log1p`.")


def _unmeasured(found: Description, target: Target, genes: np.ndarray) -> np.ndarray:
    """Return the genes that one batch lacks. Their zeros would teach the model the batch."""
    missing = np.zeros(len(genes), bool)
    used = target.sample_weight[found.sample_rows] > 0
    if found.units == "scaled" or not used.any():
        return missing
    sample = found.sample[used]
    classes = target.take(found.sample_rows[used]).strata
    if (unrelated := unrelated_in_reference(sample, classes)).any():
        warn(
            f"In about {unrelated.mean():.0%} of the cells, the abundant genes are unrelated to those of the other "
            "cells of their classes. The gene names of one batch are probably misaligned with its columns, or it is of "
            "another genome. Check the order of each batch's `var_names`, and join them again."
        )
        return missing
    for batch in unmeasured_in_reference(sample, classes) if target.batches is None else ():
        if not batch.unmeasured.any():
            continue
        commonest = genes[batch.unmeasured][np.argsort(-csr.detection_counts(found.sample)[batch.unmeasured])]
        warn(
            f"{batch.unmeasured.sum():,} genes are zero in about {batch.share_of_cells:.0%} of the cells, as if one "
            f"batch had not measured them and an outer join filled them in: {listing(commonest, 4)}. They are left "
            "out; with `batch_key`, each batch keeps its own."
        )
        missing |= batch.unmeasured
    return missing


class Detection(NamedTuple):
    """How often the reference detects each gene."""

    overall: np.ndarray  # The share of its cells that do
    least: np.ndarray  # The same in the classes that detect it least
    measured: np.ndarray  # False where its zeros are padding, or it is no gene
    eligible: np.ndarray  # Whether the fit could have given it a weight


class ReferenceStats(NamedTuple):
    """Statistics of each gene that entered a cell's total in training: all genes of the reference, or a panel."""

    genes: np.ndarray
    mean: np.ndarray  # Of the model's input, so after depth correction
    linear_mean: np.ndarray  # Of expm1(stored value), for log units. Zero for others.
    units: Units
    depth_total: float  # 0 without depth correction
    renormalise: bool  # Whether cells are always normalised afresh within these genes
    same_totals: bool = False  # Whether the reference was normalised within these genes
    detection: Detection | None = None  # Format 1 has none.

    def measured(self, column: np.ndarray) -> np.ndarray:
        """Given each gene's column in a matrix or -1, return it with -1 also where the reference lacked the gene."""
        return column if self.detection is None else np.where(self.detection.measured, column, -1)

    def scaling(self, column: np.ndarray, n_columns: int, *, renormalise: bool, from_log: bool) -> Scaling:
        """Return the scaling of such a matrix. The totals shrink to the share that its genes had in the reference."""
        shared = self.measured(column) >= 0
        gene_mask = np.zeros(n_columns, bool)
        gene_mask[column[shared]] = True
        depth_total = self.depth_total and self.depth_total * self.mean[shared].sum() / self.mean.sum()
        linear_total = self.linear_mean[shared].sum() if renormalise else 0.0
        return Scaling(gene_mask, float(depth_total), float(linear_total), from_log)

    def to_record(self) -> dict[str, Any]:
        record = {
            "genes": text_array(self.genes),
            "mean": self.mean,
            "linear_mean": self.linear_mean,
            "units": self.units,
            "depth_total": self.depth_total,
            "renormalise": int(self.renormalise),
        }
        if self.detection is not None:
            record["same_totals"] = int(self.same_totals)
            record["detected"] = self.detection.overall
            record["least_detected"] = self.detection.least
            record["measured"] = self.detection.measured.astype(np.int8)
            record["eligible"] = self.detection.eligible.astype(np.int8)
        return record

    @classmethod
    def from_record(cls, read: RecordReader) -> "ReferenceStats":
        stats = cls(
            read.texts("genes"),
            read.numbers("mean", read.n_genes),
            read.numbers("linear_mean", read.n_genes),
            read.word("units", IN_WORDS),
            float(read.numbers("depth_total")),
            bool(read.numbers("renormalise")),
        )
        if "detected" not in read.record:
            return stats
        rates = (read.numbers(name, read.n_genes) for name in ("detected", "least_detected"))
        masks = (read.numbers(name, read.n_genes) > 0 for name in ("measured", "eligible"))
        return stats._replace(same_totals=bool(read.numbers("same_totals")), detection=Detection(*rates, *masks))


def fit_stats(reference: Reference, sample: Sample, scaling: Scaling, eligible: np.ndarray) -> ReferenceStats:
    """Return the statistics of the genes in the mask of `scaling`."""
    genes = scaling.gene_mask
    matrix, scale = scaling.apply(sample.matrix)
    weight = sample.target.cell_weights(0)
    linear_mean = np.zeros(genes.sum())
    if sample.units == "log":
        for first, block in enumerate(csr.row_blocks(matrix, _BLOCK)):
            linear_mean += column_sums(csr.undo_log(block), weight[first * _BLOCK :][:_BLOCK])[genes]
    if scaling.linear_total:  # The stored means must add up to the very total that training used.
        linear_mean *= scaling.linear_total / linear_mean.sum()
    strata = sample.target.strata
    rates = [csr.detection_counts(matrix[strata == k])[genes] / size for k, size in enumerate(np.bincount(strata))]
    least = np.quantile(rates, _LEAST_DETECTING, axis=0, method="lower")
    return ReferenceStats(
        reference.genes[genes],
        column_sums(matrix, scale * weight)[genes],
        linear_mean,
        sample.units,
        scaling.depth_total,
        renormalise=bool(scaling.linear_total),
        same_totals=bool(scaling.linear_total or (reference.same_totals and genes.all())),
        detection=Detection(reference.detected[genes], least, reference.measured[genes], eligible[genes]),
    )
