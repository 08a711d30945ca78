"""The fitted model."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from sc_droplasso._model.background import Background
from sc_droplasso._model.calibration import Calibration
from sc_droplasso._model.model_file import read_record, write_record
from sc_droplasso._model.record import FORMAT_VERSION, RecordReader, check_version, text_array
from sc_droplasso._model.scaling import Scaling
from sc_droplasso._model.scoring import Linear
from sc_droplasso._model.units import IN_WORDS
from sc_droplasso._solver.problem import Family

# A remnant of a signature is not blown up more than tenfold.
_LEAST_KEPT = 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """All that is needed to annotate new cells, and nothing about the cells it was fitted on.

    Get one from :func:`~sc_droplasso.get.model` or :func:`read_model`, and pass it to
    :func:`~sc_droplasso.tl.predict`. Its constructor is not public.

    Examples
    --------
    >>> model = sdl.get.model(pbmc)
    >>> model.coef.shape == (len(model.genes), len(model.classes))
    True
    >>> model.write("pbmc.h5")
    """

    family: Family
    """`"binomial"` for classes, `"gaussian"` for regression."""
    classes: tuple[str, ...]
    """The classes in order. For regression, the name of the response."""
    coef: np.ndarray
    """The weights, `genes` by `classes`."""
    intercept: np.ndarray
    """One per class."""
    _signature: np.ndarray  # Where each of `genes` stands in the background
    _background: Background
    _calibration: Calibration
    _colors: tuple[str, ...] = ()

    @property
    def genes(self) -> np.ndarray:
        """The names of the genes that have a weight in any class."""
        return self._background.genes[self._signature]

    def write(self, path: str | PathLike[str]) -> None:
        """Save to an HDF5 file of arrays and text. The file appears whole or not at all."""
        write_record(path, to_record(self))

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


def lost_weight(model: Model, column: np.ndarray) -> np.ndarray:
    """Return the share of each class's absolute weight on genes that a matrix lacks, where `column` is -1."""
    weight = np.abs(model.coef)
    return weight[column[model._signature] < 0].sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)


def on_columns(model: Model, column: np.ndarray, scaling: Scaling) -> Linear:
    """Lay the model over a matrix that has background gene j in `column[j]`.

    Missing genes are made up for as dropout does it: what the others say, beyond their training means, is divided
    by the share of the weight that they have kept. Filling in means alone would pull every cell to the average.
    """
    columns, mean = column[model._signature], model._background.mean[model._signature]
    found = columns >= 0
    coef = model.coef[found] / np.maximum(1 - lost_weight(model, column), _LEAST_KEPT)
    return Linear(scaling, columns[found], coef, model.intercept + (mean @ model.coef - mean[found] @ coef))


def to_record(model: Model) -> dict[str, Any]:
    """Return the stored form, which docs/formats.md describes."""
    background = model._background
    return {
        "format_version": FORMAT_VERSION,
        "family": model.family,
        "classes": text_array(model.classes),
        "colors": text_array(model._colors),
        "signature": model._signature.copy(),
        "coef": model.coef.copy(),
        "intercept": model.intercept.copy(),
        "mixing": model._calibration.mixing.copy(),
        "offset": model._calibration.offset.copy(),
        "genes": text_array(background.genes),
        "mean": background.mean.copy(),
        "linear_mean": background.linear_mean.copy(),
        "units": background.units,
        "depth_total": background.depth_total,
        "renormalise": int(background.renormalise),
    }


def from_record(record: Any, origin: str) -> Model:
    """Check a stored model and return it. `origin` begins each error."""
    check_version(record, origin)
    read = RecordReader(record, origin)
    classes, genes, signature = read.texts("classes"), read.texts("genes"), read.numbers("signature", None)
    if np.any((signature < 0) | (signature >= len(genes))) or len(set(signature)) < len(signature):
        raise read.damaged("signature")
    n_classes, colors = len(classes), read.texts("colors")
    if n_classes == 0 or len(set(classes)) < n_classes or len(colors) not in (0, n_classes):
        raise read.damaged("classes")
    return Model(
        family=read.word("family", ("binomial", "gaussian")),
        classes=tuple(classes),
        coef=read.numbers("coef", len(signature), n_classes),
        intercept=read.numbers("intercept", n_classes),
        _signature=signature.astype(np.int64),
        _background=Background(
            genes,
            read.numbers("mean", len(genes)),
            read.numbers("linear_mean", len(genes)),
            read.word("units", IN_WORDS),
            float(read.numbers("depth_total")),
            bool(read.numbers("renormalise")),
        ),
        _calibration=Calibration(read.numbers("mixing", n_classes, n_classes), read.numbers("offset", n_classes)),
        _colors=tuple(colors),
    )
