"""The DropLasso signature, and the problems that it solves: each class against the rest.

A class's score is intercept_k + sum_j coef_jk x_j, on depth-corrected values x.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from sc_droplasso._constants import LEAST_COVERAGE
from sc_droplasso._data.reference import Scaling
from sc_droplasso._data.sample import FITTED_OF_TWO, Sample, Target
from sc_droplasso._kernels.products import column_sums, multiply
from sc_droplasso._record import RecordReader
from sc_droplasso._solver.problem import Design, Objective, Point, distinct
from sc_droplasso._solver.subproblem import Subproblem

# So many other cells are drawn for each cell of a class. More would hardly lower the noise.
_PER_OWN_CELL = 2
# The fewest cells outside a class that are drawn: for a fold, for a path, and for the Hessian of the final fit
_OF_FOLD = 300
_OF_PATH = 1500
_OF_HESSIAN = 4000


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
    scales = (model.scaling.apply(chunk)[1][:, None] for model in models)
    return [product * scale + model.intercept for product, scale, model in zip(products, scales, models, strict=True)]


class Signature(NamedTuple):
    """The DropLasso weights of all classes. `column[j]` says where a matrix has gene j of the reference, or is -1."""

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
        genes = np.searchsorted(np.flatnonzero(linear.scaling.gene_mask), linear.columns)
        excess = excess_in_classes(matrix, scale, sample.target)[linear.columns]
        contribution = np.where(linear.coef != 0, linear.coef * excess, 0)
        empty_share = np.bincount(y, empty) / np.bincount(y) if sample.target.family == "binomial" else None
        return cls(genes, linear.coef, linear.intercept, contribution, empty_share)

    def lost_weight(self, column: np.ndarray) -> np.ndarray:
        """Return the share of each class's absolute weight on the genes that the matrix lacks."""
        weight = np.abs(self.coef)
        return weight[column[self.genes] < 0].sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)

    def coverage(self, column: np.ndarray) -> float:
        """Return the share that is left, averaged over the classes that have genes."""
        has_genes = self.coef.any(axis=0)
        return 1 - float(self.lost_weight(column)[has_genes].mean()) if has_genes.any() else 1.0

    def align(self, column: np.ndarray, scaling: Scaling, gene_mean: np.ndarray) -> Linear:
        """Lay it over the columns of a matrix, and make up for missing genes as dropout does.

        What the others say, beyond their training means, is divided by the share of the weight that they have kept.
        Filling in means alone would pull every cell to the average.
        """
        found = column[self.genes] >= 0
        mean = gene_mean[self.genes]
        coef = self.coef[found] / np.maximum(1 - self.lost_weight(column), LEAST_COVERAGE)
        intercept = self.intercept + (mean @ self.coef - mean[found] @ coef)
        return Linear(scaling, column[self.genes[found]], coef, intercept)

    def reorder(self, order: np.ndarray) -> "Signature":
        return Signature._make([self.genes, *(None if each is None else each[..., order] for each in self[1:])])

    def to_record(self) -> dict[str, Any]:
        names = "signature", "coef", "intercept", "contribution", "blank_share"
        return {name: value for name, value in zip(names, self, strict=True) if value is not None}

    @classmethod
    def from_record(cls, read: RecordReader) -> "Signature":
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


def excess_in_classes(matrix: sparse.csr_array, scale: np.ndarray, target: Target) -> np.ndarray:
    """Return each gene's mean in each class less that in the other cells; for a number, its slope per deviation."""
    weight = target.cell_weights(0)
    share = np.bincount(target.y, weight)
    scale = scale * weight
    if target.family == "gaussian":
        centred = target.values - weight @ target.values
        scale = scale * centred / np.sqrt(weight @ centred**2)
    members = (np.flatnonzero(target.y == k) for k in range(len(share)))
    sums = np.transpose([column_sums(matrix, scale[cells], cells) for cells in members])
    return sums if target.family == "gaussian" else sums / share - (sums.sum(axis=1)[:, None] - sums) / (1 - share)


