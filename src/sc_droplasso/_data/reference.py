"""The first look at a reference: what its values are, what must be converted or left out, and what to say of it."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._data.duplicates import find_originals, fingerprints
from sc_droplasso._data.genes.misalignment import unrelated_in_reference
from sc_droplasso._data.genes.unmeasured import padding_in_reference, unmeasured_in_reference
from sc_droplasso._data.target import Target
from sc_droplasso._data.units import convert as steps
from sc_droplasso._data.units.convert import ConvertedSource
from sc_droplasso._data.units.describe import TRANSFORM_IN_WORDS, Description, describe
from sc_droplasso._data.units.infer import SAME_TOTALS, Hints, unevenness
from sc_droplasso._data.units.kinds import IN_WORDS, UNLOGGED, Units
from sc_droplasso._data.units.scan import Scan, joined, scanner
from sc_droplasso._kernels.values import detection_counts, only_columns, row_sums, undo_log, with_values, without_zeros
from sc_droplasso._messages import listing, logger, warn

TARGET_SUM = 10_000


class Reference(NamedTuple):
    """A matrix as it is trained on."""

    source: Source
    genes: np.ndarray
    units: Units
    same_totals: bool
    detected: np.ndarray  # The share of all cells that show each gene
    measured: np.ndarray  # Those that are neither padding nor left out
    left_out: np.ndarray  # Features that the conversion sets to zero
    originals: np.ndarray  # For each cell, the first of which it is a copy, or itself

    def columns(self, gene_mask: np.ndarray) -> np.ndarray:
        """Return the column of each gene of the mask, or -1 where it was not measured."""
        return np.where(self.measured[gene_mask], np.flatnonzero(gene_mask), -1)


def prepare_reference(
    source: Source, genes: np.ndarray, target: Target, hints: Hints, not_genes: np.ndarray, normalise: bool
) -> Reference:
    """Check every value. With `normalise`, values that are not logged are log-normalised as they are read."""
    if target.batches is not None:
        source = ConvertedSource(source, (_without_nan,))
    scan, counts, keys = _scan_reference(source)
    found = describe(scan, hints)
    units = found.units
    conversion = found.conversion
    same_totals = found.same_totals
    _remark(found, normalise)
    left_out = not_genes | _unmeasured(found, target, genes)
    if left_out.any():
        conversion = (*conversion, functools.partial(only_columns, kept=~left_out))
        totals = row_sums(found.linear_sample(), ~left_out)
        if units == "log" and same_totals and unevenness(totals) >= SAME_TOTALS:  # They had a share in the totals.
            conversion = (*conversion, undo_log, functools.partial(steps.log_normalise, found.total))
    if normalise and units in UNLOGGED:
        units = "log"
        same_totals = True
        conversion = (*conversion, functools.partial(steps.log_normalise, TARGET_SUM))
    if found.transform == "scaled":  # What is above 0 was above the mean.
        counts = detection_counts(found.sample) * (found.n_cells / found.sample.shape[0])
    detected = np.where(left_out, 0, counts / max(found.n_cells, 1))
    padding = padding_in_reference(counts, genes) & (units != "scaled")
    if padding.any():
        logger.info(
            f"{padding.sum():,} genes are zero in every cell, as if they were not measured: "
            f"{listing(genes[padding], 4)}. They will be ignored in a query."
        )
    originals = find_originals(keys, target.sample_weight > 0)
    converted = ConvertedSource(source, conversion)
    return Reference(converted, genes, units, same_totals, detected, ~left_out & ~padding, left_out, originals)


def _without_nan(chunk: sparse.csr_array) -> sparse.csr_array:
    """An outer join of dense matrices fills in NaN, where that of sparse ones leaves zeros."""
    is_nan = np.isnan(chunk.data)
    return without_zeros(with_values(chunk, np.where(is_nan, 0, chunk.data))) if is_nan.any() else chunk


def _scan_reference(source: Source) -> tuple[Scan, np.ndarray, np.ndarray]:
    """Read a matrix once. Also return the number of cells that detect each gene, and each cell's fingerprint."""
    parts = collect(source, lambda rows: functools.partial(_scan_chunk, rows, source.shape[0]), "Checking")
    scans, counts, keys = zip(*parts, strict=True)
    return joined(scans), functools.reduce(np.add, counts), np.concatenate(keys)


def _scan_chunk(rows: slice, n_cells: int, chunk: sparse.csr_array) -> tuple[Scan, np.ndarray, np.ndarray]:
    return scanner(rows, n_cells, np.ones(chunk.shape[1], bool))(chunk), detection_counts(chunk), fingerprints(chunk)


def _remark(found: Description, normalise: bool) -> None:
    holds = (
        f"The matrix holds {IN_WORDS[found.units] if found.transform is None else TRANSFORM_IN_WORDS[found.transform]}."
    )
    if found.transform in ("base 2", "base 10", "base in uns"):
        logger.info(f"{holds} They are converted to natural logarithms, to which the weights apply.")
    elif found.transform == "by gene":
        warn(f"{holds} The model will not suit other data. Use `sc.pp.normalize_total`, then `sc.pp.log1p`.")
    elif found.transform is not None:
        warn(
            f"{holds} They are converted to log-normalised values, to which the weights apply. If you kept such "
            "values, pass `use_raw=True` or `layer=`."
        )
    elif found.units == "scaled":
        warn(f"{holds} Dropout is meant for log-normalised values: pass `use_raw=True` or `layer=` if you kept them.")
    elif found.units in UNLOGGED and normalise:
        logger.info(
            f"The reference holds {IN_WORDS[found.units]}. They are normalised to {TARGET_SUM:,} per cell, then log1p."
        )
    elif found.units in UNLOGGED:
        warn(f"{holds} Normalise it first for a better model: `sc.pp.normalize_total`, then `sc.pp.log1p`.")


def _unmeasured(found: Description, target: Target, genes: np.ndarray) -> np.ndarray:
    """Return the genes that one batch lacks. Their zeros would teach the model the batch."""
    missing = np.zeros(len(genes), bool)
    used = target.sample_weight[found.sample_rows] > 0
    if found.units == "scaled" or not used.any():
        return missing
    sample = found.sample[used]
    classes = target.take(found.sample_rows[used]).strata
    if (unrelated := unrelated_in_reference(sample, classes)).any():
        warn(
            f"In about {unrelated.mean():.0%} of the cells, the abundant genes are unrelated to those of the other "
            "cells of their classes. The gene names of one batch are probably misaligned with its columns, or it is of "
            "another genome. Check the order of each batch's `var_names`, and join them again."
        )
        return missing
    for batch in unmeasured_in_reference(sample, classes) if target.batches is None else ():
        if not batch.unmeasured.any():
            continue
        commonest = genes[batch.unmeasured][np.argsort(-detection_counts(found.sample)[batch.unmeasured])]
        warn(
            f"{batch.unmeasured.sum():,} genes are zero in about {batch.share_of_cells:.0%} of the cells, as if one "
            f"batch had not measured them and an outer join filled them in: {listing(commonest, 4)}. They are left "
            "out; with `batch_key`, each batch keeps its own."
        )
        missing |= batch.unmeasured
    return missing
