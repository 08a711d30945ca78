"""`get.explain`."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import loaded
from sc_droplasso._anndata.inputs.matrix import read_matrix
from sc_droplasso._anndata.inputs.pairs import read_pairs
from sc_droplasso._anndata.results.read import is_ours
from sc_droplasso._anndata.results.references import AnyReference, References
from sc_droplasso._messages import listing, silently
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import decide
from sc_droplasso._pipeline.adapt import evidence_of_query
from sc_droplasso._pipeline.explain import log_odds, new_genes, split_log_odds
from sc_droplasso._pipeline.predict import classify_query
from sc_droplasso._threads import computing

_MOST_GROUPS = 1000


def explain(
    query: AnnData,
    reference: AnyReference,
    *,
    groupby: str | None = None,
    cells: str | ArrayLike | None = None,
    key: str = "droplasso",
) -> pd.DataFrame:
    """Return the genes that speak for a label and against its runner-up.

    What is explained is the natural logarithm of the odds of the label against the runner-up, averaged over a group of
    cells. The contributions of a group add up to it exactly. The query is read as :func:`~sc_droplasso.tl.predict` last
    read it, with the same `layer`, `use_raw`, `gene_symbols`, `gene_map` and `adapt`.

    Parameters
    ----------
    query
        The cells, annotated or not.
    reference
        Any that :func:`~sc_droplasso.tl.predict` takes.
    groupby
        A column of `obs`, each of whose groups is explained. By default all of `cells` are one group, and without
        `cells` the groups are the labels.
    cells
        The cells to explain: their names, positions or a mask; by default all.
    key
        The `key_added` of the prediction.

    Returns
    -------
    A table with the `group`, its commonest `label`, its `runner_up`, their `log_odds`, and a `gene`, `contribution` and
    `evidence` on each row. Within a group, the rows run from the largest contribution down. The evidence is:

    `"for"`, `"against"`
        A gene, measured from an ordinary cell of the reference. The absence of a marker of the runner-up counts too.
    `"baseline"`, `"adaptation"`
        No gene: what an ordinary cell would get, and what `adapt=True` has added.
    `"new"`
        In a group that is mostly novel, a gene that it has and its label's class lacks. These rows come first, the
        clearest at the top, and contribute 0.

    Examples
    --------
    >>> table = sdl.get.explain(pbmc, pbmc, groupby="louvain")
    >>> top = table.groupby("group").head(3)
    >>> sums = table.groupby("group").agg({"contribution": "sum", "log_odds": "first"})
    >>> bool((sums["contribution"] - sums["log_odds"]).abs().max() < 1e-6)
    True
    """
    frames.check_anndata(query, "query")
    references = References.read(reference, key)
    if isinstance(first := references.parts[0], Components) and first.family == "gaussian":
        raise ValueError("`get.explain` needs classes, but this model is a regression.")
    chosen = _chosen(query, cells)
    obs = frames.in_memory(query.obs)
    grouping = None if groupby is None else frames.as_names(frames.column(obs, groupby, "groupby", "obs"))
    options, was_predicted = _how_it_was_read(query, key)
    matrix = read_matrix(
        query, options.get("layer"), options.get("use_raw"), options.get("gene_symbols"), _checks.n_jobs(None)
    )
    with silently() if was_predicted else contextlib.nullcontext(), matrix.reading(), computing():
        gene_map = read_pairs(options["gene_map"], "gene_map") if "gene_map" in options else []
        models = references.models(matrix.genes, gene_map)
        read = classify_query(models, matrix.source, matrix.names, gene_map, matrix.hints)
        model = read.model
        evidence = evidence_of_query(read, adapt=bool(options.get("adapt")))
        final = decide(model.rule, evidence)
        labels = final.label
        if grouping is None and cells is None:
            by_this_model = tuple(options.get("classes", ())) == model.classes
            grouping = _by_label(labels, model.classes, obs.get(f"{key}_label") if by_this_model else None)
        numbers, names = grouping or (0 * labels, ["cells"])
        present, groups = _renumbered(np.where(chosen & ~evidence.empty, numbers, -1))
        members = [np.flatnonzero(groups == number) for number in range(len(present))]
        pairs = np.array([_label_and_runner_up(final.proba[rows], evidence.logits[rows]) for rows in members])
        delivered = log_odds(evidence, final, pairs[groups])
        plain = delivered
        if evidence.is_adapted:
            plain = log_odds(read.evidence, decide(model.rule, read.evidence), pairs[groups])
        split = split_log_odds(read, plain, groups, pairs)

    tables = []
    genes = _names_of_columns(model, read.classifier.columns, len(matrix.genes))
    for number, (rows, (label, rival)) in enumerate(zip(members, pairs, strict=True)):
        terms = split.contribution[number]
        used = np.flatnonzero(terms)[np.argsort(-terms[terms != 0], kind="stable")]
        lines = [(genes[column], terms[column], "for" if terms[column] > 0 else "against") for column in used]
        if model.profiles is not None and np.mean(final.is_novel[rows]) > 0.5:
            column = model.stats.measured(read.column)
            new = new_genes(model.profiles, column, label, split.sqrt_counts[number], split.detected[number])
            lines = [*((name, 0.0, "new") for name in model.stats.genes[new]), *lines]
        lines.append((np.nan, split.baseline[number], "baseline"))
        if options.get("adapt"):
            lines.append((np.nan, np.mean(delivered[rows] - plain[rows]), "adaptation"))
        about = {"group": names[present[number]], "label": model.classes[label], "runner_up": model.classes[rival]}
        table = pd.DataFrame(lines, columns=["gene", "contribution", "evidence"])
        tables.append(table.assign(**about, log_odds=delivered[rows].mean())[[*about, "log_odds", *table.columns]])
    return pd.concat(tables, ignore_index=True)


def _chosen(query: AnnData, cells: Any) -> np.ndarray:
    values = np.ravel(np.ones(query.n_obs, bool) if cells is None else cells)
    if values.dtype.kind == "b":
        return frames.mask(frames.in_memory(query.obs), values, "cells", "obs")
    if values.dtype.kind in "iu":
        if np.any((values < -query.n_obs) | (values >= query.n_obs)):
            raise ValueError(f"`cells` has positions outside the {query.n_obs:,} cells of the query.")
        return np.isin(np.arange(query.n_obs), values % query.n_obs)
    if len(unknown := pd.Index(values).difference(query.obs_names)):
        raise KeyError(f"`cells`: the query has no cells named {listing(unknown)}.")
    return np.asarray(query.obs_names.isin(values))


def _by_label(labels: np.ndarray, classes: Sequence[str], stored: pd.Series | None) -> tuple[np.ndarray, list[str]]:
    """Cells that the prediction rejected, or gave a parent, form groups of their own."""
    if stored is None:
        return labels, list(classes)
    numbers, names = frames.as_names(stored)
    others = [name for name in names if name not in classes]
    for place, name in enumerate(others, len(classes)):
        labels = np.where(numbers == names.index(name), place, labels)
    return labels, [*classes, *others]


def _how_it_was_read(query: AnnData, key: str) -> tuple[Mapping[str, Any], bool]:
    entry = query.uns[key] if is_ours(query.uns.get(key)) else {}
    if "prediction" in entry:
        record = loaded(entry["prediction"])
        return {
            **record.get("read_with", {}),
            "adapt": record.get("adapt", False),
            "classes": record.get("classes", ()),
        }, True
    params = entry.get("params", {})
    return {name: params[name] for name in ("layer", "use_raw", "gene_symbols") if name in params}, bool(params)


def _renumbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    present = np.unique(numbers[numbers >= 0])
    if not len(present):
        raise ValueError("There is nothing to explain: none of these cells has a group and any of the model's genes.")
    if len(present) > _MOST_GROUPS:
        raise ValueError(
            f"{len(present):,} groups are too many to explain. Choose up to {_MOST_GROUPS:,} with `cells`."
        )
    return present, np.where(numbers >= 0, np.searchsorted(present, numbers), -1)


def _label_and_runner_up(proba: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """The commonest labels, as in `get.clusters`. Among classes that no cell is given, the likeliest."""
    counts = np.bincount(logits.argmax(axis=1), minlength=logits.shape[1])
    confidence = np.bincount(logits.argmax(axis=1), proba.max(axis=1), logits.shape[1])
    return np.lexsort((-logits.mean(axis=0), -proba.sum(axis=0), -confidence, -counts))[:2]


def _names_of_columns(model: Components, columns: Sequence[np.ndarray], n_columns: int) -> np.ndarray:
    names = np.empty(n_columns, object)
    for column in columns:
        names[column[column >= 0]] = model.stats.genes[column >= 0]
    return names
