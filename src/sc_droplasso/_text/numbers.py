"""From text to numbers, with a point or a comma as the decimal mark."""

import re
from collections.abc import Sequence

import numpy as np

from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._text.decoding import TextPath, at_line

_QUOTE, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _LOWER_E, _UPPER_E = b'"+,-.09eE'
# How a number is written. A doubtful mark, as in 1,234 or 1.234, may also separate thousands.
_WHOLE, _SURE_POINT, _DOUBTFUL_POINT, _SURE_COMMA, _DOUBTFUL_COMMA = range(5)
_N_SPELLINGS = 5
_LARGEST = float(np.finfo(np.float32).max)


class Numbers:
    """Parses rows of one file, and remembers how their numbers were written, so that `check` can judge the marks."""

    def __init__(self, path: TextPath, separator: str) -> None:
        self._path = path
        self._separator = separator
        self._examples: dict[int, tuple[int, str]] = {}  # The first line and value with each spelling

    def parse_text(self, line: int, text: str, out: np.ndarray) -> bool:
        """Fill `out` from a record as it stands. Return False, if that takes more than plain numbers."""
        return self._parse(line, text, self._separator, out) == len(out)

    def parse_fields(self, line: int, fields: Sequence[str], out: np.ndarray) -> int | None:
        """Fill `out` from trimmed fields. Return the place of the first that is no number, if there is one."""
        text = "\t".join(field.replace("\t", "?") for field in fields).replace("\N{MINUS SIGN}", "-")
        n_parsed = self._parse(line, text, "\t", out)
        return None if n_parsed == len(out) else n_parsed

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

    def _parse(self, line: int, text: str, separator: str, out: np.ndarray) -> int:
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
