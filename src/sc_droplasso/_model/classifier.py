"""From a chunk of cells to the evidence on each: a model laid over the columns of one matrix."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from sc_droplasso._components.calibration import Calibration
from sc_droplasso._components.profiles import Profiles, sqrt_counts
from sc_droplasso._components.signature import Linear, Signature
from sc_droplasso._components.signs import Comparer
from sc_droplasso._constants import OFTEN_EMPTY
from sc_droplasso._data.reference import Scaling
from sc_droplasso._data.sample import FEWEST_GENES_FOR_DEPTH
from sc_droplasso._data.scan import Units
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import Evidence, Rule
from sc_droplasso._threads import scratch


class Classifier(NamedTuple):
    """A model that is laid over the columns of one matrix: a query, or the held-out cells of a fold."""

    units: Units  # Of the values that it reads
    linear: Linear
    calibration: Calibration | None  # None for a regression
    comparer: Comparer | None = None
    rule: Rule | None = None
    coverage: float = 1.0  # The share of the signature's weight that the matrix has
    empty_share: np.ndarray | None = None  # Of each class's cells, those that show no gene of the signature
    excluded: np.ndarray | None = None  # The classes that no cell can get

    @classmethod
    def align(cls, model: Components, column: np.ndarray, scaling: Scaling) -> "Classifier":
        """Prepare for a matrix that has gene j of the reference in `column[j]`, or lacks it where that is -1."""
        calibration = model.calibration or Calibration.plain(len(model.classes))
        comparer = None
        if (profiles := model.profiles) is not None:
            measured = model.stats.measured(column)
            comparer = Comparer.align(profiles, model.log_profiles, model.n_cells, measured, len(scaling.gene_mask))
            comparer = comparer._replace(logs_only=model.is_ready_made)
        linear = model.weights.align(column, scaling, model.stats.mean)
        if model.signature is None:  # Hundreds of columns of zeros would take time and memory.
            linear = linear._replace(coef=linear.coef[:, :0], intercept=linear.intercept[:0])
        return cls(
            model.stats.units if scaling.from_log else "counts",
            linear,
            calibration if model.family == "binomial" else None,
            comparer,
            model.rule,
            usable_coverage(model.signature, profiles, calibration, column),
            model.weights.empty_share,
        )

    def evidence(self, chunk: sparse.csr_array) -> Evidence:
        """Measure a chunk of cells."""
        scores, n_genes = self.linear.score(chunk)
        empty = (n_genes == 0) & (len(self.linear.columns) > 0 or self.coverage < 1)
        logits = scores[:, :0] if self.calibration is None or not scores.size else self.calibration.of_signature(scores)
        weights = np.broadcast_to([1.0, 0.0, 0.0], (len(scores), 3))
        signs: dict[str, np.ndarray] = {}
        if self.comparer is not None and self.calibration is not None and self.rule is not None:
            roots = sqrt_counts(chunk, self.units, scratch("sqrt counts", len(chunk.data), np.float32))
            (of_roots, of_logs), n_detected, signs, log_scale = self.comparer.measure(roots)
            signs["own_study"] = expit(self.rule.log_odds("own_study", signs))
            # To set two classes against each other takes the genes of both, so the coverage counts twice.
            weights = self.calibration.weights(self.coverage * self.coverage * signs["own_study"], n_detected)
            weights[:, 2] *= self.rule.sharpness * log_scale
            blend = weights[:, :1] * logits + weights[:, 1:2] * of_roots if scores.size else 0
            logits = blend + weights[:, 2:] * of_logs
            empty &= ~self._is_telling(chunk, logits.argmax(axis=1), n_detected) if empty.any() else True
            n_genes = n_genes if len(self.linear.columns) or self.coverage else n_detected
        if self.excluded is not None:
            logits = np.where(self.excluded, -np.inf, logits)
        return Evidence(scores, logits, weights, n_genes, empty, np.zeros(len(scores)), signs)

    def _is_telling(self, chunk: sparse.csr_array, label: np.ndarray, n_detected: np.ndarray) -> np.ndarray:
        """Return a mask of the cells that can be labelled even if they show no gene of the signature.

        Either absence is the signal for their class, or the matrix lacks genes and the profiles can stand in.
        """
        share = np.zeros(len(label)) if self.empty_share is None else self.empty_share[label]
        # Among many genes, a cell that has none at all is an empty droplet.
        is_cell = (np.diff(chunk.indptr) > 0) | (self.linear.scaling.gene_mask.sum() < FEWEST_GENES_FOR_DEPTH)
        return is_cell & (share + (1 - self.coverage) * (n_detected > 0) >= OFTEN_EMPTY)


def usable_coverage(
    signature: Signature | None, profiles: Profiles | None, calibration: Calibration, column: np.ndarray
) -> float:
    """Return the share of the signature's weight that lies on genes which the matrix and every study have measured."""
    if signature is None or (profiles is not None and profiles.is_merged and not calibration.mixing.any()):
        return 0.0  # In the second case some classes share no batch, so their scores cannot be compared.
    return signature.coverage(column if profiles is None else profiles.known(column))
