"""Matching the genes of a query with those of a model, however tools have respelt their names."""

import functools
import lzma
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

from sc_droplasso._messages import listing, logger

Names = Sequence[str] | np.ndarray

_ENSEMBL_VERSION = re.compile(r"^(ENS[A-Z]*\d+)\.\d+")
_PRINTED_BYTES = re.compile(r"^b(['\"])(.*)\1$")
_PRINTED_NUMBER = re.compile(r"^\d+(\.0+|(\.\d+)?[eE]\+\d+)$")
_SEPARATOR = re.compile(r"[\W_]")
# R puts an X before a name that starts with a digit.
_R_PREFIX = re.compile(r"^X(?=\d)")
_GENOME = re.compile(
    r"^(?:GRC[hmz]\d+|hg\d+|mm\d+|mRatBN[\d.]+|Rnor[_-]?[\d.]+|human|mouse)[^_-]*[_.-]+", re.IGNORECASE
)
_ANY_PREFIX = re.compile(r"^[^_:|]+[_:|]+")
# Kinases such as RPS6KA1, and pseudogenes such as RPL7P1, are not ribosomal proteins.
_FAMILIES = re.compile(
    r"(?:.*_)?(?:(RP[LS]\d+[A-CLXY]?\d?|RPLP[012]|RPSA|FAU|UBA52)|(MT[-.:](?:ND|CO|ATP|CY|RNR|T)\w+))", re.IGNORECASE
)


# Each spelling first rules out most names by a plain test, which is many times faster than its pattern.
def _as_text(name: str) -> str:
    name = name.strip()
    if name[:1] != "b" and not name[:1].isdigit():
        return name
    name = _PRINTED_BYTES.sub(r"\2", name)
    return f"{float(name):.0f}" if _PRINTED_NUMBER.match(name) else name


def _without_version(name: str) -> str:
    name = _as_text(name)
    return _ENSEMBL_VERSION.sub(r"\1", name) if name[:3] == "ENS" else name


def _in_upper_case(name: str) -> str:
    name = _as_text(name).upper()
    return _ENSEMBL_VERSION.sub(r"\1", name) if name[:3] == "ENS" else name


def loosely(name: str) -> str:
    """Return a name in upper case, with every separator as a hyphen."""
    name = _in_upper_case(name)
    name = name if name.isalnum() else _SEPARATOR.sub("-", name)
    return _R_PREFIX.sub("", name) if name[:1] == "X" else name


@functools.cache
def current_symbols() -> dict[str, str]:
    """Return the current symbol for each human symbol and unambiguous alias. scripts/make_aliases.py makes the file."""
    packed = resources.files(__package__).joinpath("aliases.txt.xz").read_bytes()
    _, *lines = lzma.decompress(packed).decode().split("\n")
    return {name: names[0] for names in map(str.split, lines) for name in names}


def _as_current_symbol(name: str) -> str:
    name = loosely(name)
    return current_symbols().get(name, name)


# Tried in turn on the names that are still unmatched.
SPELLINGS: dict[str, Callable[[str], str]] = {
    "exactly": str,
    "as plain text or numbers": _as_text,
    "without their Ensembl version": _without_version,
    "ignoring case": _in_upper_case,
    "taking '.', '_' and '-' alike": loosely,
    "by an alias or a former symbol": _as_current_symbol,
}


