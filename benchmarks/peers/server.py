"""Runs in the peers' environment: reads pickled calls on stdin, and answers each on stdout."""

import os
import pickle
import sys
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


def skglm_path(X, y, lambdas):
    from skglm import SparseLogisticRegression

    X, coefs, intercepts = sparse.csc_matrix(X, dtype=np.float64), [], []
    model = SparseLogisticRegression(warm_start=True)
    start = time.perf_counter()
    for model.alpha in lambdas:
        model.fit(X, y)
        coefs.append(model.coef_.ravel().copy())
        intercepts.append(np.ravel(model.intercept_)[0])
    return time.perf_counter() - start, np.transpose(coefs), np.array(intercepts)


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
    return time.perf_counter() - start, list(result.predicted_labels["predicted_labels"])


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
