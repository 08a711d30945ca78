"""A table of counts in a text file, read one row at a time into a sparse matrix."""

import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sc_droplasso._checks import closest_name, plain_name
from sc_droplasso._data.gene_names import repeated_names
from sc_droplasso._io.stores import as_anndata
from sc_droplasso._io.tables import Table, open_table
from sc_droplasso._io.text import Line, Numbers, at_line, estimate_length, is_number, named, split, split_off
from sc_droplasso._messages import listing, logger, progress, warn

# One side must share this many times as many names as the other.
_CLEAR_LEAD = 3
# Where nothing else is known of a table, names like these tell its genes from its cells.
_USUAL_GENE = re.compile(r"ens[a-z]*g\d{6,}|at\dg\d{5}|rp[ls]\d+[axl]?|cd\d+[a-z]?|slc\d+a\d+|actb|gapdh|malat1|b2m")
MAX_VALUES = 10_000_000_000
MAX_NON_ZERO = 1_000_000_000
_MOST_TEXT_COLUMNS = 20
_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
_HTSEQ_TOTALS = {"__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"}
_TOTALS = {"total", "totals", "grand total", "sum"}
# Plain names of columns that hold ids, though those may be numbers
_ID_TITLE = re.compile(r"fov|(cell|slide|sample|batch|gene|entrez(gene)?)?id")
_NOT_MEASURED = {"", "na", "nan", "n/a", "#n/a", "null", "-"}


@dataclass(frozen=True)
class Clues:
    """What is known about a table before it is read."""

    genes_in: str | None = None
    genes: Sequence[str] = ()  # Of the model
    cells: Sequence[str] = ()  # Of the table of labels
    key: str | None = None  # A column of labels that the table itself must hold


def _genes_are_rows(path: Path, clues: Clues, header: list[str], beside: list[list[str]]) -> bool:
    """Tell which way round a table is, from the names above the numbers and the columns of text beside them."""
    if clues.genes_in is not None or clues.key is not None:
        return clues.genes_in == "rows"
    given = clues.genes if len(clues.genes) else clues.cells
    what = "genes of the model" if len(clues.genes) else "labelled cells" if len(given) else "usual genes"
    sides = [_loosely(names) for names in (header, *beside)]
    known = _loosely(given) if len(given) else set(filter(_USUAL_GENE.fullmatch, set().union(*sides)))
    in_columns, *of_rows = (len(known & names) for names in sides)
    in_rows = max(of_rows)
    if max(in_rows, in_columns) <= _CLEAR_LEAD * min(in_rows, in_columns):
        raise ValueError(
            f"Cannot tell which way round {named(path)} is: {in_rows:,} of its rows ({listing(beside[0], 3)}) and "
            f"{in_columns:,} of its columns ({listing(header, 3)}) are named like {what} "
            f'({listing(given if len(given) else ["ACTB", "CD4"], 3)}). Pass `genes_in="rows"` or `genes_in="columns"`.'
        )
    rows = (in_rows > in_columns) == (what != "labelled cells")
    logger.info(f"{named(path)} has its genes in {'rows' if rows else 'columns'}, going by the {what}.")
    return rows


def _loosely(names: Iterable[str]) -> set[str]:
    """Spell names in all the ways that survive other tools: as they are, and by their parts."""
    spelt = set()
    for name in map(str.casefold, names):
        spelt.add(re.sub(r"^x(?=\d)|[\W_]", "", name))
        # Versions, genome prefixes and pairs such as ENSG00000010610|CD4
        spelt.update(part for part in re.split(r"[\W_]+", name) if len(part) > 2 and not part.isdigit())
    return spelt


class _Columns(NamedTuple):
    before: list[str]  # Text, and ids
    numbers: list[str]
    after: list[str]  # Text again

    @property
    def text(self) -> list[str]:
        """The names of all columns that are not counts."""
        return self.before + self.after


class _Body(NamedTuple):
    """The table as it lies in the file."""

    values: sparse.csr_matrix
    text: list[list[str]]  # By column
    lines: list[int]


