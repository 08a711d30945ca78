"""The default fit and prediction beside CellTypist; threads, growth with the cells, memory and start-up."""

import os
import subprocess
import sys
import tempfile

import anndata as ad
import numpy as np
from common import (
    Peers,
    hardware,
    normalised,
    parser,
    quiet,
    read_counts,
    resampled,
    row,
    table,
    timed,
    timed_with_peak,
)

import sc_droplasso as sdl

SETS = ["pbmc3k", "zheng_sorted", "kang_ifnb", "baron_mouse", "buettner_182", "rnamix_celseq2"]
TWO_FITS = """
import time, scanpy, sc_droplasso as sdl
adata, fit = scanpy.datasets.pbmc68k_reduced(), sdl.tl.fit
for _ in range(2):
    start = time.perf_counter()
    fit(adata, "bulk_labels", use_raw=True, cv=2, alphas=4)
    print(time.perf_counter() - start)
"""


def start_up():
    table("Start-up: what a process's first fit takes beyond its second", "cache", "seconds")
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            done = subprocess.run([sys.executable, "-c", TWO_FITS], env=environment, capture_output=True, check=True)
            first, second = map(float, done.stdout.split())
            row(state, f"{first - second:.2f}")


def fits(given, peers):
    table("Default fit", "data", "2 threads", "1 thread", "2 / 1 threads", "celltypist.train", "ours / CellTypist")
    for name in given.sets:
        adata = normalised(read_counts(given.data / f"{name}.h5ad"))
        two, one = np.transpose(
            [[timed(sdl.tl.fit, adata, "label", n_jobs=n_jobs) for n_jobs in (2, 1)] for _ in range(given.repeats)]
        )
        theirs = peers("celltypist_train", adata.X, list(adata.var_names), list(adata.obs["label"]))
        ratios = f"{np.median(two / one):.2f}", f"{theirs:.1f} s", f"{np.median(two / theirs):.2f}"
        row(name, f"{np.median(two):.1f} s", f"{np.median(one):.1f} s", *ratios)


def many_cells(given, peers):
    counts, rng, seconds = read_counts(given.data / f"{given.sets[0]}.h5ad"), np.random.default_rng(0), []
    table(f"Cells resampled from {given.sets[0]}", "cells", "default fit", "peak memory above the data / size of X")
    for n_cells in (10_000, 100_000):
        rows = rng.integers(counts.n_obs, size=n_cells)
        adata = ad.AnnData(resampled(counts, rows, rng), var=counts.var)
        adata.obs["label"] = counts.obs["label"].to_numpy()[rows]
        elapsed, peak = timed_with_peak(sdl.tl.fit, adata, "label")
        seconds.append(elapsed)
        row(f"{n_cells:,}", f"{elapsed:.1f} s", f"{peak / (adata.X.data.nbytes + adata.X.indices.nbytes):.2f}")
    print(f"\nTen times the cells take {seconds[1] / seconds[0]:.1f} times as long.")

    reference, genes = normalised(counts), list(counts.var_names)
    sdl.tl.fit(reference, "label")
    peers("celltypist_train", reference.X, genes, list(reference.obs["label"]))
    ours = np.median([timed(sdl.tl.predict, adata, reference) for _ in range(given.repeats)])
    # CellTypist makes its input dense, which at this size would not fit in memory. So it gets it in parts.
    theirs = sum(
        peers("celltypist_annotate", adata.X[first : first + 20_000], genes)[0] for first in range(0, 100_000, 20_000)
    )
    table("Prediction on 100,000 cells", "tl.predict", "celltypist.annotate", "ratio")
    row(f"{ours:.2f} s", f"{theirs:.1f} s", ours / theirs)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--sets", nargs="+", default=SETS)
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    quiet()
    print(hardware())
    start_up()
    sdl.tl.fit(normalised(read_counts(given.data / f"{given.sets[0]}.h5ad")), "label", cv=2)  # Load the kernels.
    with Peers(given.peers, one_thread=False) as peers:
        fits(given, peers)
        many_cells(given, peers)


if __name__ == "__main__":
    main()
