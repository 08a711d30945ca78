"""The `reference` of a prediction: a fit, a model, a table or markers, or a list of those, and its classes' terms."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import spell
from sc_droplasso._anndata.labels import MAX_CLASSES, warn_of_near_names, warn_of_spellings
from sc_droplasso._anndata.stored import fitted_keys, stored_model
from sc_droplasso._constants import BEST_MARKERS
from sc_droplasso._data.gene_names import QueryNames, log_spellings, match_names, naming_columns
from sc_droplasso._io.layouts import Layout, Markers, names_in, split_genes, without_sign
from sc_droplasso._io.sheets import Sheet, read_reference_file, sheet_of_frame
from sc_droplasso._io.tables import read_text_table
from sc_droplasso._io.text import MISSING, named
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._model.components import Components
from sc_droplasso._model.derived import of_markers, of_table
from sc_droplasso._model.model import Model, components, read_model
from sc_droplasso._model.vocabulary import is_below
from sc_droplasso._ontology.terms import term_of
from sc_droplasso._record import check_storable, text_array

OneReference: TypeAlias = AnnData | Model | str | PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, Sequence[str]]
AnyReference: TypeAlias = OneReference | Sequence[OneReference]
# A file with such an ending is refused as a damaged model, and not as a table.
_MODEL_ENDINGS = (".h5", ".hdf5", ".h5ad")
# A longer list is a ranking of genes, whose tail would match any cell. Curated lists stay below this.
_LONGEST_LIST = 4 * BEST_MARKERS
Terms: TypeAlias = Mapping[Any, str | None] | pd.Series | pd.DataFrame | str | PathLike[str]
# CELLxGENE writes the last two where a cell has no type.
_NO_TERM = {*(mark.casefold() for mark in MISSING), "none", "na", "unknown"}


class References(NamedTuple):
    """The references of a prediction, as far as they can be read without the query."""

    parts: list[Components | Sheet | Markers]
    names: list[str] | None  # Of those in a list

    @classmethod
    def read(cls, given: Any, key: str) -> "References":
        """Read one reference or a list. Of several fits in one AnnData, the one under `key` is taken."""
        if not isinstance(given, list | tuple):
            return cls([_read_one(given, key)], None)
        if not given:
            raise ValueError("The list of references is empty.")
        if all(isinstance(each, str) and each.isalnum() and not Path(each).exists() for each in given):
            raise FileNotFoundError(f"There is no file {given[0]!r}. Markers need their type: {{'T': ['CD3E'], ...}}.")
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
    def possible_genes(self) -> list[str]:
        """All the names that may be those of genes."""
        genes: list[str] = []
        for part in self.parts:
            if isinstance(part, Components):
                genes += list(part.stats.genes)
            elif isinstance(part, Sheet):
                genes += names_in(part)
            else:
                genes += [without_sign(gene)[0] for listed in part.values() for gene in listed]
        return genes

    def models(self, query: QueryNames, gene_map: Sequence[tuple[str, str]]) -> list[Components]:
        """Return a model for each reference. Tables and markers are matched with the query's genes first."""
        genes = list(query.genes)
        if gene_map:
            sources = list({source: None for source, _ in gene_map})
            present = {source for source, at in zip(sources, match_names(sources, genes)[0], strict=True) if at >= 0}
            genes = list(dict.fromkeys([*genes, *(target for source, target in gene_map if source in present)]))
        query = query._replace(genes=text_array(genes))
        models = [part if isinstance(part, Components) else _model_of(part, query) for part in self.parts]
        if len(models) > 1:  # Classes that have terms are matched by those.
            warn_of_near_names([[name for name in model.classes if not term_of(name).id] for model in models])
        return models


def kind_of_model(model: Components) -> str:
    """Return "model", "signature" for one without profiles, "table" or "markers"."""
    if model.rule is not None and model.rule.kind != "cells":
        return model.rule.kind
    return "model" if model.profiles else "signature"


def _read_one(reference: Any, key: str) -> Components | Sheet | Markers:
    if isinstance(reference, str | PathLike):
        path = Path(reference)
        if path.suffix.lower() in _MODEL_ENDINGS or path.is_dir() or (path.is_file() and h5py.is_hdf5(path)):
            return components(read_model(path))
        found = read_reference_file(path)
        try:
            return found if isinstance(found, Sheet) else read_markers(found)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{named(path)}: {error}") from None
    if isinstance(reference, pd.DataFrame | pd.Series):
        return sheet_of_frame(reference)
    if isinstance(reference, Mapping):
        return read_markers(reference)
    if not isinstance(reference, AnnData | Model):
        raise TypeError(
            "`reference` must be a fitted AnnData, a Model, a file name, a DataFrame, a mapping of markers "
            f"or a list of those, not {type(reference).__name__}."
        )
    if isinstance(reference, Model):
        return components(reference)
    keys = fitted_keys(reference)
    if len(keys) > 1 and key not in keys:
        raise KeyError(f"The reference holds several fits: {listing(keys)}. Pass `get.model(reference, key=...)`.")
    return stored_model(reference, keys[0] if len(keys) == 1 else key)


def read_markers(given: Mapping[Any, Any]) -> Markers:
    """Return each type's distinct genes. One string may name several, and missing values are skipped."""
    markers: Markers = {}
    for name, genes in given.items():
        genes = split_genes(genes) if isinstance(genes, str) else genes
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
        raise ValueError(f"There are markers of {len(markers):,} types. Labelling needs 2 to {MAX_CLASSES:,}.")
    check_storable([*markers, *(gene for genes in markers.values() for gene in genes)], "The markers")
    return markers


