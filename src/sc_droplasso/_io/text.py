"""From the bytes of a text file to its lines, fields and numbers, however a program or a spreadsheet has saved it.

Compression and encoding are told by the content, not by the name. The decimal mark may be a point or a comma.
"""

import codecs
import gzip
import io
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import inlined, kernel

TextPath = str | PathLike[str]

# What R, pandas and spreadsheets write for a missing value
MISSING = {"", "NA", "<NA>", "NaN", "nan", "#N/A"}
_GZIP = b"\x1f\x8b"
# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_NOT_TEXT = {
    rb"PK\x03\x04": "a spreadsheet workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet workbook. Save the sheet as CSV",
    rb"\x89HDF": "an HDF5 file",
    rb"X\n\0\0|RD[AX]\d\n": "one of R's own files. Export the table with write.csv",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x8b": "compressed, and not just once with gzip. Unpack it",
    rb"(?s).{257}ustar": "a tar archive. Unpack it",
}
_UNDECODED = re.compile("[^\t,;]{0,30}[\0\udc80-\udcff][^\t,;\n]{0,30}")
_DAMAGED = "is not text. The file is damaged, or is not a table."
_NOT_UTF8 = 'is not UTF-8, and the file names no code page. Save it as UTF-8 (in a spreadsheet, "CSV UTF-8").'
_LONGEST_LINE = 200_000_000
_PROBE_BYTES = 4_000_000
# In order of preference: commas may be decimal marks, and spaces part of a name.
_SEPARATORS = "\t;,| "
_SPACE_HANDICAP = 0.3
_PADDING = " \t\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"
_QUOTED = r'(?:[^"]++|"")*+'
_MOST_LINES_IN_A_FIELD = 20
_QUOTE, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _LOWER_E, _UPPER_E = b'"+,-.09eE'
# How a number is written. A doubtful mark, as in 1,234 or 1.234, may also separate thousands.
_WHOLE, _SURE_POINT, _DOUBTFUL_POINT, _SURE_COMMA, _DOUBTFUL_COMMA = range(5)
_N_SPELLINGS = 5
_LARGEST = float(np.finfo(np.float32).max)


class Line(NamedTuple):
    """A line without its ending."""

    number: int  # From 1, as an editor counts
    text: str


def named(path: TextPath) -> str:
    """Quote a file's name, for a message."""
    return repr(str(path))


def at_line(path: TextPath, number: int, problem: str) -> ValueError:
    """Return the error for a problem in one line."""
    return ValueError(f"{named(path)}, line {number:,}: {problem}")


@contextmanager
def open_bytes(path: TextPath) -> Iterator[Any]:
    """Open a file, and unpack it on the way if it is gzipped."""
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no file {named(path)}.")
    with Path(path).open("rb") as stored:
        try:
            yield gzip.GzipFile(fileobj=stored) if stored.peek(2).startswith(_GZIP) else stored
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{named(path)} is truncated or damaged ({error}). Fetch or save it again.") from error


def estimate_length(path: TextPath) -> int:
    """Return about how many characters a file holds, from its start alone. A pipe counts as empty."""
    if not Path(path).is_file():
        return 0
    size = Path(path).stat().st_size
    with Path(path).open("rb") as stored:
        start = stored.read(_PROBE_BYTES)
    if start.startswith(_GZIP):
        unpacker = zlib.decompressobj(wbits=31)
        try:
            unpacked = unpacker.decompress(start, _PROBE_BYTES)
        except zlib.error:
            return size  # Reading will name the damage.
        size = size * len(unpacked) // (len(start) - len(unpacker.unused_data or unpacker.unconsumed_tail))
        start = unpacked
    return size // (1 if _encoding(start) == "utf-8" else 2)


