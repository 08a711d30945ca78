"""Runs in the peers' environment: reads pickled calls on stdin, and answers each on stdout."""

import os
import pickle
import sys
import tempfile
import time

import numpy as np
from scipy import sparse


def adelie_path(X, y, lambdas, l1_ratio, weights=None, intercept=True):
    import adelie

    matrix = adelie.matrix.sparse(sparse.csc_matrix(X, dtype=np.float64))
    family = adelie.glm.binomial(np.asarray(y, float), weights=weights)
    start = time.perf_counter()
    state = adelie.grpnet(
        matrix, family, alpha=l1_ratio, lmda_path=lambdas, intercept=intercept, early_exit=False, progress_bar=False
    )
    return time.perf_counter() - start, state.betas.toarray().T, state.intercepts


def celltypist_train(X, genes, labels):
    import celltypist

    adata = _adata(X, genes)
    start = time.perf_counter()
    _models["celltypist"] = celltypist.train(adata, labels, n_jobs=-1)
    return time.perf_counter() - start


def celltypist_annotate(X, genes):
    import celltypist

    adata = _adata(X, genes)
    start = time.perf_counter()
    result = celltypist.annotate(adata, _models["celltypist"])
    return (
        time.perf_counter() - start,
        list(result.predicted_labels["predicted_labels"]),
        list(result.probability_matrix.max(axis=1)),
    )


def nsforest_markers(X, genes, labels):
    """Return each class's genes, the best first: its chosen combination, and then its other binary genes."""
    import nsforest

    adata = _adata(X, genes)
    adata.obs["label"] = labels
    adata.obs["label"] = adata.obs["label"].astype("category")
    with tempfile.TemporaryDirectory() as folder:
        adata = nsforest.pp.prep_binary_scores(nsforest.pp.prep_medians(adata, "label"), "label")
        found = nsforest.nsforesting.NSForest(
            adata, "label", n_trees=200, n_top_genes=30, n_binary_genes=30, n_genes_eval=4, output_folder=f"{folder}/"
        )
    return [[*row.NSForest_markers, *row.binary_genes] for row in found.itertuples()]


def scgenefit_markers(X, labels, size):
    from scGeneFit.functions import get_markers

    return [int(j) for j in get_markers(X, np.array(labels), size, method="centers", redundancy=0.25, verbose=False)]


def _adata(X, genes):
    import anndata

    adata = anndata.AnnData(sparse.csr_matrix(X))
    adata.var_names = genes
    return adata


_models = {}

if __name__ == "__main__":
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the peers print must not mix with the answers.
    while sys.stdin.buffer.peek(1):
        name, arguments = pickle.load(sys.stdin.buffer)
        try:
            answer = globals()[name](*arguments)
        except Exception as error:
            answer = RuntimeError(f"{name}: {error!r}")
        pickle.dump(answer, answers)
        answers.flush()
