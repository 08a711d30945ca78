"""From a cell's stored values to a model's input: renormalisation, then depth correction."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.values import (
    log_normalised,
    only_columns,
    row_sums,
    scale_to,
    undo_log,
)
from sc_droplasso._solver.design import Design

# With fewer genes, a cell's total is itself signal.
FEWEST_GENES_FOR_DEPTH = 200


class Scaling(NamedTuple):
    """Both steps look only at the `gene_mask` genes, and a total of 0 turns a step off."""

    gene_mask: np.ndarray
    depth_total: float = 0.0  # Scale each cell so that its values sum to this.
    linear_total: float = 0.0  # First redo log1p(counts per this many).
    from_log: bool = True  # Whether the stored values are logged already

    def renormalised(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Apply the first step."""
        if not self.linear_total:
            return matrix
        matrix = matrix if self.gene_mask.all() else only_columns(matrix, self.gene_mask)
        linear = undo_log(matrix) if self.from_log else matrix
        return log_normalised(linear, self.linear_total)

    def apply(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the renormalised matrix and each cell's factor."""
        matrix = self.renormalised(matrix)
        if not self.depth_total:
            return matrix, np.ones(matrix.shape[0])
        return matrix, scale_to(self.depth_total, row_sums(matrix, self.gene_mask))

    def design(self, matrix: sparse.csr_array) -> Design:
        """Return the matrix as the solver reads it."""
        return Design.of(*self.apply(matrix))
