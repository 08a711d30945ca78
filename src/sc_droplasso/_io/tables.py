"""Small text tables: finding the rectangle of fields, and reading gene sets.

A file may have title lines, empty margins, or R's header that is one field short.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sc_droplasso._checks import plain_name
from sc_droplasso._io.text import (
    Line,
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

MAX_SMALL_TABLE_CHARACTERS = 1_000_000_000
_HEAD_LINES = 30
# A line above the table with more fields than this is a faulty header, and no title.
_MOST_TITLE_FIELDS = 4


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


def check_small(path: TextPath) -> None:
    """Refuse a file that is too large to be read whole."""
    if (length := estimate_length(path)) > MAX_SMALL_TABLE_CHARACTERS:
        raise ValueError(
            f"{named(path)} holds about {length / 1e9:.1f} GB of text. The limit for a table of names or labels is "
            f"{MAX_SMALL_TABLE_CHARACTERS / 1e9:g} GB. If it is the right file, remove the columns not needed."
        )


def open_small_table(path: TextPath, title: str | None = None) -> Table:
    """Read a whole table into `first` and `sample`."""
    check_small(path)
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
