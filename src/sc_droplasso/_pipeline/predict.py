"""From a query to the evidence on each cell: decide how to read it, and then classify it chunk by chunk.

Several references label together as one merged model. Each of them still gives its own DropLasso scores.
"""

import contextlib
import dataclasses
import functools
import hashlib
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from sc_droplasso._chunks.source import Conversion, Source, convert
from sc_droplasso._components.adaptation import Embedding, corrected_logits, signs_in_query
from sc_droplasso._components.profile_fit import side_by_side
from sc_droplasso._components.profiles import Similarity, sqrt_counts
from sc_droplasso._components.signature import score_together
from sc_droplasso._constants import FEWEST_QUERY_CELLS
from sc_droplasso._data.gene_names import Match, QueryNames, match_names
from sc_droplasso._data.joins import IncompleteBatch, batch_of_cells
from sc_droplasso._data.query import Preparation, find_doubts, prepare_query
from sc_droplasso._data.scan import Scan, Units, joined, scan_chunk
from sc_droplasso._data.units import Description, Hints, describe
from sc_droplasso._kernels.csr import row_sums, scale_to, without_zeros
from sc_droplasso._kernels.products import multiply
from sc_droplasso._messages import logger, silently, warn
from sc_droplasso._model.classifier import Classifier, is_enough, match_genes
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import Evidence, Rule, Signs
from sc_droplasso._model.derived import of_markers_in_query, of_models, studies_of
from sc_droplasso._model.vocabulary import subsets_of, terms_of_classes, with_one_vocabulary
from sc_droplasso._threads import scratch

GeneMap = Sequence[tuple[str, str]]
_CELLS_FOR_GUESS = 200
# Without `adapt`, only the verdict on the whole query is wanted, and so many cells are enough for that.
_CELLS_FOR_VERDICT = 300
# With lists of markers, a query of less diversity draws a warning.
_ONE_TYPE = 1 / 3


class Reading(NamedTuple):
    """How one model is to read a query."""

    model: Components
    match: Match
    plan: Preparation

    @property
    def column(self) -> np.ndarray:
        """The query's column for each gene of the model, or -1 where any cell has not measured it."""
        return self.plan.measured_in_all(self.match.column)


