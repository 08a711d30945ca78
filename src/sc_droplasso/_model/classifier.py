"""A model laid over the columns of one matrix, and what it says of a chunk of cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.novelty.score import Strangeness, vagueness
from sc_droplasso._components.profiles.model import roots
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._data.scaling import FEWEST_GENES_FOR_DEPTH, Scaling
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._kernels.products import Linear
from sc_droplasso._kernels.scratch import scratch
from sc_droplasso._model.model import Model

# A remnant of a signature is not blown up more than tenfold.
_LEAST_KEPT = 0.1
# Below this share of the signature, a cell that shows none of its genes is left to the profiles.
_MOSTLY_KEPT = 0.75
# Absence is the signal for a class in which this share of the reference's cells shows no gene of the signature.
_OFTEN_BLANK = 0.1


class Predictions(NamedTuple):
    """An array of each, with a row for each cell. What a model cannot give has no columns, or is NaN."""

    scores: np.ndarray
    logits: np.ndarray
    n_genes: np.ndarray  # How many genes of the signature it shows
    blank: np.ndarray  # Whether there is nothing to label it by
    strangeness: np.ndarray
    limit: np.ndarray  # Of strangeness, for a cell of this depth
    lead: np.ndarray  # See `Similarity.lead_of`.

    @property
    def novelty(self) -> np.ndarray:
        """Above 1, a cell is novel."""
        return self.strangeness / self.limit

    @classmethod
    def stack(cls, parts: Sequence["Predictions"]) -> "Predictions":
        """Join the results of successive chunks."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Predictions":
        """Return some of the cells."""
        return Predictions(*(values[rows] for values in self))


class Classifier(NamedTuple):
    """It reads values in the reference's units, or counts where `linear.scaling` says so."""

    linear: Linear
    calibration: Calibration | None  # None for regression
    kept: float  # The classes' mean share of their weight that is on genes of this matrix
    units: Units
    similarity: Similarity | None = None
    strangeness: Strangeness | None = None
    known_by_absence: np.ndarray | None = None  # By class
    column: np.ndarray = np.empty(0, np.int64)  # Of each background gene, or -1

    @classmethod
    def over(cls, model: Model, column: np.ndarray, scaling: Scaling) -> "Classifier":
        """Prepare for a matrix that has background gene j in `column[j]`, or lacks it where that is -1."""
        units = model._background.units if scaling.from_log else "counts"
        calibration = model._calibration if model.family == "binomial" else None
        plain = cls(_linear(model, column, scaling), calibration, kept_share(model, column), units, column=column)
        if model._memory is None:
            return plain
        profiles, column = model._memory.profiles, np.where(model._background.measured, column, -1)
        return plain._replace(
            similarity=Similarity.over(profiles, column),
            strangeness=Strangeness.over(profiles, column, len(scaling.counted)),
            known_by_absence=model._memory.blank_share >= _OFTEN_BLANK,
        )

    def predict(self, chunk: sparse.csr_array) -> Predictions:
        """Score and classify a chunk."""
        scores, n_genes = self.linear.score(chunk)
        blank, absent = (n_genes == 0) & (len(self.linear.columns) > 0 or self.kept < 1), np.full(len(scores), np.nan)
        if self.calibration is None:
            return Predictions(scores, scores[:, :0], n_genes, blank, absent, absent, absent)
        if self.similarity is None:
            return Predictions(scores, self.calibration.logits(scores), n_genes, blank, absent, absent, absent)
        by_depth = self.calibration.by_depth
        cells = roots(chunk, self.units, scratch("roots", len(chunk.data), np.float32))
        assert by_depth is not None
        assert self.strangeness is not None
        similarity, n_detected = self.similarity.measure(cells)
        logits = self.calibration.logits(scores, similarity, self.kept)
        best = logits.argmax(axis=1)
        lead = self.similarity.lead_of(similarity, n_detected)
        strangeness = self.strangeness.measure(cells, best) + vagueness(lead)
        if self.kept < _MOSTLY_KEPT:
            blank &= n_detected == 0
        elif blank.any():
            # Among many genes, a cell that shows none at all is an empty droplet.
            is_cell = (np.diff(chunk.indptr) > 0) | (self.linear.scaling.counted.sum() < FEWEST_GENES_FOR_DEPTH)
            blank &= ~(np.asarray(self.known_by_absence)[best] & is_cell)
        logits *= by_depth.sharpness_at(np.maximum(n_detected, 1))[:, None]
        return Predictions(
            scores,
            logits,
            n_genes,
            blank,
            np.where(blank, 0.0, strangeness),
            by_depth.novelty_limit_at(n_detected),
            lead,
        )


def lost_weight(model: Model, column: np.ndarray) -> np.ndarray:
    """Return the share of each class's absolute weight on genes that a matrix lacks, where `column` is -1."""
    weight = np.abs(model.coef)
    return weight[column[model._signature] < 0].sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)


def kept_share(model: Model, column: np.ndarray) -> float:
    """Return the share that is left, averaged over the classes that have genes."""
    has_genes = model.coef.any(axis=0)
    return 1 - float(lost_weight(model, column)[has_genes].mean()) if has_genes.any() else 1.0


def _linear(model: Model, column: np.ndarray, scaling: Scaling) -> Linear:
    """Make up for missing genes as dropout does.

    What the others say, beyond their training means, is divided by the share of the weight that they have kept.
    Filling in means alone would pull every cell to the average.
    """
    columns, mean = column[model._signature], model._background.mean[model._signature]
    found = columns >= 0
    coef = model.coef[found] / np.maximum(1 - lost_weight(model, column), _LEAST_KEPT)
    return Linear(scaling, columns[found], coef, model.intercept + (mean @ model.coef - mean[found] @ coef))
