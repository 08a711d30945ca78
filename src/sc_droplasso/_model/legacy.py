"""What earlier releases stored: the migration of formats 1 to 3, and the pickles of releases 0.1.0 and 0.2.0."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from sc_droplasso._model.decision import Rule
from sc_droplasso._record import FORMAT_VERSION, RecordReader, text_array

# Those pickles name tuples in modules that are gone.
# The stored names of each tuple's fields, in their order. A list stands for a tuple within it.
_NAMES = {
    "_background": [
        *("genes", "mean", "linear_mean", "units", "depth_total", "renormalise", "same_totals"),
        ["detected", "least_detected", "measured", "eligible"],
    ],
    "_calibration": [
        "mixing",
        "offset",
        "profile_weight",
        "profile_weight_alone",
        ["depths", "sharpness", "novelty_limit"],
    ],
    "_memory": [["profiles", "variance", "factors", "usable"], "blank_share"],
    "_provenance": ["package_version", "n_cells", "options", "cv_names", "cv_scores", "description"],
}


class Background(tuple[Any, ...]):
    """Stands in for any of those named tuples."""

    def __new__(cls, *fields: Any) -> "Background":
        return super().__new__(cls, fields)


ByDepth = Calibration = ClassMemory = Detection = Profiles = Provenance = Background
for _module in ("background", "calibration", "parts", "profiles"):
    sys.modules[f"sc_droplasso._model.{_module}"] = sys.modules[__name__]


def migrated(record: Mapping[str, Any], origin: str) -> Mapping[str, Any]:
    """Return a model's record in the present format. No weight and no profile is changed.

    Formats 1 and 2 imply their components. Formats 2 and 3 hold thresholds for a score of novelty that is gone, and
    get the decision rule of this release in their place.
    """
    version = record["format_version"]
    if version == FORMAT_VERSION:
        return record
    read = RecordReader(record, origin)
    names = set(read.texts("components")) if version >= 3 else {"signature", "calibration"}
    if version == 2:
        has_classes = record.get("family") == "binomial"
        names |= {"provenance", "profiles"} if has_classes else {"provenance"}
        for name in ("contribution", "detected", *(("sharpness", "blank_share") if has_classes else ())):
            if name not in record:
                raise read.damaged(name)
    names -= {"novelty"}
    if "profiles" not in names:
        return {**record, "components": text_array(names)}
    return {**record, **Rule.shipped("cells").to_record(), "components": text_array({*names, "rule"})}


def record_of_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Return the stored form of a pickled `Model`, given its attributes."""
    record: dict[str, Any] = {"format_version": 2 if state.get("_provenance") else 1}
    fields = [(_NAMES.get(name, name.lstrip("_")), value) for name, value in state.items()]
    for name, value in fields:
        if value is not None and isinstance(name, list):
            fields.extend(zip(name, value, strict=False))
        elif value is not None:
            record[str(name)] = _as_stored(value)
    return record


def _as_stored(value: Any) -> Any:
    """Convert a pickled field to its form in a file: text as an array, and flags as small integers."""
    if isinstance(value, tuple):
        return text_array(value)
    if np.asarray(value).dtype == bool:
        return value.astype(np.int8) if isinstance(value, np.ndarray) else int(value)
    return value
