"""What a person who is handed a model wants to know."""

from typing import Any, NamedTuple

import numpy as np

from sc_droplasso._record import RecordReader, text_array


class Provenance(NamedTuple):
    """Where a model comes from, and how well it did there."""

    version: str
    n_cells: np.ndarray  # By class
    options: str = "{}"  # JSON
    cv_names: tuple[str, ...] = ()
    cv_scores: np.ndarray = np.empty(0)  # Those names by classes
    description: str = ""

    def reorder(self, order: np.ndarray) -> "Provenance":
        """Return it for the classes in another order."""
        return self._replace(n_cells=self.n_cells[order], cv_scores=self.cv_scores.reshape(-1, len(order))[:, order])

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        return {
            "package_version": self.version,
            "n_cells": self.n_cells,
            "options": self.options,
            "cv_names": text_array(self.cv_names),
            "cv_scores": self.cv_scores.reshape(-1, len(self.n_cells)),
            "description": self.description,
        }

    @classmethod
    def from_record(cls, read: RecordReader) -> "Provenance":
        """Check and read the stored form."""
        names = tuple(read.texts("cv_names"))
        n_cells = read.numbers("n_cells", read.n_classes, dtype=np.int64)
        scores = read.numbers("cv_scores", len(names), read.n_classes)
        return cls(read.text("package_version"), n_cells, read.json("options"), names, scores, read.text("description"))


class Metadata(NamedTuple):
    """What the publisher of a model says of it. Empty text stands for what is not known."""

    terms: tuple[str, ...]  # The id of each class in the Cell Ontology
    species: str = ""
    gene_ids: str = ""  # The kind of the genes' names, such as "symbol" or "Ensembl"
    licence: str = ""
    citation: str = ""

    def reorder(self, order: np.ndarray) -> "Metadata":
        """Return it for the classes in another order."""
        return self._replace(terms=tuple(self.terms[code] for code in order))

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        return self._asdict() | {"terms": text_array(self.terms)}

    @classmethod
    def from_record(cls, read: RecordReader) -> "Metadata":
        """Check and read the stored form."""
        if len(terms := read.texts("terms")) != read.n_classes:
            raise read.damaged("terms")
        return cls(tuple(terms), *map(read.text, cls._fields[1:]))
