"""The `reference` of a prediction: a fit, a model, a table or markers, or a list of those."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import spell
from sc_droplasso._anndata.labels import MAX_CLASSES, warn_of_near_names, warn_of_spellings
from sc_droplasso._anndata.stored import fitted_keys, stored_model
from sc_droplasso._data.gene_names import match_names
from sc_droplasso._io.tables import read_text_table
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._model.components import Components
from sc_droplasso._model.derived import of_markers, of_table
from sc_droplasso._model.model import Model, components, read_model
from sc_droplasso._record import check_storable, text_array

OneReference: TypeAlias = AnnData | Model | str | PathLike[str] | pd.DataFrame | Mapping[str, Sequence[str]]
AnyReference: TypeAlias = OneReference | Sequence[OneReference]
Markers = dict[str, list[str]]


class References(NamedTuple):
    """The references of a prediction, as far as they can be read without the query."""

    parts: list[Components | pd.DataFrame | Markers]
    names: list[str] | None  # Of those in a list

    @classmethod
    def read(cls, given: Any, key: str) -> "References":
        """Read one reference or a list. Of several fits in one AnnData, the one under `key` is taken."""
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
                raise ValueError("A model of scaled values cannot be merged with others. Fit it on log-normalised X.")
        return cls(parts, names)

    @property
    def kinds(self) -> list[str]:
        """What each is: a "model", a "signature" without profiles, a "table" or "markers"."""
        kinds = ["table" if isinstance(part, pd.DataFrame) else "markers" for part in self.parts]
        return [
            ("model" if part.profiles else "signature") if isinstance(part, Components) else kind
            for part, kind in zip(self.parts, kinds, strict=True)
        ]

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
        """Return a model for each reference. Tables and markers are matched with the query's genes first."""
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


def read_markers(given: Mapping[Any, Any]) -> Markers:
    """Return each type's distinct genes. A single name is one gene, and missing values are skipped."""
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
    """Return the model of the markers that the query has, and warn of types that are left without any."""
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
        raise ValueError(f"Labelling needs markers of two types. The query has those of {listing(names[has_any])}.")
    if not has_any.all():
        warn(f"The query has no marker of these types, so no cell can get their label: {listing(names[~has_any], 20)}.")
    warn_of_spellings(list(names[has_any]))
    return of_markers(genes, list(names[has_any]), is_marker[has_any])


def model_of_table(table: pd.DataFrame, query_genes: Sequence[str]) -> Components:
    """Return the model of a table whose genes are in rows or in columns. A gene that is listed twice gets its mean."""
    values = _numbers(table)
    genes, names = (frames.as_texts(axis) for axis in (table.index, table.columns))
    in_rows, in_columns = (np.sum(match_names(np.unique(axis), query_genes)[0] >= 0) for axis in (genes, names))
    if not in_rows and not in_columns:
        raise ValueError(
            f"The table has no gene in common with the query. Its rows are named like {listing(genes[:3])} and its "
            f"columns like {listing(names[:3])}; the query has {listing(query_genes[:3])}. Name the genes in the same "
            "way, or pass `gene_symbols` or `gene_map`."
        )
    if in_columns > in_rows:
        logger.info("The table's genes are in its columns.")
        values = values.T
        genes, names = (frames.as_texts(axis) for axis in (table.columns, table.index))
    check_storable([*genes, *names], "The table")
    codes, classes = pd.factorize(names)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise ValueError(f"A table needs 2 to {MAX_CLASSES:,} types, but has {len(classes):,}: {listing(classes)}.")
    by_gene = pd.DataFrame(values).groupby(genes).mean()
    if len(flat := names[np.ptp(by_gene.to_numpy(), axis=0) == 0]):
        raise ValueError(f"In the table, all genes have one value for: {listing(flat)}. Remove those profiles.")
    warn_of_spellings(list(classes))
    return of_table(by_gene.index.to_numpy(object), list(classes), by_gene.to_numpy().T, codes)


def _numbers(table: pd.DataFrame) -> np.ndarray:
    if table.empty:
        raise ValueError(f"The table is empty: it has {table.shape[0]:,} rows and {table.shape[1]:,} columns.")
    for name, column in table.infer_objects().items():
        if column.dtype.kind not in "iufb":
            example = next((value for value in column if isinstance(value, str)), column.iloc[0])
            raise ValueError(
                f"The table's column {name!r} holds text, such as {example!r}, where a profile has numbers. Gene names "
                "belong in the index (`set_index`). Pass markers as a mapping from each type to its genes."
            )
    values = table.to_numpy(np.float64, na_value=np.nan)
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"The table holds NaN or infinity in {len(bad):,} place(s), first in row {table.index[bad[0, 0]]!r} and "
            f"column {table.columns[bad[0, 1]]!r}. Remove those genes (`dropna`), or fill in 0 if they are absent."
        )
    return values


def read_pairs(
    value: Any, option: str, sources: Collection[str] = (), targets: Collection[str] = ()
) -> list[tuple[str, str]]:
    """Return the distinct pairs that have both names. A file's header comes back as a pair, and matches nothing.

    Of a wider table, the columns are taken that share most names with `sources` and with `targets`.
    """
    if isinstance(value, str | PathLike):
        rows: Any = read_text_table(value)
        if len(rows[0]) == 3 and all(row[0].isdigit() for row in rows[1:]) and not rows[0][0].strip("01"):
            rows = [row[1:] for row in rows]  # Row numbers, as pandas and R write them
    elif isinstance(value, Mapping | pd.Series):
        several = list | tuple | set | np.ndarray
        rows = [(name, each) for name, to in value.items() for each in (to if isinstance(to, several) else [to])]
    elif isinstance(value, pd.DataFrame | np.ndarray | list | tuple):
        rows = value.to_numpy(object) if isinstance(value, pd.DataFrame) else value
    else:
        raise TypeError(f"`{option}` must be a mapping, a table of two columns or a file, not {type(value).__name__}.")
    if len(sources) and all(isinstance(row, list | np.ndarray) and len(row) == len(rows[0]) > 2 for row in rows):
        rows = _two_columns(rows, option, sources, targets)
    if widths := {1 if isinstance(row, str) or not hasattr(row, "__len__") else len(row) for row in rows} - {2}:
        raise ValueError(f"`{option}` must have two columns, from and to, but it has {min(widths)}. Keep only those.")
    named = ((spell(first), spell(second)) for first, second in rows if not pd.isna(first) and not pd.isna(second))
    if not (pairs := [pair for pair in dict.fromkeys(named) if all(pair)]):
        raise ValueError(f"`{option}` is empty.")
    return pairs


def _two_columns(rows: Any, option: str, sources: Collection[str], targets: Collection[str]) -> Any:
    columns = [list(map(spell, column)) for column in zip(*rows, strict=True)]
    n_sources = np.array([len(set(column).intersection(sources)) for column in columns])
    if not n_sources.any():
        return rows
    first = int(np.argmax(n_sources))
    # Where nothing tells, it is the next column.
    others = [*range(first + 1, len(columns)), *range(first)]
    second = max(others, key=lambda k: len(set(columns[k]).intersection(targets)))
    logger.info(f"`{option}` has {len(columns)} columns. Column {first + 1} is mapped to column {second + 1}.")
    return [(row[first], row[second]) for row in rows]
