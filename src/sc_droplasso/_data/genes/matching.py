"""Which column of a query holds which gene of a model."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._data.genes.names import SPELLINGS, Names, are_row_numbers, repeated_names, split_prefixes
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._model.classifier import kept_share
from sc_droplasso._model.model import Model

# With less of the signature than this, only the profiles can label a query.
_LEAST_KEPT = 0.1
# They need this many genes. If those are under this share of both lists, the names agree by accident.
_FEWEST_SHARED, _LEAST_SHARED = 5, 0.2


class QueryNames(NamedTuple):
    """What a query calls its genes, and what else it has that might name them."""

    genes: np.ndarray
    var_columns: Callable[[], Mapping[str, np.ndarray]]
    cells: Sequence[str]


class Match(NamedTuple):
    """Where a query has the model's genes."""

    column: np.ndarray  # For each background gene, or -1
    added_to: np.ndarray | None = None  # For each column, the one to which it is added, where genes are merged


def match_genes(model: Model, names: QueryNames, gene_map: Sequence[tuple[str, str]] = ()) -> Match:
    """Match by name, and say how. Refuse a query that shares too little."""
    ours = model._background.genes
    theirs, added_to = _mapped(ours, names.genes, gene_map) if gene_map else (names.genes, None)
    column, counts = match_names(ours, theirs)
    if not is_enough(model, column, len(theirs)):
        raise ValueError(_refusal(model, column, names))
    for spelling, count in counts.items():
        if count and spelling != "exactly":
            logger.info(f"Matched {count:,} gene names {spelling}.")
    if len(missing := model.genes[column[model._signature] < 0]) and (
        ambiguous := sorted(set(missing) & {*repeated_names(theirs), *repeated_names(ours)})
    ):
        warn(
            f"Duplicate gene names cannot be matched, and count as missing: {listing(ambiguous)}. "
            "Make the names unique in the same way on both sides, or use gene ids."
        )
    if are_row_numbers(ours) and ((better := naming_columns(names.var_columns())) or not np.array_equal(ours, theirs)):
        warn(
            "The genes are named by row numbers, which match only if both sides list the very same genes in one order. "
            f"Fit and predict with {gene_symbols_advice(better)}."
        )
    return Match(column, added_to)


def naming_columns(var_columns: Mapping[str, np.ndarray]) -> list[str]:
    """Return the columns of `var` whose values are text, and nearly all distinct."""
    return [
        label
        for label, values in var_columns.items()
        if len(set(values)) > 0.8 * len(values) and not all(value.isdigit() for value in values)
    ]


def gene_symbols_advice(columns: Sequence[str]) -> str:
    """Name the first of these columns, if there is one."""
    return (
        f"`gene_symbols={columns[0]!r}`" if columns else "`gene_symbols` set to the `var` column that holds the names"
    )


def is_enough(model: Model, column: np.ndarray, n_columns: int) -> bool:
    """Tell whether these genes can label a cell."""
    n_shared = np.sum(column >= 0)
    if n_shared and kept_share(model, column) >= _LEAST_KEPT:
        return True
    if model._memory is None or n_shared < _LEAST_SHARED * min(len(column), n_columns):
        return False
    return np.sum((column >= 0) & model._memory.profiles.usable & model._background.measured) >= _FEWEST_SHARED


def match_names(wanted: Names, names: Names) -> tuple[np.ndarray, dict[str, int]]:
    """Return each wanted name's place in `names` or -1, and how many each spelling matched, one to one."""
    column, counts = _by_spelling(wanted, names)
    if np.sum(column >= 0) < min(len(wanted), len(names)) / 2:
        ways: list[tuple[str, Names, Names]] = [
            (prefix, wanted, rest) for prefix, rest in split_prefixes(list(names)).items()
        ]
        for prefix, rest in split_prefixes(list(wanted)).items():
            ways += [(prefix, rest, theirs) for theirs in (names, *split_prefixes(list(names)).values())]
        for prefix, ours, theirs in ways:
            other, other_counts = _by_spelling(ours, theirs)
            # Of two genomes, the one that is spelt like ours wins.
            if np.sum(other >= 0) + other_counts.get("exactly", 0) > np.sum(column >= 0) + counts.get("exactly", 0):
                column, counts = other, {"exactly": other_counts.get("exactly", 0)}
                counts[f"without the prefix {prefix!r}"] = int(np.sum(other >= 0))
    return column, counts


