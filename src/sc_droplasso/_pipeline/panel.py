"""Gene panels: choosing a few genes that all classes share, and restricting a model to them.

Genes are added one at a time. A ridge multinomial regression is kept on the genes so far. The next gene is the one
whose weights would lower its loss most in one Newton step, which is the score statistic summed over the classes. Arrays
are classes or genes by cells.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from sc_droplasso._components.calibration import log_losses
from sc_droplasso._components.signature import OneVsRest
from sc_droplasso._data.reference import Scaling
from sc_droplasso._data.sample import Target, stratified_part
from sc_droplasso._data.scan import Units
from sc_droplasso._kernels.csr import only_columns, row_sums, scale_to, scaled_rows, undo_log, with_values
from sc_droplasso._kernels.products import column_sums
from sc_droplasso._pipeline.folds import HeldOut
from sc_droplasso._pipeline.paths import FitSettings
from sc_droplasso._solver.problem import Design
from sc_droplasso._threads import checkpoint, threaded

# The regression is refitted whenever the panel has grown by this share. Between refits the gradient is corrected.
_GROWTH = 0.5
# From this size on, the panel doubles between refits, without correction.
_LARGE_PANEL = 300
_FINALISTS = 30
_MAX_ITER = 6
# Shares among fewer genes than this say too little.
_FEWEST_TO_RENORMALISE = 10
# A gene crowds an image if it has this share of the counts in most classes, and this many times the mean gene's.
# Its cost then rises steeply. A marker that is abundant in its own class alone stays, since a panel needs those.
_CROWDING_SHARE = 0.015
_CROWDING_FOLD = 30
_CANDIDATES = 600
_CHOOSING_CELLS = 2000
_CHOOSING_CELLS_PER_CLASS = 40
# The cells as they are and a downsampled copy, so that a gene counts by how well it is detected
_N_DEPTHS = 2
# A strong ridge, like dropout, prefers a gene that helps a little in many cells to one that decides a few.
_RIDGE_IN_CELLS = 50.0


class ChoosingCells(NamedTuple):
    """The cells on which the genes of a panel are chosen."""

    values: np.ndarray  # Candidates by cells
    response: np.ndarray  # The class's number, or a standardised value
    weight: np.ndarray  # Sums to 1
    n_outputs: int  # 1 means regression.
    ridge: float


class Order(NamedTuple):
    genes: np.ndarray
    gain: np.ndarray  # Genes by classes: the fall in loss that each promised, with the sign of its weight
    predictions: np.ndarray  # Genes by held-out cells: from the genes up to that one


def select_forward(cells: ChoosingCells, cost: np.ndarray, positive: bool, size: int, held_out: np.ndarray) -> Order:
    """Choose up to `size` candidates. Gains are divided by the squared `cost`, and those that cost 0 come first."""
    centre = cells.values @ cells.weight
    values = cells.values - centre[:, None]
    held_out = held_out - centre[:, None]
    squares = values * values
    fit = _Regression(cells)
    free = (squares @ cells.weight > 0) | (cost == 0)
    chosen: list[int] = []
    gains = []
    predictions = []
    while len(chosen) < size and free.any():
        checkpoint()
        forced = free & (cost == 0)
        open_ = forced if forced.any() else free
        n_new = max(int(_GROWTH * len(chosen)), 1) if len(chosen) < _LARGE_PANEL else len(chosen)
        preference = np.where(open_, 1 / np.where(cost == 0, 1, cost) ** 2, 0)
        picks = _pick(values, squares, fit, preference, positive, min(n_new, size - len(chosen)), n_new)
        for gene, gain in picks:
            chosen.append(gene)
            gains.append(gain)
            free[gene] = False
        fit.refit(values[chosen])
        logits = fit.coef[:, 1 : -len(picks)] @ held_out[chosen[: -len(picks)]] + fit.coef[:, :1]
        for place in range(len(chosen) - len(picks), len(chosen)):  # The later genes stand at their means.
            logits += np.outer(fit.coef[:, 1 + place], held_out[chosen[place]])
            predictions.append(logits.argmax(axis=0) if cells.n_outputs > 1 else logits[0].copy())
    shape = len(chosen), held_out.shape[1]
    return Order(np.array(chosen, np.int64), np.reshape(gains, (-1, cells.n_outputs)), np.reshape(predictions, shape))


class _Regression:
    """The regression on the genes so far. `coef` is classes by an intercept and genes. The derivatives are weighted."""

    def __init__(self, cells: ChoosingCells) -> None:
        self.cells = cells
        self.coef = np.zeros((cells.n_outputs, 1), cells.values.dtype)
        self.hessian = np.full((cells.n_outputs, 1), 1 / cells.n_outputs, cells.values.dtype) * cells.weight
        self.refit(cells.values[:0])

    def refit(self, values: np.ndarray) -> None:
        """Take a few steps from the last weights, in units in which the curvature is about 1."""
        features = np.vstack([np.ones_like(self.cells.weight), values])
        ridge = self.cells.ridge
        start = np.pad(self.coef, [(0, 0), (0, len(features) - self.coef.shape[1])])
        moments = (features * self.hessian.mean(axis=0)) @ features.T + ridge * np.eye(len(features))
        unit = np.linalg.inv(np.linalg.cholesky(moments + 1e-6 * np.diag(moments.diagonal())))

        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            self.coef = (start + step.reshape(start.shape) @ unit).astype(features.dtype)
            loss = self._evaluate(np.dot(self.coef, features)) + ridge * float(np.vdot(self.coef, self.coef)) / 2
            return loss, ((np.dot(self.residual, features.T) + ridge * self.coef) @ unit.T).ravel()

        options = {"maxiter": _MAX_ITER, "maxfun": 2 * _MAX_ITER}
        objective(minimize(objective, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options).x)
        if self.cells.n_outputs > 1:
            self.hessian = self._chances * (1 - self._chances) * self.cells.weight

    def _evaluate(self, logits: np.ndarray) -> float:
        _, response, weight, n_outputs, _ = self.cells
        if n_outputs == 1:
            self.residual = weight * (logits - response)
            return float(np.vdot(self.residual, logits - response)) / 2
        loss = float(weight @ log_losses(logits, response))
        self._chances = logits
        self.residual = logits * weight
        self.residual[response, np.arange(len(weight))] -= weight
        return loss


def _pick(
    values: np.ndarray,
    squares: np.ndarray,
    fit: _Regression,
    preference: np.ndarray,
    positive: bool,
    n_wanted: int,
    n_planned: int,
) -> list[tuple[int, np.ndarray]]:
    """Return the next genes with their gains. They do not depend on `n_wanted`, so that panels are nested."""
    total_hessian = np.maximum(fit.hessian.sum(axis=1), 1e-30)
    gradient, first = np.split(values @ np.vstack([fit.residual, fit.hessian]).T, 2, axis=1)
    information = np.maximum(squares @ fit.hessian.T - first**2 / total_hessian, 0) + fit.cells.ridge

    def statistic(gradient: np.ndarray, genes: np.ndarray) -> np.ndarray:
        allowed = np.minimum(gradient, 0) if positive else gradient
        return np.sum(allowed * allowed / information[genes], axis=1) * preference[genes]

    open_ = np.flatnonzero(preference)
    picks: list[tuple[int, np.ndarray]] = []
    genes = open_[np.argsort(-statistic(gradient[open_], open_), kind="stable")[: _FINALISTS + 3 * n_planned]]
    gradient = gradient[genes]
    finalists = values[genes]
    left = np.ones(len(genes), bool)
    is_large = n_planned >= _LARGE_PANEL
    for _ in range(min(n_wanted, len(genes))):
        best = len(picks) if is_large else int(np.argmax(np.where(left, statistic(gradient, genes), -1)))
        gene = genes[best]
        left[best] = False
        step = -gradient[best] / information[gene]
        picks.append((int(gene), step * np.abs(gradient[best]) / 2))
        if len(picks) < n_wanted and not is_large:
            gradient += (finalists @ (fit.hessian * values[gene]).T - first[genes] * first[gene] / total_hessian) * step
    return picks


class PanelResult(NamedTuple):
    """The genes of a panel in their order of choice."""

    columns: np.ndarray
    level: np.ndarray
    gain: np.ndarray  # Genes by classes: how much each was expected to help when it was chosen
    f1: np.ndarray | None  # Likewise: the out-of-fold F1 with the genes up to that one


class Panels(NamedTuple):
    """The panel, and that of each fold, which is chosen without the fold's cells."""

    whole: Order
    of_fold: list[Order]
    target: Target  # Of the held-out cells
    level: np.ndarray  # Of the panel's genes, as a share of all counts

    def result(self) -> PanelResult:
        """Return the order, and the out-of-fold F1 or R2 after each gene."""
        if not self.of_fold or not all(len(order.genes) for order in self.of_fold):
            return PanelResult(self.whole.genes, self.level, self.whole.gain, None)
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
        return PanelResult(self.whole.genes, self.level, self.whole.gain, np.reshape(scores, self.whole.gain.shape))


