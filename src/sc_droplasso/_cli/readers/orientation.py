"""Whether a count table has its genes in rows or in columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from sc_droplasso._messages import listing, logger

_FLAG = "Pass `--genes-in rows` or `--genes-in columns`."
# One side must share this many times as many names as the other.
_CLEAR_LEAD = 3


@dataclass(frozen=True)
class Clues:
    """What is known about a table before it is read."""

    genes_in: str | None = None
    genes: Sequence[str] = ()  # Of the model
    cells: Sequence[str] = ()  # Of the table of labels
    key: str | None = None  # A column of labels that the table itself must hold


def genes_are_rows(path: Path, clues: Clues, header: list[str], beside: list[list[str]]) -> bool:
    """Decide from the names above the numbers, and from the columns of text beside them."""
    if clues.genes_in is not None:
        return clues.genes_in == "rows"
    if clues.key is not None:
        return False
    known = _loosely(clues.genes if len(clues.genes) else clues.cells)
    in_rows = max(len(known & _loosely(names)) for names in beside)
    in_columns = len(known & _loosely(header))
    what = "genes of the model" if len(clues.genes) else "cells of `--labels`"
    if max(in_rows, in_columns) <= _CLEAR_LEAD * min(in_rows, in_columns):
        raise ValueError(
            f"Cannot tell which way round {str(path)!r} is: {in_rows:,} of its rows "
            f"({listing(beside[0], 3)}) and {in_columns:,} of its columns ({listing(header, 3)}) "
            f"are named like {what} ({listing(clues.genes if len(clues.genes) else clues.cells, 3)}). {_FLAG}"
        )
    rows = (in_rows > in_columns) == bool(len(clues.genes))
    logger.info(f"{str(path)!r} has its genes in {'rows' if rows else 'columns'}, going by the {what}.")
    return rows


def _loosely(names: Iterable[str]) -> set[str]:
    """Spell names in all the ways that survive other tools: as they are, and by their parts."""
    spelt = set()
    for name in map(str.casefold, names):
        spelt.add(re.sub(r"^x(?=\d)|[\W_]", "", name))
        # Versions, genome prefixes and pairs such as ENSG00000010610|CD4
        spelt.update(part for part in re.split(r"[\W_]+", name) if len(part) > 2 and not part.isdigit())
    return spelt