def _by_spelling(wanted: Names, names: Names) -> tuple[np.ndarray, dict[str, int]]:
    if np.array_equal(wanted, names):
        return np.arange(len(names)), {"exactly": len(names)}
    column, free, counts = np.full(len(wanted), -1), np.ones(len(names), bool), {}
    for spelling, spell in SPELLINGS.items():
        if column.min(initial=0) >= 0 or not free.any():
            break
        ours, theirs = _unique(wanted, column < 0, spell), _unique(names, free, spell)
        shared = ours.keys() & theirs.keys()
        for name in shared:
            column[ours[name]], free[theirs[name]] = theirs[name], False
        counts[spelling] = len(shared)
    return column, counts


def _unique(names: Names, open_: np.ndarray, spell: Callable[[str], str]) -> dict[str, int]:
    places = np.flatnonzero(open_).tolist()
    spelt = [spell(names[place]) for place in places]
    repeated = set(repeated_names(spelt))
    return {name: place for name, place in zip(spelt, places, strict=True) if name not in repeated}


def _mapped(
    ours: np.ndarray, theirs: np.ndarray, pairs: Sequence[tuple[str, str]]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Rename a query's genes. Several that stand for one gene are added up; one that stands for several is left out."""
    sources, targets = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    source_column = dict(zip(sources, match_names(sources, theirs)[0].tolist(), strict=True))
    target_gene = dict(zip(targets, match_names(targets, ours)[0].tolist(), strict=True))
    genes_of = defaultdict(set)
    for source, target in pairs:
        if source_column[source] >= 0 and target_gene[target] >= 0:
            genes_of[source_column[source]].add(target_gene[target])
    if not genes_of:
        raise ValueError(
            f"`gene_map` leads from no gene of the query to one of the model. It must map names like "
            f"{listing(theirs[:3])} to names like {listing(ours[:3])}, but maps {listing(sources[:3])} to "
            f"{listing(targets[:3])}. If it is the wrong way round, swap its two sides."
        )
    # A gene that the map does not list keeps its name, and so does one whose name is among its own targets.
    gene = np.full(len(theirs), -1)
    by_name = match_names(ours, theirs)[0]
    gene[by_name[by_name >= 0]] = np.flatnonzero(by_name >= 0)
    for place, genes in genes_of.items():
        gene[place] = next(iter(genes)) if len(genes) == 1 else gene[place] if gene[place] in genes else -1

    used, added_to = np.flatnonzero(gene >= 0), np.arange(len(theirs))
    _, first, group = np.unique(gene[used], return_index=True, return_inverse=True)
    added_to[used] = used[first][group]
    renamed = np.array([f"\0{place}" for place in range(len(theirs))], object)  # These match nothing.
    renamed[used[first]] = ours[gene[used[first]]]
    n_added, n_ambiguous = len(used) - len(first), sum(gene[place] < 0 for place in genes_of)
    logger.info(
        f"`gene_map` covers {len(genes_of):,} genes. {n_added:,} are added to another that stands for the same gene, "
        f"and {n_ambiguous:,} that stand for several are left out."
    )
    return renamed, added_to if n_added else None


def _refusal(model: Model, column: np.ndarray, names: QueryNames) -> str:
    ours, n_shared = model._background.genes, int(np.sum(column >= 0))
    start = (
        f"The query has {np.sum(column[model._signature] >= 0):,} of the model's {len(model.genes):,} genes, too few "
        "to predict."
    )
    if n_shared > min(len(ours), len(names.genes)) / 2:
        refit = "Refit it with this release, or" if model._provenance is None and model.family == "binomial" else "Fit"
        return f"{start} The names match, but the model uses others. {refit} with `mask_var` set to the query's genes."
    if len(names.cells) < 200_000 and is_enough(model, match_names(ours, names.cells)[0], len(names.cells)):
        return f"{start} The query is transposed: its `obs_names` are genes. Pass `query.T`."
    advice = (
        "Both sides must name genes in the same way: fit or predict with `gene_symbols` set to a `var` column, or "
        "pass `gene_map`."
    )
    for label, candidates in names.var_columns().items():
        if is_enough(model, match_names(ours, candidates)[0], len(candidates)):
            advice = f"The query's `var` column {label!r} would match: pass `gene_symbols={label!r}`."
            break
    return (
        f"{start} The model has names like {listing((model.genes if len(model.genes) else ours)[:3])}; "
        f"the query has {listing(names.genes[:3])}. {advice}"
    )