def choose_panels(held_out: HeldOut, scaling: Scaling, units: Units, settings: FitSettings) -> Panels:
    """Order the genes on all cells and, where the fit is cross-validated, without each fold."""
    target = held_out.target
    folds = held_out.folds
    budget = settings.max_genes
    assert budget is not None
    by_depth = list(zip(*map(held_out.at_depths, range(held_out.n_folds)), strict=True))
    at_depths = [sparse.vstack(of_folds, format="csr") for of_folds in by_depth[:_N_DEPTHS]]
    shares = _shares_by_class(at_depths[0], units, target)
    level = np.bincount(target.strata, target.sample_weight) @ shares
    cost = settings.penalty_factor
    if settings.weighs_penalty:
        crowding = max(_CROWDING_SHARE, _CROWDING_FOLD / max(int(np.count_nonzero(level)), 1))
        cost = cost * np.maximum(np.median(shares, axis=0) / crowding, 1) ** 4
    at_depths = [scaled_rows(*scaling.apply(at_depth)) for at_depth in at_depths]
    is_regression = target.family == "gaussian"
    n_classes = len(target.classes)
    response = _standardised(target).astype(np.float32) if is_regression else target.y
    # The unit of the ridge: log-normalised values are about 1.
    unit = max(float(np.mean(np.square(at_depths[0].data, dtype=np.float64))) / 4, 1e-30) if at_depths[0].nnz else 1.0

    def choose(held: np.ndarray) -> Order:
        size = max(_CHOOSING_CELLS, _CHOOSING_CELLS_PER_CLASS * n_classes)
        others = target._replace(sample_weight=np.where(held, 0, target.sample_weight))
        rows, sample_weight = stratified_part(others, size, settings.seed)
        part = target.take(rows)._replace(sample_weight=sample_weight)
        weight = part.cell_weights(0.5 * settings.balanced)
        cells = [at_depth[rows] for at_depth in at_depths]
        genes = _candidates(cells[0], part, cost, max(_CANDIDATES, 3 * budget // 2))
        training = ChoosingCells(
            np.hstack([_dense(at_depth, genes) for at_depth in cells]),
            np.tile(response[rows], len(at_depths)),
            np.tile(weight / len(at_depths), len(at_depths)).astype(np.float32),
            n_classes,
            _RIDGE_IN_CELLS * unit / len(rows),
        )
        unseen = _dense(at_depths[0][held], genes)
        order = select_forward(training, cost[genes], settings.positive, budget, unseen)
        return order._replace(genes=genes[order.genes])

    parts = [folds == fold for fold in range(-1, held_out.n_folds * settings.cross_validates)]
    whole, *of_fold = threaded(choose, parts, settings.n_jobs)
    return Panels(whole, of_fold, target, level[whole.genes])


def _shares_by_class(matrix: sparse.csr_array, units: Units, target: Target) -> np.ndarray:
    """Return each gene's mean share of a cell's counts, as classes by genes."""
    linear = undo_log(matrix) if units == "log" else with_values(matrix, np.abs(matrix.data))
    strata = target.strata
    weight = scale_to(1.0, row_sums(linear)) / np.bincount(strata)[strata]
    return (sparse.csr_array((weight, (strata, np.arange(len(strata))))) @ linear).toarray()


def _standardised(target: Target) -> np.ndarray:
    centred = target.values - np.average(target.values, weights=target.sample_weight)
    return centred / np.sqrt(np.average(centred**2, weights=target.sample_weight))


def _dense(matrix: sparse.csr_array, genes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrix[:, genes].toarray().T, np.float32)


def _candidates(matrix: sparse.csr_array, target: Target, penalty_factor: np.ndarray, count: int) -> np.ndarray:
    """Return the candidates. Each class in turn picks its best gene against the rest, or against a sibling."""
    allowed = np.flatnonzero(np.isfinite(penalty_factor))
    if len(allowed) <= count:
        return allowed
    y = np.unique(target.strata, return_inverse=True)[1]
    members = [np.flatnonzero(y == code) for code in range(y.max() + 1)]
    mean, squares = (
        np.array([column_sums(values, np.full(len(cells), 1 / len(cells)), cells)[allowed] for cells in members])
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
    high = (np.flatnonzero(each >= np.partition(each, -count)[-count]) for each in importance)  # Spares a full sort.
    best = [genes[np.argsort(-row[genes], kind="stable")[:count]] for genes, row in zip(high, importance, strict=True)]
    turns = np.transpose(best).ravel()
    picked = turns[np.sort(np.unique(turns, return_index=True)[1])[:count]]
    return np.union1d(allowed[picked], np.flatnonzero(penalty_factor == 0))


def within(problem: OneVsRest, panel: np.ndarray, units: Units) -> OneVsRest:
    """Restrict a problem on all genes to a panel.

    Cells are then scaled by their total in the panel alone. A targeted assay knows no other total, and this way
    it gives the model the same input as a whole transcriptome does.
    """
    matrix = problem.design.rows.as_csr(problem.design.n_genes)
    inside = np.zeros(matrix.shape[1], bool)
    inside[panel] = True
    penalty_factor = np.where(inside, problem.objective.penalty_factor, np.inf)
    objective = dataclasses.replace(problem.objective, penalty_factor=penalty_factor)
    scaling = Scaling(inside)
    sample_weight = problem.target.sample_weight
    if not problem.scaling.depth_total or len(panel) < _FEWEST_TO_RENORMALISE:
        design = Design.of(*scaling.apply(matrix))
        return dataclasses.replace(problem, design=design, scaling=scaling, objective=objective)
    if units == "log":
        matrix = only_columns(matrix, inside)
        totals = row_sums(undo_log(matrix))
        scaling = scaling._replace(linear_total=float(np.average(totals, weights=sample_weight)))
    matrix = scaling.renormalised(matrix)
    totals = row_sums(matrix, inside)
    scaling = scaling._replace(depth_total=float(np.median(totals[(sample_weight > 0) & (totals > 0)])))
    design = Design.of(*scaling._replace(linear_total=0.0).apply(matrix))
    return dataclasses.replace(problem, design=design, scaling=scaling, objective=objective)
