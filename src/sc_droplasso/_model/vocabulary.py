"""One vocabulary for several references: their classes' terms, and which classes are one type or part of another."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles import Similarity
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._model.components import Components, Metadata
from sc_droplasso._model.decision import Decision
from sc_droplasso._model.derived import classes_of
from sc_droplasso._ontology.graph import ontology
from sc_droplasso._ontology.terms import term_of, terms_of

# Limits on `_likeness`. Between labs, one type has 0.5 as a median and rarely under 0.2, and sibling types up to 0.7.
_AGREES = 0.2
_ALIKE = 0.5
_ALIKE_DESPITE_TERMS = 0.75
# A class must be ten times as likely as its subsets, or as the classes that `groups` allows, to keep a cell from them.
_CLEARLY = 0.1


def with_terms(model: Components, given: Mapping[str, str]) -> Components:
    """Return a model with a term or "" for each class: the one `given`, else its own, else that of the class's name."""
    if model.family != "binomial":
        return model
    about = model.metadata or Metadata(tuple(term.id for term in terms_of(model.classes)))
    terms = tuple(given.get(name, term) for name, term in zip(model.classes, about.terms, strict=True))
    return dataclasses.replace(model, metadata=about._replace(terms=terms))


def is_below(first: Sequence[str], second: Sequence[str]) -> np.ndarray:
    """Tell for each pair of terms whether the first is the second, or lies below it."""
    return np.array([[bool(other) and other in ontology().above(term) for other in second] for term in first], bool)


def terms_of_classes(models: Sequence[Components]) -> tuple[str, ...]:
    """Return the terms of `classes_of`. Where references disagree on a name's term, the broader one holds."""
    found: dict[str, set[str]] = {name: set() for name in classes_of(models)}
    for model in models:
        for name, term in zip(model.classes, model.terms, strict=True):
            found[name] |= {term} - {""}
    return tuple(ontology().finest_first(terms)[-1] if terms else "" for terms in found.values())


def with_one_vocabulary(models: Sequence[Components], columns: Sequence[np.ndarray]) -> list[Components]:
    """Give one name to classes of one term whose profiles agree, and warn of those that are alike under other names.

    `columns` say where a query has each model's genes. A reference's own classes always stay apart.
    """
    names = [list(model.classes) for model in models]
    pairs = []
    for (first, one), (second, other) in itertools.combinations(enumerate(models), 2):
        likeness = _likeness(one, other, columns[first], columns[second])
        is_best = (likeness == likeness.max(axis=0)) & (likeness == likeness.max(axis=1, keepdims=True))
        same_term = is_below(one.terms, other.terms) & is_below(other.terms, one.terms).T
        # Markers have no profile that could disagree.
        agrees = (likeness > _AGREES) | one.is_list | other.is_list
        pairs += [(-likeness[j, k], first, j, second, k) for j, k in np.argwhere(same_term & agrees).tolist()]
        is_related = is_below(one.terms, other.terms) | is_below(other.terms, one.terms).T
        have_terms = np.outer(np.array(one.terms, bool), np.array(other.terms, bool))
        is_alike = likeness > np.where(have_terms, _ALIKE_DESPITE_TERMS, _ALIKE)
        pairs += [(np.inf, first, j, second, k) for j, k in np.argwhere(is_best & is_alike & ~is_related)]
    renamed = {}
    twins = []
    for order, first, j, second, k in sorted(pairs):
        kept, lost = sorted([names[first][j], names[second][k]], key=_plainest_first)
        if any(kept in own and lost in own for own in names):
            continue
        if order == np.inf:
            twins.append(f"{kept} | {lost}")
        else:
            renamed[lost] = kept
            names = [[kept if name == lost else name for name in own] for own in names]
    if renamed:
        same = listing(map(" = ".join, renamed.items()), 20)
        logger.info(f"These classes are of one term, and count as one: {same}.")
    if twins:
        warn(
            f"These classes of different references have the same profile, and share their probability: "
            f"{listing(dict.fromkeys(twins), 20)}. If they are one type, give them one name, or one term with `terms`."
        )
    return [dataclasses.replace(model, classes=tuple(own)) for model, own in zip(models, names, strict=True)]


