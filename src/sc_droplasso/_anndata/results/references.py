"""The `reference` of a prediction: a fit, a model, a table or markers, or a list of those."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.inputs.label_checks import warn_of_near_names
from sc_droplasso._anndata.inputs.marker_lists import Markers, model_of_markers, read_markers
from sc_droplasso._anndata.inputs.profile_table import model_of_table
from sc_droplasso._anndata.results.read import fitted_keys, stored_model
from sc_droplasso._data.genes.matching import match_names
from sc_droplasso._messages import listing
from sc_droplasso._model.components import Components
from sc_droplasso._model.model import Model, components, read_model

OneReference: TypeAlias = AnnData | Model | str | PathLike[str] | pd.DataFrame | Mapping[str, Sequence[str]]
AnyReference: TypeAlias = OneReference | Sequence[OneReference]


class References(NamedTuple):
    """As far as they can be read without the query."""

    parts: list[Components | pd.DataFrame | Markers]
    names: list[str] | None  # Of those in a list

    @classmethod
    def read(cls, given: Any, key: str) -> "References":
        """Of several fits in one AnnData, that under `key` is taken."""
        if not isinstance(given, list | tuple):
            return cls([_read_one(given, key)], None)
        if not given:
            raise ValueError("The list of references is empty.")
        names = [str(each) if isinstance(each, str | PathLike) else str(place) for place, each in enumerate(given)]
        if len(set(names)) < len(names):
            raise ValueError(f"The list of references names a file twice: {listing(names)}.")
        parts = [_read_one(each, key) for each in given]
        for model in (part for part in parts if isinstance(part, Components) and len(parts) > 1):
            model.require_profiles("A list of references")
            if model.stats.units == "scaled":
                raise ValueError(
                    "A model of scaled values cannot be merged with others. Fit it on log-normalised ones."
                )
        return cls(parts, names)

    @property
    def kinds(self) -> list[str]:
        """What each is: a "model", a "signature" without profiles, a "table" or "markers"."""
        return list(map(_kind, self.parts))

    @property
    def possible_genes(self) -> list[str]:
        """All the names that may be those of genes."""
        genes: list[str] = []
        for part in self.parts:
            if isinstance(part, Components):
                genes += list(part.stats.genes)
            elif isinstance(part, pd.DataFrame):
                genes += [*frames.as_texts(part.index), *frames.as_texts(part.columns)]
            else:
                genes += [gene for listed in part.values() for gene in listed]
        return genes

    def models(self, query_genes: np.ndarray, gene_map: Sequence[tuple[str, str]]) -> list[Components]:
        """Return a model for each."""
        genes = list(query_genes)
        if gene_map:
            sources = list({source: None for source, _ in gene_map})
            present = {source for source, at in zip(sources, match_names(sources, genes)[0], strict=True) if at >= 0}
            genes = list(dict.fromkeys([*genes, *(target for source, target in gene_map if source in present)]))
        models = []
        for part in self.parts:
            if isinstance(part, pd.DataFrame):
                models.append(model_of_table(part, genes))
            elif isinstance(part, Components):
                models.append(part)
            else:
                models.append(model_of_markers(part, genes))
        warn_of_near_names([model.classes for model in models])
        return models


def _kind(part: Components | pd.DataFrame | Markers) -> str:
    if isinstance(part, Components):
        return "signature" if part.profiles is None else "model"
    return "table" if isinstance(part, pd.DataFrame) else "markers"


def _read_one(reference: Any, key: str) -> Components | pd.DataFrame | Markers:
    if isinstance(reference, str | PathLike):
        return components(read_model(reference))
    if isinstance(reference, pd.DataFrame):
        return reference
    if isinstance(reference, Mapping):
        return read_markers(reference)
    if not isinstance(reference, AnnData | Model):
        raise TypeError(
            "`reference` must be a fitted AnnData, a Model, a file name, a DataFrame of profiles, a mapping of markers "
            f"or a list of those, not {type(reference).__name__}."
        )
    keys = [] if isinstance(reference, Model) else fitted_keys(reference)
    if len(keys) > 1 and key not in keys:
        raise KeyError(f"The reference holds several fits: {listing(keys)}. Pass `get.model(reference, key=...)`.")
    return stored_model(reference, keys[0] if len(keys) == 1 else key)
