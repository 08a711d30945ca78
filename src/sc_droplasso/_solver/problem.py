"""What is minimised: the objective, the matrix and its passes over all genes, and the points that solvers exchange."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from sc_droplasso._kernels.csr import Rows, as_rows, take
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.products import weighted_column_sums

Family = Literal["binomial", "gaussian"]

# The smallest error in a cell's expectations that float32 lanes can deliver.
FLOAT32_ACCURACY = 1e-8
FLOAT64_ACCURACY = 1e-13
# A sum of n terms in float32 is off by about sqrt(n) times this share of their sizes.
_FLOAT32_ERROR = 2e-8
_MOST_TRANSPOSED = 2**23  # Entries, which take 64 MB


@dataclass(frozen=True)
class Objective:
    """sum_i v_i E loss(S_i, y_i) + alpha sum_j penalty_factor_j |w_j|, apart from the data and alpha.

    `Subproblem.ridge` adds a ridge on single genes, which every solver honours.
    """

    family: Family
    keep_prob: np.ndarray  # Per gene
    penalty_factor: np.ndarray  # Per gene: 0 forces it in, infinity keeps it out.
    fit_intercept: bool = True
    negative_factor: float = 1.0  # On the penalty of a negative weight. Infinity allows none.
    groups: np.ndarray | None = None  # Per gene: those with one number are dropped together, and -1 on its own.

    @property
    def positive(self) -> bool:
        return self.negative_factor == math.inf

    @functools.cached_property
    def unpenalised(self) -> np.ndarray:
        """The genes that are forced in."""
        return np.flatnonzero(self.penalty_factor == 0)

    @functools.cached_property
    def allowed(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.penalty_factor))

    @property
    def n_allowed(self) -> int:
        return len(self.allowed)

    def n_penalised(self, genes: np.ndarray) -> int:
        return int(np.count_nonzero(self.penalty_factor[genes]))


class Response(NamedTuple):
    """The cells of one problem."""

    cells: np.ndarray  # Their rows in the matrix
    y: np.ndarray
    weight: np.ndarray  # Sums to 1 over the whole problem.


def absent(genes: np.ndarray, sorted_genes: np.ndarray) -> np.ndarray:
    """Tell for each gene whether it is missing from a sorted set. For small sets this beats `np.isin`."""
    return sorted_genes.searchsorted(genes, "right") == sorted_genes.searchsorted(genes)


def distinct(genes: np.ndarray, n_genes: int) -> np.ndarray:
    """Return the genes sorted, and each once. This is many times faster than `np.unique`, which holds the GIL."""
    seen = np.zeros(n_genes, bool)
    seen[genes] = True
    return np.flatnonzero(seen)


class Point(NamedTuple):
    """A model that is zero outside its working set."""

    genes: np.ndarray  # Sorted
    coef: np.ndarray
    intercept: float

    def on(self, genes: np.ndarray) -> "Point":
        """Return the weights of another working set."""
        coef = np.zeros(len(genes))
        used = ~absent(self.genes, genes)
        coef[genes.searchsorted(self.genes[used])] = self.coef[used]
        return Point(genes, coef, self.intercept)

    def pruned(self) -> "Point":
        """Return the same model without its zeros."""
        used = self.coef != 0
        return Point(self.genes[used], self.coef[used], self.intercept)


class Request(NamedTuple):
    """The solver's request for the data term at a point."""

    point: Point
    accuracy: float  # The error allowed in each cell's expectations
    all_genes: bool = False


class DataTerm(NamedTuple):
    """The data term and its derivatives. The sums of disjoint sets of cells add up."""

    loss: float
    intercept_gradient: float
    gradient: np.ndarray  # Over the working set
    all_gradient: np.ndarray | None = None  # Over all genes; a `Source` may give it unasked.


class Solution(NamedTuple):
    """Where a solver stopped."""

    point: Point
    violation: float  # The largest violation of optimality over all genes, relative to alpha
    converged: bool
    n_iter: int


