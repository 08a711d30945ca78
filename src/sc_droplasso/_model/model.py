"""The fitted model."""

import dataclasses
import json
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from sc_droplasso._model.components import ClassMemory, Parts, fields_of, to_record
from sc_droplasso._model.file import read_record, write_record


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Parts):
    """All that is needed to annotate new cells: weights and class averages, and no single cell of the reference.

    Get one from :func:`~sc_droplasso.get.model` or :func:`read_model`, and pass it to
    :func:`~sc_droplasso.tl.predict`. Its constructor is not public.

    Examples
    --------
    >>> model = sdl.get.model(pbmc)
    >>> model.coef.shape == (len(model.genes), len(model.classes))
    True
    >>> model.write("pbmc.h5", description="Blood of one healthy donor, 10x")
    >>> sdl.read_model("pbmc.h5").info["description"]
    'Blood of one healthy donor, 10x'
    """

    @property
    def genes(self) -> np.ndarray:
        """The names of the genes that have a weight in any class."""
        return self._background.genes[self._signature]

    @property
    def info(self) -> dict[str, Any]:
        """Where the model comes from. It is empty for a model of release 0.1.0.

        It holds the `description`, the `version` of the package and the `options` of the fit. `n_cells`, and each
        of the cross-validated scores in `cv`, map classes to numbers.
        """
        if (about := self._provenance) is None:
            return {}
        n_cells, *scores = (
            dict(zip(self.classes, row.tolist(), strict=True)) for row in (about.n_cells, *about.cv_scores)
        )
        return {
            "description": about.description,
            "version": about.version,
            "options": json.loads(about.options),
            "n_cells": n_cells,
            "cv": dict(zip(about.cv_names, scores, strict=True)),
        }

    def write(self, path: str | PathLike[str], *, description: str | None = None) -> None:
        """Save to an HDF5 file of arrays and text, with your `description`. The file appears whole or not at all."""
        model = self
        if description is not None:
            if self._provenance is None:
                raise needs_refit("A `description`")
            model = dataclasses.replace(
                self, _provenance=self._provenance._replace(description=checked_text(description))
            )
        write_record(path, to_record(model))

    def __repr__(self) -> str:
        subject = (
            f"{len(self.classes):,} classes" if self.family == "binomial" else f"regression of {self.classes[0]!r}"
        )
        return f"<DropLasso model: {subject}, {len(self._signature):,} genes>"


def read_model(path: str | PathLike[str]) -> Model:
    """Read a model that :meth:`Model.write` saved. No code is run from the file.

    Examples
    --------
    >>> sdl.get.model(pbmc).write("pbmc.h5")
    >>> len(sdl.read_model("pbmc.h5").classes)
    10
    """
    return from_record(read_record(path), f"The model file {str(path)!r}")


def from_record(record: Any, origin: str) -> Model:
    """Check a stored model and return it. `origin` begins each error."""
    return Model(**fields_of(record, origin))


def in_order(model: Model, order: np.ndarray) -> Model:
    """Return a newly fitted model with its classes in another order."""
    memory, about, contribution = model._memory, model._provenance, model._contribution
    assert about is not None
    assert contribution is not None
    return dataclasses.replace(
        model,
        classes=tuple(model.classes[code] for code in order),
        coef=model.coef[:, order],
        intercept=model.intercept[order],
        _calibration=model._calibration.in_order(order),
        _contribution=contribution[:, order],
        _memory=memory
        and ClassMemory(memory.profiles._replace(mean=memory.profiles.mean[order]), memory.blank_share[order]),
        _provenance=about._replace(n_cells=about.n_cells[order]),
    )


def checked_text(description: Any) -> str:
    """Refuse a description that a file cannot hold."""
    if not isinstance(description, str):
        raise TypeError(f"`description` must be text, not {type(description).__name__}.")
    if "\0" in description or description != description.encode(errors="replace").decode():
        raise ValueError("`description` holds a NUL or undecodable character, which cannot be saved.")
    return description


def needs_refit(what: str) -> ValueError:
    """Return the error for something that format 1 cannot do."""
    return ValueError(f"{what} needs what models of release 0.1.0 do not hold. Refit the model with this release.")


def class_memory(model: Model, what: str) -> ClassMemory:
    """Return what the model remembers of its classes, or say why `what` cannot be had."""
    if model.family == "gaussian":
        raise ValueError(f"{what} needs classes, but this model is a regression.")
    if model._memory is None:
        raise needs_refit(what)
    return model._memory
