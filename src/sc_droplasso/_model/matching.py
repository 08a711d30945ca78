"""Which column of a query holds which gene of a model."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from sc_droplasso._model.model import Model, lost_weight
from sc_droplasso._report import listing, logger, warn

_WARN_LOST, _REFUSE_LOST = 0.25, 0.9
_ENSEMBL_VERSION = re.compile(r"^(ENS[A-Z]*\d+)\.\d+")
# Tried in turn on the names that are still unmatched.
_SPELLINGS: dict[str, Callable[[str], str]] = {
    "exactly": str,
    "without their Ensembl version": lambda name: _ENSEMBL_VERSION.sub(r"\1", name),
    "ignoring case": lambda name: _ENSEMBL_VERSION.sub(r"\1", name.upper()),
}


class Match(NamedTuple):
    """How a query's genes cover a model."""

    column: np.ndarray  # For each background gene, or -1
    lost_weight: np.ndarray  # For each class, the share of its absolute weight that is on missing genes
    missing: np.ndarray  # The names of the missing genes that have a weight


def match_genes(model: Model, names: np.ndarray, other_names: Callable[[], Mapping[str, np.ndarray]]) -> Match:
    """Match by name, and report or refuse. `other_names` gives the query's `var` columns, for advice."""
    column, counts = _columns(model._background.genes, names)
    match = _assess(model, column)
    if not np.any(column >= 0) or _mostly_lost(model, match):
        raise ValueError(_refusal(model, match, names, other_names()))
    for spelling, count in counts.items():
        if count and spelling != "exactly":
            logger.info(f"Matched {count:,} gene names {spelling}.")
    if ambiguous := sorted(set(match.missing) & {*repeated_names(names), *repeated_names(model._background.genes)}):
        warn(
            f"Duplicate gene names cannot be matched, and count as missing: {listing(ambiguous)}. "
            "Make the names unique in the same way on both sides, or use gene ids."
        )
    if len(match.missing):
        worst = np.argsort(-match.lost_weight)[:3]
        shares = ", ".join(f"{model.classes[k]!r} {match.lost_weight[k]:.1%}" for k in worst)
        message = (
            f"The query lacks {len(match.missing):,} of the model's {len(model.genes):,} genes; the others stand in "
            f"for them. The largest shares of weight lost: {shares}."
        )
        if match.lost_weight.max() > _WARN_LOST:
            warn(f"{message} A fit with `mask_var` set to the query's genes would do better.")
        else:
            logger.info(message)
    return match


def _columns(wanted: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
    """Return each wanted gene's column, and how many each spelling matched. Only one-to-one matches count."""
    if np.array_equal(wanted, names):
        return np.arange(len(names)), {}
    column, free, counts = np.full(len(wanted), -1), np.ones(len(names), bool), {}
    for spelling, spell in _SPELLINGS.items():
        ours, theirs = _unique(wanted, column < 0, spell), _unique(names, free, spell)
        shared = ours.keys() & theirs.keys()
        for name in shared:
            column[ours[name]], free[theirs[name]] = theirs[name], False
        counts[spelling] = len(shared)
    return column, counts


def _unique(names: np.ndarray, open_: np.ndarray, spell: Callable[[str], str]) -> dict[str, int]:
    places = np.flatnonzero(open_).tolist()
    spelt = [spell(names[place]) for place in places]
    repeated = set(repeated_names(spelt))
    return {name: place for name, place in zip(spelt, places, strict=True) if name not in repeated}


def repeated_names(names: Iterable[str]) -> list[str]:
    """Return the names that occur more than once, in the order in which they first do."""
    return [name for name, count in Counter(names).items() if count > 1]


def _assess(model: Model, column: np.ndarray) -> Match:
    return Match(column, lost_weight(model, column), model.genes[column[model._signature] < 0])


def _mostly_lost(model: Model, match: Match) -> bool:
    has_genes = model.coef.any(axis=0)
    return bool(has_genes.any() and match.lost_weight[has_genes].mean() > _REFUSE_LOST)


def _refusal(model: Model, match: Match, names: np.ndarray, other_names: Mapping[str, np.ndarray]) -> str:
    ours = model._background.genes
    advice = "Both sides must name genes in the same way: fit or predict with `gene_symbols` set to a `var` column."
    for label, candidates in other_names.items():
        if (
            not _mostly_lost(model, better := _assess(model, _columns(ours, candidates)[0]))
            and better.column.max() >= 0
        ):
            advice = f"The query's `var` column {label!r} would match: pass `gene_symbols={label!r}`."
            break
    return (
        f"The query has {len(model.genes) - len(match.missing):,} of the model's {len(model.genes):,} genes, too few "
        f"to predict. The model has names like {listing((model.genes if len(model.genes) else ours)[:3])}; "
        f"the query has {listing(names[:3])}. {advice}"
    )
