"""Time and peak memory of reading a count table of 20,000 genes by 50,000 cells, either way round (Unix only)."""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from common import hardware, quiet, row, table

N_GENES, N_CELLS, DENSITY = 20_000, 50_000, 0.07


def write(path, genes_in):
    """Write counts of one digit, and return their sum."""
    names = [f"GENE{j}" for j in range(N_GENES)], [f"cell{i}" for i in range(N_CELLS)]
    rows, columns = names if genes_in == "rows" else names[::-1]
    rng, text, total = np.random.default_rng(0), np.full(2 * len(columns), ord(","), np.uint8), 0
    with path.open("wb") as file:
        file.write(",".join(["", *columns]).encode())
        for name in rows:
            counts = np.zeros(len(columns), np.uint8)
            filled = rng.choice(len(columns), round(DENSITY * len(columns)), replace=False)
            counts[filled] = rng.integers(1, 10, len(filled))
            text[1::2], total = counts + ord("0"), total + int(counts.sum())
            file.write(f"\n{name}".encode() + text.tobytes())
    return total


def measure(path, total):
    from sc_droplasso._io.cells import read_whole
    from sc_droplasso._io.count_table import Clues

    quiet()
    start = time.perf_counter()
    adata = read_whole(path, clues=Clues(genes=[f"GENE{j}" for j in range(N_GENES)]))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    assert (adata.shape, adata.X.data.sum(dtype=np.float64)) == ((N_CELLS, N_GENES), total)
    return f"{path.stat().st_size / 1e9:.1f} GB", f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB"


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(hardware())
    table(f"{N_GENES:,} genes by {N_CELLS:,} cells, {DENSITY:.0%} non-zero", "genes in", "file", "time", "peak memory")
    for genes_in in ("rows", "columns"):
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
            path = Path(folder) / "counts.csv"
            row(genes_in, *pool.apply(measure, [path, write(path, genes_in)]))
            pool.close()  # Lets the worker tidy up before it is ended
            pool.join()
