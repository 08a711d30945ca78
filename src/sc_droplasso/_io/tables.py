"""Small text tables: finding the rectangle of fields, and reading gene sets, profiles and markers from it.

A file may have title lines, empty margins, or R's header that is one field short.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sc_droplasso._checks import plain_name
from sc_droplasso._io.text import (
    Line,
    Numbers,
    Row,
    TextPath,
    at_line,
    estimate_length,
    find_separator,
    is_number,
    named,
    read_lines,
    read_rows,
    records,
    split,
)
from sc_droplasso._messages import listing

MAX_SMALL_TABLE_CHARACTERS = 1_000_000_000
_HEAD_LINES = 30
# A line above the table with more fields than this is a faulty header, and no title.
_MOST_TITLE_FIELDS = 4
# The titles of the two columns, the likeliest first. They cover Seurat's, scanpy's, PanglaoDB's and our own tables.
_TYPE_TITLES = ("cell type", "type", "cell name", "cell", "class", "label", "cluster", "group")
_GENE_TITLES = ("gene", "genes", "gene symbol", "official gene symbol", "symbol", "marker", "markers", "names")


@dataclass(frozen=True)
class Table:
    """A table whose start has been read. `body` yields every record after the first row, once."""

    path: TextPath
    separator: str
    columns: slice  # The fields between the empty margins
    first: Row
    sample: list[Row]  # The rows that follow the first, as far as they have been read
    mean_length: float  # Of their lines
    body: Iterator[Line]

    def row(self, line: Line) -> Row:
        return _within(self.path, Row(line.number, split(line.text, self.separator)), self.columns)

    def header(self) -> list[str]:
        """Return the first row, as the names of the columns."""
        number, names = self.first
        if len(names) > 1 and names[0] and not names[-1]:
            raise at_line(
                self.path,
                number,
                f"the header starts with {names[0]!r} and leaves the last column without a name, so all names may be "
                "one column too far left. Move them right, or name the last column.",
            )
        return names


def read_text_table(path: TextPath) -> list[list[str]]:
    """Return all rows of a small table, with its header if it has one. They are trimmed, and of equal length."""
    table = open_small_table(path)
    return [row.fields for row in (table.first, *table.sample)]


def open_small_table(path: TextPath, title: str | None = None) -> Table:
    """Read a whole table into `first` and `sample`."""
    if (length := estimate_length(path)) > MAX_SMALL_TABLE_CHARACTERS:
        raise ValueError(
            f"{named(path)} holds about {length / 1e9:.1f} GB of text. The limit for a table of names or labels is "
            f"{MAX_SMALL_TABLE_CHARACTERS / 1e9:g} GB. If it is the right file, remove the columns not needed."
        )
    return open_table(path, None, title)


def open_table(path: TextPath, n_sampled: int | None = _HEAD_LINES, title: str | None = None) -> Table:
    """Work out a table's layout from its first records, or from all of them. The header may be known by a `title`."""
    lines = (line for line in read_lines(path) if line.text and not line.text.isspace())
    start = list(itertools.islice(lines, _HEAD_LINES))
    if start and (declared := re.fullmatch(r'"?sep=([\t;,| ])"?[\t;,]*', start[0].text, re.IGNORECASE)):
        separator = declared[1]
        start = start[1:]
    else:
        separator = find_separator(start)
    rest = (
        line
        for line in records(path, itertools.chain(start, lines), separator)
        if not line.text.startswith("#") or (separator != " " and separator in line.text.rstrip(separator))
    )
    head = list(itertools.islice(rest, n_sampled))
    if not head:
        raise ValueError(f"{named(path)} is empty.")

    rows = [Row(number, split(text, separator)) for number, text in head]
    # Of lengths that are as common as each other, the later one is that of the body.
    ((length, _),) = Counter(len(row.fields) for row in reversed(rows)).most_common(1)
    usual = [row.fields for row in rows if len(row.fields) == length]
    filled = [k for k, column in enumerate(zip(*usual, strict=True)) if any(column)] or [0]
    columns = slice(filled[0], filled[-1] + 1)
    top = next((k for k in range(len(rows) - 1) if not _is_title(head, rows, k, columns)), -1)
    for place in (top, top + 1, top - 1):  # A line beside the likely header wins if it has the title.
        fields = rows[place].fields if 0 <= place < min(len(rows), _HEAD_LINES) else []
        if title is not None and len(fields) >= columns.stop - 1 and plain_name(title) in map(plain_name, fields):
            top = place
            break
    first, *sample = rows[top:]
    if len(first.fields) == columns.stop - 1:
        first = Row(first.number, ["", *first.fields])
    first, *sample = (_within(path, row, columns) for row in (first, *sample))
    below = head[top:][1:]
    mean_length = sum(len(line.text) + 1 for line in below) / max(len(below), 1)
    return Table(path, separator, columns, first, sample, mean_length, itertools.chain(below, rest))


def _reach(fields: list[str]) -> int:
    """Count the fields up to the last one that holds anything."""
    return next((k for k in range(len(fields), 0, -1) if fields[k - 1]), 0)


