"""Genes that are dropped together.

In one cell, the genes of a group make a single term, a = sum_j w_j x_j. Each pair of a cell and a group is therefore
given a column of its own, with the value 1 and the weight a, and the losses need to know nothing of groups.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.rows import Rows, frozen
from sc_droplasso._solver import losses
from sc_droplasso._solver.losses import Columns, Derivatives
from sc_droplasso._solver.problem import Family, Response


class GroupedColumns(NamedTuple):
    """A working set in which some genes belong to groups."""

    merged: Columns  # The working set's columns, empty for the genes in groups, and then one for each pair
    members: sparse.csr_array  # Pairs by genes: the values that add up to each term
    pair_cell: np.ndarray
    pair_group: np.ndarray
    pair_entry: np.ndarray  # Where each pair stands among the entries of `merged`
    merged_entry: np.ndarray  # The same for each entry of the working set

    @classmethod
    def of(cls, columns: Columns, groups: np.ndarray) -> "GroupedColumns":
        """`groups` has each column's group, or -1."""
        rows, n_genes = columns.rows, len(groups)
        cell, grouped = rows.row_of_entries(), groups[rows.column] >= 0
        names, first_gene, number = np.unique(groups, return_index=True, return_inverse=True)
        width, own_column = n_genes + len(names), np.where(groups >= 0, n_genes + number, np.arange(n_genes))
        keys, merged_entry = np.unique(cell * width + own_column[rows.column], return_inverse=True)
        merged_cell, column = np.divmod(keys, width)
        pair_entry = np.flatnonzero(column >= n_genes)
        pair_number, value = column[pair_entry] - n_genes, np.ones(len(keys), rows.value.dtype)
        column[pair_entry], value[merged_entry[~grouped]] = n_genes + np.arange(len(pair_entry)), rows.value[~grouped]
        start = np.searchsorted(merged_cell, np.arange(len(rows.start))).astype(np.uint64)
        keep_prob = np.append(columns.keep_prob, columns.keep_prob[first_gene[pair_number]])
        places = column[merged_entry[grouped]] - n_genes, rows.column[grouped].astype(np.int64)
        members = sparse.csr_array((rows.value[grouped].astype(np.float64), places), (len(pair_entry), n_genes))
        merged = Columns.of(frozen(start, column.astype(np.uint32), value), keep_prob)
        return cls(merged, members, merged_cell[pair_entry], names[pair_number], pair_entry, merged_entry)

    def evaluate(
        self, response: Response, family: Family, coef: np.ndarray, intercept: float, accuracy: float, order: np.ndarray
    ) -> tuple[float, Derivatives, Rows]:
        """Return the data term, its derivatives, and v_i (E[loss' | d_g = 1] - E loss') as cells by groups."""
        terms = np.append(coef, self.members @ coef)
        loss, found = losses.evaluate(self.merged, response, family, terms, intercept, accuracy, order)
        gradient, pair_slope = found.gradient[: len(coef)], found.gradient[len(coef) :]
        entry_bend = found.entry_bend[self.merged_entry] if len(found.entry_bend) else found.entry_bend
        start = np.searchsorted(self.pair_cell, np.arange(len(found.slope) + 1)).astype(np.uint64)
        excess = frozen(start, self.pair_group.astype(np.uint32), pair_slope - found.slope[self.pair_cell])
        return loss, found._replace(gradient=gradient + self.members.T @ pair_slope, entry_bend=entry_bend), excess

    def shared_noise(self, weight: np.ndarray, derivatives: Derivatives) -> sparse.csr_array:
        """Return R, such that R^T R is the curvature that the genes of a group add by being dropped together."""
        cell_bend = kept_bend = derivatives.bend[self.pair_cell]
        if len(derivatives.entry_bend):
            merged_bend = np.zeros(len(self.merged.rows.value))
            merged_bend[self.merged_entry] = derivatives.entry_bend
            kept_bend = np.clip(merged_bend[self.pair_entry], 0, 1e3 * cell_bend)
        keep_prob = self.merged.keep_prob[self.members.shape[1] :]
        variance = np.maximum(kept_bend / keep_prob - kept_bend**2 / np.maximum(cell_bend, 1e-300), 0)
        return sparse.csr_array(self.members.multiply(np.sqrt(weight[self.pair_cell] * variance)[:, None]))


def add_conditional(
    gradient: np.ndarray, rows: Rows, cells: np.ndarray, scale: np.ndarray, groups: np.ndarray, excess: Rows
) -> None:
    """Correct X^T r for the genes of groups that have a weight: such a gene is kept only when the others are."""
    _add_conditional(gradient, rows, cells, scale, groups + 1, excess, np.zeros(groups.max() + 2))


@kernel
def _add_conditional(
    gradient: np.ndarray,
    rows: Rows,
    cells: np.ndarray,
    scale: np.ndarray,
    slot: np.ndarray,
    excess: Rows,
    of_slot: np.ndarray,
) -> None:
    """`of_slot` is scratch, and holds zeros between cells. Slot 0 is for the genes on their own."""
    for k, i in enumerate(cells):
        for pair in range(excess.start[k], excess.start[k + 1]):
            of_slot[excess.column[pair] + 1] = scale[k] * excess.value[pair]
        for entry in range(rows.start[i], rows.start[i + 1]):
            gradient[rows.column[entry]] += rows.value[entry] * of_slot[slot[rows.column[entry]]]
        for pair in range(excess.start[k], excess.start[k + 1]):
            of_slot[excess.column[pair] + 1] = 0
