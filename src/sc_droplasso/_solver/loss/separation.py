"""Unpenalised genes that separate the classes. Their weights have no optimum, so they get a weak ridge."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.rows import Rows
from sc_droplasso._solver.problem import DataTerm, Objective, Point, Response

# Times the gene's mean square. On its own, a gene then adds about 3 to the score of a cell that shows it.
_STRENGTH = 0.01
# The linear program for more genes than this would take longer than the fit.
_MOST_TOGETHER = 100


class Ridge(NamedTuple):
    """sum_j strength_j w_j^2 / 2, over a few genes."""

    genes: np.ndarray  # Sorted
    strength: np.ndarray

    def on(self, genes: np.ndarray) -> np.ndarray:
        """Return the strength for each gene of a working set."""
        return Point(self.genes, self.strength, 0.0).on(genes).coef if len(self.genes) else np.zeros(len(genes))

    def added_to(self, term: DataTerm, point: Point) -> DataTerm:
        """Return the sum of the data term and the ridge."""
        if not len(self.genes):
            return term
        gradient = self.on(point.genes) * point.coef
        all_gradient = term.all_gradient
        if all_gradient is not None:
            all_gradient = all_gradient.copy()
            all_gradient[point.genes] += gradient
        return DataTerm(
            term.loss + gradient @ point.coef / 2, term.intercept_gradient, term.gradient + gradient, all_gradient
        )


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
    """By Stiemke's lemma there is such a direction unless some positive weights on the cells cancel every gradient."""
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
