"""Cells in memory: they answer the solver's queries, and lend their curvature."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.rows import Rows, as_rows, take, weighted_column_sums
from sc_droplasso._solver import curvature, losses
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, Objective, Query, Response, Sums
from sc_droplasso._solver.separation import NO_RIDGE, Ridge, find_ridge


class Design(NamedTuple):
    """The matrix `scale[:, None] * X`, without a copy of X."""

    rows: Rows
    scale: np.ndarray
    n_genes: int
    magnitude: float  # About the largest mean of |x| of any gene. It turns errors in cells into errors in gradients.

    @classmethod
    def of(cls, matrix: sparse.csr_array, scale: np.ndarray | None = None) -> "Design":
        """Wrap a matrix from `as_csr`."""
        (n_cells, n_genes), rows = matrix.shape, as_rows(matrix)
        scale = np.ones(n_cells) if scale is None else scale
        some = np.arange(0, n_cells, max(1, n_cells // 100))
        sample = take(rows, some, scale[some], np.arange(n_genes, dtype=np.int32), n_genes, np.float32)
        magnitude = np.bincount(sample.column, np.abs(sample.value)).max(initial=0) / max(len(some), 1)
        return cls(rows, scale, n_genes, float(magnitude) or 1.0)

    def shortlist(self, cells: np.ndarray, genes: np.ndarray) -> "Design":
        """Return these cells, with every gene but these set to zero."""
        new_column = np.full(self.n_genes, -1, np.int32)
        new_column[genes] = genes
        rows = take(self.rows, cells, np.ones(len(cells)), new_column, len(genes), self.rows.value.dtype)
        return self._replace(rows=rows, scale=self.scale[cells])

    def gradients(self, cells: np.ndarray, slopes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return X^T r for each r. That is the gradient wherever w_j = 0, for S then does not depend on d_ij."""
        scale = self.scale[cells]
        return weighted_column_sums(self.rows, cells, [slope * scale for slope in slopes], self.n_genes)


class Cells:
    """One problem's cells. The last evaluation is kept, since gradient and curvature are asked for in turn."""

    def __init__(self, design: Design, response: Response, objective: Objective, ridge: Ridge | None = None) -> None:
        self.design, self.response, self.objective, self._ridge = design, response, objective, ridge
        self._working: tuple[np.ndarray, Rows] | None = None
        self._last: tuple[Query, Sums, losses.Derivatives, Rows] | None = None

    @property
    def ridge(self) -> Ridge:
        """What solvers add to the data term, so that it has an optimum. It is no part of `answer`."""
        if self._ridge is None:
            self._ridge, free = NO_RIDGE, np.flatnonzero(self.objective.penalty == 0)
            if len(free) and self.objective.family == "binomial":
                self._ridge = find_ridge(free, self._columns(free, np.float64), self.response, self.objective)
        return self._ridge

    def shortlist(self, genes: np.ndarray) -> "Cells":
        """Return the same problem with only these genes in it, whose passes are that much shorter."""
        renumbered = self.response._replace(cells=np.arange(len(self.response.cells)))
        return Cells(self.design.shortlist(self.response.cells, genes), renumbered, self.objective, self.ridge)

    def answer(self, query: Query) -> Sums:
        """Return the data term and its gradient."""
        sums, derivatives, _ = self._evaluate(query)
        if not query.all_genes:
            return sums
        (all_gradient,) = self.design.gradients(self.response.cells, [derivatives.slope])
        all_gradient[query.point.genes] = sums.gradient
        return sums._replace(all_gradient=all_gradient)

    def last_slopes(self) -> np.ndarray:
        """Return v_i E loss' of each cell, at the point last asked for."""
        assert self._last is not None
        return self._last[2].slope

    def curvature(self, query: Query, effort: float) -> curvature.Curvature:
        """Return the curvature on the working set."""
        _, derivatives, rows = self._evaluate(query)
        keep_prob, centred = self.objective.keep_prob[query.point.genes], self.objective.fit_intercept
        measured = curvature.measure(rows, self.response.weight, derivatives, keep_prob, centred, effort)
        return measured._replace(diagonal=measured.diagonal + self.ridge.on(query.point.genes))

    def _evaluate(self, query: Query) -> tuple[Sums, losses.Derivatives, Rows]:
        if self._last is None or self._last[0].point is not query.point or self._last[0].accuracy != query.accuracy:
            self._last = None  # Frees its memory first.
            rows = self._columns(query.point.genes, np.float32 if query.accuracy >= FLOAT32_ACCURACY else np.float64)
            self._last = (query, *losses.evaluate(rows, self.response, self.objective, query), rows)
        return self._last[1:]

    def _columns(self, genes: np.ndarray, dtype: type) -> Rows:
        if (
            self._working is None
            or self._working[1].value.dtype != dtype
            or not np.array_equal(self._working[0], genes)
        ):
            self._working = None
            new_column, cells = np.full(self.design.n_genes, -1, np.int32), self.response.cells
            new_column[genes] = np.arange(len(genes))
            self._working = (
                genes,
                take(self.design.rows, cells, self.design.scale[cells], new_column, len(genes), dtype),
            )
        return self._working[1]
