"""The ways in which tools respell the names of genes."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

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


def _with_one_separator(name: str) -> str:
    name = _in_upper_case(name)
    name = name if name.isalnum() else _SEPARATOR.sub("-", name)
    return _R_PREFIX.sub("", name) if name[:1] == "X" else name


# Tried in turn on the names that are still unmatched.
SPELLINGS: dict[str, Callable[[str], str]] = {
    "exactly": str,
    "as plain text or numbers": _as_text,
    "without their Ensembl version": _without_version,
    "ignoring case": _in_upper_case,
    "taking '.', '_' and '-' alike": _with_one_separator,
}


def split_prefixes(names: Sequence[str]) -> dict[str, list[str]]:
    """If nearly all names start with one of a few prefixes, such as 'GRCh38_', return the list as each leaves it.

    A name with another prefix stays as it is.
    """
    for pattern in (_GENOME, _ANY_PREFIX):
        if sum(bool(pattern.match(name)) for name in names[:: len(names) // 100 + 1]) < min(len(names), 100) / 4:
            continue
        counts = Counter(found[0] for name in names if (found := pattern.match(name))).most_common(3)
        if sum(count for _, count in counts) >= 0.9 * len(names) and counts[0][1] > 1:
            return {prefix: [name.removeprefix(prefix) for name in names] for prefix, _ in counts}
    return {}


def of_other_genomes(names: Names, matched: np.ndarray) -> np.ndarray | None:
    """Tell which names carry the prefix of a genome, such as 'mm10___', that the matched ones do not."""
    prefixes = [prefix for prefix in split_prefixes(list(names)) if _GENOME.match(prefix)]
    genomes = [np.char.startswith(np.asarray(names, str), prefix) for prefix in prefixes]
    others = [genes for genes in genomes if not genes[matched].any()]
    return np.any(others, axis=0) if 0 < len(others) < len(genomes) else None


def are_row_numbers(names: Names) -> bool:
    """Tell '0', '1', '2' and what is left of them after a cut, which no ids fill so densely."""
    if not all(name.isascii() and name.isdigit() and (name == "0" or name[0] != "0") for name in names):
        return False
    numbers = list(map(int, names))
    return len(numbers) > 1 and max(numbers) < min(65_000, 30 * len(numbers)) and numbers == sorted(numbers)


def repeated_names(names: Iterable[str]) -> list[str]:
    """Return the names that occur more than once, in the order in which they first do."""
    return [name for name, count in Counter(names).items() if count > 1]