def read_count_table(path: Path, clues: Clues) -> AnnData:
    """Return cells by genes. Columns of text before or after the numbers go into `obs` or `var`."""
    table = open_table(path)
    header = _divide_columns(table)
    _check_names(table, header)
    key = clues.key and closest_name(clues.key, header.text)
    if key is not None and (key not in header.text or len(header.text) < 2):
        raise ValueError(
            f"{named(path)} is a table of counts without a column of text named {clues.key!r}. "
            "Pass the labels in a second table, with `labels`."
        )
    n_rows = int(estimate_length(path) / table.mean_length)
    if n_rows * len(header.numbers) > MAX_VALUES:
        raise _too_large(table, f"about {n_rows:,} rows by {len(header.numbers):,} columns", f"{MAX_VALUES:,} values")
    body = _read_body(table, header, n_rows)

    columns = pd.DataFrame(index=header.numbers[: body.values.shape[1]])
    in_rows = _genes_are_rows(path, clues, list(columns.index), body.text)
    rows = _describe_rows(header.text, body.text, key, in_rows)
    if (unnamed := rows.index == "").any():
        line = body.lines[np.argmax(unnamed)]
        raise at_line(path, line, "the row has no name in its first column. Name it, or remove it.")
    if in_rows:
        return as_anndata(body.values.T.tocsr(), columns, rows)
    if len(places := fov_and_cell(header.text)) == 2 and not (is_cell := np.array(body.text[places[1]]) != "0").all():
        logger.info("The rows of cell 0, which hold the transcripts outside any cell, are left out.")
        return as_anndata(body.values[is_cell], rows[is_cell], columns)
    return as_anndata(body.values, rows, columns)


def fov_and_cell(titles: list[str]) -> list[int]:
    """Return the places of CosMx's columns for the field of view, and for the cell's number in it."""
    plain = list(map(plain_name, titles))
    return [plain.index(title) for title in ("fov", "cellid") if title in plain]


def _describe_rows(titles: list[str], text: list[list[str]], key: str | None, are_genes: bool) -> pd.DataFrame:
    """Name the rows by the first column that tells them apart, or else by as many columns together as that takes."""
    candidates = [k for k, title in enumerate(titles) if title != key] or [0]
    is_numbered = any(text[0] == [str(k + first) for k in range(len(text[0]))] for first in (0, 1))
    # R and pandas put the row numbers first, under no title.
    dropped = [0] if is_numbered and not titles[0] and len(candidates) > 1 else []
    candidates = candidates[len(dropped) :]
    # A few genes always share a symbol.
    enough = len(text[0]) * (0.5 if are_genes else 1)
    choices = [[k] for k in candidates] + [candidates[:count] for count in range(2, len(candidates) + 1)]
    if len(places := fov_and_cell(titles)) == 2:  # A cell's number is no name, even if there is one field of view.
        choices = [ks for ks in choices if ks != places[1:]]
        choices.insert(len(candidates) - 1, places)
    naming = next((ks for ks in choices if len(set(zip(*(text[k] for k in ks), strict=True))) >= enough), choices[0])
    names = list(map("_".join, zip(*(text[k] for k in naming), strict=True)))
    if not are_genes and len(set(names)) < len(names):
        warn(f"No column names the cells uniquely, so names repeat: {listing(repeated_names(names), 3)}.")
    others = {
        title or f"column_{k + 1}": pd.Categorical([value or None for value in text[k]])
        for k, title in enumerate(titles)
        if k not in dropped and [k] != naming
    }
    return pd.DataFrame(others, index=pd.Index(names, dtype=object))


def _divide_columns(table: Table) -> _Columns:
    """Divide the header into text and counts. The rows' names are in the first column, or else in the last."""
    header = table.header()
    if len(header) < 2 or not table.sample:
        raise ValueError(
            f"Cannot read {named(table.path)} as a table of counts: it needs a header, and rows with a name and "
            f"numbers, separated by commas, semicolons, tabs or spaces. It starts with {header[0][:40]!r}."
        )
    if header[: len(_FEATURE_COUNTS)] == _FEATURE_COUNTS:
        return _Columns(_FEATURE_COUNTS, header[len(_FEATURE_COUNTS) :], [])

    def is_text(column: int) -> bool:
        if column < len(header) - 1 and _ID_TITLE.fullmatch(plain_name(header[column])):
            return True
        values = [row.fields[column] for row in table.sample]
        words = [value for value in values if value.casefold() not in _NOT_MEASURED and not is_number(value)]
        return 2 * sum(any(map(str.isalpha, word)) for word in words) > len(values)

    stop = next((k + 1 for k in range(len(header) - 1, 0, -1) if not is_text(k)), 0)
    if not stop:
        line, fields = table.sample[0]
        raise at_line(table.path, line, f"{fields[-1]!r} is no number. Is this the table of counts?")
    start = 1 + max(filter(is_text, range(1, min(stop, _MOST_TEXT_COLUMNS))), default=0)
    first = [row.fields[0] for row in table.sample]
    last = [row.fields[-1] for row in table.sample]
    has_names = not header[0] or is_text(0) or not all(map(is_number, first))
    has_names |= len(set(first)) == len(first) > len(set(last))
    if start == 1 and stop < len(header) and not has_names:
        start = 0
    if numeric := [header[k] for k in range(1, start) if not is_text(k)]:
        warn(
            f"These columns of {named(table.path)} stand before the text of {header[start - 1]!r}, so they are not "
            f"read as counts: {listing(numeric)}. If they are counts, move the text in front of them."
        )
    return _Columns(header[:start], header[start:stop], header[stop:])


