"""Gene panels: a budget of genes that the classes share, and a model that needs no other gene."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.subsample import stratified_part
from sc_droplasso._data.target import Target
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._kernels.column_sums import class_means
from sc_droplasso._kernels.rows import as_rows, take
from sc_droplasso._kernels.values import only_columns, row_sums, scaled_rows, undo_log, with_values
from sc_droplasso._options import FitSettings
from sc_droplasso._selection.forward_selection import Order, Training, select
from sc_droplasso._selection.held_out import HeldOut
from sc_droplasso._threads import threaded

# Shares among fewer genes than this say too little.
_FEWEST_TO_RENORMALISE = 10
_CANDIDATES = 600
_CHOOSING_CELLS = 2000
_CHOOSING_CELLS_PER_CLASS = 40
# The cells as they are and a downsampled copy, so that a gene counts by how well it is detected
_N_DEPTHS = 2
# A strong ridge, like dropout's, prefers a gene that tells a little of many cells to one that settles a few.
_RIDGE_IN_CELLS = 50.0


class PanelResult(NamedTuple):
    """The genes of a panel in their order of choice."""

    columns: np.ndarray
    gain: np.ndarray  # Genes by classes: how much each was expected to help when it was chosen
    f1: np.ndarray | None  # Likewise: the out-of-fold F1 with the genes up to that one


class Panels(NamedTuple):
    """The panel, and that of each fold, which is chosen without the fold's cells."""

    whole: Order
    of_fold: list[Order]
    target: Target  # Of the held-out cells

    def result(self) -> PanelResult:
        """Return the order, and the out-of-fold F1 or R2 after each gene."""
        if not self.of_fold or not all(len(order.genes) for order in self.of_fold):
            return PanelResult(self.whole.genes, self.whole.gain, None)
        family, classes, truth, sample_weight, _ = self.target
        by_size = (
            np.concatenate([order.predictions[min(size, len(order.genes) - 1)] for order in self.of_fold])
            for size in range(len(self.whole.genes))
        )
        if family == "gaussian":
            response = _standardised(self.target)
            scores = [1 - np.average((found - response) ** 2, weights=sample_weight) for found in by_size]
        else:
            class_sizes = self.target.class_sizes()
            scores = []
            for found in by_size:
                called, right = (np.bincount(found, sample_weight * kind, len(classes)) for kind in (1, found == truth))
                scores.append(2 * right / (called + class_sizes))
        return PanelResult(self.whole.genes, self.whole.gain, np.reshape(scores, self.whole.gain.shape))


