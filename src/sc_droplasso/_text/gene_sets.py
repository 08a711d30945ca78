"""GMT files: on each line a set's name, a description, and its genes."""

import itertools

from sc_droplasso._text.decoding import TextPath, at_line, named, read_lines
from sc_droplasso._text.fields import read_rows

_HEAD_LINES = 30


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
