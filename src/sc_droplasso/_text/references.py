"""Files that serve as a reference: a table of profiles, and lists of markers."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sc_droplasso._checks import plain_name
from sc_droplasso._messages import listing
from sc_droplasso._text.decoding import at_line, named
from sc_droplasso._text.gene_sets import read_gmt
from sc_droplasso._text.numbers import Numbers
from sc_droplasso._text.tables import open_small_table

# The titles of the two columns, the likeliest first. They cover Seurat's, scanpy's, PanglaoDB's and our own tables.
_TYPE_TITLES = ("cell type", "type", "cell name", "cell", "class", "label", "cluster", "group")
_GENE_TITLES = ("gene", "genes", "gene symbol", "official gene symbol", "symbol", "marker", "markers", "names")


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
    of_type, of_gene = (_place(titles, wanted) for wanted in (_TYPE_TITLES, _GENE_TITLES))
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


def _place(titles: list[str], wanted: tuple[str, ...]) -> int | None:
    return next((titles.index(title) for title in map(plain_name, wanted) if title in titles), None)


def _genes(field: str) -> list[str]:
    return [gene.strip() for gene in re.split("[,;]", field)]
