"""A table of counts in a text file, read a row at a time into a sparse matrix."""

import warnings
from array import array
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sc_droplasso._cli.orientation import Clues, genes_are_rows
from sc_droplasso._report import listing, logger, progress
from sc_droplasso._text.decoding import Line, at_line, estimate_length, named
from sc_droplasso._text.fields import split_off
from sc_droplasso._text.numbers import Numbers, is_number
from sc_droplasso._text.tables import Table, open_table

MAX_VALUES, MAX_NON_ZERO = 10_000_000_000, 1_000_000_000
_MOST_TEXT_COLUMNS = 20
_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
_HTSEQ_TOTALS = {"__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"}
_TOTALS = {"total", "totals", "grand total", "sum"}
_NOT_MEASURED = {"", "na", "nan", "n/a", "#n/a", "null", "-"}


class _Body(NamedTuple):
    """The table as it lies in the file."""

    values: sparse.csr_matrix
    text: list[list[str]]  # The columns before the numbers


def read_count_table(path: Path, clues: Clues) -> AnnData:
    """Return cells by genes. Columns of text between the names and the numbers go into `obs` or `var`."""
    table = open_table(path)
    header = table.header()
    n_text = _count_text_columns(table, header)
    _check_header(table, header, n_text, clues)
    body = _read_body(table, header, n_text, _estimate_rows(table, len(header) - n_text))

    columns = pd.DataFrame(index=header[n_text:][: body.values.shape[1]])
    in_rows = genes_are_rows(path, clues, list(columns.index), body.text)
    rows = _describe_rows(header, body.text, clues.key)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".* names are not unique"
        )  # Where that matters, the fit or the match says so.
        if in_rows:
            return AnnData(body.values.T.tocsr(), obs=columns, var=rows)
        return AnnData(body.values, obs=rows, var=columns)


def _describe_rows(header: list[str], text: list[list[str]], key: str | None) -> pd.DataFrame:
    """Name the rows by the first column, unless that is the row numbers that R and pandas put before the names."""
    numbered = any(text[0] == [str(k + first) for k in range(len(text[0]))] for first in (0, 1))
    names = int(numbered and not header[0] and len(text) > 1 and header[1] != key)
    others = {
        header[k] or f"column_{k + 1}": pd.Categorical([value or None for value in text[k]])
        for k in range(names + 1, len(text))
    }
    return pd.DataFrame(others, index=text[names])


def _count_text_columns(table: Table, header: list[str]) -> int:
    """The first column holds names, even where they look like numbers. More columns of text may follow."""
    if len(header) < 2 or not table.sample:
        raise ValueError(
            f"Cannot read {named(table.path)} as a table of counts: it needs a header, and rows with a name and "
            f"numbers, separated by commas, semicolons, tabs or spaces. It starts with {header[0][:40]!r}."
        )
    if header[: len(_FEATURE_COUNTS)] == _FEATURE_COUNTS:
        return len(_FEATURE_COUNTS)

    def is_text(column: int) -> bool:
        values = [row.fields[column] for row in table.sample]
        words = [value for value in values if value.casefold() not in _NOT_MEASURED and not is_number(value)]
        return 2 * sum(any(map(str.isalpha, word)) for word in words) > len(values)

    n_text = 1 + max(filter(is_text, range(1, min(len(header), _MOST_TEXT_COLUMNS))), default=0)
    if n_text == len(header):
        line, fields = table.sample[0]
        raise at_line(table.path, line, f"{fields[-1]!r} is no number. Is this the table of counts?")
    return n_text


def _check_header(table: Table, header: list[str], n_text: int, clues: Clues) -> None:
    line, names = table.first.number, header[n_text:]
    if "" in names:
        raise at_line(
            table.path, line, f"column {n_text + names.index('') + 1:,} has no name. Name it, or remove the column."
        )
    if all(map(is_number, names)) and ((header[0] and "0" in names[1:]) or 2 * len(set(names)) <= len(names)):
        raise at_line(
            table.path, line, f"the header holds counts ({listing(header, 4)}). Add a row with the columns' names."
        )
    first_column = [row.fields[0] for row in table.sample]
    if n_text == 1 and all(map(is_number, first_column)) and 2 * len(set(first_column)) <= len(first_column):
        raise at_line(
            table.path,
            table.sample[0].number,
            f"the first column holds counts ({listing(first_column, 4)}). Add a column with the rows' names before it.",
        )
    if clues.key is not None and clues.key not in header[1:n_text]:
        raise ValueError(
            f"{named(table.path)} is a table of counts without a column of text named {clues.key!r}. "
            "Pass the labels in a second table, with `--labels FILE`."
        )


def _estimate_rows(table: Table, n_columns: int) -> int:
    """Refuse a table that is too large from its first rows, before it is read."""
    n_rows = int(estimate_length(table.path) / table.mean_length)
    if n_rows * n_columns > MAX_VALUES:
        raise _too_large(table, f"about {n_rows:,} rows by {n_columns:,} columns", f"{MAX_VALUES:,} values")
    return n_rows


def _too_large(table: Table, size: str, limit: str) -> ValueError:
    return ValueError(
        f"{named(table.path)} has {size}. The limit for a text table is {limit}. "
        "Split it by cells, or convert it to .h5ad, which is read from disk."
    )


def _read_body(table: Table, header: list[str], n_text: int, n_expected: int) -> _Body:
    numbers, row = Numbers(table.path, table.separator), np.empty(len(header) - n_text, np.float32)
    # These grow in place, where a list of pieces would need the room twice to be joined.
    data, indices, pointers = array("f"), array("i"), [0]
    texts, skipped = [], [name for name in header[-1:] if name.casefold() in _TOTALS]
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
            if len(data) > MAX_NON_ZERO:
                raise _too_large(table, f"{len(data):,} non-zero values by line {line.number:,}", f"{MAX_NON_ZERO:,}")
            bar.update()
    numbers.check()
    if skipped:
        logger.info(f"The totals in {named(table.path)} are left out: {listing(skipped)}.")
    parts = np.frombuffer(data, np.float32), np.frombuffer(indices, np.intc), np.array(pointers, np.intc)
    values = sparse.csr_matrix(parts, shape=(len(texts), len(counts)))
    return _Body(values, [[text[k] for text in texts] for k in range(n_text)])


def _parse(table: Table, header: list[str], line: Line, numbers: Numbers, out: np.ndarray) -> list[str]:
    """Fill `out` with a row's numbers, and return the text before them."""
    n_text = len(header) - len(out)
    text, rest = split_off(line.text, table.separator, n_text)
    # Splitting in Python is 30 times slower, so it is kept for padded rows and for naming a fault.
    if table.columns.start or not numbers.parse_text(line.number, rest.rstrip(table.separator), out):
        fields = table.row(line).fields
        text = fields[:n_text]
        if (place := numbers.parse_fields(line.number, fields[n_text:], out)) is not None:
            value, column = fields[n_text + place], header[n_text + place]
            mend = (
                "Fill it in, with 0 if it means that nothing was counted."
                if value.casefold() in _NOT_MEASURED
                else "Write plain numbers without thousands separators, and put columns of text before them."
            )
            raise at_line(table.path, line.number, f"{value[:40]!r} in column {column!r} is no number. {mend}")
    if not text[0]:
        raise at_line(table.path, line.number, "the row has no name in its first column. Name it, or remove it.")
    return text
