"""Import, first fit and adapted prediction of pbmc3k in a new process, beside an earlier release."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import hardware, normalised, parser, read_counts, row, table

FIRST_CALL = """
import sys, anndata, sc_droplasso as sdl
adata = anndata.read_h5ad(sys.argv[1])
adata.X = adata.X.astype(sys.argv[2])
query = adata.copy()
sdl.tl.fit(adata, "label")
sdl.tl.predict(query, adata, adapt=True)
"""


def run(file, dtype, cache, source=None):
    """Return the time on the clock, and that of the processor."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache} | ({"PYTHONPATH": str(source)} if source else {})
    start = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-c", FIRST_CALL, file, dtype], env=environment, capture_output=True, check=True)
    return np.subtract((time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])), start)


def one_round(file, release):
    with tempfile.TemporaryDirectory() as new, tempfile.TemporaryDirectory() as old:
        return [
            (run(file, "float32", new), run(file, "float32", old, release)),
            (run(file, "float32", new), run(file, "float32", old, release)),
            (run(file, "float64", new), run(file, "float64", new)),
        ]


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--release", type=Path, required=True, help="the src folder of the release to compare with")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "pbmc3k.h5ad"
        normalised(read_counts(given.data / "pbmc3k.h5ad")).write_h5ad(file)
        times = np.array([one_round(file, given.release) for _ in range(given.repeats)])
    table("A new process", "cache", "time", "beside", "its time", "ratio", "ratio of processor time")
    states = ("empty", "the release"), ("filled", "the release"), ("filled by float32; float64 input", "its second run")
    for (state, other), pairs in zip(states, times.swapaxes(0, 1), strict=True):
        ours, theirs = np.median(pairs[:, :, 0], axis=0)
        ratios = np.median(pairs[:, 0] / pairs[:, 1], axis=0)
        row(state, f"{ours:.1f} s", other, f"{theirs:.1f} s", *(f"{ratio:.2f}" for ratio in ratios))


if __name__ == "__main__":
    main()