def _check_names(table: Table, header: _Columns) -> None:
    line = table.first.number
    corner = "".join(header.before[:1])
    names = header.numbers
    if "" in names:
        column = len(header.before) + names.index("") + 1
        raise at_line(table.path, line, f"column {column:,} has no name. Name it, or remove the column.")
    if _are_counts(names) or (corner and "0" in names[1:] and all(map(is_number, names))):
        problem = f"the header holds counts ({listing([corner, *names], 4)})."
        raise at_line(table.path, line, f"{problem} Add a row with the columns' names.")
    first = [row.fields[0] for row in table.sample]
    is_id = _ID_TITLE.fullmatch(plain_name(corner)) and (header.after or not _are_counts(first))
    has_counts = _are_counts(first) or (corner and header.after and all(map(is_number, first)))
    if len(header.before) == 1 and not is_id and has_counts:
        problem = f"the first column holds counts ({listing(first, 4)})."
        raise at_line(table.path, table.sample[0].number, f"{problem} Put a column with the rows' names before it.")


def _are_counts(names: list[str]) -> bool:
    """Tell whether supposed names are really counts. Numbers may be ids, but ids seldom repeat."""
    return all(map(is_number, names)) and (names.count("0") > 1 or 2 * len(set(names)) <= len(names))


def _too_large(table: Table, size: str, limit: str) -> ValueError:
    return ValueError(
        f"{named(table.path)} has {size}. The limit for a text table is {limit}. "
        "Split it by cells, or convert it to .h5ad, which is read from disk."
    )


def _read_body(table: Table, header: _Columns, n_expected: int) -> _Body:
    numbers = Numbers(table.path, table.separator)
    row = np.empty(len(header.numbers), np.float32)
    # These grow in place, where a list of pieces would need the room twice to be joined.
    data = array("f")
    indices = array("i")
    pointers = [0]
    texts = []
    skipped = [name for name in header.numbers[-1:] if name.casefold() in _TOTALS]
    lines = []
    counts = row[: len(row) - len(skipped)]
    with progress(n_expected, "Reading the table", "rows") as bar:
        for line in table.body:
            text = _parse(table, header, line, numbers, row)
            if text[0] in _HTSEQ_TOTALS or text[0].casefold() in _TOTALS:
                skipped.append(text[0])
                continue
            filled = np.flatnonzero(counts != 0)
            data.frombytes(row[filled].tobytes())
            indices.frombytes(filled.astype(np.intc).tobytes())
            pointers.append(len(data))
            texts.append(text)
            lines.append(line.number)
            if len(data) > MAX_NON_ZERO:
                raise _too_large(table, f"{len(data):,} non-zero values by line {line.number:,}", f"{MAX_NON_ZERO:,}")
            bar.update()
    numbers.check()
    if skipped:
        logger.info(f"The totals in {named(table.path)} are left out: {listing(skipped)}.")
    parts = np.frombuffer(data, np.float32), np.frombuffer(indices, np.intc), np.array(pointers, np.intc)
    values = sparse.csr_matrix(parts, shape=(len(texts), len(counts)))
    return _Body(values, [[text[k] for text in texts] for k in range(len(header.text))], lines)


def _parse(table: Table, header: _Columns, line: Line, numbers: Numbers, out: np.ndarray) -> list[str]:
    """Fill `out` with a row's numbers, and return its text."""
    start = len(header.before)
    separator = table.separator
    text, rest = split_off(line.text, separator, start)
    rest, *after = rest.rstrip(separator).rsplit(separator, len(header.after))
    # Splitting in Python is far slower, so it is kept for unusual rows and for naming a fault.
    is_usual = not table.columns.start and len(after) == len(header.after)
    if is_usual and numbers.parse(line.number, rest, separator, out) == len(out):
        text += [split(field, separator)[0] for field in after]
    else:
        fields = table.row(line).fields
        text = fields[:start] + fields[start + len(out) :]
        values = fields[start : start + len(out)]
        if (place := numbers.parse_fields(line.number, values, out)) is not None:
            value = values[place]
            column = header.numbers[place]
            mend = "Write plain numbers without thousands separators, and put columns of text before them."
            if value.casefold() in _NOT_MEASURED:
                mend = "Fill it in, with 0 if it means that nothing was counted."
            raise at_line(table.path, line.number, f"{value[:40]!r} in column {column!r} is no number. {mend}")
    return text
