"""The DropLasso weights: score_k = intercept_k + sum_j coef_jk x_j, on depth-corrected values x."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._constants import LEAST_COVERAGE
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.subsample import Sample
from sc_droplasso._data.target import Target
from sc_droplasso._kernels.column_sums import weighted_column_sums
from sc_droplasso._kernels.products import multiply
from sc_droplasso._kernels.rows import as_rows
from sc_droplasso._record import RecordReader


class Linear(NamedTuple):
    """Linear models on the columns of one matrix."""

    scaling: Scaling
    columns: np.ndarray
    coef: np.ndarray  # Columns by classes
    intercept: np.ndarray
    # A fold cannot fit a class that its cells lack. The model of all cells then scores the classes of this mask.
    stand_in: tuple["Linear", np.ndarray] | None = None

    def score(self, chunk: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores, cells by classes, and how many of the columns each cell has above 0."""
        if not len(self.columns) and self.stand_in is None:
            return np.tile(self.intercept, (chunk.shape[0], 1)), np.zeros(chunk.shape[0], np.int32)
        matrix, scale = self.scaling.apply(chunk)
        found = multiply(matrix, self.columns, self.coef)
        scores = found.products * scale[:, None] + self.intercept
        if self.stand_in is not None:
            scores = np.where(self.stand_in[1], self.stand_in[0].score(chunk)[0], scores)
        return scores, found.n_detected

    def completed(self, whole: "Linear", lacking: np.ndarray) -> "Linear":
        """Return it with the `whole` model in the place of the classes that it lacks."""
        if not lacking.any():
            return self
        return self._replace(intercept=np.where(lacking, whole.intercept, self.intercept), stand_in=(whole, lacking))


def score_together(models: Sequence[Linear], chunk: sparse.csr_array) -> list[np.ndarray]:
    """Return the scores of several models. If none renormalises the cells, one product serves them all."""
    if not models or any(model.scaling.linear_total for model in models):
        return [model.score(chunk)[0] for model in models]
    columns = np.unique(np.concatenate([model.columns for model in models]))
    tables = [np.zeros((len(columns), len(model.intercept))) for model in models]
    for table, model in zip(tables, models, strict=True):
        table[columns.searchsorted(model.columns)] = model.coef
    edges = np.cumsum([table.shape[1] for table in tables[:-1]], dtype=int)
    products = np.split(multiply(chunk, columns, np.hstack(tables)).products, edges, axis=1)
    return [
        product * model.scaling.apply(chunk)[1][:, None] + model.intercept
        for product, model in zip(products, models, strict=True)
    ]


class Signature(NamedTuple):
    """In its methods, `column[j]` is where a matrix has gene j of the reference, or -1."""

    genes: np.ndarray  # Those with a weight, as positions among the reference's
    coef: np.ndarray  # Those genes by classes
    intercept: np.ndarray
    contribution: np.ndarray | None = None  # Like `coef`: the weight times the class's excess over the other cells
    empty_share: np.ndarray | None = None  # Of each class's cells, those in which none of the genes is detected

    @classmethod
    def of(cls, linear: Linear, sample: Sample) -> "Signature":
        """Return the signature of solved models, with what it does in their training cells."""
        matrix, scale = linear.scaling.apply(sample.matrix)
        y = sample.target.y
        empty = multiply(matrix, linear.columns, linear.coef[:, :0]).n_detected == 0
        return cls(
            np.searchsorted(np.flatnonzero(linear.scaling.gene_mask), linear.columns),
            linear.coef,
            linear.intercept,
            np.where(linear.coef != 0, linear.coef * _excess(matrix, scale, sample.target)[linear.columns], 0),
            np.bincount(y, empty) / np.bincount(y) if sample.target.family == "binomial" else None,
        )

    def lost_weight(self, column: np.ndarray) -> np.ndarray:
        """Return the share of each class's absolute weight on the genes that the matrix lacks."""
        weight = np.abs(self.coef)
        return weight[column[self.genes] < 0].sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)

    def coverage(self, column: np.ndarray) -> float:
        """Return the share that is left, averaged over the classes that have genes."""
        has_genes = self.coef.any(axis=0)
        return 1 - float(self.lost_weight(column)[has_genes].mean()) if has_genes.any() else 1.0

    def align(self, column: np.ndarray, scaling: Scaling, gene_mean: np.ndarray) -> Linear:
        """Make up for missing genes as dropout does.

        What the others say, beyond their training means, is divided by the share of the weight that they have kept.
        Filling in means alone would pull every cell to the average.
        """
        found = column[self.genes] >= 0
        mean = gene_mean[self.genes]
        coef = self.coef[found] / np.maximum(1 - self.lost_weight(column), LEAST_COVERAGE)
        intercept = self.intercept + (mean @ self.coef - mean[found] @ coef)
        return Linear(scaling, column[self.genes[found]], coef, intercept)

    def reorder(self, order: np.ndarray) -> "Signature":
        """Return it for the classes in another order."""
        return Signature._make([self.genes, *(None if each is None else each[..., order] for each in self[1:])])

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        names = "signature", "coef", "intercept", "contribution", "blank_share"
        return {name: value for name, value in zip(names, self, strict=True) if value is not None}

    @classmethod
    def from_record(cls, read: RecordReader) -> "Signature":
        """Check and read the stored form."""
        genes = read.numbers("signature", None, dtype=np.int64)
        if np.any((genes < 0) | (genes >= read.n_genes)) or len(set(genes)) < len(genes):
            raise read.damaged("signature")
        return cls(
            genes,
            read.numbers("coef", len(genes), read.n_classes),
            read.numbers("intercept", read.n_classes),
            read.numbers("contribution", len(genes), read.n_classes) if "contribution" in read.record else None,
            read.numbers("blank_share", read.n_classes) if "blank_share" in read.record else None,
        )


def _excess(matrix: sparse.csr_array, scale: np.ndarray, target: Target) -> np.ndarray:
    """Return each gene's mean in each class less that in the other cells; for a number, its slope per deviation."""
    weight = target.cell_weights(0)
    share = np.bincount(target.y, weight)
    scale = scale * weight
    if target.family == "gaussian":
        centred = target.values - weight @ target.values
        scale = scale * centred / np.sqrt(weight @ centred**2)
    rows = as_rows(matrix)
    members = (np.flatnonzero(target.y == k) for k in range(len(share)))
    sums = np.transpose([weighted_column_sums(rows, cells, [scale[cells]], matrix.shape[1])[0] for cells in members])
    return sums if target.family == "gaussian" else sums / share - (sums.sum(axis=1)[:, None] - sums) / (1 - share)
