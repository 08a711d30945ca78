"""`tl.predict`."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso import __version__, _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.matrix import read_matrix
from sc_droplasso._anndata.references import (
    AnyReference,
    References,
    Terms,
    allowed_classes,
    kind_of_model,
    read_pairs,
    read_terms,
)
from sc_droplasso._anndata.results import Labelling, annotate, read_hierarchy
from sc_droplasso._anndata.slots import Columns, check_destination, write_slots
from sc_droplasso._anndata.stored import checksums, fingerprint
from sc_droplasso._constants import FEWEST_QUERY_CELLS
from sc_droplasso._messages import kept_warnings, warn
from sc_droplasso._model.classifier import report_missing_genes
from sc_droplasso._model.components import Metadata
from sc_droplasso._model.derived import classes_of
from sc_droplasso._model.vocabulary import terms_of_classes, with_terms
from sc_droplasso._pipeline.annotation import Annotation
from sc_droplasso._record import text_array
from sc_droplasso._threads import computing

_MOSTLY_NOVEL = (
    "Most of the query is novel: {:.0%} of its cells are unlike every class of the reference, and their labels "
    "should not be trusted. Is the model for another tissue, or are the gene names out of order?"
)


def predict(
    query: AnnData,
    reference: AnyReference,
    *,
    adapt: bool = False,
    groups: str | Sequence[str] | None = None,
    terms: Terms | None = None,
    min_confidence: float | None = None,
    parents: Mapping[str, str] | pd.DataFrame | str | PathLike[str] | None = None,
    reject_novel: bool = False,
    vote_by: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = False,
    gene_symbols: str | None = None,
    gene_map: Mapping[Any, Any] | pd.DataFrame | str | PathLike[str] | None = None,
    n_jobs: int | None = None,
    safe_names: bool = False,
    key_added: str = "droplasso",
    copy: bool = False,
) -> AnnData | None:
    """Annotate cells with a fitted or ready-made model, a table of profiles, lists of markers, or several of those.

    Genes are matched by name, and a query with few of them is labelled from those that it has. Raw counts, other
    normalisations and other logarithms are converted for scoring. A call that fails changes nothing.

    Parameters
    ----------
    query
        The cells to annotate: in memory, backed or on Dask.
    reference
        A fitted AnnData or a :class:`~sc_droplasso.Model`. Of several fits in one AnnData, that under `key_added` is
        used. Or a mapping from each type to its marker genes, where `"CD3D-"` is one that it lacks. Or a DataFrame of
        markers, or of genes by types on any scale. Or the file of a model, of markers or of such a table. Or a list of
        any of these, in which classes of one name or term are one. :doc:`/references` describes them.
    adapt
        Let the query's own clusters correct the labels, and average the novelty over similar cells. Use it for cells
        from another lab, platform or species. Without it, each cell is labelled by itself. In both cases, a query
        that is of another tissue as a whole draws a warning, and its cells are novel.
    groups
        Give only these classes, or those below these terms, such as `"leukocyte"`. A cell that is surely of another
        class is novel.
    terms
        A term of the Cell Ontology for some classes, in place of the one that :func:`~sc_droplasso.get.terms` finds: a
        mapping to ids, names or `None`, a table of two columns or its file.
    min_confidence
        Label cells below this probability `"Unassigned"`.
    parents
        Each class's parent, and each parent's, as a mapping, a table of two columns or its file. A cell below
        `min_confidence` gets the nearest ancestor whose classes reach it together.
    reject_novel
        Label novel cells `"Unassigned"`.
    vote_by
        A column of `obs` with clusters, each of which gets its commonest label.
    layer
        Use this layer in place of `X`.
    use_raw
        Use `raw.X`.
    gene_symbols
        A column of `var` to take the genes' names from.
    gene_map
        The reference's name for each gene of the query, such as its ortholog: a mapping, a table of two columns or
        its file. Genes that map to one name have their counts added. A gene that maps to several of the model's is left
        out, unless one has its own name. Genes that are not listed keep their names.
    n_jobs
        Threads; by default all usable cores.
    safe_names
        Name the score columns with letters, digits and `_.-` only, as SpatialData needs to save a table.
    key_added
        The prefix of every slot.
    copy
        Return a changed copy, and leave `query` as it is.

    Returns
    -------
    `None`, or the copy. With the default `key_added`, these slots are written:

    `obs["droplasso_label"]`, `obs["droplasso_confidence"]`, `obsm["droplasso_proba"]`
        The label, its probability, and the probabilities of all classes (see :func:`~sc_droplasso.get.probabilities`).
    `obs["droplasso_term"]`, `obs["droplasso_sure_term"]`, `obs["droplasso_sure_label"]`
        The label's id in the Cell Ontology. The finest term whose classes have a probability of 0.9 together, and its
        name, such as "T cell" where the subset is in doubt. The last two are missing for a novel cell.
    `obs["droplasso_novelty"]`, `obs["droplasso_novel"]`
        How unlike every class the cell is, and whether that is above 1, as for a type that the reference lacks.
    `obs["droplasso_runner_up"]`
        The second likeliest class.
    `obs["droplasso_mixed"]`
        Whether the cell looks like the sum of two unlike classes: a doublet, or a spot of several cells.
    `obs["droplasso_n_genes"]`
        How many genes of the signature the cell shows; for tables, markers and lists, of those that are compared.
    `obs["droplasso_score_<class>"]`
        Each class's DropLasso score. Regression has `obs["droplasso_score"]`, and no labels. Tables and markers have no
        DropLasso model, and give NaN. A ready-made reference writes no scores.
    `obs["droplasso_reference"]`
        With a list, the reference that gave the label: the name of its file, or else its place, from `"0"`.
    `obs["droplasso_vote"]`
        With `vote_by`, the label of the cell's cluster.
    `uns["droplasso"]["prediction"]`
        The `classes` and their `terms`, the signature's `missing_genes`, the share of each class's weight on them
        (`lost_weight`), the pairs of classes that the other genes cannot tell apart (`indistinguishable`),
        `n_genes_matched`, and the call's `warnings`.

    Examples
    --------
    >>> query = sc.datasets.pbmc68k_reduced()
    >>> sdl.tl.predict(query, pbmc, use_raw=True, min_confidence=0.5, vote_by="louvain")
    >>> query.obsm["droplasso_proba"].shape
    (700, 10)
    """
    frames.check_anndata(query, "query")
    vote_by = frames.column_name(query.obs, vote_by)
    check_destination(query, key_added, copy, (vote_by,))
    with kept_warnings() as warned:
        references = References.read(reference, key_added)
        matrix = read_matrix(query, layer, use_raw, gene_symbols, _checks.n_jobs(n_jobs))
        pairs = [] if gene_map is None else read_pairs(gene_map, "gene_map", matrix.genes, references.possible_genes)
        models = references.models(matrix.names, pairs)
        of_classes = groups, terms, min_confidence, parents, vote_by
        if models[0].family == "gaussian" and any(each is not None for each in of_classes):
            named = "`groups`, `terms`, `min_confidence`, `parents` and `vote_by`"
            raise ValueError(f"{named} need classes. This is a regression.")
        if parents is not None and min_confidence is None:
            raise ValueError("`parents` applies to cells below `min_confidence`. Pass that too, such as 0.9.")
        if _checks.flag("reject_novel", reject_novel):
            models[0].require_profiles("`reject_novel=True`")
        votes = None if vote_by is None else frames.names_of(frames.checked(query.obs, vote_by), vote_by, "vote_by")
        rules = Labelling(
            min_confidence=0.0 if min_confidence is None else _checks.number("min_confidence", min_confidence, 0, 1),
            reject_novel=bool(reject_novel),
            hierarchy=None if parents is None else read_hierarchy(parents, classes_of(models)),
            clusters=None if votes is None else votes[0],
            safe_names=_checks.flag("safe_names", safe_names),
        )
        if _checks.flag("adapt", adapt):
            models[0].require_profiles("`adapt=True`")

        given = read_terms(terms, [name for model in models for name in model.classes])
        models = [with_terms(model, given) for model in models]
        allowed_classes(groups, classes_of(models), terms_of_classes(models))  # Refuses a wrong name before any work

        with matrix.reading(), computing():
            found = Annotation.of(models, matrix.source, matrix.names, pairs, matrix.hints, adapt)
            first = found.answers[0].query
            close_pairs = report_missing_genes(first.model, first.column)
            choices = found.choices(allowed_classes(groups, found.classes, found.terms))
            decision = choices.apply(found.decide()) if first.model.family == "binomial" else None
        evidence = found.evidence
        doubts = first.doubts
        novel = np.zeros(0) if decision is None else decision.is_novel[~evidence.empty]
        if len(novel) >= FEWEST_QUERY_CELLS and novel.mean() > 0.5:
            doubts = [_MOSTLY_NOVEL.format(novel.mean()), *doubts]
        if doubts:  # One warning holds all signs that the query as a whole is unlike the reference.
            warn(" ".join(doubts))

    model = first.model
    if model.is_ready_made:
        evidence = evidence._replace(scores=evidence.scores[:, :0])
    elif not evidence.scores.size:
        evidence = evidence._replace(scores=np.full(evidence.logits.shape, np.nan))
    if decision is not None and (len(found.answers) > 1 or groups is not None or choices.subsets.any()):
        evidence = evidence._replace(logits=decision.proba)  # They only serve to find the runner-up.
    colors = model.colors if found.classes == model.classes else ()
    whole = dataclasses.replace(model, classes=found.classes, colors=colors, metadata=Metadata(found.terms))
    hierarchy = rules.hierarchy and read_hierarchy(parents, found.classes) if len(models) > 1 else rules.hierarchy
    rules = dataclasses.replace(rules, choices=choices, hierarchy=hierarchy)
    results = annotate(whole, evidence, decision, key_added, rules)
    if references.names is not None:
        credited = found.credit(0 * evidence.n_genes if decision is None else decision.label)
        credited[evidence.empty] = -1
        names = pd.Index(references.names, dtype=object)
        results.obs[Columns.of(key_added).reference] = pd.Categorical.from_codes(credited, names)
    read_with = {"layer": layer, "use_raw": use_raw, "gene_symbols": gene_symbols}
    options = {"min_confidence": rules.min_confidence, "reject_novel": rules.reject_novel, "vote_by": vote_by}
    options |= {"parents": parents is not None, "gene_map": bool(pairs)}
    counted = Columns.of(key_added).n_genes
    results.entry["prediction"] = {
        "classes": text_array(found.classes),
        "terms": text_array(found.terms),
        "missing_genes": text_array(model.genes[first.column[model.weights.genes] < 0]),
        "lost_weight": np.pad(model.weights.lost_weight(first.column), (0, len(found.classes) - len(model.classes))),
        "indistinguishable": text_array(model.classes)[close_pairs],
        "adapt": bool(adapt),
        "n_genes_matched": first.n_matched[0],
        "n_reference_genes": first.n_matched[1],
        "cells": fingerprint(pd.DataFrame({counted: evidence.n_genes}, query.obs_names), [counted]),
        "models": checksums(references.parts),
        "used_signature": bool(model.signature is not None and first.evidence.weights[:, 0].any()),
        "kinds": text_array(map(kind_of_model, models)),
        "options": {name: value for name, value in options.items() if value},
        "warnings": text_array(warned),
        "package_version": __version__,
        "read_with": {name: value for name, value in read_with.items() if value is not None}
        | ({"gene_map": np.array(pairs, object)} if pairs else {})
        | ({"terms": np.array(list(given.items()), object)} if given else {})
        | ({} if groups is None else {"groups": text_array(found.classes)[choices.allowed]}),
    }

    if len(models) == 1 and model.provenance and "cv_groups" in (fitted := json.loads(model.provenance.options)):
        sharpness = model.calibration.of_donors if model.calibration else 0.0
        results.entry["prediction"]["donors"] = {"key": fitted["cv_groups"], "sharpness": sharpness}
        results.entry["prediction"]["donors"]["is_their_label"] = bool(fitted.get("donors_weigh_alike"))

    query = query.copy() if copy else query
    write_slots(query, results, keep_fit=True)
    return query if copy else None
