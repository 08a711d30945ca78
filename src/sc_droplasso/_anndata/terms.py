"""The options `terms` and `groups`, which name terms of the Cell Ontology."""

from collections.abc import Collection, Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.references import read_pairs
from sc_droplasso._io.text import MISSING
from sc_droplasso._messages import listing
from sc_droplasso._model.vocabulary import is_below
from sc_droplasso._ontology.terms import term_of

Terms: TypeAlias = Mapping[Any, str | None] | pd.Series | pd.DataFrame | str | PathLike[str]
# CELLxGENE writes the last two where a cell has no type.
_NO_TERM = {*(mark.casefold() for mark in MISSING), "none", "na", "unknown"}


def read_terms(given: Terms | None, labels: Collection[str]) -> dict[str, str]:
    """Return the id that the user gives each of some labels, or "" for none. A term may be given by its name."""
    if given is None:
        return {}
    if isinstance(given, pd.DataFrame) and {"label", "term"} <= set(given.columns):  # As `get.terms` returns it
        given = given.set_index("label")["term"]
    if isinstance(given, Mapping | pd.Series):
        pairs = [(frames.spell(label), "" if pd.isna(term) else str(term)) for label, term in given.items()]
    else:
        pairs = read_pairs(given, "terms", labels)
    if pairs and not any(label in labels for label, _ in pairs):
        raise KeyError(
            f"`terms` must map labels to terms, but it maps {listing(label for label, _ in pairs)}. The labels are: "
            f"{listing(labels, 30)}."
        )
    return {label: _term(text, f"`terms` gives {label!r}") for label, text in pairs if label in labels}


def _term(text: str, start: str) -> str:
    if text.strip().casefold() in _NO_TERM:
        return ""
    if (found := term_of(text)).matched in ("", "broader"):
        raise ValueError(f"{start} {text!r}, which is no term of the Cell Ontology. Use an id, such as 'CL:0000236'.")
    return found.id


def terms_of_fit(given: Terms | None, obs: pd.DataFrame, key: str, classes: Sequence[str]) -> dict[str, str]:
    """Return the terms that the user gives a fit's classes. Of a column of `obs`, each class gets its commonest."""
    if not isinstance(given, str) or (given not in obs.columns and "." in given):
        return read_terms(given, classes)
    columns = [frames.as_names(frames.column(obs, name, "terms", "obs")) for name in (key, given)]
    labels, terms = (np.array([*names, ""], object)[codes] for codes, names in columns)
    counts = pd.DataFrame({"label": labels, "term": terms})[terms != ""].value_counts()
    return read_terms(dict(counts.index[::-1]), classes)


def allowed_classes(groups: Any, classes: Sequence[str], terms: Sequence[str]) -> np.ndarray:
    """Return a mask of the classes that `groups` names, or that lie below a term that it names."""
    if groups is None:
        return np.ones(len(classes), bool)
    asked = [frames.spell(each) for each in ([groups] if isinstance(groups, str) or np.isscalar(groups) else groups)]
    allowed = np.zeros(len(classes), bool)
    for name in asked:
        found = term_of(name)
        below = is_below(terms, ["" if found.matched == "broader" else found.id])[:, 0]
        # A class's own name means that class, unless it is a term's name too.
        named = np.array([each == name for each in classes])
        if not (named := named | (below & (found.matched == "name" or not named.any()))).any():
            raise KeyError(f"`groups` names {name!r}, which is no class and no term above one: {listing(classes, 30)}.")
        allowed |= named
    if not asked:
        raise KeyError(f"`groups` is empty, but the classes are: {listing(classes, 30)}.")
    return allowed
