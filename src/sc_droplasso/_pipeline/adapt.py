"""`adapt=True`: the query's own structure corrects its labels and its novelty."""

import numpy as np
from scipy.special import log_softmax

from sc_droplasso._chunks.source import collect
from sc_droplasso._components.adaptation.embedding import fit_embedding
from sc_droplasso._components.adaptation.mixture import FEWEST_CELLS, adaptation_weight, correct_logits
from sc_droplasso._components.novelty import doubt
from sc_droplasso._components.novelty.smoothing import pooled
from sc_droplasso._components.novelty.threshold import pooled_threshold
from sc_droplasso._components.profiles.model import sqrt_counts
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._messages import logger
from sc_droplasso._model.components import Components
from sc_droplasso._model.predictions import Predictions
from sc_droplasso._pipeline.predict import Query

_BLOCK = 50_000


def adapt_predictions(model: Components, query: Query) -> Predictions:
    """Return the adapted predictions. Empty cells, and those of another species, stay as they are."""
    first = query.predictions
    units = query.classifier.of_batch[0].units
    profiles = model.require_profiles("`adapt=True`")
    similarity = Similarity.align(profiles, model.stats.measured(query.column))
    used = ~first.empty & (first.other_genome <= 0.5)
    sampled = used[query.sample_rows]
    if min(sampled.sum(), 3 * len(similarity.genes)) < FEWEST_CELLS:
        logger.info("The query has too few cells or genes to adapt to, so each cell is labelled by itself.")
        return first
    sample = sqrt_counts(query.sample[sampled], units)[:, similarity.columns]
    embedding = fit_embedding(sample, profiles, similarity, units)
    positions = np.concatenate(collect(query.source, lambda _: embedding.place, "Adapting"))
    y_pred = first.logits.argmax(axis=1)
    weight = adaptation_weight(sample, y_pred[query.sample_rows[sampled]], similarity)

    logits = first.logits.copy()
    correct_logits(logits, positions, np.flatnonzero(used), weight)
    # The mixture has learnt from the first labels, so its posterior counts them twice. A mean of the two opinions
    # cannot: it is sure only where each of them is.
    for block in np.array_split(np.arange(len(logits)), 1 + len(logits) // _BLOCK):
        logits[block] = np.logaddexp(log_softmax(logits[block], axis=1), log_softmax(first.logits[block], axis=1))
    logger.info(f"Adapting changed the label of {np.mean(logits.argmax(axis=1) != y_pred):.1%} of the cells.")
    return _pool_novelty(first._replace(logits=logits), positions, used, weight if model.novelty else None)


def _pool_novelty(cells: Predictions, positions: np.ndarray, used: np.ndarray, weight: float | None) -> Predictions:
    """Judge each cell together with its neighbours and, given a `weight`, against the rest of the query."""
    values = np.column_stack([cells.novelty_score[used], cells.similarity[used]])
    score, similarity = pooled(positions if used.all() else positions[used], values).T
    quartile = float(np.quantile(score, 0.25))
    threshold = cells.threshold[used] if weight is None else pooled_threshold(cells.usual[used], quartile, weight)
    # Novelty is distance from the reference, which bears on only one of the two opinions.
    doubts = np.maximum(doubt.from_novelty(score, quartile, threshold) / 2, doubt.from_fit(similarity))
    cells = cells._replace(
        novelty_score=cells.novelty_score.copy(), threshold=cells.threshold.copy(), doubt=cells.doubt.copy()
    )
    cells.novelty_score[used] = score
    cells.threshold[used] = threshold
    cells.doubt[used] = doubts
    return cells