class NegativeSampling(NamedTuple):
    """A weighted sample of the cells outside a class, so that its work does not grow with the number of classes.

    Most of those cells lie far from the class's boundary, and add next to nothing to its loss. The cells that most
    resemble the class are all kept. The others are drawn ever more thinly, and each stands for those passed over.
    """

    similarity: np.ndarray  # Classes by cells
    fewest: int

    def sample_weights(self, target: Target, code: int) -> np.ndarray:
        """Return how many cells each one stands for. `target` may also hold downsampled copies of the cells."""
        inside = target.y == code
        rest = np.flatnonzero(~inside & (target.sample_weight > 0))
        if target.batches is not None:  # The cells of batches without the class have no weight.
            beside = rest[np.isin(target.batches[rest], target.batches[inside & (target.sample_weight > 0)])]
            rest = beside if len(beside) else rest
        size = max(self.fewest, _PER_OWN_CELL * int(np.count_nonzero(target.sample_weight[inside])))
        if len(rest) <= size:
            return target.sample_weight
        rest = rest[np.argsort(-np.resize(self.similarity[code], len(inside))[rest], kind="stable")]
        # The chance falls as 1 / rank, from the rank that makes the chances add up to the size.
        certain = brentq(lambda rank: rank * (1 + np.log(len(rest) / rank)) - size, 1, len(rest))
        chance = np.minimum(certain / np.arange(1, len(rest) + 1), 1)
        drawn = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
        sample_weight = np.where(inside, target.sample_weight, 0)
        stands_for = target.sample_weight[rest[drawn]] / chance[drawn]
        sample_weight[rest[drawn]] = stands_for * (target.sample_weight[rest].sum() / stands_for.sum())
        return sample_weight


class Samplings(NamedTuple):
    """How the other cells are drawn at each stage of a fit. None takes them all."""

    of_fold: NegativeSampling | None = None
    of_path: NegativeSampling | None = None
    of_hessian: NegativeSampling | None = None

    @classmethod
    def of(cls, similarity: np.ndarray, target: Target, is_large: bool) -> "Samplings":
        """Return the samplings of a problem. Unless it `is_large`, only the folds are sampled."""
        n_depths = len(target.y) // similarity.shape[1]
        sizes = (_OF_FOLD, _OF_PATH, _OF_HESSIAN) if is_large else (_OF_FOLD,)
        return cls(*(NegativeSampling(similarity, size * n_depths) for size in sizes))


@dataclass(frozen=True)
class OneVsRest:
    """One model to train. Its target gives no weight to the cells that are held out."""

    design: Design
    scaling: Scaling
    target: Target
    objective: Objective
    balanced: bool

    @property
    def fitted(self) -> list[int]:
        """The classes to fit: those with cells on both sides."""
        sample_weight = self.target.class_sizes()
        both_sides = ((sample_weight > 0) & (sample_weight < sample_weight.sum())) | (self.target.family == "gaussian")
        return [k for k in ([FITTED_OF_TWO] if self.is_mirrored else range(len(both_sides))) if both_sides[k]]

    @property
    def unfitted(self) -> np.ndarray:
        """For each class, whether it gets no model."""
        unfitted = np.ones(len(self.target.classes), bool)
        unfitted[slice(None) if self.is_mirrored and self.fitted else self.fitted] = False
        return unfitted

    @property
    def is_mirrored(self) -> bool:
        """Whether one fit serves two classes, as it does unless weights must be positive."""
        return len(self.target.classes) == 2 and not self.objective.positive

    def subproblem(self, code: int) -> Subproblem:
        response = self.target.response(code, self.balanced, self.target.batch_sizes())
        return Subproblem(self.design, response, self.objective)

    def sampled_for(self, code: int, sampling: NegativeSampling | None) -> "OneVsRest":
        """Return it with only a weighted sample of the cells outside one class."""
        return self if sampling is None else self.among(sampling.sample_weights(self.target, code))

    def among(self, sample_weight: np.ndarray) -> "OneVsRest":
        """Return it with these sample weights for the cells that it has."""
        sample_weight = np.where(self.target.sample_weight > 0, sample_weight, 0)
        return dataclasses.replace(self, target=self.target._replace(sample_weight=sample_weight))

    def without(self, held_out: np.ndarray) -> "OneVsRest":
        """Return the same problem without these cells, and without their downsampled copies."""
        return self.among(np.where(np.resize(held_out, len(self.target.sample_weight)), 0, self.target.sample_weight))

    def by_class(self, points: dict[int, Point]) -> dict[int, Point]:
        """Add the mirror image, where two classes were fitted as one."""
        if not self.is_mirrored or not points:
            return points
        genes, coef, intercept = points[FITTED_OF_TWO]
        return {1 - FITTED_OF_TWO: Point(genes, -coef, -intercept), **points}

    def linear(self, points: dict[int, Point]) -> Linear:
        """Gather the classes' models. Those of the `unfitted` classes are zero."""
        points = self.by_class(points)
        n_classes = len(self.target.classes)
        genes = np.concatenate([np.empty(0, np.int64), *(point.genes for point in points.values())])
        genes = distinct(genes, self.design.n_genes)
        coef = np.zeros((len(genes), n_classes))
        intercept = np.zeros(n_classes)
        for code, point in points.items():
            coef[genes.searchsorted(point.genes), code] = point.coef
            intercept[code] = point.intercept
        return Linear(self.scaling, genes, coef, intercept)