def _is_title(lines: Sequence[Line], rows: Sequence[Row], place: int, columns: slice) -> bool:
    """Tell whether a record is a title line, given that all records above it are."""
    fields = rows[place].fields
    width = columns.stop - columns.start
    reach = _reach(fields) - columns.start
    if len(fields) == columns.stop - 1:
        return not _is_short_header(lines[place : place + 2], rows[place : place + 2])
    if len(fields) < columns.stop or reach > width:
        return reach <= _MOST_TITLE_FIELDS or fields[0].startswith("#")
    # A spreadsheet pads its titles, which then look like a row with missing values.
    if width == 1 or reach > min(width // 2, _MOST_TITLE_FIELDS):
        return False
    if " " in fields[columns.start] or rows[place + 1].number > rows[place].number + 1:
        return True
    return all(_reach(row.fields) - columns.start > reach for row in rows[place + 1 :] if " " not in row.fields[0])


def _is_short_header(lines: Sequence[Line], rows: Sequence[Row]) -> bool:
    """Tell whether the first row is R's header, which is one field short. R quotes either all names or none."""
    names = rows[0].fields
    below = rows[1].fields
    if len(names) > _MOST_TITLE_FIELDS:
        return True
    if len(below) <= len(names) or not below[0]:
        return False
    if all(map(is_number, below[1:])):  # Then that row is no header.
        return True
    if lines[1].text.startswith('"'):
        return lines[0].text.startswith('"') and (len(names) > 1 or " " not in names[0])
    return not any(" " in name for name in names)


def _within(path: TextPath, row: Row, columns: slice) -> Row:
    number, fields = row
    if len(fields) < columns.stop or any(fields[columns.stop :]) or any(fields[: columns.start]):
        raise at_line(
            path,
            number,
            f"the row that starts with {next(filter(None, fields), '')[:40]!r} has {len(fields):,} field(s), but the "
            f"table has {columns.stop:,} columns. Complete or remove the row, and quote values with the separator.",
        )
    return Row(number, fields[columns])


def read_gmt(path: TextPath) -> dict[str, list[str]]:
    """Return the sets that have genes. A spreadsheet may have saved the file with commas or semicolons."""
    head = [text for _, text in itertools.islice(read_lines(path), _HEAD_LINES)]
    separator = next((mark for mark in "\t;," if any(text.count(mark) >= 2 for text in head)), "\t")
    sets: dict[str, list[str]] = {}
    for number, fields in read_rows(path, separator):
        name, *rest = itertools.dropwhile(lambda field: not field, fields)
        if (genes := [gene for gene in rest[1:] if gene]) and sets.setdefault(name, genes) != genes:
            raise at_line(path, number, f"there is already another set named {name!r}. Rename one of them.")
    if not sets:
        raise ValueError(
            f"{named(path)} holds no gene set. A line of a GMT file has a name, a description and genes, between tabs."
        )
    return sets


class ProfileFile(NamedTuple):
    """A table of numbers, in either orientation."""

    rows: list[str]
    columns: list[str]
    values: np.ndarray


def read_profiles(path: Path) -> ProfileFile:
    """Read a table with names in its header and in its first column. Names may repeat."""
    table = open_small_table(path)
    _, *columns = table.header()
    if not columns or not table.sample:
        raise ValueError(f"{named(path)} needs a header, and rows that each have a name and numbers.")
    if "" in columns:
        raise at_line(path, table.first.number, f"column {columns.index('') + 2} has no name. Name it, or remove it.")
    numbers = Numbers(path, table.separator)
    values = np.empty((len(table.sample), len(columns)))
    for (line, (_, *fields)), out in zip(table.sample, values, strict=True):
        if (place := numbers.parse_fields(line, fields, out)) is not None:
            problem = f"{fields[place]!r} in the column {columns[place]!r} is no number."
            raise at_line(path, line, f"{problem} A table of profiles has one column of names, and no missing value.")
    numbers.check()
    return ProfileFile([row.fields[0] for row in table.sample], columns, values)


def read_marker_file(path: Path, query_genes: Collection[str]) -> dict[str, list[str]]:
    """Read a GMT file, or a table with a row for each type and gene. A field may hold several genes."""
    if path.name.lower().removesuffix(".gz").endswith(".gmt"):
        return read_gmt(path)
    table = open_small_table(path)
    titles = list(map(plain_name, table.first.fields))
    of_type = next((titles.index(title) for title in map(plain_name, _TYPE_TITLES) if title in titles), None)
    of_gene = next((titles.index(title) for title in map(plain_name, _GENE_TITLES) if title in titles), None)
    rows = table.sample
    if of_type is None or of_gene is None:
        if len(titles) != 2:
            raise ValueError(
                f"{named(path)} needs two columns, of types and of genes, or else columns named 'type' and 'gene'. It "
                f"has: {listing(table.first.fields)}."
            )
        known = {gene.casefold() for gene in query_genes}
        rows = [table.first, *rows]
        are_genes = np.array([[not known.isdisjoint(_genes(field.casefold())) for field in row.fields] for row in rows])
        of_gene = int(are_genes[:, 1].sum() >= are_genes[:, 0].sum())
        of_type = 1 - of_gene
        # A first row with a type of its own and no known gene is a header.
        is_header = not are_genes[0, of_gene] and all(
            row.fields[of_type] != rows[0].fields[of_type] for row in rows[1:]
        )
        rows = rows[int(is_header) :]
    markers: dict[str, list[str]] = {}
    for line, fields in rows:
        if not fields[of_type]:
            raise at_line(path, line, f"the gene {fields[of_gene]!r} has no type. Name the type in every row.")
        markers.setdefault(fields[of_type], []).extend(_genes(fields[of_gene]))
    return markers


def _genes(field: str) -> list[str]:
    return [gene.strip() for gene in re.split("[,;]", field)]