def read_lines(path: TextPath) -> Iterator[Line]:
    """Yield the lines one at a time, whichever system's line endings they have."""
    with open_bytes(path) as stream:
        start = stream.peek(512)[:512]
        for signature, kind in _NOT_TEXT.items():
            if re.match(signature, start):
                raise ValueError(f"{named(path)} is not a text file: it is {kind}.")
        encoding = _encoding(start)
        with io.TextIOWrapper(stream, encoding, errors="surrogateescape") as decoded:
            try:
                for number, text in enumerate(iter(lambda: decoded.readline(_LONGEST_LINE), ""), 1):
                    if len(text) == _LONGEST_LINE:
                        raise at_line(path, number, f"it is longer than the limit of {_LONGEST_LINE:,} characters.")
                    if ("\0" in text or not text.isascii()) and (found := _UNDECODED.search(text)):
                        value = repr(found[0].encode(errors="surrogateescape"))[1:]
                        raise at_line(path, number, f"{value} {_DAMAGED if chr(0) in text else _NOT_UTF8}")
                    # Joined files have marks inside, and old Windows programs end a file with Ctrl-Z.
                    yield Line(number, text.rstrip("\n\x1a").lstrip("\ufeff"))
            except UnicodeError as error:
                raise ValueError(f"{named(path)} is damaged {encoding.upper()} text. Save it as UTF-8.") from error


