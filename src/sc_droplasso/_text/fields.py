"""From lines to fields: the separator, quotes and padding."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from sc_droplasso._text.decoding import Line, TextPath, at_line, read_lines

# In order of preference: commas may be decimal marks, and spaces part of a name.
_SEPARATORS = "\t;,| "
_SPACE_HANDICAP = 0.3
_PADDING = " \t\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"
_QUOTED = r'(?:[^"]++|"")*+'
_MOST_LINES_IN_A_FIELD = 20


class Row(NamedTuple):
    """The trimmed fields of a line."""

    number: int
    fields: list[str]


def read_rows(path: TextPath, separator: str) -> Iterator[Row]:
    """Yield the rows that hold anything, however long each is."""
    for number, text in records(path, read_lines(path), separator):
        yield Row(number, split(text, separator))


def find_separator(lines: Sequence[Line]) -> str:
    """Return the separator that gives most of these lines the same number of fields."""

    def agreement(separator: str) -> float:
        widths = Counter(len(split(text, separator)) for _, text in lines if not text.startswith("#"))
        most = max((count for width, count in widths.items() if width > 1), default=0)
        return most / max(widths.total(), 1) - _SPACE_HANDICAP * (separator == " ")

    return max(_SEPARATORS, key=agreement)


def records(path: TextPath, lines: Iterable[Line], separator: str) -> Iterator[Line]:
    """Skip empty rows, and join the lines that a quoted field runs over."""
    lines = iter(lines)
    left_open = re.compile(rf'(?:^|[{separator}]) *"{_QUOTED}\Z')
    field = rf'(?: *+"(?:[^"\\]++|\\"?+)*+" *?|[^"{separator}]*+)'
    escaped = re.compile(rf"(?:{field}[{separator}])*+{field}")
    for number, text in lines:
        if '\\"' in text and escaped.fullmatch(text):  # As R's `write.table` does by default
            text = text.replace('\\"', '""')
        if text.count('"') % 2 and left_open.search(text):
            first = text
            for following in itertools.islice(lines, _MOST_LINES_IN_A_FIELD):
                text += "\n" + following.text
                if following.text.count('"') % 2:
                    break
            if text.count('"') % 2 or any("\n" in found[2] for found in _matches(text, separator) if found[2]):
                value = first[first.rindex('"') :][:40]
                raise at_line(path, number, f"the quote in {value!r} is never closed. Close it, or remove it.")
        if text.lstrip(f'{_PADDING}{separator}"'):
            yield Line(number, text)


def split(text: str, separator: str) -> list[str]:
    """Return a record's fields, without their quotes and padding."""
    if '"' in text or separator == " ":
        return [_value(found) for found in _matches(text, separator)]
    return [field.strip(_PADDING) for field in text.split(separator)]


def split_off(text: str, separator: str, n_fields: int) -> tuple[list[str], str]:
    """Return a record's first fields, and the rest as it stands."""
    found = list(itertools.islice(_matches(text, separator), n_fields))
    return [_value(field) for field in found], text[found[-1].end() if found else 0 :]


def _matches(text: str, separator: str) -> Iterator[re.Match[str]]:
    for found in _field_pattern(separator).finditer(text):
        yield found
        if not found[3] or (separator == " " and found.end() == len(text)):
            return


@functools.cache
def _field_pattern(separator: str) -> re.Pattern[str]:
    """Groups: a quoted value, a bare value, the separator. `="007"` is how a spreadsheet is told to keep text."""
    ending = " +" if separator == " " else f"[{separator}]"
    return re.compile(rf' *(?:=?"({_QUOTED})" *?|([^{separator}]*))({ending}|\Z)')


def _value(found: re.Match[str]) -> str:
    return (found[2] if found[1] is None else found[1].replace('""', '"')).strip(_PADDING)
