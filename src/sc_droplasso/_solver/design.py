"""The matrix that a problem is solved on, and the passes over all of its genes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from sc_droplasso._kernels.rows import Rows, as_rows, count_entries, take, weighted_column_sums
from sc_droplasso._solver.groups import add_conditional


class Residuals(NamedTuple):
    """What the gradient of a gene without a weight is made of."""

    slope: np.ndarray  # Per cell: v_i E loss'
    group_excess: Rows | None = None  # Cells by groups: what that gains, given that the group is kept

    def spread_over(self, places: np.ndarray, n_cells: int) -> "Residuals":
        """Return them for more cells, among which these have the sorted `places`, and the others no weight."""
        slope, excess = np.zeros(n_cells), self.group_excess
        slope[places] = self.slope
        if excess is not None:
            start = excess.start[np.searchsorted(places, np.arange(n_cells + 1))]
            start.flags.writeable = False
            excess = excess._replace(start=start)
        return Residuals(slope, excess)


class Design(NamedTuple):
    """The matrix `scale[:, None] * X`, without a copy of X."""

    rows: Rows
    scale: np.ndarray
    column_sizes: np.ndarray  # At least each gene's number of entries
    magnitude: float  # About the largest mean of |x| of any gene. It turns errors in cells into errors in gradients.

    @property
    def n_genes(self) -> int:
        """The number of columns."""
        return len(self.column_sizes)

    @classmethod
    def of(cls, matrix: sparse.csr_array, scale: np.ndarray | None = None) -> "Design":
        """Wrap a matrix from `as_csr`."""
        (n_cells, n_genes), rows = matrix.shape, as_rows(matrix)
        design = cls(rows, np.ones(n_cells) if scale is None else scale, count_entries(rows, n_genes), 1.0)
        some = np.arange(0, n_cells, max(1, n_cells // 100))
        sample = design.values(some, np.arange(n_genes), np.float32)
        magnitude = np.bincount(sample.column, np.abs(sample.value)).max(initial=0) / max(len(some), 1)
        return design._replace(magnitude=float(magnitude) or 1.0)

    def values(self, cells: np.ndarray, genes: np.ndarray, dtype: DTypeLike) -> Rows:
        """Return a part of the scaled matrix."""
        return take(self.rows, cells, self.scale[cells], genes, self.column_sizes, dtype)

    def part(self, cells: np.ndarray, genes: np.ndarray) -> "Design":
        """Return the design of these cells and genes alone."""
        rows = take(self.rows, cells, np.ones(len(cells)), genes, self.column_sizes, self.rows.value.dtype)
        return Design(rows, self.scale[cells], self.column_sizes[genes], self.magnitude)

    def gradients(
        self, cells: np.ndarray, residuals: Sequence[Residuals], groups: np.ndarray | None
    ) -> list[np.ndarray]:
        """Return each problem's gradient wherever w_j = 0. Without groups it is X^T r, for S ignores d_ij."""
        scale = self.scale[cells]
        gradients = weighted_column_sums(self.rows, cells, [each.slope * scale for each in residuals], self.n_genes)
        for gradient, (_, excess) in zip(gradients, residuals, strict=True):
            if groups is not None and excess is not None:
                add_conditional(gradient, self.rows, cells, scale, groups, excess)
        return gradients
