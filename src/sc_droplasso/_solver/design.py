"""The matrix that a problem is solved on, and the passes over all of its genes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from sc_droplasso._kernels.column_sums import weighted_column_sums
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, as_rows, take
from sc_droplasso._solver.problem import absent

# A sum of n terms in float32 is off by about sqrt(n) times this share of their sizes.
_FLOAT32_ERROR = 2e-8
_MOST_TRANSPOSED = 2**23  # Entries, which take 64 MB


class Residuals(NamedTuple):
    """What the gradient of a gene without a weight is made of."""

    residual: np.ndarray  # Per cell: v_i E loss'
    groups: np.ndarray = np.empty(0, np.int64)  # Those that have a weight
    excess: np.ndarray = np.empty((0, 0))  # Cells by those: what the residual gains, given that the group is kept

    @classmethod
    def joined(cls, parts: Sequence["Residuals"]) -> "Residuals":
        """Return those of successive cells, for one point."""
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
        """Wrap a matrix from `as_csr`."""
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
        in_float32 = all(
            rounding * np.abs(each.residual).sum() <= error for each, error in zip(residuals, errors, strict=True)
        )
        weights = [each.residual * scale for each in residuals]
        gradients = weighted_column_sums(self.rows, cells, weights, self.n_genes, in_float32=in_float32)
        for gradient, (_, weighted, excess) in zip(gradients, residuals, strict=True):
            if groups is not None and len(weighted):
                place = np.where(absent(groups, weighted), -1, weighted.searchsorted(groups))
                _add_conditional(gradient, self.rows, cells, self.scale, place, excess)
        return gradients


@kernel
def _add_conditional(
    gradient: np.ndarray, rows: Rows, cells: np.ndarray, scale: np.ndarray, place: np.ndarray, excess: np.ndarray
) -> None:
    """Correct X^T r for the genes of groups that have a weight: such a gene is kept only when the others are."""
    for k, i in enumerate(cells):
        for entry in range(rows.start[i], rows.start[i + 1]):
            group = place[rows.column[entry]]
            if group >= 0:
                gradient[rows.column[entry]] += scale[i] * rows.value[entry] * excess[k, group]