def _plainest_first(name: str) -> tuple[bool, int, str]:
    """Of two names for one class, a short one is kept, unless it says more than their term, as "activated B" does."""
    return term_of(name).matched in ("", "broader"), len(name), name


def _likeness(first: Components, second: Components, *columns: np.ndarray) -> np.ndarray:
    """Return how far each class of the first and each of the second stand out for each other: 1 if they are the same.

    Each profile is taken for a cell of the other reference, and gets the `margin` that a cell would.
    """
    if first.is_list or second.is_list:
        return np.zeros((len(first.classes), len(second.classes)))
    on_logs = first.log_profiles and second.log_profiles

    def margins(cells: Components, classes: Components, own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        values = (on_logs and cells.log_profiles) or cells.require_profiles("A list")
        profiles = (on_logs and classes.log_profiles) or classes.require_profiles("A list")
        gene_in = np.full(max(own.max(), theirs.max()) + 2, -1)
        gene_in[own[own >= 0]] = np.flatnonzero(own >= 0)
        aligned = Similarity.align(profiles, gene_in[theirs])
        similarity = aligned.measure(sparse.csr_array(values.mean))[0]
        distance = np.maximum(1 - aligned.correlation.mean(axis=0), 1e-6)
        return (similarity - similarity.mean(axis=1, keepdims=True)) / distance

    one, other = (model.stats.measured(column) for model, column in zip((first, second), columns, strict=True))
    return np.minimum(margins(first, second, one, other), margins(second, first, other, one).T)


def subsets_of(models: Sequence[Components]) -> np.ndarray:
    """Tell for each pair of `classes_of` whether the first is a subset of the second, from another reference.

    Where one reference has both, as with "T" and "Treg", the broad name means the others.
    """
    classes = classes_of(models)
    terms = terms_of_classes(models)
    has = np.array([[name in model.classes for model in models] for name in classes])
    below = is_below(terms, terms)
    return below & ~below.T & ~(has @ has.T)


class Choices(NamedTuple):
    """Which classes a cell may get, and which of them do not compete."""

    allowed: np.ndarray
    subsets: np.ndarray  # As in `subsets_of`

    def apply(self, decision: Decision) -> Decision:
        """Let each broad class yield to its subsets, and then keep to the allowed classes."""
        if self.allowed.all() and not self.subsets.any():
            return decision
        proba = decision.proba.copy()
        for broad in sorted(np.flatnonzero(self.subsets.any(axis=0)), key=lambda code: -self.subsets[:, code].sum()):
            parts = np.flatnonzero(self.subsets[:, broad])
            theirs = proba[:, parts].sum(axis=1)
            gain = (theirs + proba[:, broad]) / np.maximum(theirs + _CLEARLY * proba[:, broad], 1e-300)
            proba[:, parts] *= gain[:, None]
            proba[:, broad] *= _CLEARLY * gain
        # A cell that is surely of a class that is not allowed has a type that the choices lack.
        proba = np.maximum(proba, 1e-300) * self.allowed
        kept = proba.sum(axis=1)
        proba /= kept[:, None]
        novelty = decision.novelty - np.log2(np.clip(kept / _CLEARLY, 1e-6, 1))
        return Decision(proba.argmax(axis=1), proba, novelty, decision.mixed)

    def confidence(self, decision: Decision) -> np.ndarray:
        """Return the probability of each cell's label, which includes that of its subsets."""
        confidence = decision.proba[np.arange(len(decision.label)), decision.label]
        for broad in np.flatnonzero(self.subsets.any(axis=0)):
            cells = decision.label == broad
            confidence[cells] += decision.proba[cells] @ self.subsets[:, broad]
        return np.minimum(confidence, 1)
