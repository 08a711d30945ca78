"""A model laid over the columns of one matrix: whether that has enough of its genes, and the evidence on each cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from sc_droplasso._components.calibration import Calibration
from sc_droplasso._components.profiles import Profiles, Similarity, between_pairs, close_pairs, sqrt_counts
from sc_droplasso._components.signature import Linear, Signature
from sc_droplasso._components.signs import Comparer
from sc_droplasso._constants import LEAST_COVERAGE, OFTEN_EMPTY
from sc_droplasso._data import gene_names
from sc_droplasso._data.reference import Scaling
from sc_droplasso._data.sample import FEWEST_GENES_FOR_DEPTH
from sc_droplasso._data.scan import Units
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import Evidence, Rule
from sc_droplasso._threads import scratch

# The profiles need this many genes. If those are under this share of both lists, the names agree by accident.
_FEWEST_SHARED = 5
_LEAST_SHARED = 0.2
# Losing this share of a class's weight is worth a warning. Beyond the second, the signature says nothing.
_WARN_LOST = 0.25
_NEARLY_ALL = 0.9


class Classifier(NamedTuple):
    """A model that is laid over the columns of one matrix: a query, or the held-out cells of a fold."""

    units: Units  # Of the values that it reads
    linear: Linear
    calibration: Calibration | None  # None for a regression
    comparer: Comparer | None = None
    rule: Rule | None = None
    coverage: float = 1.0  # The share of the signature's weight that the matrix has
    empty_share: np.ndarray | None = None  # Of each class's cells, those that show no gene of the signature
    excluded: np.ndarray | None = None  # The classes that no cell can get

    @classmethod
    def align(cls, model: Components, column: np.ndarray, scaling: Scaling) -> "Classifier":
        """Prepare for a matrix that has gene j of the reference in `column[j]`, or lacks it where that is -1."""
        calibration = model.calibration or Calibration.plain(len(model.classes))
        comparer = None
        if (profiles := model.profiles) is not None:
            measured = model.stats.measured(column)
            comparer = Comparer.align(profiles, model.log_profiles, model.n_cells, measured, len(scaling.gene_mask))
            comparer = comparer._replace(logs_only=model.is_ready_made)
        linear = model.weights.align(column, scaling, model.stats.mean)
        if model.signature is None:  # Hundreds of columns of zeros would take time and memory.
            linear = linear._replace(coef=linear.coef[:, :0], intercept=linear.intercept[:0])
        return cls(
            model.stats.units if scaling.from_log else "counts",
            linear,
            calibration if model.family == "binomial" else None,
            comparer,
            model.rule,
            usable_coverage(model.signature, profiles, calibration, column),
            model.weights.empty_share,
        )

    def evidence(self, chunk: sparse.csr_array) -> Evidence:
        """Measure a chunk of cells."""
        scores, n_genes = self.linear.score(chunk)
        empty = (n_genes == 0) & (len(self.linear.columns) > 0 or self.coverage < 1)
        logits = scores[:, :0] if self.calibration is None or not scores.size else self.calibration.of_signature(scores)
        weights = np.broadcast_to([1.0, 0.0, 0.0], (len(scores), 3))
        signs: dict[str, np.ndarray] = {}
        if self.comparer is not None and self.calibration is not None and self.rule is not None:
            roots = sqrt_counts(chunk, self.units, scratch("sqrt counts", len(chunk.data), np.float32))
            (of_roots, of_logs), n_detected, signs, log_scale = self.comparer.measure(roots)
            signs["own_study"] = expit(self.rule.log_odds("own_study", signs))
            # To set two classes against each other takes the genes of both, so the coverage counts twice.
            weights = self.calibration.weights(self.coverage * self.coverage * signs["own_study"], n_detected)
            weights[:, 2] *= self.rule.sharpness * log_scale
            blend = weights[:, :1] * logits + weights[:, 1:2] * of_roots if scores.size else 0
            logits = blend + weights[:, 2:] * of_logs
            empty &= ~self._is_telling(chunk, logits.argmax(axis=1), n_detected) if empty.any() else True
            n_genes = n_genes if len(self.linear.columns) or self.coverage else n_detected
        if self.excluded is not None:
            logits = np.where(self.excluded, -np.inf, logits)
        return Evidence(scores, logits, weights, n_genes, empty, np.zeros(len(scores)), signs)

    def _is_telling(self, chunk: sparse.csr_array, label: np.ndarray, n_detected: np.ndarray) -> np.ndarray:
        """Return a mask of the cells that can be labelled even if they show no gene of the signature.

        Either absence is the signal for their class, or the matrix lacks genes and the profiles can stand in.
        """
        share = np.zeros(len(label)) if self.empty_share is None else self.empty_share[label]
        # Among many genes, a cell that has none at all is an empty droplet.
        is_cell = (np.diff(chunk.indptr) > 0) | (self.linear.scaling.gene_mask.sum() < FEWEST_GENES_FOR_DEPTH)
        return is_cell & (share + (1 - self.coverage) * (n_detected > 0) >= OFTEN_EMPTY)


def usable_coverage(
    signature: Signature | None, profiles: Profiles | None, calibration: Calibration, column: np.ndarray
) -> float:
    """Return the share of the signature's weight that lies on genes which the matrix and every study have measured."""
    if signature is None or (profiles is not None and profiles.is_merged and not calibration.mixing.any()):
        return 0.0  # In the second case some classes share no batch, so their scores cannot be compared.
    return signature.coverage(column if profiles is None else profiles.known(column))


