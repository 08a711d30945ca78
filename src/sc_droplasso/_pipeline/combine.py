"""A prediction from one reference or from several. Those label together as one model, and each gives its own scores."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._chunks.source import Source
from sc_droplasso._components.novelty.doubt import from_novelty
from sc_droplasso._data.genes.matching import QueryNames, match_names
from sc_droplasso._data.units.infer import Hints
from sc_droplasso._messages import silently
from sc_droplasso._model.components import Components
from sc_droplasso._model.derived import of_models
from sc_droplasso._pipeline.predict import Query, predict_query


class Member(NamedTuple):
    """What one of the references says by itself."""

    place: int  # In the user's list
    model: Components
    query: Query


class Combined(NamedTuple):
    """The model that gives the labels, what it says, and the references that it was made of."""

    model: Components
    query: Query
    members: list[Member]

    def scores(self) -> np.ndarray:
        """Return each class's DropLasso score: the mean of the references that have a signature for it, or NaN."""
        total = np.zeros_like(self.query.predictions.scores)
        count = np.zeros(total.shape[1])
        for _, model, query in (member for member in self.members if member.model.signature):
            total[:, self._codes(model)] += query.predictions.scores
            count[self._codes(model)] += 1
        return total / np.where(count > 0, count, np.nan)

    def givers(self, y_pred: np.ndarray) -> np.ndarray:
        """Return, of the references that have a cell's class, the one that finds it likeliest and least novel."""
        support = np.full((len(self.members), len(y_pred)), -np.inf)
        for out, (_, model, query) in zip(support, self.members, strict=True):
            own = np.full(len(self.model.classes), -1)
            own[self._codes(model)] = np.arange(len(model.classes))
            cells = np.flatnonzero(own[y_pred] >= 0)
            found = query.predictions.take(cells)
            out[cells] = found.log_proba[np.arange(len(cells)), own[y_pred[cells]]] - np.nan_to_num(found.novelty)
        return np.array([member.place for member in self.members])[support.argmax(axis=0)]

    def _codes(self, model: Components) -> list[int]:
        return [self.model.classes.index(name) for name in model.classes]


def predict_combined(
    models: Sequence[Components], source: Source, names: QueryNames, gene_map: Sequence[tuple[str, str]], hints: Hints
) -> Combined:
    """Classify all cells. Several references take a pass each, and one more."""
    if len(models) == 1:
        query = predict_query(models[0], source, names, gene_map, hints)
        return Combined(models[0], query, [Member(0, models[0], query)])
    members = []
    for place in sorted(range(len(models)), key=lambda place: _fingerprint(models[place])):
        model = models[place]
        try:
            members.append(Member(place, model, predict_query(model, source, names, _map_for(model, gene_map), hints)))
        except ValueError as error:
            raise ValueError(f"With reference {place} of the list: {error}") from None
    merged = of_models([member.model for member in members], [member.query.column for member in members])
    with silently():  # The members have said how the query is read.
        query = predict_query(merged, source, names, _map_for(merged, gene_map), hints)
    if merged.novelty is None:  # Markers give their types no levels. A cell is then known if any reference knows it.
        found = query.predictions
        score = np.min([member.query.predictions.novelty for member in members], axis=0) * ~found.empty
        doubt = from_novelty(score, found.usual, found.threshold)
        query = query._replace(predictions=found._replace(novelty_score=score, doubt=doubt))
    return Combined(merged, query, members)


def _fingerprint(model: Components) -> tuple[tuple[str, ...], bytes]:
    """An order that does not depend on the user's, so that sums and ties do not either."""
    return model.classes, hashlib.sha256(model.require_profiles("A list of references").mean.tobytes()).digest()


def _map_for(model: Components, gene_map: Sequence[tuple[str, str]]) -> Sequence[tuple[str, str]]:
    """A map of orthologs is for the references of one species, and the others do without."""
    targets = list({target: None for _, target in gene_map})
    return gene_map if targets and np.any(match_names(targets, model.stats.genes)[0] >= 0) else ()
