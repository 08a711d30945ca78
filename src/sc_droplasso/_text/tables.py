"""From fields to a rectangle: title lines, empty margins, and R's header that is one field short."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sc_droplasso._checks import plain_name
from sc_droplasso._text.decoding import Line, TextPath, at_line, estimate_length, named, read_lines
from sc_droplasso._text.fields import Row, find_separator, records, split
from sc_droplasso._text.numbers import is_number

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
        """Split a record of the body."""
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
    rest = (line for line in records(path, itertools.chain(start, lines), separator) if not _is_remark(line, separator))
    head = list(itertools.islice(rest, n_sampled))
    if not head:
        raise ValueError(f"{named(path)} is empty.")

    rows = [Row(number, split(text, separator)) for number, text in head]
    columns = _filled_columns(rows)
    top = next((k for k in range(len(rows) - 1) if not _is_title(head, rows, k, columns)), -1)
    if title is not None:
        top = _line_with(title, rows[:_HEAD_LINES], columns, top)
    first, *sample = rows[top:]
    if len(first.fields) == columns.stop - 1:
        first = Row(first.number, ["", *first.fields])
    first, *sample = (_within(path, row, columns) for row in (first, *sample))
    below = head[top:][1:]
    mean_length = sum(len(line.text) + 1 for line in below) / max(len(below), 1)
    return Table(path, separator, columns, first, sample, mean_length, itertools.chain(below, rest))


def _line_with(title: str, rows: Sequence[Row], columns: slice, top: int) -> int:
    """Return the line at or next to the likely header that has this title, and enough fields."""
    for place in (top, top + 1, top - 1):
        fields = rows[place].fields if 0 <= place < len(rows) else []
        if len(fields) >= columns.stop - 1 and plain_name(title) in map(plain_name, fields):
            return place
    return top


def _is_remark(line: Line, separator: str) -> bool:
    return line.text.startswith("#") and (separator == " " or separator not in line.text.rstrip(separator))


def _reach(fields: list[str]) -> int:
    """Count the fields up to the last one that holds anything."""
    return next((k for k in range(len(fields), 0, -1) if fields[k - 1]), 0)


def _filled_columns(rows: Sequence[Row]) -> slice:
    # Of lengths that are as common as each other, the later one is that of the body.
    ((length, _),) = Counter(len(row.fields) for row in reversed(rows)).most_common(1)
    usual = [row.fields for row in rows if len(row.fields) == length]
    filled = [k for k, column in enumerate(zip(*usual, strict=True)) if any(column)] or [0]
    return slice(filled[0], filled[-1] + 1)


def _is_title(lines: Sequence[Line], rows: Sequence[Row], place: int, columns: slice) -> bool:
    """Judge a record above which there are only titles."""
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
    """R writes its header directly above a named row, and quotes either all names or none."""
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
