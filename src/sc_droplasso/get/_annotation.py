"""The tables of an annotation: by cluster, by cell, and the genes behind each label."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import loaded
from sc_droplasso._anndata.matrix import read_matrix
from sc_droplasso._anndata.references import AnyReference, References, read_pairs
from sc_droplasso._anndata.slots import Columns, own_entry, read_classes
from sc_droplasso._anndata.stored import commonest_sure, tally
from sc_droplasso._messages import listing, silently
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import Decision, decide
from sc_droplasso._model.vocabulary import Choices, with_terms
from sc_droplasso._ontology.graph import ontology
from sc_droplasso._ontology.terms import terms_of
from sc_droplasso._pipeline.annotation import Annotation, Answer
from sc_droplasso._pipeline.explain import (
    FEWEST_CELLS,
    log_odds,
    mean_roots,
    net_of_platform,
    new_genes,
    split_log_odds,
)
from sc_droplasso._threads import computing

_MOST_GROUPS = 1000


def clusters(query: AnnData, groupby: str, *, key: str = "droplasso") -> pd.DataFrame:
    """Return a row for each cluster, from which to name it.

    A low `share` means that the cluster is mixed, or lies between two classes. A high `novel_share` means that it is
    probably of a type that the reference lacks, whatever its label.

    Parameters
    ----------
    query
        An annotated AnnData.
    groupby
        The column of `obs` with the clusters.
    key
        The `key_added` of the prediction.

    Returns
    -------
    Indexed by cluster: the commonest `label` and its `share` of the cells, the `runner_up` (missing if there is none)
    and its `runner_up_share`, the mean `confidence`, the `novel_share`, and `n_cells`. Last come the
    `sure_label`, the finest type of which most of its cells are sure, such as "T cell", and their `sure_share`.

    Examples
    --------
    >>> table = sdl.get.clusters(pbmc, "louvain")
    >>> pbmc.obs["name"] = pbmc.obs["louvain"].map(table["label"])
    """
    counts, ranked, confidence, novel = tally(query, groupby, key)
    n_cells = counts.sum(axis=1).to_numpy()
    names = counts.columns.to_numpy(object)
    shares = np.take_along_axis(counts.to_numpy(), ranked, axis=1) / n_cells[:, None]
    second_share = shares[:, 1] if len(names) > 1 else np.zeros(len(shares))
    columns = {
        "label": names[ranked[:, 0]],
        "share": shares[:, 0],
        "runner_up": np.where(second_share > 0, names[ranked[:, min(1, len(names) - 1)]], np.nan),
        "runner_up_share": second_share,
        "confidence": confidence,
        "novel_share": novel,
        "n_cells": n_cells,
    }
    obs = frames.in_memory(query.obs)
    labels = obs.get(Columns.of(key).sure_label, pd.Series(None, obs.index, object))  # Earlier releases wrote none.
    codes, cluster_names = frames.names_of(obs, groupby, "groupby")
    by_cluster = labels.groupby(np.where(obs[Columns.of(key).label].notna(), codes, -1))
    sure = {cluster_names[code]: commonest_sure(cells) for code, cells in by_cluster if code >= 0}
    found = pd.DataFrame([sure[name] for name in counts.index], counts.index, ["sure_label", "sure_share"])
    return pd.DataFrame(columns, index=counts.index).join(found)


def terms(labels: Iterable[Any]) -> pd.DataFrame:
    """Return the term of the Cell Ontology that each label is matched with.

    Case, plurals, word order, usual abbreviations and the numbers of subclusters do not matter. A label that is not
    understood gets no term. To override a match, pass `terms` to :func:`~sc_droplasso.tl.fit` or
    :func:`~sc_droplasso.tl.predict`; it takes this table too.

    Parameters
    ----------
    labels
        The labels, such as a model's `classes` or a column's categories.

    Returns
    -------
    A row for each label, in order: the `label`, the id of its `term`, that term's `name`, and how it was `matched`:
    by `"id"`, `"name"`, `"synonym"` or `"abbreviation"`, as `"broader"` where the label says more than the term,
    or by `"context"` where the other labels tell the organ.

    Examples
    --------
    >>> sdl.get.terms(["NK cells", "CD4 TCM", "stressed T", "cluster 3"])["name"].tolist()[::2]
    ['natural killer cell', 'T cell']
    """
    given = [labels] if isinstance(labels, str) else list(labels)
    found = terms_of(["" if pd.isna(label) else frames.spell(label) for label in given])
    rows = [
        (label, term or None, ontology().names.get(term), how or None)
        for label, (term, how) in zip(given, found, strict=True)
    ]
    return pd.DataFrame(rows, columns=["label", "term", "name", "matched"], dtype=object)


def probabilities(adata: AnnData, *, key: str = "droplasso") -> pd.DataFrame:
    """Return each cell's probability of each class.

    The names are right after subsetting, saving and `anndata.concat`, which can all change the order of the label's
    categories. A cell that was annotated without a class, or not at all, has NaN for it.

    Parameters
    ----------
    adata
        A fitted or an annotated AnnData.
    key
        The `key_added` of the fit or the prediction.

    Examples
    --------
    >>> sdl.get.probabilities(pbmc)["CD19+ B"].shape
    (700,)
    """
    frames.check_anndata(adata)
    if (name := Columns.of(key).proba) not in adata.obsm:
        raise KeyError(
            f"There is no obsm[{name!r}]. Run `tl.fit` or `tl.predict` with classes first. `anndata.concat` keeps it "
            'only if all parts have it, or with `join="outer"`.'
        )
    proba = np.asarray(loaded(adata.obsm[name]))
    numbers, orders = read_classes(adata, key)
    if not orders:  # Format 1 has them only in `uns`.
        entry = own_entry(adata, key)
        parts = [entry[part] for part in ("prediction", "model") if "classes" in entry.get(part, ())]
        if not parts:
            raise KeyError(f"The classes of obsm[{name!r}] are not recorded any more. Run `tl.predict` again.")
        numbers = np.zeros(adata.n_obs, int)
        orders = [list(loaded(parts[0]["classes"]))]
    classes = pd.Index(list(dict.fromkeys(name for order in orders for name in order)), dtype=object)
    table = np.full((adata.n_obs, len(classes)), np.nan)
    for number, order in enumerate(orders):
        cells = np.flatnonzero(numbers == number)
        known = order[: proba.shape[1]]  # An inner join cuts all parts to the narrowest.
        table[np.ix_(cells, classes.get_indexer(known))] = proba[cells, : len(known)]
    return pd.DataFrame(table, index=adata.obs_names, columns=classes)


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
        No gene: what an ordinary cell would get, with what is higher or lower in all types of this query; and what
        `adapt=True` has added.
    `"new"`
        In a group that is mostly novel, a gene that it has, and that its label's class and some other cells of the
        query lack. These rows come first, the clearest at the top, and contribute 0.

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
    grouping = None if groupby is None else frames.names_of(obs, groupby, "groupby")
    options, was_predicted = _how_it_was_read(query, key)
    layer, use_raw, gene_symbols = map(options.get, ("layer", "use_raw", "gene_symbols"))
    matrix = read_matrix(query, layer, use_raw, gene_symbols, _checks.n_jobs(None))
    with silently() if was_predicted else contextlib.nullcontext(), matrix.reading(), computing():
        gene_map = read_pairs(options["gene_map"], "gene_map") if "gene_map" in options else []
        given = dict(options.get("terms", ()))
        models = [with_terms(model, given) for model in references.models(matrix.names, gene_map)]
        found = Annotation.of(models, matrix.source, matrix.names, gene_map, matrix.hints, bool(options.get("adapt")))
        classes = found.classes
        by_this_model = tuple(options.get("classes", ())) == classes
        allowed = np.isin(classes, options.get("groups", classes) if by_this_model else classes)
        final = found.choices(allowed).apply(found.decide())
        if grouping is None and cells is None:
            grouping = _by_label(final.label, classes, obs.get(Columns.of(key).label) if by_this_model else None)
        numbers, names = grouping or (0 * final.label, ["cells"])
        numbers = np.where(chosen & ~found.evidence.empty, numbers, -1)
        if not len(present := np.unique(numbers[numbers >= 0])):
            raise ValueError("There is nothing to explain: none of these cells has a group and a gene of the model.")
        if len(present) > _MOST_GROUPS:
            raise ValueError(f"{len(present):,} groups are too many to explain. Choose {_MOST_GROUPS:,} with `cells`.")
        # Beside a ready-made reference, each group is explained by the side that has labelled most of it.
        is_own = final.label < len(found.answers[0].codes)
        side = np.array([np.mean(is_own[numbers == number]) < 0.5 for number in present], int)
        tables: dict[int, pd.DataFrame] = {}
        for place in np.unique(side).tolist():
            answer = found.answers[place]
            own = Choices(allowed[answer.codes], answer.query.subsets).apply(answer.decide())
            tables |= _explained(answer, own, numbers, present[side == place], len(matrix.genes))
    table = pd.concat({names[number]: tables[number] for number in present}, names=["group"])
    return table.reset_index("group").reset_index(drop=True)


def _explained(
    answer: Answer, final: Decision, numbers: np.ndarray, present: np.ndarray, n_genes: int
) -> dict[int, pd.DataFrame]:
    """Return the table of each group that is `present`, by its number."""
    read, evidence, *_ = answer
    model = read.model
    groups = np.where(np.isin(numbers, present), np.searchsorted(present, numbers), -1)
    members = [np.flatnonzero(groups == number) for number in range(len(present))]
    pairs = np.array([_label_and_runner_up(final.proba[rows], evidence.logits[rows]) for rows in members])
    delivered = log_odds(evidence, final, pairs[groups])
    plain = delivered
    if evidence.is_adapted:
        plain = log_odds(read.evidence, decide(model.rule, read.evidence), pairs[groups])
    split = split_log_odds(read, plain, groups, pairs)
    column = model.stats.measured(read.column)
    usual = np.zeros(n_genes)
    labels = np.where(evidence.empty, -1, final.label)
    # In a query of one type, nothing tells the platform from the type.
    is_mixed = max(np.sum(np.bincount(each + 1)[1:] >= FEWEST_CELLS) for each in (labels, numbers)) > 1
    if model.profiles is not None and not model.is_list and is_mixed:
        of_sets = mean_roots(read, np.stack([labels, numbers]))
        split = net_of_platform(split, model.profiles, column, of_sets)
        usual = np.quantile(of_sets, 0.25, axis=0, method="lower")

    tables = {}
    genes = np.empty(n_genes, object)
    for of_batch in read.classifier.columns:
        genes[of_batch[of_batch >= 0]] = model.stats.genes[of_batch >= 0]
    for number, (rows, (label, rival)) in enumerate(zip(members, pairs, strict=True)):
        terms = split.contribution[number]
        used = np.flatnonzero(terms)[np.argsort(-terms[terms != 0], kind="stable")]
        lines = [(genes[each], terms[each], "for" if terms[each] > 0 else "against") for each in used]
        if model.profiles is not None and np.mean(final.is_novel[rows]) > 0.5:
            new = new_genes(model.profiles, column, label, split.sqrt_counts[number], split.detected[number], usual)
            lines = [*((name, 0.0, "new") for name in model.stats.genes[new]), *lines]
        lines.append((np.nan, split.baseline[number], "baseline"))
        if evidence.is_adapted:
            lines.append((np.nan, np.mean(delivered[rows] - plain[rows]), "adaptation"))
        about = model.classes[label], model.classes[rival], delivered[rows].mean()
        titles = ["label", "runner_up", "log_odds", "gene", "contribution", "evidence"]
        tables[present[number]] = pd.DataFrame([(*about, *line) for line in lines], columns=titles)
    return tables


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
    """Group the cells by label. Those that the prediction rejected, or gave a parent, form groups of their own."""
    if stored is None:
        return labels, list(classes)
    numbers, names = frames.as_names(stored)
    others = [name for name in names if name not in classes]
    for place, name in enumerate(others, len(classes)):
        labels = np.where(numbers == names.index(name), place, labels)
    return labels, [*classes, *others]


def _how_it_was_read(query: AnnData, key: str) -> tuple[Mapping[str, Any], bool]:
    entry = own_entry(query, key)
    if "prediction" in entry:
        record = loaded(entry["prediction"])
        return record.get("read_with", {}) | {name: record.get(name, ()) for name in ("adapt", "classes")}, True
    params = entry.get("params", {})
    return {name: params[name] for name in ("layer", "use_raw", "gene_symbols") if name in params}, bool(params)


def _label_and_runner_up(proba: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """Return the two commonest labels, as in `get.clusters`. Classes that no cell has are ranked by probability."""
    counts = np.bincount(proba.argmax(axis=1), minlength=logits.shape[1])
    confidence = np.bincount(proba.argmax(axis=1), proba.max(axis=1), logits.shape[1])
    return np.lexsort((-logits.mean(axis=0), -proba.sum(axis=0), -confidence, -counts))[:2]
