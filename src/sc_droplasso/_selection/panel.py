"""Gene panels: a budget of genes that the classes share, and a model that needs no other gene."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.subsample import stratified_part
from sc_droplasso._data.target import Target
from sc_droplasso._kernels.values import only_columns, row_sums, scaled_rows, unlogged, with_values
from sc_droplasso._options import FitSettings
from sc_droplasso._pipeline.result import PanelResult
from sc_droplasso._selection.folds import strata_of
from sc_droplasso._selection.forward_selection import Order, Training, select
from sc_droplasso._selection.held_out import HeldOut
from sc_droplasso._threads import threaded

# Shares among fewer genes than this say too little.
_FEWEST_TO_RENORMALISE = 10
_CANDIDATES = 600
_CHOOSING_CELLS, _CHOOSING_CELLS_PER_CLASS = 2000, 40
# The cells as they are and a thinned copy, so that a gene counts by how well it is detected
_VIEWS = 2
# A strong ridge, like dropout's, prefers a gene that tells a little of many cells to one that settles a few.
_RIDGE_IN_CELLS = 50.0


class Panels(NamedTuple):
    """The panel, and that of each fold, which is chosen without the fold's cells."""

    whole: Order
    of_fold: list[Order]
    target: Target  # Of the held-out cells

    def result(self) -> PanelResult:
        """Return the order, and the out-of-fold F1 or R2 after each gene."""
        if not self.of_fold or not all(len(order.genes) for order in self.of_fold):
            return PanelResult(self.whole.genes, self.whole.gain, None)
        family, classes, truth, mass = self.target
        by_size = (
            np.concatenate([order.predictions[min(size, len(order.genes) - 1)] for order in self.of_fold])
            for size in range(len(self.whole.genes))
        )
        if family == "gaussian":
            response = _standardised(self.target)
            scores = [1 - np.average((found - response) ** 2, weights=mass) for found in by_size]
        else:
            class_mass, scores = self.target.class_mass(), []
            for found in by_size:
                called, right = (np.bincount(found, mass * kind, len(classes)) for kind in (1, found == truth))
                scores.append(2 * right / (called + class_mass))
        return PanelResult(self.whole.genes, self.whole.gain, np.reshape(scores, self.whole.gain.shape))


def choose_panels(held_out: HeldOut, scaling: Scaling, settings: FitSettings) -> Panels:
    """Order the genes on all cells and, where the fit is cross-validated, without each fold."""
    target, folds, budget = held_out.target, held_out.folds, settings.max_genes
    assert budget is not None
    views = [
        sparse.vstack(of_folds, format="csr")
        for of_folds in list(zip(*map(held_out.views, range(held_out.n_folds)), strict=True))[:_VIEWS]
    ]
    views = [scaled_rows(*scaling.apply(view)) for view in views]
    is_regression, n_classes = target.family == "gaussian", len(target.classes)
    response = _standardised(target).astype(np.float32) if is_regression else target.codes
    # The unit of the ridge: log-normalised values are about 1.
    unit = max(float(np.mean(np.square(views[0].data, dtype=np.float64))) / 4, 1e-30) if views[0].nnz else 1.0

    def choose(held: np.ndarray) -> Order:
        size = max(_CHOOSING_CELLS, _CHOOSING_CELLS_PER_CLASS * n_classes)
        rows, mass = stratified_part(target._replace(mass=np.where(held, 0, target.mass)), size, settings.seed)
        part = target.take(rows)._replace(mass=mass)
        weight = part.cell_weights(0.5 * settings.balanced)
        cells = [view[rows] for view in views]
        genes = _candidates(cells[0], part, settings.penalty, max(_CANDIDATES, 3 * budget // 2))
        training = Training(
            np.hstack([_dense(view, genes) for view in cells]),
            np.tile(response[rows], len(views)),
            np.tile(weight / len(views), len(views)).astype(np.float32),
            n_classes,
            _RIDGE_IN_CELLS * unit / len(rows),
        )
        order = select(training, settings.penalty[genes], settings.positive, budget, _dense(views[0][held], genes))
        return order._replace(genes=genes[order.genes])

    parts = [folds == fold for fold in range(-1, held_out.n_folds * settings.cross_validates)]
    whole, *of_fold = threaded(choose, parts, settings.n_jobs)
    return Panels(whole, of_fold, target)


def _standardised(target: Target) -> np.ndarray:
    centred = target.values - np.average(target.values, weights=target.mass)
    return centred / np.sqrt(np.average(centred**2, weights=target.mass))


def _dense(matrix: sparse.csr_array, genes: np.ndarray) -> np.ndarray:
    return matrix[:, genes].astype(np.float32).toarray(order="F").T


def _candidates(matrix: sparse.csr_array, target: Target, penalty: np.ndarray, count: int) -> np.ndarray:
    """Let the classes take turns at the gene that differs most from their rest, or from their nearest class."""
    allowed = np.flatnonzero(np.isfinite(penalty))
    if len(allowed) <= count:
        return allowed
    codes = np.unique(strata_of(target), return_inverse=True)[1]
    members = sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
    mean, squares = ((members @ values)[:, allowed].toarray() for values in (matrix, matrix.power(2)))
    # A gene that few cells show is not taken at its word.
    variance = np.maximum(squares - mean**2, 0) + squares.max() / 100 / np.bincount(codes)[:, None] + 1e-30
    effects = [(mean - mean.mean(axis=0)) / np.sqrt(variance + variance.mean(axis=0))]
    closeness = effects[0].clip(0) @ effects[0].clip(0).T
    np.fill_diagonal(closeness, -np.inf)
    nearest = np.argmax(closeness / np.linalg.norm(effects[0].clip(0), axis=1).clip(1e-30), axis=1)
    effects.append(np.abs(mean - mean[nearest]) / np.sqrt(variance + variance[nearest]))
    worth = np.vstack(effects) / np.where(penalty[allowed] > 0, penalty[allowed], 1)
    turns = np.argsort(-worth, axis=1, kind="stable")[:, :count].T.ravel()
    picked = turns[np.sort(np.unique(turns, return_index=True)[1])[:count]]
    return np.union1d(allowed[picked], np.flatnonzero(penalty == 0))


def within(problem: OneVsRest, panel: np.ndarray, matrix: sparse.csr_array, logged: bool) -> OneVsRest:
    """Restrict a problem to a panel.

    Cells are then scaled by their total in the panel alone. A targeted assay knows no other total, and this way
    it gives the model the same input as a whole transcriptome does.
    """
    inside = np.zeros(matrix.shape[1], bool)
    inside[panel] = True
    objective = dataclasses.replace(problem.objective, penalty=np.where(inside, problem.objective.penalty, np.inf))
    scaling, mass = Scaling(inside), problem.target.mass
    if not problem.scaling.depth_total or len(panel) < _FEWEST_TO_RENORMALISE:
        return dataclasses.replace(problem, design=scaling.design(matrix), scaling=scaling, objective=objective)
    if logged:
        matrix = only_columns(matrix, inside)
        totals = row_sums(with_values(matrix, unlogged(matrix.data)))
        scaling = scaling._replace(linear_total=float(np.average(totals, weights=mass)))
    matrix = scaling.renormalised(matrix)
    totals = row_sums(matrix, inside)
    scaling = scaling._replace(depth_total=float(np.median(totals[(mass > 0) & (totals > 0)])))
    design = scaling._replace(linear_total=0.0).design(matrix)
    return dataclasses.replace(problem, design=design, scaling=scaling, objective=objective)
