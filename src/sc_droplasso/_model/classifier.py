"""A model laid over the columns of one matrix, and what it says of a chunk of cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.novelty.score import NoveltyScorer
from sc_droplasso._components.profiles.model import sqrt_counts
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._components.signature.model import Linear
from sc_droplasso._data.scaling import FEWEST_GENES_FOR_DEPTH, Scaling
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._kernels.scratch import scratch
from sc_droplasso._model.components import Components

# Below this coverage, a cell without any gene of the signature is left to the profiles.
_MOSTLY_COVERED = 0.75
# Absence is the signal for a class in which this share of the reference's cells has no gene of the signature.
_OFTEN_EMPTY = 0.1


class Predictions(NamedTuple):
    """An array of each, with a row for each cell. What a model cannot give has no columns, or is NaN."""

    scores: np.ndarray
    logits: np.ndarray
    n_genes: np.ndarray  # How many genes of the signature it shows
    empty: np.ndarray  # Whether there is nothing to label it by
    novelty_score: np.ndarray
    threshold: np.ndarray  # Of that score, for a cell of this depth
    margin: np.ndarray  # See `Similarity.margin_of`.

    @property
    def novelty(self) -> np.ndarray:
        """The score, in units of its threshold."""
        return self.novelty_score / self.threshold

    @property
    def is_novel(self) -> np.ndarray:
        """Whether the cell belongs to no class."""
        return self.novelty > 1

    @classmethod
    def stack(cls, parts: Sequence["Predictions"]) -> "Predictions":
        """Join the results of successive chunks."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Predictions":
        """Return some of the cells."""
        return Predictions(*(values[rows] for values in self))


class Classifier(NamedTuple):
    """It reads values in the reference's units, or counts where `linear.scaling` says so."""

    model: Components
    column: np.ndarray  # Where the matrix has each gene of the reference, or -1
    units: Units
    linear: Linear
    calibration: Calibration
    coverage: float  # Of the signature
    similarity: Similarity | None
    scorer: NoveltyScorer | None

    @classmethod
    def align(cls, model: Components, column: np.ndarray, scaling: Scaling) -> "Classifier":
        """Lay each component over the matrix."""
        measured = model.stats.measured(column)
        return cls(
            model,
            column,
            model.stats.units if scaling.from_log else "counts",
            model.weights.align(column, scaling, model.stats.mean),
            model.calibration or Calibration.plain(len(model.classes)),
            model.signature.coverage(column) if model.signature else 0.0,
            Similarity.align(model.profiles, measured) if model.profiles else None,
            NoveltyScorer.align(model.profiles, measured, len(scaling.gene_mask)) if model.profiles else None,
        )

    def predict(self, chunk: sparse.csr_array) -> Predictions:
        """Score and classify a chunk."""
        scores, n_genes = self.linear.score(chunk)
        empty = (n_genes == 0) & (len(self.linear.columns) > 0 or self.coverage < 1)
        score, threshold, margin = np.full((3, len(scores)), np.nan)
        if self.similarity is None:
            logits = self.calibration.logits(scores) if self.model.family == "binomial" else scores[:, :0]
            return Predictions(scores, logits, n_genes, empty, score, threshold, margin)
        cells = sqrt_counts(chunk, self.units, scratch("sqrt counts", len(chunk.data), np.float32))
        similarity, n_detected = self.similarity.measure(cells)
        logits = self.calibration.logits(scores, similarity, self.coverage)
        y_pred = logits.argmax(axis=1)
        logits *= self.calibration.inverse_temperature_at(n_detected)[:, None]
        if self.coverage < _MOSTLY_COVERED:
            empty &= n_detected == 0
        elif (empty_share := self.model.weights.empty_share) is not None:
            # Among many genes, a cell that has none at all is an empty droplet.
            is_cell = (np.diff(chunk.indptr) > 0) | (self.linear.scaling.gene_mask.sum() < FEWEST_GENES_FOR_DEPTH)
            empty &= ~((empty_share[y_pred] >= _OFTEN_EMPTY) & is_cell)
        if self.scorer is not None and self.model.novelty is not None:
            margin = self.similarity.margin_of(similarity, n_detected)
            score = np.where(empty, 0.0, self.scorer.measure(cells, y_pred, margin))
            threshold = self.model.novelty.threshold_at(n_detected)
        return Predictions(scores, logits, n_genes, empty, score, threshold, margin)
