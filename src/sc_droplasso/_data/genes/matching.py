"""Which column of a query holds which gene of a model."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._data.genes.names import SPELLINGS, Names, repeated_names, split_prefixes
from sc_droplasso._messages import listing, logger


class QueryNames(NamedTuple):
    """What a query calls its genes, and what else it has that might name them."""

    genes: np.ndarray
    var_columns: Callable[[], Mapping[str, np.ndarray]]
    cells: Sequence[str]


class Match(NamedTuple):
    """Where a query has the model's genes."""

    column: np.ndarray  # For each reference gene, or -1
    added_to: np.ndarray | None = None  # For each column, the one to which it is added, where genes are merged
    other_genome: np.ndarray | None = None  # The columns of another species, in a query that was aligned to several


def naming_columns(var_columns: Mapping[str, np.ndarray]) -> list[str]:
    """Return the columns of `var` whose values are text, and nearly all distinct."""
    return [
        label
        for label, values in var_columns.items()
        if len(set(values)) > 0.8 * len(values) and not all(value.isdigit() for value in values)
    ]


def gene_symbols_advice(columns: Sequence[str]) -> str:
    """Name the first of these columns, if there is one."""
    return (
        f"`gene_symbols={columns[0]!r}`" if columns else "`gene_symbols` set to the `var` column that holds the names"
    )


def match_names(wanted: Names, names: Names) -> tuple[np.ndarray, dict[str, int]]:
    """Return each wanted name's place in `names` or -1, and how many each spelling matched, one to one."""
    column, counts = _by_spelling(wanted, names)
    if np.sum(column >= 0) < min(len(wanted), len(names)) / 2:
        ways: list[tuple[str, Names, Names]] = [
            (prefix, wanted, rest) for prefix, rest in split_prefixes(list(names)).items()
        ]
        for prefix, rest in split_prefixes(list(wanted)).items():
            ways += [(prefix, rest, theirs) for theirs in (names, *split_prefixes(list(names)).values())]
        for prefix, ours, theirs in ways:
            other, other_counts = _by_spelling(ours, theirs)
            # Of two genomes, the one that is spelt like ours wins.
            if np.sum(other >= 0) + other_counts.get("exactly", 0) > np.sum(column >= 0) + counts.get("exactly", 0):
                column = other
                counts = {"exactly": other_counts.get("exactly", 0)}
                counts[f"without the prefix {prefix!r}"] = int(np.sum(other >= 0))
    return column, counts


def _by_spelling(wanted: Names, names: Names) -> tuple[np.ndarray, dict[str, int]]:
    if np.array_equal(wanted, names):
        return np.arange(len(names)), {"exactly": len(names)}
    column = np.full(len(wanted), -1)
    free = np.ones(len(names), bool)
    sought = np.ones(len(wanted), bool)
    counts = {}
    for spelling, spell in SPELLINGS.items():
        if len(counts) == 1 and sought.any() and free.any():
            _drop_hopeless((wanted, sought), (names, free))
        if not sought.any() or not free.any():
            break
        ours = _unique(wanted, sought, spell)
        theirs = _unique(names, free, spell)
        shared = ours.keys() & theirs.keys()
        found = [theirs[name] for name in shared]
        column[[ours[name] for name in shared]] = found
        free[found] = False
        sought &= column < 0
        counts[spelling] = len(shared)
    return column, counts


def _drop_hopeless(*sides: tuple[Names, np.ndarray]) -> None:
    """Clear the names that do not match even in the loosest spelling, which saves trying all the others."""
    *_, loosest = SPELLINGS.values()
    spelt = [list(map(loosest, np.asarray(names, object)[is_open].tolist())) for names, is_open in sides]
    shared = set(spelt[0]).intersection(spelt[1])
    for (_, is_open), names in zip(sides, spelt, strict=True):
        is_open[is_open.copy()] = [name in shared for name in names]


def _unique(names: Names, open_: np.ndarray, spell: Callable[[str], str]) -> dict[str, int]:
    spelt = list(map(spell, np.asarray(names, object)[open_].tolist()))
    place = dict(zip(spelt, np.flatnonzero(open_).tolist(), strict=True))
    for name in repeated_names(spelt) if len(place) < len(spelt) else ():
        del place[name]
    return place


def apply_gene_map(
    ours: np.ndarray, theirs: np.ndarray, pairs: Sequence[tuple[str, str]]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Rename a query's genes. Several that stand for one gene are added up; one that stands for several is left out."""
    sources, targets = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    source_column = dict(zip(sources, match_names(sources, theirs)[0].tolist(), strict=True))
    target_gene = dict(zip(targets, match_names(targets, ours)[0].tolist(), strict=True))
    genes_of = defaultdict(set)
    for source, target in pairs:
        if source_column[source] >= 0 and target_gene[target] >= 0:
            genes_of[source_column[source]].add(target_gene[target])
    if not genes_of:
        raise ValueError(
            f"`gene_map` leads from no gene of the query to one of the model. It must map names like "
            f"{listing(theirs[:3])} to names like {listing(ours[:3])}, but maps {listing(sources[:3])} to "
            f"{listing(targets[:3])}. If it is the wrong way round, swap its two sides."
        )
    # A gene that the map does not list keeps its name, and so does one whose name is among its own targets.
    gene = np.full(len(theirs), -1)
    by_name = match_names(ours, theirs)[0]
    gene[by_name[by_name >= 0]] = np.flatnonzero(by_name >= 0)
    for place, genes in genes_of.items():
        if gene[place] not in genes:
            gene[place] = next(iter(genes)) if len(genes) == 1 else -1

    used = np.flatnonzero(gene >= 0)
    added_to = np.arange(len(theirs))
    _, first, group = np.unique(gene[used], return_index=True, return_inverse=True)
    added_to[used] = used[first][group]
    renamed = np.array([f"\0{place}" for place in range(len(theirs))], object)  # These match nothing.
    renamed[used[first]] = ours[gene[used[first]]]
    n_added = len(used) - len(first)
    n_ambiguous = sum(gene[place] < 0 for place in genes_of)
    logger.info(
        f"`gene_map` covers {len(genes_of):,} genes. {n_added:,} are added to another that stands for the same gene, "
        f"and {n_ambiguous:,} that stand for several are left out."
    )
    return renamed, added_to if n_added else None
