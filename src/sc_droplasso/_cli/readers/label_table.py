"""The labels of a reference in a second table, matched to its cells by name."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from sc_droplasso._checks import closest_name
from sc_droplasso._cli.readers.count_table import fov_and_cell
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._text.decoding import at_line, named
from sc_droplasso._text.fields import Row
from sc_droplasso._text.numbers import Numbers, is_number, without_exponent
from sc_droplasso._text.tables import open_small_table

# What R, pandas and spreadsheets write for a missing value
_MISSING = {"", "NA", "<NA>", "NaN", "nan", "#N/A"}
_FLAGS = {"true": True, "false": False}


class LabelTable:
    """A table with a header, a column of cell names, and the column `key`."""

    def __init__(self, path: Path, key: str) -> None:
        table = open_small_table(path, key)
        self._path = path
        self._separator = table.separator
        self._header = table.header()
        self._rows = table.sample
        self.key = key = closest_name(key, self._header)
        if key not in self._header:
            raise KeyError(
                f"`key`: {named(path)} has no column {key!r}. Its header, in line {table.first.number}, has: "
                f"{listing(filter(None, self._header), 30)}."
            )
        if len(self._header) < 2 or not self._rows:
            raise ValueError(f"{named(path)} needs a row for each cell, with the cell's name beside its {key!r}.")
        if len(places := fov_and_cell(self._header)) == 2:
            self._header = [*self._header, ""]
            self._rows = [Row(line, [*fields, "_".join(fields[k] for k in places)]) for line, fields in self._rows]
        self._name_columns = [k for k, title in enumerate(self._header) if title != key]

    def possible_cells(self) -> list[str]:
        """Return the values of every column that could name the cells."""
        columns = [self._column(k) for k in self._name_columns]
        distinct = [column for column in columns if 2 * len(set(column)) > len(column)]
        return [name for column in distinct or columns for name in column]

    def join(
        self, obs: pd.DataFrame, key: str, family: str | None, names: Sequence[str | None], mask: str | None
    ) -> pd.DataFrame:
        """Return `obs` with the columns that a call uses, of which `names` stay text. Other cells get no label."""
        mask, *names = (title and closest_name(title, self._header) for title in (mask, *names))
        wanted = [title for title in (key, *names, mask) if title is not None]
        if absent := [
            title for title in wanted if title not in self._header and closest_name(title, obs.columns) not in obs
        ]:
            raise KeyError(f"{named(self._path)} has no column {listing(absent)}. It has: {listing(self._header, 30)}.")
        if repeated := [title for title in wanted if self._header.count(title) > 1]:
            raise ValueError(f"{named(self._path)} has several columns named {listing(repeated)}. Rename all but one.")
        places = {title: self._header.index(title) for title in wanted if title in self._header}
        rows = self._match(list(map(str, obs.index)), list(places.values()))
        columns = {}
        for title, place in places.items():
            values = columns[title] = self._typed(place, rows, family if title == key else None, title in names)
            if title == mask and values.dtype == object:
                columns[title] = np.array([False if value is None else value for value in values], object)
        return obs.assign(**columns)

    def _column(self, place: int) -> list[str]:
        return [row.fields[place] for row in self._rows]

    def _match(self, cells: list[str], places: list[int]) -> list[Row | None]:
        """Return each cell's row, by the column and the spelling that match most cells."""
        if repeated := [name for name, count in Counter(cells).items() if count > 1]:
            raise ValueError(
                f"Labels cannot be matched, since these cell names occur more than once in the reference: "
                f"{listing(repeated)}. Make them unique in both files, for example with the sample as a prefix."
            )

        def n_matched(way: tuple[int, Callable[[str], str]]) -> int:
            ours = set(map(way[1], cells))
            names = set(self._column(way[0]))
            theirs = set(map(way[1], names))
            return len(ours & theirs) if (len(ours), len(theirs)) == (len(cells), len(names)) else 0

        spellings: list[Callable[[str], str]] = [str, _as_r_spells]
        place, spell = best = max(((k, spell) for spell in spellings for k in self._name_columns), key=n_matched)
        if not n_matched(best):
            raise ValueError(
                f"No cell of the reference ({listing(cells, 3)}) is named in {named(self._path)} "
                f"({listing(self.possible_cells(), 3)}). Spell the names alike in both files."
            )
        if spell is _as_r_spells:
            logger.info("Matched the cells' names as R spells them, with '.' for '-'.")
        by_name: dict[str, Row] = {}
        for row in self._rows:
            earlier = by_name.setdefault(spell(row.fields[place]), row)
            if row.fields[place] and any(earlier.fields[k] != row.fields[k] for k in places):
                problem = f"the cell {row.fields[place]!r} has other values in line {earlier.number:,}. Keep one row."
                raise at_line(self._path, row.number, problem)
        rows = [by_name.pop(spell(cell), None) for cell in cells]
        self._report([cell for cell, row in zip(cells, rows, strict=True) if row is None], by_name.values(), place)
        return rows

    def _report(self, unlabelled: list[str], unused: Collection[Row], place: int) -> None:
        if unlabelled:
            warn(
                f"{len(unlabelled):,} cells of the reference are not in {named(self._path)}, and are left out of the "
                f"fit: {listing(unlabelled, 3)}."
            )
        if unused:
            names = listing((row.fields[place] for row in unused), 3)
            logger.info(f"{len(unused):,} cells of {named(self._path)} are not in the reference: {names}.")

    def _typed(self, place: int, rows: Sequence[Row | None], family: str | None, as_text: bool) -> np.ndarray:
        """Return booleans or numbers where the whole column holds them, and else text."""
        texts = [without_exponent(_without_guard(row.fields[place])) if row else "" for row in rows]
        lines = {text: row.number for text, row in zip(texts[::-1], rows[::-1], strict=True) if row}
        if marks := sorted(lines.keys() & _MISSING - {""}):
            logger.info(f"In the column {self._header[place]!r}, {listing(marks)} is taken as missing.")
        present = {text: line for text, line in lines.items() if text not in _MISSING}
        if present and all(text.casefold() in _FLAGS for text in present):
            flags = [_FLAGS.get(text.casefold()) for text in texts]
            return np.array(flags, object if None in flags else bool)
        if not as_text and (family == "gaussian" or (family is None and _are_quantities(present))):
            values = self._numbers(present)
            return np.array([values.get(text, np.nan) for text in texts])
        return np.array([text if text in present else None for text in texts], object)

    def _numbers(self, lines: dict[str, int]) -> dict[str, float]:
        numbers = Numbers(self._path, self._separator)
        out = np.empty(1)
        values = {}
        for text, line in sorted(lines.items(), key=lambda item: item[1]):
            if numbers.parse_fields(line, [text], out) is not None:
                mend = "Correct it or leave it empty, or pass `--family binomial` if the values are classes."
                raise at_line(self._path, line, f"{text!r} is no number, in a column of numbers. {mend}")
            values[text] = float(out[0])
        numbers.check()
        return values


def _are_quantities(texts: Collection[str]) -> bool:
    """007 is a name, and clusters may have a "doublet" among them. A word among fractions is a fault."""
    numbers = [text for text in texts if is_number(text) and not re.match(r"0\d", text)]
    return len(numbers) == len(texts) or (2 * len(numbers) > len(texts) and not all(map(str.isdigit, numbers)))


def _as_r_spells(name: str) -> str:
    """As `make.names` does to the header of a table that R reads."""
    name = re.sub(r"[^\w.]", ".", without_exponent(name))
    return f"X{name}" if re.match(r"[\d_]", name) else name


def _without_guard(text: str) -> str:
    """Undo the apostrophe that our own tables put before what looks like a formula."""
    return re.sub(r"^'(?=[=+\-@])", "", text)
