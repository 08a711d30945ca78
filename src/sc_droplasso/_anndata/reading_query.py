"""From an AnnData and a model to a classified query, for `tl.predict` and `get.explain`."""

from collections.abc import Sequence

from sc_droplasso._anndata.inputs.features import marked_as_filtered
from sc_droplasso._anndata.inputs.matrix import Matrix
from sc_droplasso._data.genes.matching import match_genes
from sc_droplasso._model.model import Model
from sc_droplasso._pipeline.predict import Query, predict_query


def classify(model: Model, matrix: Matrix, gene_map: Sequence[tuple[str, str]]) -> Query:
    """Match the genes, and classify every cell."""
    match = match_genes(model, matrix.names, gene_map)
    return predict_query(model, matrix.source, match, matrix.hints, marked_as_filtered(matrix.var))
