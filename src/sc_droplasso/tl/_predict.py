"""`tl.predict`."""

from os import PathLike

from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata import frames, slots
from sc_droplasso._anndata.annotation import annotate
from sc_droplasso._anndata.matrix import read_matrix
from sc_droplasso._anndata.stored import read_reference
from sc_droplasso._model.matching import match_genes
from sc_droplasso._model.model import Model
from sc_droplasso._model.prediction import score_query
from sc_droplasso._model.record import text_array
from sc_droplasso._threads import serial_blas


def predict(
    query: AnnData,
    reference: AnnData | Model | str | PathLike[str],
    *,
    layer: str | None = None,
    use_raw: bool | None = False,
    gene_symbols: str | None = None,
    min_confidence: float | None = None,
    vote_by: str | None = None,
    n_jobs: int | None = None,
    key_added: str = "droplasso",
    copy: bool = False,
) -> AnnData | None:
    """Annotate cells with a fitted model.

    Genes are matched by name, and the remaining genes of a class stand in for its missing ones. Against a
    log-normalised reference, raw counts and other normalisation targets are converted for scoring. Scaled values
    against unscaled ones, and logs against counts, are refused.

    Parameters
    ----------
    query
        The cells to annotate: in memory, backed or on Dask.
    reference
        A fitted AnnData, a :class:`~sc_droplasso.Model`, or a model file. Of several fits in one AnnData,
        that under `key_added` is used.
    layer
        Use this layer in place of `X`.
    use_raw
        Use `raw.X`.
    gene_symbols
        A column of `var` to take the genes' names from.
    min_confidence
        Call cells below this probability `"Unassigned"`. Cells with none of the model's genes always are.
    vote_by
        A column of `obs` with clusters, each of which gets its commonest label.
    n_jobs
        Threads; by default all usable cores.
    key_added
        The prefix of every slot.
    copy
        Return a changed copy, and leave `query` as it is.

    Returns
    -------
    `None`, or the copy. With the default `key_added`, these slots are written:

    `obs["droplasso_label"]`, `obs["droplasso_confidence"]`, `obsm["droplasso_proba"]`
        The call, its probability, and the probabilities of all classes.
    `obs["droplasso_score_<class>"]`
        Each class's linear score. Regression has only `obs["droplasso_score"]`.
    `obs["droplasso_vote"]`
        With `vote_by`, the label of the cell's cluster.
    `uns["droplasso"]["prediction"]`
        The `classes`, the `missing_genes`, and the share of each class's weight on them (`lost_weight`).

    Examples
    --------
    >>> query = sc.datasets.pbmc68k_reduced()
    >>> sdl.tl.predict(query, pbmc, use_raw=True, min_confidence=0.5, vote_by="louvain")
    >>> query.obsm["droplasso_proba"].shape
    (700, 10)
    """
    frames.check_anndata(query, "query")
    slots.check_destination(query, key_added, copy, (vote_by,))
    model = read_reference(reference, key_added)
    if model.family == "gaussian" and (min_confidence is not None or vote_by is not None):
        raise ValueError("`min_confidence` and `vote_by` need classes, but this model is a regression.")
    threshold = 0.0 if min_confidence is None else _checks.number("min_confidence", min_confidence, 0, 1)
    clusters = None
    if vote_by is not None:
        clusters = frames.as_names(frames.column(frames.in_memory(query.obs), vote_by, "vote_by", "obs"))[0]
    matrix = read_matrix(query, layer, use_raw, gene_symbols, _checks.n_jobs(n_jobs))
    match = match_genes(model, matrix.genes, matrix.other_gene_names)

    with matrix.naming_bad_values(), serial_blas():
        results = annotate(model, score_query(model, matrix.source, match.column), key_added, threshold, clusters)
    results.entry["prediction"] = {
        "classes": text_array(model.classes),
        "missing_genes": text_array(match.missing),
        "lost_weight": match.lost_weight,
    }

    query = query.copy() if copy else query
    slots.write(query, results, keep_fit=True)
    return query if copy else None