def _model_of(part: Sheet | Markers, query: QueryNames) -> Components:
    found = Layout(part, query.genes).read() if isinstance(part, Sheet) else part
    if found is None:
        assert isinstance(part, Sheet)
        raise _no_common_gene(part.origin, list(names_in(part)), [part.texts(0)[0], *part.titles[-2:]], query)
    if isinstance(found, pd.DataFrame):
        return model_of_table(found, query)
    return model_of_markers(read_markers(found), query)


def _no_common_gene(whose: str, names: Sequence[str], examples: Iterable[str], query: QueryNames) -> ValueError:
    """Return the error for a reference of which the query has no gene, with any column of `var` that would match."""
    columns = query.var_columns()
    counts = {name: np.sum(match_names(names, columns[name], shared=True)[0] >= 0) for name in naming_columns(columns)}
    advice = "Name the genes in the same way, or pass `gene_symbols` or `gene_map`."
    if any(counts.values()):
        label = max(counts, key=counts.__getitem__)
        advice = f"The query's `var` column {label!r} would match: pass `gene_symbols={label!r}`, or a `gene_map`."
    return ValueError(
        f"{whose} has no gene in common with the query. It has names like {listing(examples)}, and the query has "
        f"{listing(query.genes[:3])}. {advice}"
    )


def model_of_markers(markers: Markers, query: QueryNames) -> Components:
    """Return the model of the markers that the query has, and warn of those that it lacks."""
    literal = set(query.genes)
    signed = [[(gene, 1) if gene in literal else without_sign(gene) for gene in listed] for listed in markers.values()]
    wanted = text_array(sorted({gene for listed in signed for gene, _ in listed}))
    column, counts = match_names(wanted, query.genes, shared=True)
    if not np.any(column >= 0):
        raise _no_common_gene("The list of markers", list(wanted), wanted[:3], query)
    log_spellings(counts)

    columns = np.unique(column[column >= 0])
    place = dict(zip(wanted[column >= 0], columns.searchsorted(column[column >= 0]).tolist(), strict=True))
    signs = np.zeros((len(markers), len(columns)))
    for row, listed in zip(signs, signed, strict=True):
        present = [(place[gene], sign) for gene, sign in listed if gene in place][:_LONGEST_LIST]
        for gene, sign in sorted(present, reverse=True):  # A gene that is listed with both signs is one that it lacks.
            row[gene] = sign
    names = text_array(markers)
    has_any = np.any(signs > 0, axis=1)
    if has_any.sum() < 2:
        raise ValueError(f"Labelling needs markers of two types. The query has those of {listing(names[has_any])}.")
    if long := [name for name, listed in zip(names, signed, strict=True) if len(listed) > _LONGEST_LIST]:
        logger.info(f"Only the first {_LONGEST_LIST} genes of a list count, which cuts those of {listing(long)}.")
    if len(lost := wanted[column < 0]):
        warn(f"{len(lost):,} of the {len(wanted):,} markers match no gene of the query: {listing(lost, 50)}.")
    if not has_any.all():
        warn(f"The query has no marker of these types, whose cells get other labels: {listing(names[~has_any], 20)}.")
    warn_of_spellings(list(names[has_any]))
    used = signs[has_any].any(axis=0)
    return of_markers(query.genes[columns[used]], list(names[has_any]), signs[has_any][:, used])


def model_of_table(table: pd.DataFrame, query: QueryNames) -> Components:
    """Return the model of a table of genes by types. A gene that is listed twice gets its mean."""
    genes, names = (frames.as_texts(axis) for axis in (table.index, table.columns))
    check_storable([*genes, *names], "The table")
    by_gene = pd.DataFrame(table.to_numpy()).groupby(genes).mean()
    if not np.any(match_names(by_gene.index.to_numpy(object), query.genes)[0] >= 0):
        raise _no_common_gene("The table", list(genes), genes[:3], query)
    codes, classes = pd.factorize(names)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise ValueError(f"A table needs 2 to {MAX_CLASSES:,} types, but has {len(classes):,}: {listing(classes)}.")
    if len(flat := names[np.ptp(by_gene.to_numpy(), axis=0) == 0]):
        raise ValueError(f"In the table, all genes have one value for: {listing(flat)}. Remove those profiles.")
    warn_of_spellings(list(classes))
    return of_table(by_gene.index.to_numpy(object), list(classes), by_gene.to_numpy().T, codes)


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
    if unknown := [label for label, _ in pairs if label not in labels]:
        logger.info(f"`terms` names labels that no class has, and they are ignored: {listing(unknown)}.")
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
    columns = [frames.names_of(obs, name, "terms") for name in (key, given)]
    labels, terms = (np.array([*names, ""], object)[codes] for codes, names in columns)
    counts = pd.DataFrame({"label": labels, "term": terms})[terms != ""].value_counts()
    return read_terms(dict(counts.index[::-1]), classes)


def allowed_classes(groups: Any, classes: Sequence[str], terms: Sequence[str]) -> np.ndarray:
    """Return a mask of the classes that `groups` names, or that lie below a term that it names."""
    if groups is None:
        return np.ones(len(classes), bool)
    asked = list(map(frames.spell, frames.listed(groups)))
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
