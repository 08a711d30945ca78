"""One response on cells in memory: its data term as Python sees it, and the ridge that guarantees an optimum.

Unpenalised genes that separate the classes would get infinite weights, so they get a weak ridge.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from sc_droplasso._kernels.csr import Rows
from sc_droplasso._kernels.lanes import WIDTH
from sc_droplasso._solver.loss import DataSum, Derivatives, Hessians, evaluate
from sc_droplasso._solver.problem import DataTerm, Design, Objective, Point, Request, Residuals, Response, precision_for
from sc_droplasso._solver.quadrature import batch_for, choose_rule
from sc_droplasso._solver.tiles import Dropout, Tiles, most_stored
from sc_droplasso._threads import aligned, scratch

# The ridge, in units of a gene's mean square. A gene alone then adds about 3 to the score of a cell that shows it.
_STRENGTH = 0.01
# The linear program for more genes than this would take longer than the fit.
_MOST_TOGETHER = 100


class Spread(NamedTuple):
    """A point as the kernels take it."""

    places: np.ndarray  # Of its genes in the list
    coef: np.ndarray  # For every screened gene
    intercept: float

    @classmethod
    def of(cls, point: Point, screened: np.ndarray) -> "Spread":
        """Lay a point over a screened set that has all its genes."""
        places = screened.searchsorted(point.genes).astype(np.uint32)
        coef = np.zeros(len(screened))
        coef[places] = point.coef
        return cls(places, coef, float(point.intercept))


class GeneBlock:
    """The tiles of some genes. They hold `cells` in the given `order`; all else is in the order of `cells`.

    It lives in its thread's scratch memory, and is valid until the thread makes another.
    """

    def __init__(
        self,
        design: Design,
        objective: Objective,
        cells: np.ndarray,
        order: np.ndarray,
        genes: np.ndarray,
        dtype: DTypeLike,
    ) -> None:
        self.order = order
        self.dtype = np.dtype(dtype)
        self._batch = batch_for(len(genes), design.longest_row, self.dtype)
        self._tiles = Tiles.of(design, cells[order], genes, dtype, most_stored(design))
        self._square = objective.family == "gaussian"
        self._groups = np.array([-1])
        group = np.zeros(len(genes), np.uint32)
        if objective.groups is not None:
            self._groups = np.union1d(objective.groups[genes], -1)
            group = self._groups.searchsorted(objective.groups[genes]).astype(np.uint32)
        self._dropout = Dropout(objective.keep_prob[genes], group)
        self._lowest_keep = float(self._dropout.keep_prob.min(initial=1))

        size = WIDTH * -(-len(cells) // WIDTH)
        n_values = self._tiles.most_entries
        hessians = Hessians(
            aligned(3 * size, dtype).reshape(-1, 3 * WIDTH),
            np.zeros(size // WIDTH + 1, np.int64),
            scratch("sources", n_values, np.uint32),
            scratch("bends", n_values, dtype),
        )
        group_residual = aligned(len(self._groups) * size, dtype).reshape(len(self._groups), size)
        self._last = Derivatives(np.empty(size), group_residual, hessians, np.zeros(size, np.uint32))

    def data_sum(self, y: np.ndarray, weight: np.ndarray, accuracy: float) -> DataSum:
        padded = np.zeros((2, len(self._last.residual)))
        padded[0, : len(y)] = y[self.order]
        padded[1, : len(y)] = weight[self.order]
        rule = choose_rule(self._lowest_keep, accuracy)
        return DataSum(self._tiles, padded[0], padded[1], self._square, self._dropout, rule, self._batch, self._last)

    def evaluate(self, data: DataSum, point: Spread) -> DataTerm:
        """Return the data term, with the gradient of the point's genes."""
        gradient = np.empty(len(point.coef))
        return DataTerm(*evaluate(data, *point, gradient), gradient[point.places])

    def residuals(self, data: DataSum) -> Residuals:
        """Return the cells' residuals in the last evaluation."""
        residual = self._by_cell(self._last.residual)
        if len(self._groups) == 1:
            return Residuals(residual)
        terms = data.batch.terms.of_group[1 : len(self._groups)]
        excess = self._last.group_residual[terms[terms > 0]] - self._last.group_residual[0]
        return Residuals(residual, self._groups[1:][terms > 0], self._by_cell(excess.T))

    def costs(self) -> np.ndarray:
        """Return each cell's number of large terms in the last evaluation."""
        return self._by_cell(self._last.n_large)

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        found = np.empty((len(self.order), *values.shape[1:]), values.dtype)
        found[self.order] = values[: len(self.order)]
        return found