class Residuals(NamedTuple):
    """What the gradient of a gene without a weight is made of."""

    residual: np.ndarray  # Per cell: v_i E loss'
    groups: np.ndarray = np.empty(0, np.int64)  # Those that have a weight
    excess: np.ndarray = np.empty((0, 0))  # Cells by those: what the residual gains, given that the group is kept

    @classmethod
    def joined(cls, parts: Sequence["Residuals"]) -> "Residuals":
        by_cell, groups, excesses = zip(*parts, strict=True)
        return cls(np.concatenate(by_cell), groups[0], np.concatenate(excesses))


class Design(NamedTuple):
    """The matrix `scale[:, None] * X`, without a copy of X."""

    rows: Rows
    scale: np.ndarray
    n_genes: int
    longest_row: int
    magnitude: float  # About the largest mean of |x| of any gene. It turns errors in cells into errors in gradients.
    by_gene: Rows | None = None  # The transpose of X

    @classmethod
    def of(cls, matrix: sparse.csr_array, scale: np.ndarray | None = None) -> "Design":
        n_cells, n_genes = matrix.shape
        rows = as_rows(matrix)
        longest_row = int(np.diff(matrix.indptr).max(initial=0))
        design = cls(rows, np.ones(n_cells) if scale is None else scale, n_genes, longest_row, 1.0)
        some = np.arange(0, n_cells, max(1, n_cells // 100))
        sample = design.values(some, np.arange(n_genes), np.float32)
        magnitude = np.bincount(sample.column, np.abs(sample.value)).max(initial=0) / max(len(some), 1)
        return design._replace(magnitude=float(magnitude) or 1.0)

    def with_transpose(self) -> "Design":
        """Keep a small matrix by genes as well. That pays where many problems are solved on it."""
        if len(self.rows.value) > _MOST_TRANSPOSED:
            return self
        return self._replace(by_gene=as_rows(self.rows.as_csr(self.n_genes).T.tocsr()))

    def values(self, cells: np.ndarray, genes: np.ndarray, dtype: DTypeLike) -> Rows:
        """Return a part of the scaled matrix."""
        return take(self.rows, cells, self.scale[cells], genes, self.n_genes, dtype)

    def gradients(
        self, cells: np.ndarray, residuals: Sequence[Residuals], groups: np.ndarray | None, errors: Sequence[float]
    ) -> list[np.ndarray]:
        """Return each problem's gradient wherever w_j = 0. Without groups it is X^T r, for S ignores d_ij.

        Rounding may cost each gradient its error, in units of `magnitude`.
        """
        scale = self.scale[cells]
        rounding = _FLOAT32_ERROR * math.sqrt(len(cells))
        in_float32 = all(rounding * np.array([np.abs(each.residual).sum() for each in residuals]) <= errors)
        weights = [each.residual * scale for each in residuals]
        gradients = weighted_column_sums(self.rows, cells, weights, self.n_genes, in_float32=in_float32)
        if groups is None or not any(len(weighted) for _, weighted, _ in residuals):
            return gradients
        # Few genes are in a group with a weight, so the problems share one search for their values.
        genes = np.flatnonzero(np.any([~absent(groups, weighted) for _, weighted, _ in residuals], axis=0))
        rows = take(self.rows, cells, scale, genes, self.n_genes, np.float64)
        for gradient, (_, weighted, excess) in zip(gradients, residuals, strict=True):
            if len(weighted):
                place = np.where(absent(groups[genes], weighted), -1, weighted.searchsorted(groups[genes]))
                _add_conditional(gradient, rows, genes, place, excess)
        return gradients


@kernel
def _add_conditional(
    gradient: np.ndarray, rows: Rows, genes: np.ndarray, place: np.ndarray, excess: np.ndarray
) -> None:
    """Correct X^T r for the genes of groups that have a weight: such a gene is kept only when the others are."""
    for k in range(len(rows.start) - 1):
        for entry in range(rows.start[k], rows.start[k + 1]):
            column = rows.column[entry]
            if place[column] >= 0:
                gradient[genes[column]] += rows.value[entry] * excess[k, place[column]]


def precision_for(accuracy: float) -> np.dtype:
    """Return the float type that can deliver this error in each cell."""
    return np.dtype(np.float32 if accuracy >= FLOAT32_ACCURACY else np.float64)