class QueryClassifier(NamedTuple):
    """A classifier for each batch of a query, where batches lack different genes. Most queries are one batch."""

    conversion: Conversion
    of_batch: list[Classifier]
    batches: list[IncompleteBatch]
    columns: list[np.ndarray]  # For each batch, as in `Reading.column`
    other_genome: np.ndarray | None

    @classmethod
    def align(cls, reading: Reading, n_columns: int, *, scores_only: bool = False) -> "QueryClassifier":
        """Lay the model over each batch."""
        model, match, plan = reading
        used = dataclasses.replace(model, profiles=None) if scores_only else model
        columns = [np.where(batch.unmeasured[match.column], -1, match.column) for batch in plan.batches]
        classifiers = []
        for column in columns or [match.column]:
            if plan.batches and not is_enough(model, column, int(np.sum(column >= 0))):
                raise ValueError(
                    f"Only {np.sum(column >= 0):,} of the query's genes were measured, and the rest is filled with "
                    "zeros. They hold too little of the model to predict. Fit with `mask_var` set to the measured "
                    "genes."
                )
            scaling = model.stats.scaling(column, n_columns, renormalise=plan.renormalise, from_log=plan.from_log)
            classifiers.append(Classifier.align(used, column, scaling))
        other_genome = None if scores_only else match.other_genome
        return cls(plan.conversion, classifiers, plan.batches, columns or [match.column], other_genome)

    @property
    def units(self) -> Units:
        """The units of the converted values."""
        return self.of_batch[0].units

    def split(self, chunk: sparse.csr_array) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the number of each batch in a converted chunk, with its rows."""
        numbers = batch_of_cells(self.batches, chunk) if self.batches else np.zeros(chunk.shape[0], int)
        for number in np.unique(numbers):
            yield number, np.flatnonzero(numbers == number)

    def evidence(self, chunk: sparse.csr_array) -> Evidence:
        """Measure a converted chunk."""
        if len(self.of_batch) == 1:
            evidence = self.of_batch[0].evidence(chunk)
        else:
            numbers, rows = zip(*self.split(chunk), strict=True)
            parts = [self.of_batch[number].evidence(chunk[cells]) for number, cells in zip(numbers, rows, strict=True)]
            evidence = Evidence.stack(parts).take(np.argsort(np.concatenate(rows)))
        if self.other_genome is None or self.units == "scaled":
            return evidence
        counts = sqrt_counts(chunk, self.units).power(2)
        return evidence._replace(other_genome=row_sums(counts, self.other_genome) * scale_to(1.0, row_sums(counts)))


class _Members(NamedTuple):
    """What the references of a list add to their merged model: the scores, and the credit for each label."""

    scorers: list[tuple[QueryClassifier, np.ndarray]]  # Of those with a signature, each with the codes of its classes
    profiles: Similarity  # Those of all references, one after the other
    row: np.ndarray  # Merged classes by references: the class's place in `profiles`, or -1

    @classmethod
    def align(cls, members: Sequence[Reading], merged: Reading, n_columns: int) -> "_Members":
        _, studies = studies_of([each.model for each in members], [each.column for each in members])
        row = np.full((len(merged.model.classes), len(members)), -1)
        scorers = []
        for number, (member, study) in enumerate(zip(members, studies, strict=True)):
            row[study.classes, number] = row.max() + 1 + np.arange(len(study.classes))
            if member.model.signature:
                scorers.append((QueryClassifier.align(member, n_columns, scores_only=True), study.classes))
        profiles = side_by_side(studies, merged.model.require_profiles("A list of references"))
        return cls(scorers, Similarity.align(profiles, merged.column), row)

    def scores(self, chunk: sparse.csr_array) -> np.ndarray:
        """Return each class's mean score over the references that have a signature for it, or NaN."""
        total = np.zeros((chunk.shape[0], len(self.row)))
        count = np.zeros(len(self.row))
        classifiers = [classifier for classifier, _ in self.scorers]
        if any(each.conversion or each.batches for each in classifiers):
            scores = [each.evidence(convert(each.conversion, chunk)).scores for each in classifiers]
        else:
            scores = score_together([each.of_batch[0].linear for each in classifiers], chunk)
        for of_reference, (_, codes) in zip(scores, self.scorers, strict=True):
            total[:, codes] += of_reference
            count[codes] += 1
        return total / np.where(count > 0, count, np.nan)

    def nearest(self, chunk: sparse.csr_array, units: Units, label: np.ndarray) -> np.ndarray:
        """Return for each cell the reference whose profile of its label is most like it."""
        rows = self.row[label]
        similarity = np.zeros(rows.shape)
        if (np.sum(rows >= 0, axis=1) > 1).any():
            roots = sqrt_counts(chunk, units, scratch("sqrt counts", len(chunk.data), np.float32))
            # The cell's length would divide all its similarities alike.
            found = multiply(roots, self.profiles.columns, self.profiles.templates, self.profiles.scale)
            similarity = np.take_along_axis(found.products, rows, axis=1)
        return np.where(rows >= 0, similarity, -np.inf).argmax(axis=1)


class _Work(NamedTuple):
    """All that is done with a chunk, once it is known how to read it."""

    classifier: QueryClassifier
    members: _Members | None

    @classmethod
    def align(cls, readings: Sequence[Reading], labelling: Reading, n_columns: int) -> "_Work":
        *members, last = readings
        of_members = _Members.align(members, last, n_columns) if members else None
        return cls(QueryClassifier.align(labelling, n_columns), of_members)

    def classify(self, chunk: sparse.csr_array) -> tuple[Evidence, np.ndarray]:
        converted = convert(self.classifier.conversion, chunk)
        evidence = self.classifier.evidence(converted)
        if self.members is None:
            return evidence, np.zeros(chunk.shape[0], np.int64)
        nearest = self.members.nearest(converted, self.classifier.units, evidence.logits.argmax(axis=1))
        return evidence._replace(scores=self.members.scores(chunk)), nearest