class Ridge(NamedTuple):
    """sum_j strength_j w_j^2 / 2, over a few genes."""

    genes: np.ndarray  # Sorted
    strength: np.ndarray

    def on(self, genes: np.ndarray) -> np.ndarray:
        """Return the strength for each gene of a working set."""
        return Point(self.genes, self.strength, 0.0).on(genes).coef if len(self.genes) else np.zeros(len(genes))

    def added_to(self, term: DataTerm, point: Point) -> DataTerm:
        if not len(self.genes):
            return term
        gradient = self.on(point.genes) * point.coef
        all_gradient = term.all_gradient
        if all_gradient is not None:
            all_gradient = all_gradient.copy()
            all_gradient[point.genes] += gradient
        loss = term.loss + gradient @ point.coef / 2
        return DataTerm(loss, term.intercept_gradient, term.gradient + gradient, all_gradient)


NO_RIDGE = Ridge(np.empty(0, np.int64), np.empty(0))


def find_ridge(genes: np.ndarray, columns: Rows, response: Response, objective: Objective) -> Ridge:
    """Return the ridge of a logistic problem, given its unpenalised genes and their columns.

    There is no optimum if some direction of the weights harms no cell under any mask, and helps one. A gene that can
    be dropped has no partner to rely on, so it must be such a direction alone, or with its group. The others can
    also be one together, and with the intercept.
    """
    values = columns.as_csr(len(genes))
    side = 2 * response.y - 1
    margins = sparse.csc_array(values.multiply(side[:, None]))
    helps = (margins > 0).sum(axis=0) > 0
    harms = (margins < 0).sum(axis=0) > 0
    separates = helps & ~harms if objective.positive else helps != harms
    undecided = (helps | harms) & ~separates
    always_kept = objective.keep_prob[genes] == 1
    teams = [(always_kept, side if objective.fit_intercept else None)]
    if objective.groups is not None:
        groups = objective.groups[genes]
        teams += [((groups == group) & ~always_kept, None) for group in np.unique(groups[groups >= 0])]
    for members, intercept in teams:
        team = np.flatnonzero(members & undecided)
        if 0 < len(team) <= _MOST_TOGETHER and _separate_together(margins[:, team], intercept, objective.positive):
            separates[team] = True
    return Ridge(genes[separates], _STRENGTH * (response.weight @ values.multiply(values))[separates])


def _separate_together(margins: sparse.csc_array, intercept: np.ndarray | None, positive: bool) -> bool:
    """Tell whether these genes separate the classes together. By Stiemke's lemma, that is a linear program."""
    from scipy.optimize import linprog

    gradients = sparse.csr_array(margins.multiply(1 / abs(margins).max(axis=0).toarray()).T)
    equal = [] if positive else [gradients]
    if intercept is not None:
        equal.append(sparse.csr_array(intercept[None]))
    constraints = {"A_ub": gradients, "b_ub": np.zeros(gradients.shape[0])} if positive else {}
    if equal:
        constraints |= {"A_eq": sparse.vstack(equal), "b_eq": np.zeros(sum(rows.shape[0] for rows in equal))}
    infeasible = 2
    return bool(linprog(np.ones(margins.shape[0]), bounds=(1, None), **constraints).status == infeasible)


class Subproblem:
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
        point, accuracy, all_genes = request
        cells, y, weight = self.response
        gene_block = self.gene_block(point.genes, precision_for(accuracy))
        term = gene_block.evaluate(data := gene_block.data_sum(y, weight, accuracy), Spread.of(point, point.genes))
        if not all_genes:
            return term
        (all_gradient,) = self.design.gradients(cells, [gene_block.residuals(data)], self.objective.groups, [accuracy])
        all_gradient[point.genes] = term.gradient
        return term._replace(all_gradient=all_gradient)
