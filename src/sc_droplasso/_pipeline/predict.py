"""From a query to predictions: inspect it, reconcile it with the reference, and classify it chunk by chunk."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._data.genes.matching import Match, QueryNames
from sc_droplasso._data.genes.unmeasured import IncompleteBatch, batch_of_cells
from sc_droplasso._data.query import Preparation, prepare_query
from sc_droplasso._data.units.convert import ConvertedSource
from sc_droplasso._data.units.describe import describe
from sc_droplasso._data.units.infer import Hints
from sc_droplasso._data.units.scan import Scan, joined, scanner
from sc_droplasso._messages import logger, warn
from sc_droplasso._model.classifier import Classifier, Predictions
from sc_droplasso._model.components import Components
from sc_droplasso._pipeline.match import is_enough, match_genes

_CELLS_FOR_GUESS = 200


class BatchClassifier(NamedTuple):
    """A classifier for each batch of cells that lacks other genes. Most queries are one batch."""

    of_batch: list[Classifier]
    batches: list[IncompleteBatch]

    def split(self, chunk: sparse.csr_array) -> Iterator[tuple[Classifier, np.ndarray]]:
        """Yield each classifier with its rows of the chunk."""
        numbers = batch_of_cells(self.batches, chunk) if self.batches else np.zeros(chunk.shape[0], int)
        for number in np.unique(numbers):
            yield self.of_batch[number], np.flatnonzero(numbers == number)

    def predict(self, chunk: sparse.csr_array) -> Predictions:
        """Classify a converted chunk."""
        if len(self.of_batch) == 1:
            return self.of_batch[0].predict(chunk)
        parts, rows = zip(*((each.predict(chunk[rows]), rows) for each, rows in self.split(chunk)), strict=True)
        return Predictions.stack(parts).take(np.argsort(np.concatenate(rows)))


class Query(NamedTuple):
    """A query that is ready to be read, and what was first predicted for it."""

    source: Source  # Converted
    classifier: BatchClassifier
    column: np.ndarray  # Of each background gene that all cells have measured, or -1
    predictions: Predictions
    sample: sparse.csr_array  # Converted too
    sample_rows: np.ndarray
    doubts: list[str]


def predict_query(
    model: Components, source: Source, names: QueryNames, gene_map: Sequence[tuple[str, str]], hints: Hints
) -> Query:
    """Match the genes, and classify all cells.

    How to read them is decided from all of them. To spare a pass, the one that surveys them also classifies them as the
    first few suggest, and that result stands if the decision agrees.
    """
    match = match_genes(model, names, gene_map)
    n_cells, n_columns = source.shape
    scanned = np.zeros(n_columns, bool)
    scanned[match.column[match.column >= 0]] = True
    scanned = scanned if match.added_to is None else scanned[match.added_to]

    def prepare(scan: Scan) -> Preparation:
        return prepare_query(model.stats, describe(scan, hints), match, hints.filtered)

    first = scanner(slice(0, 1), 1, scanned)(source.head()[:_CELLS_FOR_GUESS])
    guess = None
    with contextlib.suppress(ValueError):  # A refusal must come from all cells.
        guess = prepare(first)
    classifier = _align(model, guess, match, n_columns) if guess is not None and guess.is_plain else None
    scans, parts = zip(
        *collect(
            source,
            lambda rows: functools.partial(_scan_and_predict, scanner(rows, n_cells, scanned), classifier),
            "Scoring",
        ),
        strict=True,
    )
    scan = joined(scans)
    plan = prepare(scan)
    converted = ConvertedSource(source, plan.conversion)
    guessed_right = guess and plan.is_plain and (plan.renormalise, plan.from_log) == (guess.renormalise, guess.from_log)
    if classifier is None or not guessed_right or any(part is None for part in parts):
        del parts
        final = classifier = _align(model, plan, match, n_columns)
        parts = tuple(collect(converted, lambda _: final.predict, "Scoring"))
    for note in plan.notes:
        logger.info(note)
    for warning in plan.warnings:
        warn(warning)
    column = match.column
    for batch in plan.batches:
        column = np.where(batch.unmeasured[column], -1, column)
    return Query(
        converted,
        classifier,
        column,
        Predictions.stack(parts),
        converted.convert(scan.sample),
        scan.sample_rows,
        plan.doubts,
    )


def _align(model: Components, plan: Preparation, match: Match, n_columns: int) -> BatchClassifier:
    classifiers = []
    for column in [np.where(batch.unmeasured[match.column], -1, match.column) for batch in plan.batches] or [
        match.column
    ]:
        if plan.batches and not is_enough(model, column, int(np.sum(column >= 0))):
            raise ValueError(
                f"Only {np.sum(column >= 0):,} of the query's genes were measured, and the rest is filled with zeros. "
                "They hold too little of the model to predict. Fit with `mask_var` set to the measured genes."
            )
        scaling = model.stats.scaling(column, n_columns, renormalise=plan.renormalise, from_log=plan.from_log)
        classifiers.append(Classifier.align(model, column, scaling))
    return BatchClassifier(classifiers, plan.batches)


def _scan_and_predict(
    scan_chunk: Callable[[sparse.csr_array], Scan], classifier: BatchClassifier | None, chunk: sparse.csr_array
) -> tuple[Scan, Predictions | None]:
    scan = scan_chunk(chunk)
    if classifier is None or (scan.lowest < 0 and classifier.of_batch[0].units != "scaled"):
        return scan, None
    return scan, classifier.predict(chunk)