def choose_panels(held_out: HeldOut, scaling: Scaling, settings: FitSettings) -> Panels:
    """Order the genes on all cells and, where the fit is cross-validated, without each fold."""
    target = held_out.target
    folds = held_out.folds
    budget = settings.max_genes
    assert budget is not None
    at_depths = [
        sparse.vstack(of_folds, format="csr")
        for of_folds in list(zip(*map(held_out.at_depths, range(held_out.n_folds)), strict=True))[:_N_DEPTHS]
    ]
    at_depths = [scaled_rows(*scaling.apply(at_depth)) for at_depth in at_depths]
    is_regression = target.family == "gaussian"
    n_classes = len(target.classes)
    response = _standardised(target).astype(np.float32) if is_regression else target.y
    # The unit of the ridge: log-normalised values are about 1.
    unit = max(float(np.mean(np.square(at_depths[0].data, dtype=np.float64))) / 4, 1e-30) if at_depths[0].nnz else 1.0

    def choose(held: np.ndarray) -> Order:
        size = max(_CHOOSING_CELLS, _CHOOSING_CELLS_PER_CLASS * n_classes)
        rows, sample_weight = stratified_part(
            target._replace(sample_weight=np.where(held, 0, target.sample_weight)), size, settings.seed
        )
        part = target.take(rows)._replace(sample_weight=sample_weight)
        weight = part.cell_weights(0.5 * settings.balanced)
        cells = [at_depth[rows] for at_depth in at_depths]
        genes = _candidates(cells[0], part, settings.penalty_factor, max(_CANDIDATES, 3 * budget // 2))
        training = Training(
            np.hstack([_dense(at_depth, genes) for at_depth in cells]),
            np.tile(response[rows], len(at_depths)),
            np.tile(weight / len(at_depths), len(at_depths)).astype(np.float32),
            n_classes,
            _RIDGE_IN_CELLS * unit / len(rows),
        )
        order = select(
            training, settings.penalty_factor[genes], settings.positive, budget, _dense(at_depths[0][held], genes)
        )
        return order._replace(genes=genes[order.genes])

    parts = [folds == fold for fold in range(-1, held_out.n_folds * settings.cross_validates)]
    whole, *of_fold = threaded(choose, parts, settings.n_jobs)
    return Panels(whole, of_fold, target)


def _standardised(target: Target) -> np.ndarray:
    centred = target.values - np.average(target.values, weights=target.sample_weight)
    return centred / np.sqrt(np.average(centred**2, weights=target.sample_weight))


def _dense(matrix: sparse.csr_array, genes: np.ndarray) -> np.ndarray:
    cells = np.arange(matrix.shape[0])
    part = take(as_rows(matrix), cells, np.ones(len(cells)), genes, matrix.shape[1], np.float32)
    return np.ascontiguousarray(part.as_csr(len(genes)).toarray().T)


def _candidates(matrix: sparse.csr_array, target: Target, penalty_factor: np.ndarray, count: int) -> np.ndarray:
    """Let the classes take turns at the gene that differs most from their rest, or from their nearest class."""
    allowed = np.flatnonzero(np.isfinite(penalty_factor))
    if len(allowed) <= count:
        return allowed
    y = np.unique(target.strata, return_inverse=True)[1]
    mean, squares = (
        class_means(as_rows(values), y, matrix.shape[1])[:, allowed]
        for values in (matrix, with_values(matrix, np.square(matrix.data)))
    )
    # A gene that few cells show is not taken at its word.
    variance = np.maximum(squares - mean**2, 0) + squares.max() / 100 / np.bincount(y)[:, None] + 1e-30
    effects = [(mean - mean.mean(axis=0)) / np.sqrt(variance + variance.mean(axis=0))]
    similarity = effects[0].clip(0) @ effects[0].clip(0).T
    np.fill_diagonal(similarity, -np.inf)
    nearest = np.argmax(similarity / np.linalg.norm(effects[0].clip(0), axis=1).clip(1e-30), axis=1)
    effects.append(np.abs(mean - mean[nearest]) / np.sqrt(variance + variance[nearest]))
    importance = np.vstack(effects) / np.where(penalty_factor[allowed] > 0, penalty_factor[allowed], 1)
    turns = np.transpose([_highest(each, count) for each in importance]).ravel()
    picked = turns[np.sort(np.unique(turns, return_index=True)[1])[:count]]
    return np.union1d(allowed[picked], np.flatnonzero(penalty_factor == 0))


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the start of a stable sort by falling value, without sorting the rest."""
    high = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return high[np.argsort(-values[high], kind="stable")[:count]]


def within(problem: OneVsRest, panel: np.ndarray, units: Units) -> OneVsRest:
    """Restrict a problem on all genes to a panel.

    Cells are then scaled by their total in the panel alone. A targeted assay knows no other total, and this way
    it gives the model the same input as a whole transcriptome does.
    """
    matrix = problem.design.rows.as_csr(problem.design.n_genes)
    inside = np.zeros(matrix.shape[1], bool)
    inside[panel] = True
    objective = dataclasses.replace(
        problem.objective, penalty_factor=np.where(inside, problem.objective.penalty_factor, np.inf)
    )
    scaling = Scaling(inside)
    sample_weight = problem.target.sample_weight
    if not problem.scaling.depth_total or len(panel) < _FEWEST_TO_RENORMALISE:
        return dataclasses.replace(problem, design=scaling.design(matrix), scaling=scaling, objective=objective)
    if units == "log":
        matrix = only_columns(matrix, inside)
        totals = row_sums(undo_log(matrix))
        scaling = scaling._replace(linear_total=float(np.average(totals, weights=sample_weight)))
    matrix = scaling.renormalised(matrix)
    totals = row_sums(matrix, inside)
    scaling = scaling._replace(depth_total=float(np.median(totals[(sample_weight > 0) & (totals > 0)])))
    design = scaling._replace(linear_total=0.0).design(matrix)
    return dataclasses.replace(problem, design=design, scaling=scaling, objective=objective)