def _encoding(start: bytes) -> str:
    for marks, encoding in _MARKS.items():
        if start.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with each ASCII character.
    even = start[:512:2].count(0)
    odd = start[1:512:2].count(0)
    if abs(even - odd) > len(start[:512]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


class Row(NamedTuple):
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
    """Yield the fields as groups: a quoted value, a bare value and the separator. A spreadsheet may write `="007"`."""
    ending = " +" if separator == " " else f"[{separator}]"
    for found in re.finditer(rf' *(?:=?"({_QUOTED})" *?|([^{separator}]*))({ending}|\Z)', text):
        yield found
        if not found[3] or (separator == " " and found.end() == len(text)):
            return


def _value(found: re.Match[str]) -> str:
    return (found[2] if found[1] is None else found[1].replace('""', '"')).strip(_PADDING)


class Numbers:
    """Parses rows of one file, and remembers how their numbers were written, so that `check` can judge the marks."""

    def __init__(self, path: TextPath, separator: str) -> None:
        self._path = path
        self._separator = separator
        self._examples: dict[int, tuple[int, str]] = {}  # The first line and value with each spelling

    def parse_fields(self, line: int, fields: Sequence[str], out: np.ndarray) -> int | None:
        """Fill `out` from trimmed fields. Return the place of the first that is no number, if there is one."""
        text = "\t".join(field.replace("\t", "?") for field in fields).replace("\N{MINUS SIGN}", "-")
        n_parsed = self.parse(line, text, "\t", out)
        return None if n_parsed == len(out) else n_parsed

    def parse_column(self, lines: Sequence[int], fields: list[str], out: np.ndarray) -> int | None:
        """Do as `parse_fields`, for fields that each have a line of their own."""
        place = self.parse_fields(0, fields, out)
        for spelling, (line, text) in self._examples.items():
            row = 0 if line or text not in fields else fields.index(text)
            self._examples[spelling] = line or lines[row], text
        return place

    def check(self) -> None:
        """Refuse a file whose marks can be read in two ways."""
        seen = self._examples
        points, commas = (
            seen.get(doubtful) or seen.get(sure)
            for sure, doubtful in [(_SURE_POINT, _DOUBTFUL_POINT), (_SURE_COMMA, _DOUBTFUL_COMMA)]
        )
        mend = "Save the numbers with one decimal mark, and without thousands separators."
        if points and commas:
            problem = f"{commas[1]!r} has a comma, but {points[1]!r} in line {points[0]:,} has a point."
            raise at_line(self._path, commas[0], f"{problem} {mend}")
        # A table rounded to three decimals has them in every number, or else has fewer in some.
        if _WHOLE in seen and _SURE_POINT not in seen and _SURE_COMMA not in seen:
            doubtful = commas or (points if self._separator != "," else None)
            if doubtful:
                problem = f"the mark in {doubtful[1]!r} may stand for decimals or for thousands."
                raise at_line(self._path, doubtful[0], f"{problem} {mend}")

    def parse(self, line: int, text: str, separator: str, out: np.ndarray) -> int:
        """Fill `out` from a record as it stands, and return how many of its fields were plain numbers."""
        raw = text.encode() + separator.encode()
        spans = np.zeros((_N_SPELLINGS, 2), np.int64)
        n_parsed = _parse_row(np.frombuffer(raw, np.uint8), ord(separator), out, spans)
        if n_parsed == len(out):
            for spelling, (start, stop) in enumerate(spans.tolist()):
                if stop:
                    self._examples.setdefault(spelling, (line, raw[start:stop].decode()))
        return n_parsed


@kernel
def _parse_row(text: np.ndarray, separator: int, out: np.ndarray, spans: np.ndarray) -> int:
    """Return how many fields were numbers, or -1 if there are too many. Note where each spelling occurs.

    `text` ends in the separator, which stops every scan.
    """
    at = 0
    for field in range(len(out)):
        if at == len(text):
            return field
        if text[at] == _ZERO and text[at + 1] == separator:  # Most of a count table
            out[field] = 0.0
            at = at + 2
            continue
        quoted = text[at] == _QUOTE
        start = at + quoted
        value, spelling, stop = _number(text, start, separator != _COMMA)
        if not abs(value) <= _LARGEST or (quoted and text[stop] != _QUOTE) or text[stop + quoted] != separator:
            return field
        if value != 0 and spans[spelling, 1] == 0:
            spans[spelling, 0] = start
            spans[spelling, 1] = stop
        out[field] = value
        at = stop + quoted + 1
    return len(out) if at == len(text) else -1


@inlined
def _number(text: np.ndarray, at: int, comma_is_mark: bool) -> tuple[float, int, int]:
    """Return the value (NaN if there is none), its spelling, and where it ends."""
    sign, first = _sign(text, at)
    value, at = _digits(text, first, 0.0)
    n_whole = at - first
    n_decimals = 0
    spelling = _WHOLE
    if text[at] == _POINT or (comma_is_mark and text[at] == _COMMA):
        mark = at
        value, at = _digits(text, mark + 1, value)
        n_decimals = at - mark - 1
        doubtful = n_decimals == 3 and 1 <= n_whole <= 3 and text[first] != _ZERO
        spelling = (_SURE_POINT if text[mark] == _POINT else _SURE_COMMA) + doubtful
    exponent = 0.0
    if text[at] == _LOWER_E or text[at] == _UPPER_E:
        direction, first = _sign(text, at + 1)
        exponent, at = _digits(text, first, 0.0)
        exponent = direction * exponent if at > first else np.nan
        spelling -= spelling in (_DOUBTFUL_POINT, _DOUBTFUL_COMMA)
    if n_whole + n_decimals == 0:
        value = np.nan
    elif exponent != n_decimals and (value != 0 or np.isnan(exponent)):
        value /= 10.0 ** (n_decimals - exponent)
    return sign * value, spelling, at


@inlined
def _sign(text: np.ndarray, at: int) -> tuple[float, int]:
    return -1.0 if text[at] == _MINUS else 1.0, at + (text[at] == _MINUS or text[at] == _PLUS)


@inlined
def _digits(text: np.ndarray, at: int, value: float) -> tuple[float, int]:
    while _ZERO <= text[at] <= _NINE:
        value = 10 * value + (text[at] - _ZERO)
        at = at + 1
    return value, at


def without_exponent(field: str) -> str:
    """Spell out a whole number that R has shortened, such as 1e+05. Other text stays as it is."""
    is_whole = re.fullmatch(r"-?[1-9](\.\d+)?e\+(0\d|1[0-5])", field) and float(field).is_integer()
    return f"{float(field):.0f}" if is_whole else field


def is_number(field: str) -> bool:
    """Tell whether a trimmed field is a number, with either decimal mark."""
    return Numbers("", "\t").parse_fields(0, [field], np.empty(1)) is None
