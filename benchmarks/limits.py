"""Run a fit at each stated size limit, under a cap on memory and time (Unix only)."""

import multiprocessing
import resource
import time
import warnings

import anndata as ad
import numpy as np
from common import hardware, log_normalised, quiet, row, table
from scipy import sparse

import sc_droplasso as sdl

MEMORY_CAP, TIME_CAP = 8 * 2**30, 600
# Cells, genes, classes, options
CASES = {
    "500 classes": (5000, 1000, 500, {"cv": 2, "alphas": 5}),
    "2,000 classes": (10_000, 1000, 2000, {"alpha": 0.05, "alphas": 3}),
    "1,000 alphas": (300, 300, 3, {"alphas": 1000, "cv": 2}),
    "100 folds": (600, 300, 3, {"cv": 100, "alphas": 5}),
    "20 values of keep_prob": (300, 300, 3, {"keep_prob": np.linspace(0.05, 1, 20), "cv": 2, "alphas": 5}),
}


def measure(name):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    quiet()
    warnings.simplefilter("error", RuntimeWarning)
    (n_cells, n_genes, n_classes, options), rng = CASES[name], np.random.default_rng(0)
    codes, rates = np.arange(n_cells) % n_classes, np.where(rng.random((n_classes, n_genes)) < 0.02, 5, 0.1)
    adata = ad.AnnData(log_normalised(sparse.csr_matrix(rng.poisson(rates[codes]))))
    adata.obs["label"] = codes.astype(str)
    start = time.perf_counter()
    sdl.tl.fit(adata, "label", **options)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    right = np.mean(adata.obs["droplasso_label"].to_numpy(str) == codes.astype(str))
    return f"{n_cells:,} x {n_genes:,}", f"{seconds:.0f} s", f"{peak / 1e9:.1f} GB", right


if __name__ == "__main__":
    print(hardware())
    table("Simulated cells", "limit", "cells x genes", "time", "peak memory", "training accuracy")
    for case in CASES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            row(case, *pool.apply_async(measure, [case]).get(TIME_CAP))
