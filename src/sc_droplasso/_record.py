"""Stored records: dictionaries of arrays, numbers and text that carry a format version."""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

FORMAT_VERSION = 4


def text_array(texts: Iterable[str]) -> np.ndarray:
    """Return text in the form that h5ad and zarr both store and give back."""
    return np.array([str(text) for text in texts], dtype=object)


def check_storable(texts: Collection[str], owner: str) -> None:
    """Refuse text that no h5ad or model file can hold."""
    if not _is_storable("".join(texts)):
        text = next(text for text in texts if not _is_storable(text))
        raise ValueError(f"{owner} holds {text!r}, whose NUL or undecodable character cannot be saved. Rename it.")


def _is_storable(text: str) -> bool:
    return "\0" not in text and text == text.encode(errors="replace").decode()


def check_version(record: Any, origin: str) -> None:
    """Refuse what this release cannot read whole."""
    version = record.get("format_version") if isinstance(record, Mapping) else None
    if not isinstance(version, Integral) or int(version) < 1:
        raise ValueError(f"{origin} was not written by sc-droplasso: it has no format version.")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{origin} has format version {version}, which is newer than this release reads ({FORMAT_VERSION}). "
            "Upgrade sc-droplasso."
        )


@dataclass(frozen=True)
class RecordReader:
    """Takes checked copies of a record's fields."""

    record: Mapping[str, Any]
    origin: str

    @property
    def n_classes(self) -> int:
        """The length of whatever is listed by class."""
        return np.size(self.record["classes"])

    @property
    def n_genes(self) -> int:
        """The length of whatever is listed by gene."""
        return np.size(self.record["genes"])

    def depths(self) -> np.ndarray:
        """Return the rising numbers of detected genes at which something was measured."""
        depths = self.numbers("depths", None)
        if not len(depths) or np.any(np.diff(depths, prepend=0) <= 0):
            raise self.damaged("depths")
        return depths

    def damaged(self, name: str) -> ValueError:
        return ValueError(f"{self.origin} is damaged: its {name!r} is missing or invalid.")

    def numbers(self, name: str, *shape: int | None, dtype: type = np.float64) -> np.ndarray:
        """Return finite numbers of this shape, in which None stands for any length."""
        array = np.asarray(self.record.get(name))
        fits = array.ndim == len(shape) and all(want in (None, array.shape[axis]) for axis, want in enumerate(shape))
        if not fits or array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise self.damaged(name)
        return array.astype(dtype)

    def texts(self, name: str) -> np.ndarray:
        array = np.asarray(self.record.get(name))
        if array.ndim != 1 or not all(isinstance(text, str) for text in array):
            raise self.damaged(name)
        return text_array(array)

    def text(self, name: str) -> str:
        if not isinstance(text := self.record.get(name), str):
            raise self.damaged(name)
        return text

    def json(self, name: str) -> str:
        """Return one text that is valid JSON."""
        try:
            json.loads(self.text(name))
        except json.JSONDecodeError:
            raise self.damaged(name) from None
        return self.text(name)

    def word(self, name: str, allowed: Collection[str]) -> Any:
        word = self.record.get(name)
        if not isinstance(word, str) or word not in allowed:
            raise self.damaged(name)
        return word
