"""What a model remembers of its reference as a whole, so that other cells can be put on the same footing."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._data.reference import Reference
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.subsample import Sample
from sc_droplasso._data.units.kinds import IN_WORDS, Units
from sc_droplasso._kernels.column_sums import weighted_column_sums
from sc_droplasso._kernels.rows import as_rows, row_blocks
from sc_droplasso._kernels.values import detection_counts, undo_log
from sc_droplasso._record import RecordReader, text_array

# "The classes that detect a gene least" are this share of them, so that one odd class among many does not decide.
_LEAST_DETECTING = 0.1
_BLOCK = 1000


class Detection(NamedTuple):
    """How often the reference detects each gene."""

    overall: np.ndarray  # The share of its cells that do
    least: np.ndarray  # The same in the classes that detect it least
    measured: np.ndarray  # False where its zeros are padding, or it is no gene
    eligible: np.ndarray  # Whether the fit could have given it a weight


class ReferenceStats(NamedTuple):
    """Every gene that entered a cell's total in training: all of the reference, or a panel."""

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
        """Return the stored form."""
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
        """Check and read the stored form."""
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
        for first, block in enumerate(row_blocks(matrix, _BLOCK)):
            linear_mean += _column_sums(undo_log(block), weight[first * _BLOCK :][:_BLOCK])[genes]
    if scaling.linear_total:  # The stored means must add up to the very total that training used.
        linear_mean *= scaling.linear_total / linear_mean.sum()
    strata = sample.target.strata
    rates = [detection_counts(matrix[strata == k])[genes] / size for k, size in enumerate(np.bincount(strata))]
    least = np.quantile(rates, _LEAST_DETECTING, axis=0, method="lower")
    return ReferenceStats(
        reference.genes[genes],
        _column_sums(matrix, scale * weight)[genes],
        linear_mean,
        sample.units,
        scaling.depth_total,
        renormalise=bool(scaling.linear_total),
        same_totals=bool(scaling.linear_total or (reference.same_totals and genes.all())),
        detection=Detection(reference.detected[genes], least, reference.measured[genes], eligible[genes]),
    )


def _column_sums(matrix: sparse.csr_array, weight: np.ndarray) -> np.ndarray:
    return weighted_column_sums(as_rows(matrix), np.arange(len(weight)), [weight], matrix.shape[1])[0]
