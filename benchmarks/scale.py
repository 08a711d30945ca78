"""Fit and predict from disk at atlas size, in one process and on a local Dask cluster.

The files are made by resampling and thinning real cells, sorted by class, and deleted afterwards. A million cells
take about 6 GB of disk. Each measurement runs in a fresh process, so that its peak memory is its own.
"""

import pickle
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from common import Release, hardware, memory, parser, quiet, read_counts, resampled, row, table, timed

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
            passes.append((time.perf_counter() - start, *sizes, len(self.chunks)))
        return result

    source_class.reduce = recorded
    return passes


def measure(path, n_workers):
    """With no workers, from a backed file."""
    import sc_droplasso as sdl
    from sc_droplasso._chunks.source import LocalSource

    quiet()
    with ExitStack() as stack:
        if n_workers:
            from distributed import Client

            from sc_droplasso._chunks.cluster import ClusterSource

            client = stack.enter_context(Client(n_workers=n_workers, threads_per_worker=1, dashboard_address=None))
            adata, passes = ad.experimental.read_lazy(path), time_passes(ClusterSource)
        else:
            adata, passes = ad.read_h5ad(path, backed="r"), time_passes(LocalSource)
        fit = timed(sdl.tl.fit, adata, "label")
        peak = memory("VmHWM") + (sum(client.run(memory, "VmHWM").values()) if n_workers else 0)
        model, violation = sdl.get.model(adata), adata.uns["droplasso"]["convergence"]["violation"].max()

        def predict(**options):
            return timed(
                lambda: sdl.tl.predict(adata if n_workers else ad.read_h5ad(path, backed="r"), model, **options)
            )

        plain, adapted = np.median([predict() for _ in range(3)]), ""
        if hasattr(model, "info"):  # Release 0.1.0 cannot adapt.
            adapted = f"{predict(adapt=True):.1f} s"
    return fit, passes, peak, violation, plain, adapted, memory("VmHWM")


def in_fresh_process(source, function, *arguments):
    with Release(source) as release:
        return release(function, *arguments)


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--release", type=Path, required=True, help="the src folder of the release to compare with")
    arguments.add_argument("--set", default="zheng_sorted")
    arguments.add_argument("--cells", type=int, nargs="+", default=[100_000, 1_000_000])
    arguments.add_argument("--cluster-cells", type=int, default=100_000, help="the size at which a cluster is compared")
    arguments.add_argument("--scratch", help="the folder for the files")
    given = arguments.parse_args()
    print(hardware())
    columns = (
        "fit",
        "solver's passes",
        "peak memory",
        "violation",
        "predict",
        "adapted",
        "peak with those",
        "reading the file",
    )
    table(f"Cells resampled from {given.set}", "cells", "how", *columns)
    for n_cells in given.cells:
        with tempfile.TemporaryDirectory(dir=given.scratch) as folder:
            path = Path(folder, "cells.h5ad")
            in_fresh_process(None, write_cells, given.data / f"{given.set}.h5ad", n_cells, path)
            other = ("2 workers", None, 2) if n_cells == given.cluster_cells else ("earlier release", given.release, 0)
            for how, source, n_workers in [other, ("backed", None, 0)]:
                fit, passes, peak, violation, predict, adapted, last_peak = in_fresh_process(
                    source, measure, path, n_workers
                )
                row(
                    f"{n_cells:,} ({path.stat().st_size / 1e9:.2f} GB)",
                    how,
                    f"{fit:.0f} s",
                    f"{len(passes)} in {sum(record[0] for record in passes):.0f} s",
                    f"{peak / 1e9:.2f} GB",
                    f"{violation:.0e}",
                    f"{predict:.1f} s",
                    adapted,
                    "" if n_workers else f"{last_peak / 1e9:.2f} GB",
                    f"{timed(read_through, path):.1f} s",
                )
    seconds, sent, returned, n_chunks = passes[0]
    print(f"\nThe last fit's first pass: {seconds:.1f} s over {n_chunks} chunks.")
    print(f"Each chunk is sent {sent / 1e6:.2f} MB and answers with {returned / 1e6:.2f} MB.")


if __name__ == "__main__":
    main()
