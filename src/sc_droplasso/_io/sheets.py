"""A file or a DataFrame of markers or profiles, as columns with titles. `layouts` works out what they mean."""

import itertools
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sc_droplasso._io.tables import check_small, open_small_table, read_gmt
from sc_droplasso._io.text import (
    MISSING,
    Line,
    Numbers,
    Row,
    at_line,
    find_separator,
    named,
    open_bytes,
    read_lines,
    records,
    split,
)
from sc_droplasso._messages import listing

_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\d[\d.,]*(e[-+]?\d+)?|[.,]\d+|inf)", re.IGNORECASE)
# So many fields of a column, or lines of a file, show what it holds.
_SAMPLED = 30
# A header is as wide as its table, so a ragged file has at most this many empty fields for each that is filled.
_MOST_PADDING = 200


class Sheet(NamedTuple):
    """Columns of equal length. Each holds numbers, or text with "" for a missing value."""

    origin: str  # As a message names it
    titles: list[str]  # In a file without a header, they are its first row.
    columns: list[np.ndarray]
    lines: Sequence[int] = ()  # Of each row in a text file
    path: Path = Path()
    separator: str = ","

    def texts(self, place: int) -> np.ndarray:
        column = self.columns[place]
        return column if column.dtype == object else _as_texts(column.tolist())

    def is_numeric(self, place: int) -> bool:
        """Tell whether most of a column's values are numbers, so that one mistyped value does not make it text."""
        if (column := self.columns[place]).dtype != object:
            return True
        some = list(itertools.islice(filter(None, column), _SAMPLED))
        return 2 * sum(bool(_NUMBER.fullmatch(field)) for field in some) > len(some)

    def rough_numbers(self, place: int) -> np.ndarray:
        """Return a column that only ranks genes, with NaN for whatever is no number."""
        if (column := self.columns[place]).dtype != object:
            return column.astype(np.float64)
        plain = [field.replace(",", ".").replace("\N{MINUS SIGN}", "-") for field in column]
        return np.array([float(text) if _NUMBER.fullmatch(text) and text.count(".") < 2 else np.nan for text in plain])

    def numbers(self, places: Sequence[int], names: np.ndarray) -> np.ndarray:
        """Return these columns as rows by columns, or refuse a value that is no number. `names` are of the rows."""
        parser = Numbers(self.path, self.separator)
        values = np.empty((len(places), len(names)))
        for place, out in zip(places, values, strict=True):
            if (column := self.columns[place]).dtype == object:
                bad = parser.parse_column(self.lines or range(2, len(names) + 2), column.tolist(), out)
            else:
                out[:] = column
                bad = next(iter(np.flatnonzero(~np.isfinite(out)).tolist()), None)
            if bad is not None:
                value = repr(column[bad]) if column.dtype == object and column[bad] else "NaN or infinity"
                raise self.error(
                    f"the row {names[bad]!r} has {value} in the column {self.titles[place]!r}, where a profile needs a "
                    "number. Remove such genes, or fill in 0 if they are absent.",
                    bad,
                )
        parser.check()
        return values.T

    def without_header(self) -> "Sheet":
        """Return it with the titles as its first row."""
        columns = [np.array([title, *self.texts(place)], object) for place, title in enumerate(self.titles)]
        lines = [self.lines[0] - 1, *self.lines] if self.lines else ()
        return self._replace(titles=[""] * len(columns), columns=columns, lines=lines)

    def error(self, problem: str, row: int | None = None) -> ValueError:
        if row is not None and self.lines:
            return at_line(self.path, self.lines[row], problem)
        return ValueError(f"{self.origin}: {problem}")


def _as_texts(values: Iterable[Any]) -> np.ndarray:
    def text(value: Any) -> str:
        if isinstance(value, list | tuple | set | frozenset | np.ndarray):
            return ",".join(_as_texts(value))
        if isinstance(value, bytes):
            value = value.decode(errors="surrogateescape")
        written = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
        return "" if value is None or written in MISSING else written

    return np.array([text(value) for value in values], object)


def sheet_of_frame(table: pd.DataFrame | pd.Series) -> Sheet:
    """Return a DataFrame's columns, after those of its index unless that only numbers the rows."""
    table = pd.DataFrame(table)
    if table.empty:
        raise ValueError(f"The table is empty: it has {table.shape[0]:,} rows and {table.shape[1]:,} columns.")
    index = table.index
    levels = [] if isinstance(index, pd.RangeIndex) and index.name is None else range(index.nlevels)
    columns = [_column(index.get_level_values(level)) for level in levels]
    if all(dtype.kind in "iufb" for dtype in table.dtypes):  # At once, for the genes may be its columns
        columns += list(table.to_numpy(np.float64, na_value=np.nan).T)
    else:
        columns += [_column(column) for _, column in table.infer_objects().items()]
    # pandas makes up a name for a column that has none.
    titles = _as_texts([*index.names[: len(levels)], *table.columns])
    return Sheet("The table", [re.sub(r"^Unnamed: \d+$", "", title) for title in titles], columns)


def _column(values: pd.Series | pd.Index) -> np.ndarray:
    return values.to_numpy(np.float64, na_value=np.nan) if values.dtype.kind in "iufb" else _as_texts(values.tolist())


