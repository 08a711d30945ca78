"""`Model`, the public face of a model, and its HDF5 file, which any language can read."""

import copy
import dataclasses
import io
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sc_droplasso._atomic import write_whole
from sc_droplasso._model.components import Components, flattened, needs_refit
from sc_droplasso._model.legacy import record_of_pickle
from sc_droplasso._record import FORMAT_VERSION, check_storable
from sc_droplasso._solver.problem import Family

_FORMAT = "sc-droplasso model"


class Model:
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

    def __init__(self, components: Components, record: Mapping[str, Any] | None = None) -> None:
        self._components = components
        # A model of an earlier format is saved as it came, so that the release which made it can still read it.
        is_earlier = record is not None and record["format_version"] < FORMAT_VERSION
        self._earlier_record = copy.deepcopy(dict(record or {})) if is_earlier else None

    @property
    def family(self) -> Family:
        """`"binomial"` for classes, `"gaussian"` for regression."""
        return self._components.family

    @property
    def classes(self) -> tuple[str, ...]:
        """The classes in order. For regression, the name of the response."""
        return self._components.classes

    @property
    def genes(self) -> np.ndarray:
        """The names of the genes that have a weight in any class."""
        return self._components.genes

    @property
    def coef(self) -> np.ndarray:
        """The weights, `genes` by `classes`."""
        return self._components.weights.coef

    @property
    def intercept(self) -> np.ndarray:
        """One per class."""
        return self._components.weights.intercept

    @property
    def info(self) -> dict[str, Any]:
        """Where the model comes from. It is empty for a model of release 0.1.0.

        It holds the `description`, the `version` of the package and the `options` of the fit. `n_cells`, and each
        of the cross-validated scores in `cv`, map classes to numbers, and `terms` to ids in the Cell Ontology. A
        ready-made reference has only its `terms`, `species`, `gene_ids`, `licence` and `citation`.
        """
        published = {} if (metadata := self._components.metadata) is None else metadata._asdict()
        if published:
            published["terms"] = dict(zip(self.classes, published["terms"], strict=True))
        if (about := self._components.provenance) is None:
            return published
        rows = about.n_cells, *about.cv_scores
        n_cells, *scores = (dict(zip(self.classes, row.tolist(), strict=True)) for row in rows)
        return {
            "description": about.description,
            "version": about.version,
            "options": json.loads(about.options),
            "n_cells": n_cells,
            "cv": dict(zip(about.cv_names, scores, strict=True)),
            **published,
        }

    def write(self, path: str | PathLike[str], *, description: str | None = None) -> None:
        """Save to an HDF5 file of arrays and text, with your `description`. The file appears whole or not at all."""
        model = self._components
        if description is not None:
            if model.is_ready_made:
                raise ValueError("A ready-made reference takes no `description`. Its `info` has its citation.")
            if model.provenance is None:
                raise needs_refit("A `description`")
            if not isinstance(description, str):
                raise TypeError(f"`description` must be text, not {type(description).__name__}.")
            check_storable([description], "`description`")
            model = dataclasses.replace(model, provenance=model.provenance._replace(description=description))
        if self._earlier_record is None:
            write_record(path, model.to_groups())
        else:
            write_record(path, self._earlier_record | ({} if description is None else {"description": description}))

    def __getstate__(self) -> dict[str, Any]:
        return self._earlier_record or self._components.to_record()

    def __setstate__(self, state: dict[str, Any]) -> None:
        record = state if "format_version" in state else record_of_pickle(state)
        Model.__init__(self, Components.from_record(record, "The pickled model"), record)

    def __repr__(self) -> str:
        if self._components.is_ready_made:
            return f"<Ready-made reference: {len(self.classes):,} classes>"
        is_regression = self.family == "gaussian"
        subject = f"regression of {self.classes[0]!r}" if is_regression else f"{len(self.classes):,} classes"
        return f"<DropLasso model: {subject}, {len(self.genes):,} genes>"


def read_model(path: str | PathLike[str]) -> Model:
    """Read a model that :meth:`Model.write` saved. No code is run from the file.

    Examples
    --------
    >>> sdl.get.model(pbmc).write("pbmc.h5")
    >>> len(sdl.read_model("pbmc.h5").classes)
    10
    """
    record = flattened(read_record(path))
    return Model(Components.from_record(record, f"The model file {str(path)!r}"), record)


def components(model: Model) -> Components:
    """Return what is inside a model, which is not public."""
    return model._components


def write_record(path: str | PathLike[str], record: Mapping[str, Any]) -> None:
    """Write dictionaries as groups, arrays as datasets, and single values as attributes."""
    # HDF5 does not recover from a full disk, so the file is made in memory.
    with h5py.File(content := io.BytesIO(), "w") as file:
        file.attrs["format"] = _FORMAT
        _write_group(file, record)
    write_whole(path, content.getvalue())


def _write_group(group: h5py.Group, record: Mapping[str, Any]) -> None:
    for name, value in record.items():
        if isinstance(value, dict):
            _write_group(group.create_group(name), value)
        elif not isinstance(value, np.ndarray):
            group.attrs[name] = value
        elif value.dtype == object:
            group.create_dataset(name, data=value, dtype=h5py.string_dtype())
        else:
            # Most weights are 0, and every reader of HDF5 knows these filters.
            filters = {"fletcher32": True, "shuffle": True, "compression": "gzip", "compression_opts": 1}
            group.create_dataset(name, data=value, **(filters if value.size else {}))


def _read_group(group: h5py.Group, depth: int) -> dict[str, Any]:
    record = dict(group.attrs)
    for name, item in group.items():
        if isinstance(item, h5py.Dataset):
            record[name] = (item.asstr() if item.dtype == object else item)[()]
        elif isinstance(item, h5py.Group) and depth:
            record[name] = _read_group(item, depth - 1)
    return record


def read_record(path: str | PathLike[str]) -> dict[str, Any]:
    """Read what `write_record` wrote."""
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no model file {str(path)!r}.")
    try:
        # Given a name, HDF5 would take a lock, which fails while another program has the file open.
        with Path(path).open("rb") as stored, h5py.File(stored, "r") as file:
            record = dict(file.attrs)
            if str(record.get("format")) == _FORMAT:
                return _read_group(file, depth=1)
    except PermissionError:
        raise
    except (OSError, KeyError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{str(path)!r} is truncated or damaged, or is not a model file: {error}") from error
    hint = " For a fitted AnnData, read it with anndata and pass the object." if "encoding-type" in record else ""
    raise ValueError(f"{str(path)!r} is an HDF5 file, but not an sc-droplasso model file.{hint}")
