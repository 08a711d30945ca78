"""Fit and predict from disk at atlas size, in one process and on a local Dask cluster.

The files are made by resampling and thinning real cells, sorted by class, and deleted afterwards. A million cells
take about 6 GB of disk. Each measurement runs in a fresh process, so that its peak memory is its own.
"""

import pickle
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from common import hardware, in_fresh_process, memory, parser, quiet, read_counts, resampled, row, table, timed

BLOCK = 20_000


def write_cells(source, n_cells, path):
    counts, rng = read_counts(source), np.random.default_rng(0)
    labels = pd.Categorical(counts.obs["label"])
    rows = rng.integers(counts.n_obs, size=n_cells)
    rows = rows[np.argsort(labels.codes[rows], kind="stable")]
    obs = pd.DataFrame({"label": labels[rows]}, index=np.arange(n_cells).astype(str))
    ad.AnnData(obs=obs, var=counts.var).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        file.pop("X", None)
        ad.io.write_elem(file, "X", resampled(counts, rows[:BLOCK], rng), dataset_kwargs={"indptr_dtype": np.int64})
        for first in range(BLOCK, n_cells, BLOCK):
            ad.io.sparse_dataset(file["X"]).append(resampled(counts, rows[first : first + BLOCK], rng))


def read_through(path):
    X = ad.read_h5ad(path, backed="r").X
    for first in range(0, X.shape[0], 5000):
        X[first : first + 5000]


def time_passes(source_class):
    """Return a list that will get the seconds of each of the solver's passes, and the bytes of one chunk's answer."""
    passes, reduce = [], source_class.reduce

    def recorded(self, plan, combine, description):
        start, result = time.perf_counter(), reduce(self, plan, combine, description)
        if "pass" in description:
            sizes = (len(pickle.dumps(item)) for item in (plan(self.chunks[0]), result))
            passes.append((time.perf_counter() - start, *sizes))
        return result

    source_class.reduce = recorded
    return passes


class Measured(NamedTuple):
    """Seconds and bytes."""

    fit: float
    n_passes: int
    passes: float
    peak: float
    violation: float
    predict: float
    adapted: float
    last_peak: float
    sent: float  # To one chunk in the first pass
    returned: float


def measure(path, n_workers):
    """With no workers, from a backed file."""
    import sc_droplasso as sdl
    from sc_droplasso._chunks.source import Source

    quiet()
    with ExitStack() as stack:
        if n_workers:
            from distributed import Client

            from sc_droplasso._chunks.cluster import ClusterSource

            client = stack.enter_context(Client(n_workers=n_workers, threads_per_worker=1, dashboard_address=None))
            adata, passes = ad.experimental.read_lazy(path), time_passes(ClusterSource)
        else:
            adata, passes = ad.read_h5ad(path, backed="r"), time_passes(Source)
        fit = timed(sdl.tl.fit, adata, "label")
        peak = memory("VmHWM") + (sum(client.run(memory, "VmHWM").values()) if n_workers else 0)
        model, violation = sdl.get.model(adata), adata.uns["droplasso"]["convergence"]["violation"].max()

        def predict(**options):
            return timed(
                lambda: sdl.tl.predict(adata if n_workers else ad.read_h5ad(path, backed="r"), model, **options)
            )

        plain = np.median([predict() for _ in range(3)])
        adapted = predict(adapt=True)
    last_peak, seconds = np.nan if n_workers else memory("VmHWM"), sum(record[0] for record in passes)
    return Measured(fit, len(passes), seconds, peak, violation, plain, adapted, last_peak, *passes[0][1:])


def in_turns(path, ways, repeats):
    """Return the medians for each way, and the medians of their ratios to those of the backed file."""
    runs = np.array([[in_fresh_process(None, measure, path, n_workers) for n_workers in ways] for _ in range(repeats)])
    return (map(Measured._make, np.median(values, axis=0)) for values in (runs, runs / runs[:, :1]))


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--set", default="zheng_sorted")
    arguments.add_argument("--cells", type=int, nargs="+", default=[100_000, 1_000_000])
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--scratch", help="the folder for the files")
    given = arguments.parse_args()
    print(hardware())
    columns = "fit", "solver's passes", "peak memory", "violation", "predict", "adapted", "peak with those"
    table(f"Cells resampled from {given.set}", "cells", "how", *columns)
    remarks = []
    for n_cells in given.cells:
        ways = {"backed": 0, "2 workers": 2}
        with tempfile.TemporaryDirectory(dir=given.scratch) as folder:
            path = Path(folder, "cells.h5ad")
            in_fresh_process(None, write_cells, given.data / f"{given.set}.h5ad", n_cells, path)
            remarks.append(f"{n_cells:,} cells: anndata reads the file in {timed(read_through, path):.1f} s.")
            for how, found, ratio in zip(ways, *in_turns(path, ways.values(), given.repeats), strict=True):
                row(
                    f"{n_cells:,} ({path.stat().st_size / 1e9:.2f} GB)",
                    how,
                    f"{found.fit:.0f} s",
                    f"{found.n_passes:.0f} in {found.passes:.0f} s",
                    f"{found.peak / 1e9:.2f} GB",
                    f"{found.violation:.0e}",
                    f"{found.predict:.1f} s",
                    f"{found.adapted:.1f} s",
                    "" if np.isnan(found.last_peak) else f"{found.last_peak / 1e9:.2f} GB",
                )
                if how == "backed":
                    remarks.append(f"A chunk gets {found.sent / 1e6:.2f} MB, and returns {found.returned / 1e6:.2f}.")
                else:
                    remarks.append(f"Workers / backed: passes {ratio.passes:.2f}, prediction {ratio.predict:.2f}.")
    print("", *remarks, sep="\n")


if __name__ == "__main__":
    main()
