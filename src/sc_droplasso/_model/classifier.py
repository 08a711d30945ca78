"""A model laid over the columns of one matrix, and what it says of a chunk of cells."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.novelty import chance, doubt
from sc_droplasso._components.novelty.mixing import mixing_score
from sc_droplasso._components.novelty.score import NoveltyScorer
from sc_droplasso._components.novelty.threshold import single_threshold
from sc_droplasso._components.profiles.log_scale import log_counts
from sc_droplasso._components.profiles.model import sqrt_counts
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._components.signature.model import Linear
from sc_droplasso._data.scaling import FEWEST_GENES_FOR_DEPTH, Scaling
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._kernels.scratch import scratch
from sc_droplasso._model.components import Components
from sc_droplasso._model.predictions import Predictions

# Below this coverage, a cell without any gene of the signature is left to the profiles.
_MOSTLY_COVERED = 0.75
# Absence is the signal for a class in which this share of the reference's cells has no gene of the signature.
_OFTEN_EMPTY = 0.1


class Classifier(NamedTuple):
    """It reads values in the reference's units, or counts where `linear.scaling` says so."""

    model: Components
    column: np.ndarray  # Where the matrix has each gene of the reference, or -1
    units: Units
    linear: Linear
    calibration: Calibration
    coverage: float  # Of the signature
    similarity: Similarity | None
    log_similarity: Similarity | None
    scorer: NoveltyScorer | None

    @classmethod
    def align(cls, model: Components, column: np.ndarray, scaling: Scaling) -> "Classifier":
        """Lay each component over the matrix."""
        measured = model.stats.measured(column)
        # Scores that lean on genes which a study lacks are not comparable between its classes and the others.
        known = model.profiles.known(column) if model.profiles else column
        if model.profiles and model.profiles.is_merged and model.calibration and not model.calibration.mixing.any():
            known = np.full_like(column, -1)  # Some classes share no batch, so the profiles alone give the labels.
        return cls(
            model,
            column,
            model.stats.units if scaling.from_log else "counts",
            model.weights.align(column, scaling, model.stats.mean),
            model.calibration or Calibration.plain(len(model.classes)),
            model.signature.coverage(known) if model.signature else 0.0,
            Similarity.align(model.profiles, measured) if model.profiles else None,
            Similarity.align(model.log_profiles, measured) if model.log_profiles else None,
            NoveltyScorer.align(model.profiles, measured, len(scaling.gene_mask)) if model.profiles else None,
        )

    def predict(self, chunk: sparse.csr_array) -> Predictions:
        """Score and classify a chunk."""
        scores, n_genes = self.linear.score(chunk)
        empty = (n_genes == 0) & (len(self.linear.columns) > 0 or self.coverage < 1)
        if self.similarity is None:
            logits = self.calibration.logits(scores) if self.model.family == "binomial" else scores[:, :0]
            return Predictions.of_signature(scores, logits, n_genes, empty)
        roots = sqrt_counts(chunk, self.units, scratch("sqrt counts", len(chunk.data), np.float32))
        scales = self.scales(roots, scratch("log counts", len(chunk.data), np.float32))
        similarities, detected = zip(*(profiles.measure(cells) for profiles, cells in scales), strict=True)
        n_detected = detected[0]
        if self.model.signature is None:
            n_genes = n_detected
        trust = np.full(len(scores), self.coverage**2)
        logits = self.calibration.logits(scores, similarities, trust)
        result = Predictions.of_signature(scores, logits, n_genes, empty)
        if self.scorer is not None and (novelty := self.model.novelty) is not None:
            margin = scales[-1][0].margin_of(similarities[-1], detected[-1])
            first = logits.argmax(axis=1)
            score = self.scorer.measure(roots, first, margin)
            usual = novelty.usual_at(n_detected)
            # The blend was fitted on cells like the reference's, and holds only as far as this is one.
            trust *= np.exp(np.minimum(usual - score, 0))
            logits = self.calibration.logits(scores, similarities, trust)
            changed = np.flatnonzero(logits.argmax(axis=1) != first)
            score[changed] = self.scorer.measure(roots[changed], logits[changed].argmax(axis=1), margin[changed])
            threshold = single_threshold(usual)
            correlations = (profiles.correlation for profiles, _ in scales)
            mixing = np.min(list(map(mixing_score, similarities, detected, correlations)), axis=0)
            result = result._replace(
                doubt=doubt.from_novelty(score, usual, threshold),
                novelty_score=score,
                usual=usual,
                threshold=threshold,
                mixed=novelty.is_mixed(mixing, n_detected),
            )
        else:
            score = chance.chance_score(similarities[-1], len(self.similarity.genes))
            usual = np.full(len(score), chance.USUAL)
            threshold = np.ones(len(score))
            doubts = doubt.from_novelty(score, usual, threshold)
            result = result._replace(doubt=doubts, novelty_score=score, usual=usual, threshold=threshold)
        empty = self._still_empty(empty, chunk, logits.argmax(axis=1), n_detected)
        return result._replace(
            logits=logits * self.calibration.inverse_temperature_at(n_detected)[:, None],
            empty=empty,
            trust=trust,
            similarity=similarities[-1].max(axis=1),
            novelty_score=result.novelty_score * ~empty,
            mixed=result.mixed & ~empty,
        )

    def scales(
        self, roots: sparse.csr_array, out: np.ndarray | None = None
    ) -> list[tuple[Similarity, sparse.csr_array]]:
        """Return the profiles with the cells, as roots and then as logarithms, as far as the model has them."""
        scales = [] if self.similarity is None else [(self.similarity, roots)]
        if self.log_similarity is not None:
            shared = np.zeros(roots.shape[1] + 1, bool)  # The last place takes the missing genes.
            shared[self.model.stats.measured(self.column)] = True
            scales.append((self.log_similarity, log_counts(roots, shared, out)))
        return scales

    def _still_empty(
        self, empty: np.ndarray, chunk: sparse.csr_array, y_pred: np.ndarray, n_detected: np.ndarray
    ) -> np.ndarray:
        """Tell which of the cells without a gene of the signature have nothing else to be labelled by."""
        if self.coverage < _MOSTLY_COVERED:
            return empty & (n_detected == 0)
        if (empty_share := self.model.weights.empty_share) is None:
            return empty
        # Among many genes, a cell that has none at all is an empty droplet.
        is_cell = (np.diff(chunk.indptr) > 0) | (self.linear.scaling.gene_mask.sum() < FEWEST_GENES_FOR_DEPTH)
        return empty & ~((empty_share[y_pred] >= _OFTEN_EMPTY) & is_cell)
