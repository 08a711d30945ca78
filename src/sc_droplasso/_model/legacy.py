"""Pickles of releases 0.1.0 and 0.2.0, which name tuples in modules that are gone."""

import sys
from typing import Any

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


def record_of_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Return the stored form of a pickled `Model`, given its attributes."""
    record: dict[str, Any] = {"format_version": 2 if state.get("_provenance") else 1}
    fields = [(_NAMES.get(name, name.lstrip("_")), value) for name, value in state.items()]
    for name, value in fields:
        if value is not None and isinstance(name, list):
            fields.extend(zip(name, value, strict=False))
        elif value is not None:
            record[str(name)] = value
    return record
