"""The parts of a model, and how they are stored. docs/formats.md describes the stored form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sc_droplasso._components.calibration.model import ByDepth, Calibration
from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._data.stats import Background, Detection
from sc_droplasso._data.units.kinds import IN_WORDS
from sc_droplasso._record import RecordReader, check_version, text_array
from sc_droplasso._solver.problem import Family


class Provenance(NamedTuple):
    """What a person who is handed a model wants to know."""

    version: str
    n_cells: np.ndarray  # By class
    options: str = "{}"  # JSON
    cv_names: tuple[str, ...] = ()
    cv_scores: np.ndarray = np.empty((0, 0))  # Those names by classes
    description: str = ""


class ClassMemory(NamedTuple):
    """What a classifier of format 2 remembers of its classes."""

    profiles: Profiles
    blank_share: np.ndarray  # Of each class's cells, those that show no gene of the signature


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Parts:
    """The fields of `Model`. Those that may be None are so in format 1, and `_memory` in a regression too."""

    family: Family
    """`"binomial"` for classes, `"gaussian"` for regression."""
    classes: tuple[str, ...]
    """The classes in order. For regression, the name of the response."""
    coef: np.ndarray
    """The weights, `genes` by `classes`."""
    intercept: np.ndarray
    """One per class."""
    _signature: np.ndarray  # Where each gene with a weight stands in the background
    _background: Background
    _calibration: Calibration
    _colors: tuple[str, ...] = ()
    _contribution: np.ndarray | None = None  # Like `coef`: the weight times the class's excess over the other cells
    _memory: ClassMemory | None = None
    _provenance: Provenance | None = None


def to_record(model: Parts) -> dict[str, Any]:
    """Return the stored form. It has the oldest format that holds the model, so that more releases read it."""
    background, calibration = model._background, model._calibration
    record: dict[str, Any] = {
        "format_version": 1,
        "family": model.family,
        "classes": text_array(model.classes),
        "colors": text_array(model._colors),
        "signature": model._signature,
        "coef": model.coef,
        "intercept": model.intercept,
        "mixing": calibration.mixing,
        "offset": calibration.offset,
        "genes": text_array(background.genes),
        "mean": background.mean,
        "linear_mean": background.linear_mean,
        "units": background.units,
        "depth_total": background.depth_total,
        "renormalise": int(background.renormalise),
    }
    if (about := model._provenance) is not None and background.detection is not None:
        record |= {
            "format_version": 2,
            "package_version": about.version,
            "options": about.options,
            "description": about.description,
            "n_cells": about.n_cells,
            "cv_names": text_array(about.cv_names),
            "cv_scores": about.cv_scores.reshape(len(about.cv_names), len(model.classes)),
            "contribution": model._contribution,
            "same_totals": int(background.same_totals),
            "detected": background.detection.overall,
            "least_detected": background.detection.least,
            "measured": background.detection.measured.astype(np.int8),
            "eligible": background.detection.eligible.astype(np.int8),
        }
    if model._memory is not None and calibration.by_depth is not None:
        profiles = model._memory.profiles
        record |= {
            "profiles": profiles.mean,
            "variance": profiles.variance,
            "factors": profiles.factors,
            "usable": profiles.usable.astype(np.int8),
            "blank_share": model._memory.blank_share,
            "profile_weight": calibration.profile_weight,
            "profile_weight_alone": calibration.profile_weight_alone,
            **calibration.by_depth._asdict(),
        }
    return {name: value.copy() if isinstance(value, np.ndarray) else value for name, value in record.items()}


def fields_of(record: Any, origin: str) -> dict[str, Any]:
    """Check a stored model, and return the fields of `Parts`. `origin` begins each error."""
    check_version(record, origin)
    read = RecordReader(record, origin)
    fields = _format_1(read)
    if record["format_version"] >= 2:
        fields |= _format_2(read, fields["_background"], fields["coef"].shape)
        if fields["family"] == "binomial":
            fields |= _memory(read, fields["_calibration"], len(fields["_background"].genes))
    return fields


def _format_1(read: RecordReader) -> dict[str, Any]:
    classes, genes, signature = read.texts("classes"), read.texts("genes"), read.numbers("signature", None)
    if np.any((signature < 0) | (signature >= len(genes))) or len(set(signature)) < len(signature):
        raise read.damaged("signature")
    n_classes, colors = len(classes), read.texts("colors")
    if n_classes == 0 or len(set(classes)) < n_classes or len(colors) not in (0, n_classes):
        raise read.damaged("classes")
    return {
        "family": read.word("family", ("binomial", "gaussian")),
        "classes": tuple(classes),
        "coef": read.numbers("coef", len(signature), n_classes),
        "intercept": read.numbers("intercept", n_classes),
        "_signature": signature.astype(np.int64),
        "_background": Background(
            genes,
            read.numbers("mean", len(genes)),
            read.numbers("linear_mean", len(genes)),
            read.word("units", IN_WORDS),
            float(read.numbers("depth_total")),
            bool(read.numbers("renormalise")),
        ),
        "_calibration": Calibration(read.numbers("mixing", n_classes, n_classes), read.numbers("offset", n_classes)),
        "_colors": tuple(colors),
    }


def _format_2(read: RecordReader, background: Background, shape: tuple[int, int]) -> dict[str, Any]:
    n_genes, cv_names = len(background.genes), tuple(read.texts("cv_names"))
    detection = Detection(
        read.numbers("detected", n_genes),
        read.numbers("least_detected", n_genes),
        read.numbers("measured", n_genes) > 0,
        read.numbers("eligible", n_genes) > 0,
    )
    return {
        "_background": background._replace(same_totals=bool(read.numbers("same_totals")), detection=detection),
        "_contribution": read.numbers("contribution", *shape),
        "_provenance": Provenance(
            read.text("package_version"),
            read.numbers("n_cells", shape[1]).astype(np.int64),
            read.json("options"),
            cv_names,
            read.numbers("cv_scores", len(cv_names), shape[1]),
            read.text("description"),
        ),
    }


def _memory(read: RecordReader, calibration: Calibration, n_genes: int) -> dict[str, Any]:
    n_classes, depths = len(calibration.offset), read.numbers("depths", None)
    if not len(depths) or np.any(np.diff(depths, prepend=0) <= 0):
        raise read.damaged("depths")
    profiles = Profiles(
        read.numbers("profiles", n_classes, n_genes, dtype=np.float32),
        read.numbers("variance", n_genes),
        read.numbers("factors", None, n_genes, dtype=np.float32),
        read.numbers("usable", n_genes) > 0,
    )
    return {
        "_memory": ClassMemory(profiles, read.numbers("blank_share", n_classes)),
        "_calibration": calibration._replace(
            profile_weight=float(read.numbers("profile_weight")),
            profile_weight_alone=float(read.numbers("profile_weight_alone")),
            by_depth=ByDepth(
                depths, read.numbers("sharpness", len(depths)), read.numbers("novelty_limit", len(depths))
            ),
        ),
    }