class Query(NamedTuple):
    """A query, and the evidence on each of its cells by itself."""

    model: Components  # The one that gives the labels
    source: Source  # Converted
    classifier: QueryClassifier
    terms: tuple[str, ...]  # Of its classes
    subsets: np.ndarray  # As in `subsets_of`
    column: np.ndarray  # As in `Reading`
    n_matched: tuple[int, int]  # The reference's genes that the query has, and all of them
    evidence: Evidence
    reference: np.ndarray  # For each cell, the place in the user's list of the reference that its label is credited to
    sample: sparse.csr_array  # Converted too
    sample_rows: np.ndarray
    doubts: list[str]  # The ways in which it differs from the reference as a whole


def classify_query(
    models: Sequence[Components], source: Source, names: QueryNames, gene_map: GeneMap, hints: Hints
) -> Query:
    """Match the genes, and measure all cells.

    How to read the values is decided from all cells. The pass that scans them also classifies them as the first few
    suggest, and so one pass is enough unless the decision turns out otherwise.
    """
    # An order that does not depend on the user's, so that sums and ties do not either
    order = sorted(range(len(models)), key=lambda place: _fingerprint(models[place])) if len(models) > 1 else [0]
    planner = _Planner({place: models[place] for place in order}, names, gene_map, hints)
    n_cells, n_columns = source.shape
    guess = planner.guess(source.rows(slice(0, min(_CELLS_FOR_GUESS, n_cells))).copy())
    guessed = _Work.align(guess, guess[-1], n_columns) if guess else None
    work_on = functools.partial(_scan_and_classify, guessed, n_cells, planner.scanned)
    scans, parts = zip(*source.collect(lambda rows: functools.partial(work_on, rows), "Scoring"), strict=True)
    scan = joined(scans)
    description = describe(scan, hints)
    readings = planner.plan(description)
    way_of = operator.attrgetter("plan.is_plain", "plan.renormalise", "plan.from_log")
    agrees = list(map(way_of, guess)) == list(map(way_of, readings))
    last = readings[-1]
    labelling, of_query = _with_levels(last, scan.sample, names) if last.model.is_list else (last, {})
    work = guessed if guessed and agrees else _Work.align(readings, labelling, n_columns)
    if not agrees or any(part is None for part in parts):
        del parts
        parts = tuple(source.collect(lambda _: work.classify, "Scoring"))

    plans = [each.plan for each in readings[: len(models)]]
    for note in dict.fromkeys(note for plan in plans for note in plan.notes):
        logger.info(note)
    for warning in dict.fromkeys(warning for plan in plans for warning in plan.warnings):
        warn(warning)
    evidence, nearest = zip(*parts, strict=True)
    members = list(planner.models.values())
    return Query(
        model=labelling.model,
        source=source.converted(last.plan.conversion),
        classifier=work.classifier,
        terms=terms_of_classes(members),
        subsets=subsets_of(members),
        column=labelling.column,
        n_matched=(int(np.sum(last.column >= 0)), len(last.column)),
        evidence=Evidence.stack(evidence).with_signs(of_query),
        reference=np.array(order)[np.concatenate(nearest)],
        sample=convert(last.plan.conversion, scan.sample),
        sample_rows=scan.sample_rows,
        doubts=find_doubts(last.model.stats, description, last.match, last.column),
    )


def _with_levels(lists: Reading, sample: sparse.csr_array, names: QueryNames) -> tuple[Reading, Signs]:
    """Return the reading of marker lists, once a sample of the query has given each gene its level."""
    roots = sqrt_counts(convert(lists.plan.conversion, sample), "log" if lists.plan.from_log else "counts")
    model, column, diversity = of_markers_in_query(lists.model, lists.column, without_zeros(roots), names.genes)
    if diversity < _ONE_TYPE:
        warn(
            "The query's cells are few or mostly of one type, so they cannot tell a specific marker from a gene that "
            "all cells have. The labels may be wrong if a list holds abundant genes, such as ribosomal or MHC genes. "
            "Label these cells together with other types, or use a model or a table."
        )
    return Reading(model, lists.match._replace(column=column), lists.plan), {"diversity": diversity}


