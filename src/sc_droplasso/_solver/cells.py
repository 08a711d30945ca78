"""Cells in memory: they answer the solver's requests, and lend their curvature."""

from typing import NamedTuple

import numpy as np

from sc_droplasso._solver import curvature, losses
from sc_droplasso._solver.design import Design, Residuals
from sc_droplasso._solver.groups import GroupedColumns
from sc_droplasso._solver.problem import FLOAT32_ACCURACY, DataTerm, Objective, Request, Response
from sc_droplasso._solver.separation import NO_RIDGE, Ridge, find_ridge


class _WorkingSet(NamedTuple):
    genes: np.ndarray
    columns: losses.Columns
    grouped: GroupedColumns | None


class _Evaluation(NamedTuple):
    request: Request
    term: DataTerm
    derivatives: losses.Derivatives
    residuals: Residuals
    working: _WorkingSet


class Cells:
    """One problem's cells. The last evaluation is kept, since gradient and curvature are asked for in turn."""

    def __init__(self, design: Design, response: Response, objective: Objective, ridge: Ridge | None = None) -> None:
        self.design, self.response, self.objective, self._ridge = design, response, objective, ridge
        self._order = np.argsort(response.y, kind="stable")  # A first guess at which cells cost alike
        self._working: _WorkingSet | None = None
        self._last: _Evaluation | None = None

    @property
    def ridge(self) -> Ridge:
        """What solvers add to the data term, so that it has an optimum. It is no part of `answer`."""
        if self._ridge is None:
            self._ridge, free = NO_RIDGE, np.flatnonzero(self.objective.penalty == 0)
            if len(free) and self.objective.family == "binomial":
                values = self.design.values(self.response.cells, free, np.float64)
                self._ridge = find_ridge(free, values, self.response, self.objective)
        return self._ridge

    def answer(self, request: Request) -> DataTerm:
        """Return the data term and its gradient."""
        found = self._evaluate(request)
        if not request.all_genes:
            return found.term
        (all_gradient,) = self.design.gradients(self.response.cells, [found.residuals], self.objective.groups)
        all_gradient[request.point.genes] = found.term.gradient
        return DataTerm(*found.term[:3], all_gradient)

    def last_residuals(self) -> Residuals:
        """Return those of the point last asked for."""
        assert self._last is not None
        return self._last.residuals

    def curvature(self, request: Request, effort: float, *, as_gram: bool = False) -> curvature.Curvature:
        """Return the curvature on the working set."""
        _, _, derivatives, _, (genes, columns, grouped) = self._evaluate(request)
        weight = self.response.weight
        shared = None if grouped is None else grouped.shared_noise(weight, derivatives)
        found = curvature.measure(columns, weight, derivatives, shared, self.objective.fit_intercept, effort, as_gram)
        return found._replace(diagonal=found.diagonal + self.ridge.on(genes)) if len(self.ridge.genes) else found

    def forget(self) -> None:
        """Free what is kept between requests."""
        self._working = self._last = None

    def _evaluate(self, request: Request) -> _Evaluation:
        last = self._last
        if last is not None and last.request.point is request.point and last.request.accuracy == request.accuracy:
            return last
        self._last = last = None  # Frees its memory first.
        (genes, coef, intercept), accuracy, _ = request
        working = self._working_set(genes, np.float32 if accuracy >= FLOAT32_ACCURACY else np.float64)
        problem, excess = (self.response, self.objective.family, coef, intercept, accuracy, self._order), None
        if working.grouped is None:
            loss, derivatives = losses.evaluate(working.columns, *problem)
        else:
            loss, derivatives, excess = working.grouped.evaluate(*problem)
        term = DataTerm(loss, float(derivatives.slope.sum()), derivatives.gradient)
        self._last = _Evaluation(request, term, derivatives, Residuals(derivatives.slope, excess), working)
        return self._last

    def _working_set(self, genes: np.ndarray, dtype: type) -> _WorkingSet:
        kept = self._working
        if (
            kept
            and kept.columns.rows.value.dtype == dtype
            and (kept.genes is genes or np.array_equal(kept.genes, genes))
        ):
            return kept
        self._working = kept = None
        groups = self.objective.groups
        values = self.design.values(self.response.cells, genes, dtype)
        columns, grouped = losses.Columns.of(values, self.objective.keep_prob[genes]), None
        if groups is not None and groups[genes].max(initial=-1) >= 0:
            grouped = GroupedColumns.of(columns, groups[genes])
        self._working = _WorkingSet(genes, columns, grouped)
        return self._working
