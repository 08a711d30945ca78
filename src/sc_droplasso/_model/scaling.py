"""From a cell's stored values to a model's input: renormalisation, then depth correction."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._solver.cells import Design
from sc_droplasso._solver.jit import kernel
from sc_droplasso._solver.rows import Rows, as_rows

# With fewer genes, a cell's total is itself signal.
FEWEST_GENES_FOR_DEPTH = 200


class Scaling(NamedTuple):
    """Both steps look only at the `counted` genes, and a total of 0 turns a step off."""

    counted: np.ndarray
    depth_total: float = 0.0  # Scale each cell so that its values sum to this.
    linear_total: float = 0.0  # First redo log1p(counts per this many).
    from_log: bool = True  # Whether the stored values are logged already

    def renormalised(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Apply the first step."""
        if not self.linear_total:
            return matrix
        values = np.where(self.counted[matrix.indices], matrix.data, 0)
        linear = with_values(matrix, unlogged(values) if self.from_log else values)
        return log_normalised(linear, self.linear_total)

    def depth_scale(self, totals: np.ndarray) -> np.ndarray:
        """Return the second step's factor for cells with these totals."""
        return _factor(self.depth_total, totals) if self.depth_total else np.ones(len(totals))

    def apply(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the renormalised matrix and each cell's factor."""
        matrix = self.renormalised(matrix)
        return matrix, self.depth_scale(row_sums(matrix, self.counted))

    def design(self, matrix: sparse.csr_array) -> Design:
        """Return the matrix as the solver reads it."""
        return Design.of(*self.apply(matrix))


def unlogged(values: np.ndarray) -> np.ndarray:
    """Undo log1p. Values too large to be logs stay finite, so that the check of units can report them."""
    return np.expm1(np.minimum(values, 60))


def with_values(matrix: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    """Return a matrix of the same pattern, which shares its indices."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def without_zeros(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return a compact copy."""
    kept = np.flatnonzero(matrix.data)
    pointers = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], pointers), shape=matrix.shape)


def row_sums(matrix: sparse.csr_array, counted: np.ndarray | None = None) -> np.ndarray:
    """Sum each row in float64, without a float64 copy of the matrix."""
    sums = np.empty(matrix.shape[0])
    _row_sums(as_rows(matrix), np.ones(matrix.shape[1], bool) if counted is None else counted, sums)
    return sums


@kernel
def _row_sums(rows: Rows, counted: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(sums)):
        total = 0.0
        for entry in range(rows.start[i], rows.start[i + 1]):
            total += rows.value[entry] if counted[rows.column[entry]] else 0.0
        sums[i] = total


def log_normalised(linear: sparse.csr_array, total: float | np.ndarray) -> sparse.csr_array:
    """Return log1p of the values, after scaling each row to `total`."""
    linear = without_zeros(linear)
    factor = _factor(total, row_sums(linear)).astype(linear.dtype)
    with np.errstate(invalid="ignore", divide="ignore"):  # Bad values become NaN, which scoring reports.
        return with_values(linear, np.log1p(linear.data * np.repeat(factor, np.diff(linear.indptr))))


def _factor(wanted: float | np.ndarray, totals: np.ndarray) -> np.ndarray:
    return np.divide(wanted, totals, out=np.ones(len(totals)), where=totals > 0)
