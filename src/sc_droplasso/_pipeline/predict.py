"""From a query to predictions: scan it, convert it to the reference's units, and classify it chunk by chunk."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._components.profiles.model import sqrt_counts
from sc_droplasso._data.genes.matching import Match, QueryNames
from sc_droplasso._data.genes.unmeasured import IncompleteBatch, batch_of_cells
from sc_droplasso._data.query import Preparation, find_doubts, prepare_query
from sc_droplasso._data.units.convert import ConvertedSource
from sc_droplasso._data.units.describe import describe
from sc_droplasso._data.units.infer import Hints
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._data.units.scan import Scan, joined, scanner
from sc_droplasso._kernels.values import row_sums, scale_to
from sc_droplasso._messages import logger, warn
from sc_droplasso._model.classifier import Classifier
from sc_droplasso._model.components import Components
from sc_droplasso._model.match import is_enough, match_genes
from sc_droplasso._model.predictions import Predictions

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
    column: np.ndarray  # Of each reference gene that all cells have measured, or -1
    predictions: Predictions
    sample: sparse.csr_array  # Converted too
    sample_rows: np.ndarray
    doubts: list[str]


def predict_query(
    model: Components, source: Source, names: QueryNames, gene_map: Sequence[tuple[str, str]], hints: Hints
) -> Query:
    """Match the genes, and classify all cells.

    How to read them is decided from all of them. To spare a pass, the one that scans them also classifies them as the
    first few suggest, and that result stands if the decision agrees.
    """
    match = match_genes(model, names, gene_map)
    n_cells, n_columns = source.shape
    scanned = np.zeros(n_columns, bool)
    scanned[match.column[match.column >= 0]] = True
    scanned = scanned if match.added_to is None else scanned[match.added_to]
    guess = _guess(model, source, match, hints, scanned)
    guessed = _align(model, guess, match, n_columns) if guess else None

    def work(rows: slice) -> Callable[[sparse.csr_array], tuple[Scan, Predictions | None]]:
        return functools.partial(_scan_and_predict, scanner(rows, n_cells, scanned), guessed)

    scans, parts = zip(*collect(source, work, "Scoring"), strict=True)
    scan = joined(scans)
    description = describe(scan, hints)
    plan = prepare_query(model.stats, description, match, hints.filtered)
    converted = ConvertedSource(source, plan.conversion)
    agrees = guess and plan.is_plain and (plan.renormalise, plan.from_log) == (guess.renormalise, guess.from_log)
    classifier = guessed if guessed and agrees else _align(model, plan, match, n_columns)
    if not agrees or any(part is None for part in parts):
        del parts
        parts = tuple(collect(converted, lambda _: classifier.predict, "Scoring"))
    for note in plan.notes:
        logger.info(note)
    for warning in plan.warnings:
        warn(warning)
    column = plan.measured_in_all(match.column)
    sample = converted.convert(scan.sample)
    predictions = Predictions.stack(parts)
    doubts = find_doubts(model.stats, description, match, column, predictions.novelty[scan.sample_rows] <= 1)
    if match.other_genome is not None and (units := classifier.of_batch[0].units) != "scaled":
        share = functools.partial(_share_of_counts, match.other_genome, units)
        predictions = predictions._replace(other_genome=np.concatenate(collect(converted, lambda _: share, "Scoring")))
    return Query(converted, classifier, column, predictions, sample, scan.sample_rows, doubts)


def _share_of_counts(genes: np.ndarray, units: Units, chunk: sparse.csr_array) -> np.ndarray:
    counts = sqrt_counts(chunk, units).power(2)
    return row_sums(counts, genes) * scale_to(1.0, row_sums(counts))


def _guess(model: Components, source: Source, match: Match, hints: Hints, scanned: np.ndarray) -> Preparation | None:
    """Return how the first few cells are to be read, if that takes no conversion."""
    first = scanner(slice(0, 1), 1, scanned)(source.head()[:_CELLS_FOR_GUESS])
    try:
        guess = prepare_query(model.stats, describe(first, hints), match, hints.filtered)
    except ValueError:  # A refusal must come from all cells.
        return None
    return guess if guess.is_plain else None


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
