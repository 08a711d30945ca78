"""From references to the decision on each cell of a query.

Models, tables and markers label together, as one merged model. A ready-made reference beside them labels by itself,
and then only stands in where they do not fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logit, softmax

from sc_droplasso._chunks.source import Source
from sc_droplasso._data.gene_names import QueryNames
from sc_droplasso._data.units import Hints
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import Decision, Evidence, decide
from sc_droplasso._model.vocabulary import Choices, is_below
from sc_droplasso._ontology.graph import ontology
from sc_droplasso._pipeline.predict import GeneMap, Query, classify_query, evidence_of_query


class Answer(NamedTuple):
    """What one merged model has measured."""

    query: Query
    evidence: Evidence
    places: np.ndarray  # Of its references in the user's list
    codes: np.ndarray  # Of its classes among all

    def decide(self) -> Decision:
        return decide(self.query.model.rule, self.evidence)


class Annotation(NamedTuple):
    """The answers of the user's own references and of the ready-made ones, if there are both, or else the only one."""

    answers: list[Answer]
    classes: tuple[str, ...]
    terms: tuple[str, ...]

    @classmethod
    def of(
        cls,
        models: Sequence[Components],
        source: Source,
        names: QueryNames,
        gene_map: GeneMap,
        hints: Hints,
        adapt: bool,
    ) -> "Annotation":
        is_ready = np.array([model.is_ready_made for model in models])
        terms: dict[str, str] = {}
        answers = []
        for places in (each for each in map(np.flatnonzero, (~is_ready, is_ready)) if len(each)):
            query = classify_query([models[place] for place in places.tolist()], source, names, gene_map, hints)
            for name, term in zip(query.model.classes, query.terms, strict=True):
                terms[name] = terms.get(name) or term
            code = {name: number for number, name in enumerate(terms)}
            codes = np.array([code[name] for name in query.model.classes])
            answers.append(Answer(query, evidence_of_query(query, adapt=adapt), places, codes))
        return cls(answers, tuple(terms), tuple(terms.values()))

    @property
    def evidence(self) -> Evidence:
        """That of the user's own references. A cell is empty only if no answer can label it."""
        empty = np.all([answer.evidence.empty for answer in self.answers], axis=0)
        return self.answers[0].evidence._replace(empty=empty)

    def choices(self, allowed: np.ndarray) -> Choices:
        subsets = np.zeros((len(self.classes),) * 2, bool)
        subsets[np.ix_(self.answers[0].codes, self.answers[0].codes)] = self.answers[0].query.subsets
        return Choices(allowed, subsets)

    def decide(self) -> Decision:
        """Return the decision among all classes, before any `Choices`."""
        own, *ready = self.answers
        return _own_where_it_fits(own, ready[0], len(self.classes)) if ready else own.decide()

    def credit(self, label: np.ndarray) -> np.ndarray:
        """Return for each cell the place of the reference that gave its label."""
        own, last = (answer.places[answer.query.reference] for answer in (self.answers[0], self.answers[-1]))
        return np.where(label < len(self.answers[0].codes), own, last)


def _own_where_it_fits(own: Answer, ready: Answer, n_classes: int) -> Decision:
    """Give each cell the decision of the side that is surer of it, in the user's own labels as far as they reach."""
    ours = own.decide()
    theirs = ready.decide()
    terms = own.query.terms
    # A query may be of another tissue and still share some types, so only the novelty of its type counts here.
    fits = ~own._replace(evidence=own.evidence.with_signs({"other_tissue": -1.0})).decide().is_novel
    is_within = is_below(ready.query.terms, terms)
    is_above = is_below(terms, ready.query.terms).T
    # A ready-made class hands its probability to the own classes above it, or to those below it if they fit the cell.
    takers = np.where(is_within.any(axis=1, keepdims=True), is_within, is_above)
    handed = theirs.proba * (is_within.any(axis=1) | (fits[:, None] & is_above.any(axis=1)))
    preference = softmax(own.evidence.logits, axis=1) + 1e-12
    proba = np.zeros((len(fits), n_classes))
    proba[:, own.codes] = preference * ((handed / np.maximum(preference @ takers.T, 1e-300)) @ takers)
    proba[:, ready.codes] += theirs.proba - handed

    has_term = np.array(terms, bool)[ours.label]
    # An own model often mistakes a type that it lacks, and the ready-made one often mistakes a sibling. So the own
    # model needs ten times the odds against an unrelated type, and a tenth of them against any other.
    is_related = (is_within | is_above | _are_siblings(ready.query.terms, terms))[theirs.label, ours.label]
    lead = _log_odds(ours.proba.max(axis=1)) - _log_odds(proba.max(axis=1))
    lead += np.log(10) * np.where(is_related, 1, -1) * (1 - handed.sum(axis=1))
    # On the cells of its own study it knows more than any other reference can.
    lead += np.maximum(_log_odds(own.evidence.signs["own_study"]), 0)
    keeps = ~ours.is_novel & ((lead > 0) | ~has_term)
    keeps = (keeps | ready.evidence.empty) & ~own.evidence.empty
    proba[keeps] = 0
    proba[np.ix_(keeps, own.codes)] = ours.proba[keeps]
    novelty = np.where(keeps, ours.novelty, theirs.novelty)
    return Decision(proba.argmax(axis=1), proba, novelty, np.where(keeps, ours.mixed, theirs.mixed))


def _log_odds(chance: np.ndarray) -> np.ndarray:
    return logit(np.clip(chance, 1e-9, 1 - 1e-9))


def _are_siblings(terms: Sequence[str], own: Sequence[str]) -> np.ndarray:
    """Tell for each pair whether the first term lies below a parent of the second."""
    graph = ontology()
    parents = [[*filter(graph.is_type, graph.parents.get(term, ())), ""] for term in own]
    return np.column_stack([is_below(terms, each).any(axis=1) for each in parents])