def split_prefixes(names: Sequence[str]) -> dict[str, list[str]]:
    """If nearly all names start with one of a few prefixes, such as 'GRCh38_', return the list without each prefix.

    A name with another prefix stays as it is.
    """
    for pattern in (_GENOME, _ANY_PREFIX):
        if sum(bool(pattern.match(name)) for name in names[:: len(names) // 100 + 1]) < min(len(names), 100) / 4:
            continue
        counts = Counter(found[0] for name in names if (found := pattern.match(name))).most_common(3)
        if sum(count for _, count in counts) >= 0.9 * len(names) and counts[0][1] > 1:
            return {prefix: [name.removeprefix(prefix) for name in names] for prefix, _ in counts}
    return {}


def gene_families(names: Names) -> np.ndarray:
    """Return 0 for the genes of ribosomal proteins, 1 for mitochondrial genes, and -1 for all others."""
    found = (_FAMILIES.fullmatch(name) for name in names)
    return np.array([(each.lastindex or 0) - 1 if each else -1 for each in found], np.int64)


def of_other_genomes(names: Names, matched: np.ndarray) -> np.ndarray | None:
    """Tell which names carry the prefix of a genome, such as 'mm10___', that the matched ones do not."""
    prefixes = [prefix for prefix in split_prefixes(list(names)) if _GENOME.match(prefix)]
    genomes = [np.char.startswith(np.asarray(names, str), prefix) for prefix in prefixes]
    others = [genes for genes in genomes if not genes[matched].any()]
    return np.any(others, axis=0) if 0 < len(others) < len(genomes) else None


def are_row_numbers(names: Names) -> bool:
    """Tell whether the names are row numbers, perhaps after a cut. Real ids never fill a range so densely."""
    if not all(name.isascii() and name.isdigit() and (name == "0" or name[0] != "0") for name in names):
        return False
    numbers = list(map(int, names))
    return len(numbers) > 1 and max(numbers) < min(65_000, 30 * len(numbers)) and numbers == sorted(numbers)


def repeated_names(names: Iterable[str]) -> list[str]:
    """Return the names that occur more than once, in the order in which they first do."""
    return [name for name, count in Counter(names).items() if count > 1]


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
    distinct = (name for name, values in var_columns.items() if len(set(values)) > 0.8 * len(values))
    return [name for name in distinct if not all(value.isdigit() for value in var_columns[name])]


def gene_symbols_advice(columns: Sequence[str]) -> str:
    """Return the option that names the first of these columns, for a message."""
    return f"`gene_symbols={columns[0]!r}`" if columns else "`gene_symbols` set to the `var` column of names"


def match_names(wanted: Names, names: Names, *, shared: bool = False) -> tuple[np.ndarray, dict[str, int]]:
    """Return each wanted name's place in `names` or -1, and how many each spelling matched.

    The match is one to one, unless several wanted names, such as a gene's symbol and its alias, may have it `shared`.
    """
    column, counts = _by_spelling(wanted, names, shared)
    if np.sum(column >= 0) < min(len(wanted), len(names)) / 2:
        stripped = split_prefixes(list(names))
        ways: list[tuple[str, Names, Names]] = [(prefix, wanted, rest) for prefix, rest in stripped.items()]
        for prefix, rest in split_prefixes(list(wanted)).items():
            ways += [(prefix, rest, theirs) for theirs in (names, *stripped.values())]
        for prefix, ours, theirs in ways:
            other, other_counts = _by_spelling(ours, theirs, shared)
            # Of two genomes, the one that is spelt like ours wins.
            if np.sum(other >= 0) + other_counts.get("exactly", 0) > np.sum(column >= 0) + counts.get("exactly", 0):
                column = other
                counts = {"exactly": other_counts.get("exactly", 0)}
                counts[f"without the prefix {prefix!r}"] = int(np.sum(other >= 0))
    return column, counts


def log_spellings(counts: Mapping[str, int]) -> None:
    """Say how the names that `match_names` matched were spelt otherwise."""
    for spelling, count in counts.items():
        if count and spelling != "exactly":
            logger.info(f"Matched {count:,} gene names {spelling}.")


def _by_spelling(wanted: Names, names: Names, shared: bool) -> tuple[np.ndarray, dict[str, int]]:
    if np.array_equal(wanted, names):
        return np.arange(len(names)), {"exactly": len(names)}
    column = np.full(len(wanted), -1)
    free = np.ones(len(names), bool)
    sought = np.ones(len(wanted), bool)
    counts: dict[str, int] = {}
    for spelling, spell in SPELLINGS.items():
        if len(counts) == 1 and sought.any() and free.any():
            _drop_hopeless((wanted, sought), (names, free))
        if not sought.any() or not free.any():
            break
        theirs = _unique(names, free, spell)
        if shared:
            column[sought] = [theirs.get(spell(wanted[place]), -1) for place in np.flatnonzero(sought).tolist()]
        else:
            ours = _unique(wanted, sought, spell)
            both = ours.keys() & theirs.keys()
            column[[ours[name] for name in both]] = [theirs[name] for name in both]
            free[[theirs[name] for name in both]] = False
        counts[spelling] = int(np.sum(sought & (column >= 0)))
        sought &= column < 0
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
