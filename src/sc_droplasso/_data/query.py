"""The one place that sets the description of a query against that of the reference: convert, warn or refuse."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sc_droplasso._chunks.source import Conversion
from sc_droplasso._data.gene_names import Match
from sc_droplasso._data.joins import IncompleteBatch, unmeasured_in_query, unrelated_cells
from sc_droplasso._data.reference import ReferenceStats
from sc_droplasso._data.sample import FEWEST_GENES_FOR_DEPTH
from sc_droplasso._data.scan import IN_WORDS, UNLOGGED
from sc_droplasso._data.units import TRANSFORM_IN_WORDS, Description, add_columns, unevenness
from sc_droplasso._kernels.csr import detection_counts, row_sums, scale_to, undo_log
from sc_droplasso._messages import counts_are_expected, listing

# How far a query's total may lie from the reference's before it is normalised afresh. Where genes were cut
# after normalising, totals differ between cell types as well, so it takes more to be sure, and most with few genes.
_OTHER_TOTAL = 1.5
_OTHER_TOTAL_AFTER_CUT = 3.0
_OTHER_TOTAL_OF_FEW_GENES = 10.0
# Totals that should be equal and differ by more than this were shared with other features.
_UNEVEN = 0.1
# Zero-filled genes that hold less of the reference's counts are only logged.
_NOTABLE_SHARE = 0.02
# Between platforms, the reference's commonest genes lose less than this factor.
_DEPLETED = 8.0
_CELLS_FOR_ALIGNMENT = 500

_AS_REFERENCE = "Each cell is normalised as the reference was, for scoring only."


@dataclass
class Preparation:
    """How a query is converted and scaled, and the notes and warnings for its user."""

    conversion: Conversion
    renormalise: bool = False
    from_log: bool = True
    batches: list[IncompleteBatch] = field(default_factory=list)  # Empty if all genes were measured in all cells
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_plain(self) -> bool:
        """Whether the stored values of all genes are read as they are."""
        return not self.conversion and not self.batches

    def measured_in_all(self, column: np.ndarray) -> np.ndarray:
        """Return these columns, with -1 for those that any batch lacks."""
        for batch in self.batches:
            column = np.where(batch.unmeasured[column], -1, column)
        return column


def prepare_query(
    reference: ReferenceStats, query: Description, match: Match, filtered: np.ndarray | bool
) -> Preparation:
    """Return how to make a query's values comparable with the reference's, or refuse it."""
    if not query.n_cells:
        return Preparation(query.conversion, reference.renormalise)
    if match.added_to is not None:
        query = _merged(query, match.added_to)
    plan = Preparation(query.conversion)
    _agree_on_units(plan, reference, query)
    if reference.units == "scaled":
        return plan
    column = reference.measured(match.column)
    _find_unmeasured(plan, reference, query, column, filtered)
    column = plan.measured_in_all(column)
    if reference.units == query.units == "log":
        plan.renormalise = reference.renormalise or _has_other_totals(plan, reference, query, column)
    return plan


def find_doubts(reference: ReferenceStats, query: Description, match: Match, column: np.ndarray) -> list[str]:
    """Return the ways in which a query differs as a whole. `column` leaves out the genes that a batch lacks."""
    if not query.n_cells or reference.units == "scaled":
        return []
    if match.added_to is not None:
        query = _merged(query, match.added_to)
    doubts = list(_misaligned(reference, query, reference.measured(match.column)))
    if reference.units == "log":
        doubts += _unlike(reference, query, reference.measured(column))
    return doubts


def _merged(query: Description, added_to: np.ndarray) -> Description:
    add = functools.partial(add_columns, added_to, query.units == "log")
    return query._replace(conversion=(*query.conversion, add), sample=add(query.sample))


def _agree_on_units(plan: Preparation, reference: ReferenceStats, query: Description) -> None:
    ours = reference.units
    theirs = query.units
    if ours == "scaled" and query.transform == "scaled":
        theirs = "scaled"
        plan.conversion = ()
    differ = f"The query holds {IN_WORDS[theirs]}, but the reference held {IN_WORDS[ours]}."
    if ours == theirs == "scaled":
        plan.warnings.append(
            "The query and the reference both hold scaled values. Those depend on which cells were scaled together, so "
            "the labels are wrong unless both have the same mix of types. Fit and predict on log-normalised values."
        )
        return
    if ours == "mixed" and query.transform == "mixed":  # Only release 0.1.0 fitted such values as they were.
        plan.conversion = ()
        return
    if query.transform is not None:
        holds = f"The query holds {TRANSFORM_IN_WORDS[query.transform]}."
        if query.transform in ("base 2", "base 10", "base in uns"):
            plan.notes.append(f"{holds} They are converted, for scoring only.")
        elif query.transform == "by gene":
            plan.warnings.append(f"{holds} That cannot be undone, and labels may be wrong. Pass counts with `layer`.")
        else:
            advice = "If you kept the counts, point `layer` or `use_raw` at them."
            plan.warnings.append(f"{holds} They are converted, for scoring only. {advice}")
    if ours == theirs:
        return
    if ours == "log" and theirs in UNLOGGED:
        plan.renormalise = True
        plan.from_log = False
        if reference.linear_mean.any():  # A table or a list of markers has no normalisation to agree with.
            is_expected = theirs == "counts" and counts_are_expected.get()
            (plan.notes if is_expected else plan.warnings).append(f"{differ} {_AS_REFERENCE}")
    elif ours in UNLOGGED and theirs in UNLOGGED:
        plan.warnings.append(differ)
    elif ours in UNLOGGED and theirs == "log" and reference.depth_total:
        plan.conversion = (*plan.conversion, undo_log)
        plan.warnings.append(f"{differ} The logarithm is undone, for scoring only.")
    else:
        raise ValueError(f"{differ} Point `layer` or `use_raw` at matching values, or prepare both sides alike.")


def _misaligned(reference: ReferenceStats, query: Description, column: np.ndarray) -> Iterator[str]:
    """Yield a warning if the gene names seem misaligned. The test needs the housekeeping genes of the reference."""
    genes = np.flatnonzero(column >= 0)
    if reference.mean[genes].sum() < reference.mean.sum() / 2:
        return
    sample = query.sample[:_CELLS_FOR_ALIGNMENT][:, column[genes]]
    unrelated = unrelated_cells(sample, reference.mean[genes])
    if unrelated.any() and not unrelated.all():  # Nuclei can be unrelated to whole cells, but not to each other.
        unrelated = unrelated_cells(sample, detection_counts(sample[~unrelated]), unrelated)
    if unrelated.any():
        yield (
            f"In about {unrelated.mean():.0%} of the query's cells, the abundant genes are unrelated to those of the "
            "reference, which no change of tissue explains. The gene names are probably misaligned with the columns, "
            "in one batch or in all, on either side. Check the order of `var_names`: those labels are wrong."
        )


def _find_unmeasured(
    plan: Preparation, reference: ReferenceStats, query: Description, column: np.ndarray, filtered: np.ndarray | bool
) -> None:
    genes = np.flatnonzero(column >= 0)
    detected = detection_counts(query.sample)
    shared = np.zeros(query.n_genes, bool)
    usual, level = np.zeros((2, query.n_genes))
    shared[column[genes]] = True
    level[column[genes]] = (reference.linear_mean + reference.mean)[genes]
    if reference.detection is not None:
        usual[column[genes]] = reference.detection.least[genes]
        batches = unmeasured_in_query(query.sample, usual, shared)
    else:
        # Format 1 does not know which genes all classes have. But no true sample lacks most of the commonest.
        commonest = np.argsort(-level)[: min(200, len(genes) // 2)]
        padded = len(commonest) >= 50 and query.n_cells >= 20 and np.mean(detected[commonest] == 0) > 0.5
        batches = [IncompleteBatch(shared & (detected == 0) & padded)]
    batches = [batch._replace(unmeasured=batch.unmeasured | (shared & filtered & (detected == 0))) for batch in batches]
    if not any(batch.unmeasured.any() for batch in batches):
        return
    plan.batches = batches
    for batch in batches:
        lacking = genes[batch.unmeasured[column[genes]]]
        if not len(lacking):
            continue
        cells = "all cells" if len(batches) == 1 else f"about {batch.share_of_cells:.0%} of the cells"
        examples = listing(reference.genes[lacking[np.argsort(-level[column[lacking]])]], 4)
        (plan.warnings if level[batch.unmeasured].sum() > _NOTABLE_SHARE * level.sum() else plan.notes).append(
            f"{len(lacking):,} genes are zero in {cells} of the query, as if they were not measured and an outer join "
            f"or padding filled them in: {examples}. They are treated as missing there."
        )


def _has_other_totals(plan: Preparation, reference: ReferenceStats, query: Description, column: np.ndarray) -> bool:
    shared = np.zeros(query.n_genes, bool)
    shared[column[column >= 0]] = True
    totals = row_sums(query.linear_sample(), shared)
    expected = reference.linear_mean[column >= 0].sum()
    if not totals.any() or not expected:
        return False
    found = totals[totals > 0].mean()
    ratio = max(found / expected, expected / found)
    differ = f"The query was normalised to about {found:,.0f} counts in the shared genes, "
    differ += f"the reference to {expected:,.0f}."
    few_genes = len(reference.genes) < FEWEST_GENES_FOR_DEPTH
    if few_genes and not reference.same_totals and not query.same_totals:
        if ratio > _OTHER_TOTAL_OF_FEW_GENES:
            plan.warnings.append(f"{differ} Normalise both to one `target_sum` before cutting genes.")
        return False
    if reference.same_totals and (few_genes or expected > 0.95 * reference.linear_mean.sum()):
        # The reference's total is known exactly.
        other = ratio > 1 + _UNEVEN or _UNEVEN < unevenness(totals) < np.inf
    elif few_genes:
        other = query.same_totals and unevenness(totals) < _UNEVEN and ratio > _OTHER_TOTAL
    else:
        other = ratio > (_OTHER_TOTAL if query.same_totals else _OTHER_TOTAL_AFTER_CUT)
    if other:
        plan.notes.append(f"{differ} {_AS_REFERENCE}")
    return bool(other)


def _unlike(reference: ReferenceStats, query: Description, column: np.ndarray) -> Iterator[str]:
    """Describe a query that differs from the reference in a way that no conversion mends."""
    genes = np.flatnonzero(column >= 0)
    if reference.detection is None or len(genes) < FEWEST_GENES_FOR_DEPTH:
        return
    sample = query.linear_sample()[:, column[genes]]
    ours = reference.detection.overall[genes].mean()
    theirs = np.median(np.diff(sample.indptr)) / len(genes)
    if theirs > 0.9 and ours < 0.5:
        yield (
            f"The query's cells show {theirs:.0%} of the genes, the reference's {ours:.0%}. If the values are "
            "denoised, imputed or from bulk samples, labels and confidence are less reliable. Prefer measured counts."
        )
    level = reference.linear_mean[genes] / max(reference.linear_mean[genes].sum(), 1e-300)
    common = np.flatnonzero(reference.detection.least[genes] > 0.3)
    common = common[np.argsort(-level[common])[:50]]
    if len(common) < 20 or level[common].sum() < 0.1:
        return
    share = (sample.T @ scale_to(1.0, row_sums(sample)))[common] / sample.shape[0]
    if (ratio := np.median(share / level[common])) < 1 / _DEPLETED and sample.shape[0] >= 20:
        examples = listing(reference.genes[genes[common[share / level[common] <= ratio]]][:3])
        yield (
            f"Genes that are abundant in every class of the reference, such as {examples}, have only {ratio:.0%} of "
            "their usual share in the query. That is so in nuclei against whole cells, and in values that were "
            "flattened by a second normalisation. Labels are less reliable: try `adapt=True`, or refit with `mask_var` "
            "leaving such genes out."
        )
