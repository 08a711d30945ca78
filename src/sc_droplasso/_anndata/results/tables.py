"""Figures derived from the stored results."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


def class_scores(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Return each class's precision, recall and F1, from counts of true (rows) against predicted classes."""
    right = np.diag(confusion)
    true = confusion.sum(axis=1)
    called = confusion.sum(axis=0)
    return {"precision": right / np.maximum(called, 1), "recall": right / true, "f1": 2 * right / (true + called)}


class StoredPath(NamedTuple):
    """One class's path, over the genes that ever enter it."""

    alphas: np.ndarray
    genes: np.ndarray
    coefs: np.ndarray  # Steps by genes
    step: int


def class_path(entry: Mapping[str, Any], code: int) -> StoredPath:
    """Return the path of the class in this place of `Model.classes`."""
    path = entry["path"]
    n_steps = path["alphas"].shape[1]
    coefs = path["coef"][code * n_steps : (code + 1) * n_steps]
    used = np.unique(coefs.indices)
    return StoredPath(
        path["alphas"][code], np.asarray(path["genes"])[used], coefs[:, used].toarray(), int(path["step"])
    )
