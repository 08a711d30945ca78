"""One problem's cells in memory."""

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._solver.design import Design
from sc_droplasso._solver.loss.block import GeneBlock, Spread, precision_for
from sc_droplasso._solver.loss.separation import NO_RIDGE, Ridge, find_ridge
from sc_droplasso._solver.problem import DataTerm, Objective, Request, Response


class Subproblem:
    """The matrix, the response and the objective."""

    def __init__(self, design: Design, response: Response, objective: Objective) -> None:
        self.design = design
        self.response = response
        self.objective = objective
        self.costs = np.zeros(len(response.y), np.uint32)  # Each cell's number of large terms, as last seen
        self._ridge: Ridge | None = None

    @property
    def ridge(self) -> Ridge:
        """What solvers add to the data term, so that it has an optimum. It is no part of `answer`."""
        if self._ridge is None:
            self._ridge = NO_RIDGE
            free = self.objective.unpenalised
            if len(free) and self.objective.family == "binomial":
                values = self.design.values(self.response.cells, free, np.float64)
                self._ridge = find_ridge(free, values, self.response, self.objective)
        return self._ridge

    def gene_block(self, genes: np.ndarray, dtype: DTypeLike) -> GeneBlock:
        """Return the tiles of these genes. A tile takes as long as its costliest cell, so like cells go together."""
        key = np.minimum(self.costs, 127).astype(np.uint8) + np.uint8(128) * (self.response.y == 1)
        return GeneBlock(self.design, self.objective, self.response.cells, np.argsort(key, kind="stable"), genes, dtype)

    def answer(self, request: Request) -> DataTerm:
        """Return the data term and its gradient."""
        point, accuracy, all_genes = request
        cells, y, weight = self.response
        gene_block = self.gene_block(point.genes, precision_for(accuracy))
        term = gene_block.evaluate(data := gene_block.data_sum(y, weight, accuracy), Spread.of(point, point.genes))
        if not all_genes:
            return term
        (all_gradient,) = self.design.gradients(cells, [gene_block.residuals(data)], self.objective.groups, [accuracy])
        all_gradient[point.genes] = term.gradient
        return term._replace(all_gradient=all_gradient)