def match_genes(
    model: Components, names: gene_names.QueryNames, gene_map: Sequence[tuple[str, str]] = ()
) -> gene_names.Match:
    """Match by name, and say how. Refuse a query that shares too little."""
    ours = model.stats.genes
    theirs, added_to = gene_names.apply_gene_map(ours, names.genes, gene_map) if gene_map else (names.genes, None)
    column, counts = gene_names.match_names(ours, theirs)
    if not is_enough(model, column, len(theirs)):
        raise ValueError(_refusal(model, column, names))
    gene_names.log_spellings(counts)
    if len(missing := model.genes[column[model.weights.genes] < 0]) and (
        ambiguous := sorted(set(missing) & {*gene_names.repeated_names(theirs), *gene_names.repeated_names(ours)})
    ):
        warn(
            f"Duplicate gene names cannot be matched, and count as missing: {listing(ambiguous)}. "
            "Make the names unique in the same way on both sides, or use gene ids."
        )
    if gene_names.are_row_numbers(ours) and (
        (better := gene_names.naming_columns(names.var_columns())) or not np.array_equal(ours, theirs)
    ):
        warn(
            "The genes are named by row numbers, which match only if both sides list the very same genes in one order. "
            f"Fit and predict with {gene_names.gene_symbols_advice(better)}."
        )
    return gene_names.Match(column, added_to, gene_names.of_other_genomes(names.genes, column[column >= 0]))


def is_enough(model: Components, column: np.ndarray, n_columns: int) -> bool:
    """Tell whether these genes can label a cell."""
    n_shared = np.sum(column >= 0)
    if n_shared and model.signature and model.signature.coverage(column) >= LEAST_COVERAGE:
        return True
    if model.profiles is None or n_shared < _LEAST_SHARED * min(len(column), n_columns):
        return False
    return np.sum((model.stats.measured(column) >= 0) & model.profiles.usable) >= min(_FEWEST_SHARED, len(column))


def report_missing_genes(model: Components, column: np.ndarray) -> np.ndarray:
    """Warn of the genes that a query lacks, and return the pairs of classes that the rest cannot tell apart."""
    lost = model.weights.lost_weight(column)
    pairs = np.empty((0, 2), np.int64)
    if model.signature is None and model.profiles is not None:
        similarity = Similarity.align(model.log_profiles or model.profiles, model.stats.measured(column))
        return _report_equal_profiles(model.classes, similarity)
    if not (n_missing := np.sum(column[model.weights.genes] < 0)):
        return pairs
    shares = ", ".join(f"{model.classes[k]!r} {lost[k]:.1%}" for k in np.argsort(-lost)[:3])
    message = (
        f"The query lacks {n_missing:,} of the model's {len(model.genes):,} genes, and is scored with the rest. "
        f"These classes lose the most weight: {shares}."
    )
    if model.profiles is None or model.provenance is None:
        message += " A fit with `mask_var` set to the query's genes would do better." * bool(lost.max() > _WARN_LOST)
    else:
        profiles = model.profiles
        similarity = Similarity.align(profiles, model.stats.measured(column))
        if len(pairs := close_pairs(profiles, model.provenance.n_cells, similarity)):
            if lost.min() > _NEARLY_ALL and 2 * len(pairs) == len(lost) * (len(lost) - 1):
                raise ValueError(
                    f"The query has {len(model.genes) - n_missing:,} of the model's {len(model.genes):,} genes, too "
                    "few to predict: those that it shares with the reference cannot tell any two classes apart."
                )
            named = listing((f"{model.classes[first]} | {model.classes[second]}" for first, second in pairs), 5)
            message += f" Its genes cannot tell these classes apart: {named}."
    (warn if lost.max() > _WARN_LOST else logger.info)(message)
    return pairs


def _report_equal_profiles(classes: Sequence[str], similarity: Similarity) -> np.ndarray:
    """Warn of types whose profiles or markers are equal on the query's genes, and return those pairs."""
    pairs = np.argwhere(np.triu(between_pairs(similarity.correlation) < 2e-6, 1))
    named = listing((f"{classes[first]} | {classes[second]}" for first, second in pairs), 10)
    if 2 * len(pairs) == len(classes) * (len(classes) - 1):
        raise ValueError(f"The genes that the query shares with the reference tell no two types apart: {named}.")
    if len(pairs):
        warn(f"The genes of the query cannot tell these types apart, which share their probability: {named}.")
    return pairs


def _refusal(model: Components, column: np.ndarray, names: gene_names.QueryNames) -> str:
    ours = model.stats.genes
    n_shared = int(np.sum(column >= 0))
    n_found = np.sum(column[model.weights.genes] >= 0)
    start = f"The query has {n_found:,} of the model's {len(model.genes):,} genes, too few to predict."
    if model.signature is None:
        start = f"The query has {n_shared:,} of the reference's {len(ours):,} genes, too few to predict."
    elif n_shared > min(len(ours), len(names.genes)) / 2:
        refit = "Refit it with this release, or" if model.provenance is None and model.family == "binomial" else "Fit"
        return f"{start} The names match, but the model uses others. {refit} with `mask_var` set to the query's genes."
    if len(names.cells) < 200_000 and is_enough(model, gene_names.match_names(ours, names.cells)[0], len(names.cells)):
        return f"{start} The query is transposed: its `obs_names` are genes. Pass `query.T`."
    advice = (
        "Both sides must name genes in the same way: fit or predict with `gene_symbols` set to a `var` column, or "
        "pass `gene_map`."
    )
    for label, candidates in names.var_columns().items():
        if is_enough(model, gene_names.match_names(ours, candidates)[0], len(candidates)):
            advice = f"The query's `var` column {label!r} would match: pass `gene_symbols={label!r}`."
            break
    return (
        f"{start} The model has names like {listing((model.genes if len(model.genes) else ours)[:3])}; "
        f"the query has {listing(names.genes[:3])}. {advice}"
    )
