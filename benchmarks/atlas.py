"""The default fit with hundreds of classes: its time as they grow, its memory, and what its progress bars promise.

Real cells are resampled and thinned, and each published class is split at random among its source cells.
"""

import time
from typing import ClassVar

import anndata as ad
import numpy as np
import pandas as pd
import tqdm
from common import hardware, parser, read_counts, resampled, row, table, timed_with_peak

import sc_droplasso as sdl


def atlas(counts, n_cells, rng):
    rows = rng.integers(counts.n_obs, size=n_cells)
    return ad.AnnData(resampled(counts, rows, rng), var=counts.var), rows


def split_classes(labels, n_classes):
    """Split the largest classes first, or leave the published ones merged in turn."""
    codes, names = pd.factorize(labels)
    if n_classes <= len(names):
        return codes % n_classes
    parts = np.ones(len(names), int)
    while parts.sum() < n_classes:
        parts[np.argmax(np.bincount(codes) / parts)] += 1
    return (np.cumsum(parts) - parts)[codes] + pd.Series(codes).groupby(codes).cumcount().to_numpy() % parts[codes]


class RecordedBar:
    """Stands in for tqdm. It notes the total time that a bar predicts when a quarter is done, and the time taken."""

    records: ClassVar = []

    def __init__(self, *, total, desc, disable=False, **_):
        self.name, self.total, self.n, self.hidden, self.promise = desc, total, 0, disable, None

    def update(self, n=1):
        """Count work."""
        self.n += n
        if self.promise is None and self.n >= self.total / 4:
            self.promise = (time.perf_counter() - self.began) * self.total / self.n

    def __enter__(self):
        self.began = time.perf_counter()
        return self

    def __exit__(self, *_):
        if not self.hidden and self.promise:
            self.records.append((self.name, self.promise, time.perf_counter() - self.began))


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--set", default="tm_facs_atlas")
    arguments.add_argument("--cells", type=int, default=50_000)
    arguments.add_argument("--classes", type=int, nargs="+", default=[100, 200])
    given = arguments.parse_args()
    print(hardware())
    counts = read_counts(given.data / f"{given.set}.h5ad")
    adata, rows = atlas(counts, given.cells, np.random.default_rng(0))
    tqdm.tqdm = RecordedBar
    table(
        f"{adata.n_obs:,} cells, {adata.n_vars:,} genes",
        "classes",
        "fit",
        "memory above the data",
        "passes",
        "macro-F1",
    )
    for n_classes in given.classes:
        adata.obs["label"] = split_classes(counts.obs["label"], n_classes)[rows].astype(str)
        RecordedBar.records.clear()
        seconds, peak = timed_with_peak(sdl.tl.fit, adata, "label")
        passes = adata.uns["droplasso"]["convergence"]["n_passes"]
        row(n_classes, f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB", passes, sdl.get.cv_results(adata)["f1"].mean())
    table("The last fit's progress bars", "bar", "promised at a quarter", "taken")
    for name, promise, taken in RecordedBar.records:
        if taken > 3:
            row(name, f"{promise:.0f} s", f"{taken:.0f} s")


if __name__ == "__main__":
    main()