class _Planner:
    """Matches the references' genes once, and plans how to read a query of any description."""

    def __init__(self, models: dict[int, Components], names: QueryNames, gene_map: GeneMap, hints: Hints) -> None:
        self.models = models
        self.names = names
        self.gene_map = gene_map
        self.hints = hints
        self.matches = {}
        self.scanned = np.zeros(len(names.genes), bool)  # The columns that any reference reads
        for place, model in models.items():
            with self._naming(place):
                match = self.matches[place] = self._match(model)
            used = np.isin(np.arange(len(names.genes)), match.column, kind="table")
            self.scanned |= used if match.added_to is None else used[match.added_to]
        if len(models) > 1:
            unified = with_one_vocabulary(list(models.values()), [match.column for match in self.matches.values()])
            self.models = dict(zip(models, unified, strict=True))
        self._merged: tuple[np.ndarray, Components, Match] | None = None

    def plan(self, query: Description) -> list[Reading]:
        """Return a reading for each reference and, after several, one for their merged model."""
        readings = []
        for place, model in self.models.items():
            with self._naming(place):
                readings.append(self._reading(model, self.matches[place], query))
        if len(readings) == 1:
            return readings
        columns = [each.column for each in readings]
        if self._merged is None or not np.array_equal(self._merged[0], np.concatenate(columns)):
            merged = of_models(list(self.models.values()), columns)
            with silently():  # The references have said how the names match.
                self._merged = np.concatenate(columns), merged, self._match(merged)
        return [*readings, self._reading(*self._merged[1:], query)]

    def guess(self, first_cells: sparse.csr_array) -> list[Reading]:
        """Return the plan for the first few cells, if that takes no conversion and no levels from the query."""
        if all(model.is_list for model in self.models.values()):
            return []
        scan = scan_chunk(slice(0, 1), 1, self.scanned, first_cells)
        try:
            readings = self.plan(describe(scan, self.hints))
        except ValueError:  # A refusal must come from all cells.
            return []
        return readings if all(each.plan.is_plain for each in readings) else []

    def _reading(self, model: Components, match: Match, query: Description) -> Reading:
        return Reading(model, match, prepare_query(model.stats, query, match, self.hints.filtered))

    def _match(self, model: Components) -> Match:
        """Match one model's genes. In a list, a map of orthologs applies only to the references that it leads to."""
        targets = list(dict.fromkeys(target for _, target in self.gene_map))
        applies = len(self.models) == 1 or (targets and np.any(match_names(targets, model.stats.genes)[0] >= 0))
        return match_genes(model, self.names, self.gene_map if applies else ())

    @contextlib.contextmanager
    def _naming(self, place: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            if len(self.models) == 1:
                raise
            raise ValueError(f"With reference {place} of the list: {error}") from None


def _fingerprint(model: Components) -> tuple[tuple[str, ...], bytes]:
    return model.classes, hashlib.sha256(model.require_profiles("A list of references").mean.tobytes()).digest()


def _scan_and_classify(
    work: _Work | None, n_cells: int, gene_mask: np.ndarray, rows: slice, chunk: sparse.csr_array
) -> tuple[Scan, tuple[Evidence, np.ndarray] | None]:
    scan = scan_chunk(rows, n_cells, gene_mask, chunk)
    if work is None or (scan.lowest < 0 and work.classifier.units != "scaled"):
        return scan, None
    return scan, work.classify(chunk)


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
        positions = np.concatenate(query.source.collect(lambda _: embedding.place, "Adapting"))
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
    # The model knows more of its own study's cells than their components do, so those are not corrected.
    weight = signs["other_study"] * (signs["other_study"] > 0.5)
    logits = evidence.logits.copy()
    logits[used] = corrected_logits(first.logits, positions[used], weight)
    for name in (name for name, values in signs.items() if np.ndim(values)):
        of_all_cells = np.zeros(len(logits), np.float32)
        of_all_cells[used] = signs[name]
        signs[name] = of_all_cells
    return evidence._replace(logits=logits).with_signs(signs)
