"""From a query to predictions: inspect it, reconcile it with the reference, and classify it chunk by chunk."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._components.profiles.similarity import Similarity, close_pairs
from sc_droplasso._data.genes.matching import Match, is_enough
from sc_droplasso._data.genes.unmeasured import Gap, gap_of_cells
from sc_droplasso._data.query import Preparation, reconcile
from sc_droplasso._data.units.convert import ConvertedSource
from sc_droplasso._data.units.describe import describe
from sc_droplasso._data.units.infer import Hints
from sc_droplasso._data.units.scan import Survey, joined, surveyor
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._model.classifier import Classifier, Predictions, lost_weight
from sc_droplasso._model.model import Model

_WARN_LOST, _NEARLY_ALL = 0.25, 0.9
_CELLS_FOR_GUESS = 200


class Reader(NamedTuple):
    """A classifier for each batch of cells that lacks other genes. Most queries are one batch."""

    classifiers: list[Classifier]
    gaps: list[Gap]

    def batches(self, chunk: sparse.csr_array) -> Iterator[tuple[Classifier, np.ndarray]]:
        """Yield each classifier with its rows of the chunk."""
        numbers = gap_of_cells(self.gaps, chunk) if self.gaps else np.zeros(chunk.shape[0], int)
        for number in np.unique(numbers):
            yield self.classifiers[number], np.flatnonzero(numbers == number)

    def predict(self, chunk: sparse.csr_array) -> Predictions:
        """Classify a converted chunk."""
        if len(self.classifiers) == 1:
            return self.classifiers[0].predict(chunk)
        parts, rows = zip(*((each.predict(chunk[rows]), rows) for each, rows in self.batches(chunk)), strict=True)
        return Predictions.stack(parts).take(np.argsort(np.concatenate(rows)))


class Query(NamedTuple):
    """A query that is ready to be read, and what was first predicted for it."""

    source: Source  # Converted
    reader: Reader
    column: np.ndarray  # Of each background gene that all cells have measured, or -1
    predictions: Predictions
    sample: sparse.csr_array  # Converted too
    sample_rows: np.ndarray
    doubts: list[str]


def predict_query(model: Model, source: Source, match: Match, hints: Hints, filtered: np.ndarray) -> Query:
    """Classify all cells. `filtered` marks the columns that are said not to be measured.

    How to read them is decided from all of them. To spare a pass, the one that surveys them also classifies them as the
    first few suggest, and that result stands if the decision agrees.
    """
    n_cells, n_columns = source.shape
    surveyed = np.zeros(n_columns, bool)
    surveyed[match.column[match.column >= 0]] = True
    surveyed = surveyed if match.added_to is None else surveyed[match.added_to]

    def prepare(survey: Survey) -> Preparation:
        return reconcile(model._background, describe(survey, hints), match, filtered)

    first, guess = surveyor(slice(0, 1), 1, surveyed)(source.head()[:_CELLS_FOR_GUESS]), None
    with contextlib.suppress(ValueError):  # A refusal must come from all cells.
        guess = prepare(first)
    reader = _reader(model, guess, match, n_columns) if guess is not None and guess.is_plain else None
    surveys, parts = zip(
        *collect(
            source,
            lambda rows: functools.partial(_survey_and_predict, surveyor(rows, n_cells, surveyed), reader),
            "Scoring",
        ),
        strict=True,
    )
    survey = joined(surveys)
    plan = prepare(survey)
    converted = ConvertedSource(source, plan.conversion)
    guessed_right = guess and plan.is_plain and (plan.renormalise, plan.from_log) == (guess.renormalise, guess.from_log)
    if reader is None or not guessed_right or any(part is None for part in parts):
        del parts
        final = reader = _reader(model, plan, match, n_columns)
        parts = tuple(collect(converted, lambda _: final.predict, "Scoring"))
    for note in plan.notes:
        logger.info(note)
    for warning in plan.warnings:
        warn(warning)
    column = match.column
    for gap in plan.gaps:
        column = np.where(gap.genes[column], -1, column)
    return Query(
        converted,
        reader,
        column,
        Predictions.stack(parts),
        converted.convert(survey.sample),
        survey.sample_rows,
        plan.doubts,
    )


def report_missing_genes(model: Model, column: np.ndarray) -> np.ndarray:
    """Say what the genes that a query lacks cost; return the pairs of classes that the rest cannot tell apart."""
    lost, pairs = lost_weight(model, column), np.empty((0, 2), np.int64)
    if not (n_missing := np.sum(column[model._signature] < 0)):
        return pairs
    shares = ", ".join(f"{model.classes[k]!r} {lost[k]:.1%}" for k in np.argsort(-lost)[:3])
    message = (
        f"The query lacks {n_missing:,} of the model's {len(model.genes):,} genes; the others stand in for them. "
        f"The largest shares of weight lost: {shares}."
    )
    if model._memory is None or model._provenance is None:
        message += " A fit with `mask_var` set to the query's genes would do better." * bool(lost.max() > _WARN_LOST)
    else:
        profiles = model._memory.profiles
        similarity = Similarity.over(profiles, np.where(model._background.measured, column, -1))
        if len(pairs := close_pairs(profiles, model._provenance.n_cells, similarity)):
            if lost.min() > _NEARLY_ALL and 2 * len(pairs) == len(lost) * (len(lost) - 1):
                raise ValueError(
                    f"The query has {len(model.genes) - n_missing:,} of the model's {len(model.genes):,} genes, too "
                    "few to predict: those that it shares with the reference cannot tell any two classes apart."
                )
            named = listing((f"{model.classes[first]} | {model.classes[second]}" for first, second in pairs), 5)
            message += f" Its genes cannot tell these classes apart: {named}."
    (warn if lost.max() > _WARN_LOST else logger.info)(message)
    return pairs


def _reader(model: Model, plan: Preparation, match: Match, n_columns: int) -> Reader:
    classifiers = []
    for column in [np.where(gap.genes[match.column], -1, match.column) for gap in plan.gaps] or [match.column]:
        if plan.gaps and not is_enough(model, column, int(np.sum(column >= 0))):
            raise ValueError(
                f"Only {np.sum(column >= 0):,} of the query's genes were measured, and the rest is filled with zeros. "
                "They hold too little of the model to predict. Fit with `mask_var` set to the measured genes."
            )
        scaling = model._background.scaling(column, n_columns, renormalise=plan.renormalise, from_log=plan.from_log)
        classifiers.append(Classifier.over(model, column, scaling))
    return Reader(classifiers, plan.gaps)


def _survey_and_predict(
    survey_chunk: Callable[[sparse.csr_array], Survey], reader: Reader | None, chunk: sparse.csr_array
) -> tuple[Survey, Predictions | None]:
    survey = survey_chunk(chunk)
    if reader is None or (survey.lowest < 0 and reader.classifiers[0].units != "scaled"):
        return survey, None
    return survey, reader.predict(chunk)
