"""`adapt=True`: the query's own structure corrects its labels and its novelty."""

import numpy as np

from sc_droplasso._chunks.source import collect
from sc_droplasso._components.adaptation.embedding import fit_embedding
from sc_droplasso._components.adaptation.mixture import FEWEST_CELLS, adaptation_weight, correct_logits
from sc_droplasso._components.novelty import threshold
from sc_droplasso._components.profiles.model import sqrt_counts
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._messages import logger
from sc_droplasso._model.classifier import Predictions
from sc_droplasso._model.components import Components
from sc_droplasso._pipeline.predict import Query


def adapt_predictions(model: Components, query: Query) -> Predictions:
    """Return the predictions, with their logits and novelty changed in place."""
    first = query.predictions
    units = query.classifier.of_batch[0].units
    profiles = model.require_profiles("`adapt=True`")
    similarity = Similarity.align(profiles, model.stats.measured(query.column))
    if min(len(query.sample_rows), 3 * len(similarity.genes)) < FEWEST_CELLS:
        logger.info("The query has too few cells or genes to adapt to, so each cell is labelled by itself.")
        return first
    sample = sqrt_counts(query.sample, units)[:, similarity.columns]
    embedding = fit_embedding(sample, profiles, similarity, units)
    positions = np.concatenate(collect(query.source, lambda _: embedding.place, "Adapting"))
    threshold.pool(first.novelty_score, first.margin, first.threshold, positions, ~first.empty)

    y_pred = first.logits.argmax(axis=1)
    known = ~first.empty & ~first.is_novel
    sampled = known[query.sample_rows]
    weight = adaptation_weight(sample[sampled], y_pred[query.sample_rows[sampled]], similarity)
    threshold.tighten(first.novelty_score, first.margin, first.threshold, ~first.empty, 1 - 2 * weight)
    correct_logits(first.logits, positions, np.flatnonzero(known & ~first.is_novel), weight)
    logger.info(f"Adapting changed the label of {np.mean(first.logits.argmax(axis=1) != y_pred):.1%} of the cells.")
    return first
