"""Judging the cells of a query together: `adapt=True`, and the verdict on the query as a whole."""

import numpy as np
from scipy.special import expit

from sc_droplasso._chunks.source import collect
from sc_droplasso._components.adaptation.mixture import corrected_logits
from sc_droplasso._components.adaptation.neighbours import Embedding, signs_in_query
from sc_droplasso._components.novelty.rule import Rule, Signs
from sc_droplasso._constants import FEWEST_QUERY_CELLS
from sc_droplasso._messages import logger
from sc_droplasso._model.decision import Evidence
from sc_droplasso._pipeline.predict import Query

# Without `adapt`, only the verdict on the whole query is wanted, and so many cells are enough for that.
_CELLS_FOR_VERDICT = 300


def evidence_of_query(query: Query, *, adapt: bool) -> Evidence:
    """Return all that is known of each cell.

    Without `adapt` that is what the cell shows by itself, unless the query as a whole is of another tissue.
    """
    evidence = query.evidence
    if (rule := query.model.rule) is None or not evidence.signs:
        return evidence
    sampled = np.flatnonzero(evidence.is_usable[query.sample_rows])[: None if adapt else _CELLS_FOR_VERDICT]
    if len(sampled) < FEWEST_QUERY_CELLS:
        if adapt:
            logger.info("The query has too few cells to adapt to, so each cell is labelled by itself.")
        return evidence
    embedding = embedding_of(query, sampled)
    if adapt:
        positions = np.concatenate(collect(query.source, lambda _: embedding.place, "Adapting"))
        adapted = adapted_evidence(rule, evidence, embedding, positions)
        changed = adapted.logits.argmax(axis=1) != evidence.logits.argmax(axis=1)
        logger.info(f"Adapting changed the label of {changed.mean():.1%} of the cells.")
        return adapted
    some = evidence.take(query.sample_rows[sampled])
    signs = signs_in_query(embedding, embedding.place(query.sample[sampled]), some.logits, some.signs)
    return evidence.with_signs({"other_tissue": _verdicts(rule, signs)["other_tissue"]})


def _verdicts(rule: Rule, signs: Signs) -> dict[str, float]:
    """Return the probability that the query is of another study, and the log-odds that it is of another tissue."""
    verdicts = {"other_study": float(expit(rule.log_odds("other_study", signs)))}
    return verdicts | {"other_tissue": float(rule.log_odds("other_tissue", {**signs, **verdicts}))}


def embedding_of(query: Query, sampled: np.ndarray) -> Embedding:
    """Return the principal components of these cells of the query's sample."""
    model = query.model
    profiles = model.require_profiles("`adapt=True`")
    return Embedding.fit(query.sample[sampled], query.classifier.units, profiles, model.stats.measured(query.column))


def adapted_evidence(rule: Rule, evidence: Evidence, embedding: Embedding, positions: np.ndarray) -> Evidence:
    """Add the signs of each cell's neighbourhood and correct its logits. Cells that are not usable take no part."""
    used = slice(None) if evidence.is_usable.all() else evidence.is_usable
    first = evidence.take(used)
    signs = signs_in_query(embedding, positions[used], first.logits, first.signs)
    signs |= _verdicts(rule, signs)
    # The model knows more of its own study's cells than their components do, so those are hardly corrected.
    logits = evidence.logits.copy()
    logits[used] = corrected_logits(first.logits, positions[used], signs["other_study"])
    for name in (name for name, values in signs.items() if np.ndim(values)):
        of_all_cells = np.zeros(len(logits), np.float32)
        of_all_cells[used] = signs[name]
        signs[name] = of_all_cells
    return evidence._replace(logits=logits).with_signs(signs)
