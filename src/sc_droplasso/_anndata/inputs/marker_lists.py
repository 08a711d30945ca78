"""A mapping from types to their marker genes, as a reference."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sc_droplasso._anndata.frames import spell
from sc_droplasso._anndata.inputs.label_checks import warn_of_spellings
from sc_droplasso._anndata.inputs.labels import MAX_CLASSES
from sc_droplasso._data.genes.matching import match_names
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._model.components import Components
from sc_droplasso._model.derived import of_markers
from sc_droplasso._record import check_storable, text_array

Markers = dict[str, list[str]]


def read_markers(given: Mapping[Any, Any]) -> Markers:
    """Return each type's distinct genes. A single name is one gene, and missing values pad nothing."""
    markers: Markers = {}
    for name, genes in given.items():
        genes = [genes] if isinstance(genes, str) else genes
        if not isinstance(genes, Iterable) or isinstance(genes, Mapping | pd.DataFrame):
            raise TypeError(
                f"A mapping is taken as markers, so {name!r} must have a list of genes, not {type(genes).__name__}. "
                "Pass several references as a list."
            )
        present = [gene for gene in genes if isinstance(gene, str) or not np.all(pd.isna(gene))]
        if others := [gene for gene in present if not isinstance(gene, str | int | np.integer)]:
            raise TypeError(f"The markers of {name!r} must be gene names, not {others[0]!r}.")
        listed = [*markers.get(spell(name), ()), *(spell(gene).strip() for gene in present)]
        markers[spell(name)] = list(dict.fromkeys(filter(None, listed)))
    if not 2 <= len(markers) <= MAX_CLASSES:
        raise ValueError(f"The mapping of markers has {len(markers):,} types. It needs 2 to {MAX_CLASSES:,}.")
    check_storable([*markers, *(gene for genes in markers.values() for gene in genes)], "The mapping of markers")
    return markers


def model_of_markers(markers: Markers, query_genes: Sequence[str]) -> Components:
    """Keep the markers that the query has, and name the types that they leave without a chance."""
    genes = text_array(sorted({gene for listed in markers.values() for gene in listed}))
    found = match_names(genes, query_genes)[0] >= 0
    if not found.any():
        raise ValueError(
            f"The markers have no gene in common with the query. They are named like {listing(genes[:3])}; the query "
            f"has {listing(query_genes[:3])}. Name the genes in the same way, or pass `gene_symbols` or `gene_map`."
        )
    if not found.all():
        logger.info(f"The query lacks {np.sum(~found):,} of the {len(genes):,} markers: {listing(genes[~found])}.")
    genes = genes[found]
    is_marker = np.array([pd.Index(genes).isin(listed) for listed in markers.values()])
    names = text_array(markers)
    has_any = is_marker.any(axis=1)
    if has_any.sum() < 2:
        raise ValueError(
            f"Labelling takes markers of two types, but the query has only those of {listing(names[has_any])}."
        )
    if not has_any.all():
        warn(f"The query has no marker of these types, so no cell can get their label: {listing(names[~has_any], 20)}.")
    warn_of_spellings(list(names[has_any]))
    return of_markers(genes, list(names[has_any]), is_marker[has_any])