def read_reference_file(path: Path) -> Sheet | dict[str, Any]:
    """Return a table, or the lists of a file that has one for each type: GMT, JSON or Garnett's."""
    name = path.name.lower().removesuffix(".gz")
    check_small(path)
    with open_bytes(path) as stream:
        is_workbook = stream.peek(4).startswith(b"PK\x03\x04")
    if is_workbook:
        return _read_workbook(path)
    if name.endswith(".gmt"):
        return read_gmt(path)
    lines = [line for line in read_lines(path) if line.text.strip()]
    plain = [line for line in lines if not line.text.lstrip().startswith("#")]
    if not plain:
        raise ValueError(f"{named(path)} is empty.")
    if plain[0].text.lstrip().startswith("{"):
        return _read_json(path, "\n".join(line.text for line in plain))
    if plain[0].text.lstrip().startswith(">"):
        return _read_garnett(path, plain)
    separator = find_separator(plain[:_SAMPLED])
    if separator == " ":  # Lists of unequal length agree on no separator, and the names of types may have spaces.
        separator = next((mark for mark in "\t;," if all(mark in line.text for line in plain[-2:])), separator)
    if any(map(_NUMBER.fullmatch, split(plain[-1].text, separator)[1:])):  # A table of numbers must be a rectangle.
        table = open_small_table(path)
        return _sheet(path, [Row(table.first.number, table.header()), *table.sample], table.separator)
    lines = [line for line in lines if not re.match(r'"?sep=.|#[^\t;,]*[\t;,]*$|# ', line.text, re.IGNORECASE)]
    rows = [Row(number, split(text, separator)) for number, text in records(path, lines, separator)]
    are_numbered = (len(row.fields) == len(rows[0].fields) + 1 and row.fields[0].isdigit() for row in rows[1:])
    if len(rows) > 1 and all(are_numbered):
        rows[0].fields.insert(0, "")  # R writes no title above its row numbers.
    return _sheet(path, _without_titles(rows), separator)


def _without_titles(rows: list[Row]) -> list[Row]:
    """Drop the empty rows, and those above the table that have one field."""
    rows = [row for row in rows if any(row.fields)]
    top = next((place for place, row in enumerate(rows[:_SAMPLED]) if sum(map(bool, row.fields)) > 1), 0)
    # A header of two columns may leave the first without a name.
    return rows[top - (top > 0 and not rows[top - 1].fields[0] and bool(rows[top].fields[0])) :]


def _sheet(path: Path, rows: Sequence[Row], separator: str) -> Sheet:
    if len(rows) < 2:
        raise ValueError(
            f"{named(path)} has {len(rows)} row(s). A reference needs at least two types, and their genes."
        )
    if len(rows) * max(len(row.fields) for row in rows) > _MOST_PADDING * sum(len(row.fields) for row in rows):
        raise at_line(path, max(rows, key=lambda row: len(row.fields)).number, "it is far longer than the other rows.")
    columns = [column for column in itertools.zip_longest(*(row.fields for row in rows), fillvalue="") if any(column)]
    body = [np.array(["" if field in MISSING else field for field in column[1:]], object) for column in columns]
    titles = [column[0] for column in columns]
    return Sheet(named(path), titles, body, [row.number for row in rows[1:]], path, separator)


def _read_workbook(path: Path) -> Sheet:
    """Return the one sheet, or several with one header, such as one for each cluster, below each other."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            f"{named(path)} is a workbook, and reading one needs openpyxl. Install the extra `[excel]` (or run `pip "
            "install openpyxl`), or save the sheet as CSV."
        ) from None
    sheets = {}
    try:
        with open_bytes(path) as stream:
            for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some programs state them wrongly.
                cells = enumerate(sheet.iter_rows(values_only=True), 1)
                if rows := _without_titles([Row(number, list(_as_texts(row))) for number, row in cells]):
                    sheets[sheet.title] = rows
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise ValueError(f"{named(path)} is a damaged workbook, or another zip archive: {error}") from error
    if len({tuple(rows[0].fields) for rows in sheets.values()}) > 1:
        raise ValueError(
            f"{named(path)} has sheets with different columns: {listing(sheets)}. Save one by itself, or pass "
            "`pandas.read_excel(path, sheet_name=...)`."
        )
    rows = next(iter(sheets.values()), [])
    if len(sheets) > 1:
        below = (Row(number, [name, *fields]) for name, each in sheets.items() for number, fields in each[1:])
        rows = [Row(0, ["sheet", *rows[0].fields]), *below]
    return _sheet(path, rows, ",")


def _read_json(path: Path, text: str) -> dict[str, Any]:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{named(path)} starts like JSON, but is not valid: {error}") from None


def _read_garnett(path: Path, lines: Sequence[Line]) -> dict[str, Any]:
    """Read blocks of '>type' and rules. A subtype has its parents' markers too, and thresholds are not used."""
    lists: dict[str, list[str]] = {}
    parents = {}
    name = ""
    for number, text in lines:
        rule, colon, value = (part.strip() for part in text.split("#")[0].partition(":"))
        if rule.startswith(">"):
            name = text.split("#")[0].strip()[1:].strip()
            lists.setdefault(name, [])
        elif not colon:
            raise at_line(path, number, f"{rule[:40]!r} is no rule of a Garnett file, such as 'expressed: CD3D, CD3E'.")
        elif rule.lower() == "subtype of":
            parents[name] = value
        elif rule.lower() in ("expressed", "expressed above", "expressed between", "not expressed", "expressed below"):
            sign = "-" if re.search("not|below", rule.lower()) else ""
            lists[name] += [gene.split()[0] + sign for gene in value.split(",") if gene.strip()]
    markers = {}
    for name in lists:
        line = [name]
        while (parent := parents.get(line[-1])) in lists and parent not in line:
            line.append(parent)
        markers[name] = [gene for each in line for gene in lists[each]]
    return markers
