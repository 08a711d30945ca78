"""The components of a model, and their stored form, which docs/formats.md describes."""

import dataclasses
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np

from sc_droplasso._components.calibration import Calibration
from sc_droplasso._components.profiles import LogProfiles, Profiles
from sc_droplasso._components.signature import Signature
from sc_droplasso._data.reference import ReferenceStats
from sc_droplasso._model.decision import Rule
from sc_droplasso._model.legacy import migrated
from sc_droplasso._record import FORMAT_VERSION, RecordReader, check_version, text_array
from sc_droplasso._solver.problem import Family


class Provenance(NamedTuple):
    """Where a model comes from, and how well it did there."""

    version: str
    n_cells: np.ndarray  # By class
    options: str = "{}"  # JSON
    cv_names: tuple[str, ...] = ()
    cv_scores: np.ndarray = np.empty(0)  # Those names by classes
    description: str = ""

    def reorder(self, order: np.ndarray) -> "Provenance":
        return self._replace(n_cells=self.n_cells[order], cv_scores=self.cv_scores.reshape(-1, len(order))[:, order])

    def to_record(self) -> dict[str, Any]:
        texts = {"package_version": self.version, "options": self.options, "description": self.description}
        scores = {"cv_names": text_array(self.cv_names), "cv_scores": self.cv_scores.reshape(-1, len(self.n_cells))}
        return {**texts, "n_cells": self.n_cells, **scores}

    @classmethod
    def from_record(cls, read: RecordReader) -> "Provenance":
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
        return self._replace(terms=tuple(self.terms[code] for code in order))

    def to_record(self) -> dict[str, Any]:
        return self._asdict() | {"terms": text_array(self.terms)}

    @classmethod
    def from_record(cls, read: RecordReader) -> "Metadata":
        if len(terms := read.texts("terms")) != read.n_classes:
            raise read.damaged("terms")
        return cls(tuple(terms), *map(read.text, cls._fields[1:]))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Components:
    """All parts of a model. `Model` is its public face."""

    family: Family
    classes: tuple[str, ...]
    stats: ReferenceStats
    colors: tuple[str, ...] = ()

    # The list of components. Any may be absent, and each has `reorder`, `to_record` and `from_record`.
    signature: Signature | None = None
    profiles: Profiles | None = None
    log_profiles: LogProfiles | None = None
    calibration: Calibration | None = None
    rule: Rule | None = None
    provenance: Provenance | None = None
    metadata: Metadata | None = None

    @property
    def weights(self) -> Signature:
        """The signature, or else one of no genes."""
        zeros = np.zeros((1, len(self.classes)))
        return self.signature or Signature(np.empty(0, np.int64), zeros[:0], zeros[0], zeros[:0])

    @property
    def genes(self) -> np.ndarray:
        """The names of the genes that have a weight."""
        return self.stats.genes[self.weights.genes]

    @property
    def n_cells(self) -> np.ndarray:
        """The number of cells behind each profile, which is infinite if it was not made of cells."""
        return np.maximum(self.provenance.n_cells, 1) if self.provenance else np.full(len(self.classes), np.inf)

    @property
    def is_list(self) -> bool:
        """Whether it is made of lists of markers alone."""
        return self.rule is not None and self.rule.kind == "markers"

    @property
    def is_ready_made(self) -> bool:
        """Whether it is one of `datasets.reference`, or is merged of several."""
        return self.rule is not None and self.rule.kind == "ready-made"

    @property
    def terms(self) -> tuple[str, ...]:
        """Each class's id in the Cell Ontology, or ""."""
        return self.metadata.terms if self.metadata else ("",) * len(self.classes)

    def require_profiles(self, what: str) -> Profiles:
        """Return the profiles, or say why `what` cannot be had."""
        if self.family == "gaussian":
            raise ValueError(f"{what} needs classes, but this model is a regression.")
        if self.profiles is None:
            raise needs_refit(what)
        return self.profiles

    def reorder(self, order: np.ndarray) -> "Components":
        classes = tuple(self.classes[k] for k in order)
        colors = self.colors and tuple(self.colors[k] for k in order)
        parts = {name: part.reorder(order) for name, part in self._present().items()}
        return dataclasses.replace(self, classes=classes, colors=colors, **parts)

    def to_groups(self) -> dict[str, Any]:
        """Return the form of a model file, with a dictionary for the reference's genes and one for each component."""
        parts = {"reference": self.stats, **self._present()}
        groups = {name: part.to_record() for name, part in parts.items()}
        names = {"classes": text_array(self.classes), "colors": text_array(self.colors)}
        return {"format_version": FORMAT_VERSION, "family": self.family, **names, **groups}

    def to_record(self) -> dict[str, Any]:
        """Return the form for `uns` and pickles, in which the fields of all groups stand side by side."""
        record = flattened(self.to_groups())
        return {name: value.copy() if isinstance(value, np.ndarray) else value for name, value in record.items()}

    @classmethod
    def from_record(cls, record: Any, origin: str) -> "Components":
        """Check and read the stored form. `origin` begins each error."""
        check_version(record, origin)
        read = RecordReader(migrated(record, origin), origin)
        family = read.word("family", ("binomial", "gaussian"))
        classes = tuple(read.texts("classes"))
        colors = tuple(read.texts("colors"))
        if not classes or len(set(classes)) < len(classes) or len(colors) not in (0, len(classes)):
            raise read.damaged("classes")
        stats = ReferenceStats.from_record(read)
        names = set(read.texts("components"))
        if not names <= set(_KINDS):
            raise read.damaged("components")
        parts = {name: kind.from_record(read) for name, kind in _KINDS.items() if name in names}
        return cls(family=family, classes=classes, stats=stats, colors=colors, **parts)

    def _present(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _KINDS if getattr(self, name) is not None}


_KINDS = {name: get_args(hint)[0] for name, hint in get_type_hints(Components).items() if type(None) in get_args(hint)}


def flattened(groups: dict[str, Any]) -> dict[str, Any]:
    """Put the fields of all groups side by side, and list the components. No two groups name a field alike."""
    record = {name: value for name, value in groups.items() if not isinstance(value, dict)}
    for fields in (value for value in groups.values() if isinstance(value, dict)):
        record |= fields
    if len(record) > sum(not isinstance(value, dict) for value in groups.values()):
        record["components"] = text_array(sorted(name for name in _KINDS if isinstance(groups.get(name), dict)))
    return record


def needs_refit(what: str) -> ValueError:
    """Return the error for something that format 1 cannot do."""
    return ValueError(f"{what} needs what models of release 0.1.0 do not hold. Refit the model with this release.")
