"""Broader labels for cells that are unsure of their class."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sc_droplasso._anndata.inputs.pairs import read_pairs
from sc_droplasso._messages import listing, logger
from sc_droplasso._text.numbers import without_exponent


class Hierarchy(NamedTuple):
    """The classes and their ancestors."""

    names: list[str]  # The classes first
    ancestors: list[list[int]]  # Of each class, the nearest first

    def fall_back(self, proba: np.ndarray, y_pred: np.ndarray, confidence: np.ndarray, least: float) -> None:
        """Give each cell below `least` its nearest ancestor that reaches it, and that ancestor's probability."""
        members = defaultdict(list)
        for code, line in enumerate(self.ancestors):
            for node in (code, *line):
                members[node].append(code)
        unsure = np.flatnonzero(confidence < least)
        for code, cells in ((code, unsure[y_pred[unsure] == code]) for code in np.unique(y_pred[unsure]).tolist()):
            # A class that is also a parent first stands for itself and its children.
            for node in (code, *self.ancestors[code]):
                summed = np.minimum(proba[np.ix_(cells, members[node])].sum(axis=1), 1)
                sure = summed >= least - 1e-12
                y_pred[cells[sure]] = node
                confidence[cells[sure]] = np.maximum(summed[sure], least)
                unsure = np.setdiff1d(unsure, cells[sure], assume_unique=True)
                cells = cells[~sure]


def read_hierarchy(parents: Any, classes: Sequence[str]) -> Hierarchy:
    """Check the `parents` option."""
    parent: dict[str, str] = {}
    spelt = {" ".join(name.split()): name for name in classes}  # A spreadsheet may have changed the spaces.
    for pair in read_pairs(parents, "parents", classes):
        child, name = (
            each if each in classes else spelt.get(" ".join(without_exponent(each).split()), each) for each in pair
        )
        if child != name and parent.setdefault(child, name) != name:
            raise ValueError(f"`parents` gives {child!r} two parents, {parent[child]!r} and {name!r}. Keep one.")
    if parent.keys().isdisjoint(classes):
        raise KeyError(
            f"`parents` must map classes to their parents, but it maps {listing(parent)}, and the classes are: "
            f"{listing(classes, 30)}."
        )
    if orphans := [name for name in classes if name not in parent and name not in parent.values()]:
        logger.info(f"`parents` has no parent for {listing(orphans)}.")
    place = {name: code for code, name in enumerate(classes)}
    ancestors = []
    for name in classes:
        line = [name]
        while line[-1] in parent:
            if parent[line[-1]] in line:
                raise ValueError(f"`parents` goes round in a circle: {listing(line)}.")
            line.append(parent[line[-1]])
        ancestors.append([place.setdefault(each, len(place)) for each in line[1:]])
    return Hierarchy(list(place), ancestors)
