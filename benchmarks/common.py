"""What the benchmarks share: data, the peers' process, and tables."""

import argparse
import ctypes
import logging
import multiprocessing
import os
import pickle
import platform
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import anndata as ad
import numpy as np
from scipy import sparse

PEERS = Path(__file__).parent / "peers"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def parser(description, *, peers=True):
    """Return a parser with the arguments that every benchmark takes."""
    arguments = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("data", type=Path, help="a folder of .h5ad files, with counts in X and obs['label']")
    if peers:
        arguments.add_argument("--peers", required=True, help="the Python that has peers/requirements.txt installed")
    return arguments


def quiet():
    """Keep the package's remarks out of the tables."""
    logging.getLogger("sc_droplasso").setLevel(logging.ERROR)
    for start in ("These (classes|labels)", "(Most of t|T)he query", "Genes that are abundant", ".*genes are zero"):
        warnings.filterwarnings("ignore", start)
    warnings.filterwarnings("ignore", ".*names are not unique|DataFrame is highly")


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def timed(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def in_turns(repeats, *calls):
    """Return the median of each call, and of the first one's ratio to it. Taking turns evens out a drifting machine."""
    results = np.array([[call() for call in calls] for _ in range(repeats)])
    return np.median(results, axis=0), np.median(results[:, :1] / results, axis=0)


def memory(field):
    """Linux only."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])


def timed_with_peak(function, *arguments):
    """Return the seconds, and the peak of resident memory above its level at the start."""
    ctypes.CDLL(None).malloc_trim(0)  # Else freed memory would be reused unseen.
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    return timed(function, *arguments), memory("VmHWM") - before


def read_counts(path, columns=("label",)):
    """Return the expressed genes, named in upper case, and the first of these columns as `obs["label"]`."""
    source = ad.read_h5ad(path)
    column = next(name for name in columns if name in source.obs)
    counts, names = sparse.csr_matrix(source.X), source.var_names.str.upper()
    kept = (counts.getnnz(axis=0) > 0) & ~names.duplicated()
    adata = ad.AnnData(counts[:, kept])
    adata.var_names, adata.obs["label"] = names[kept], source.obs[column].to_numpy(str)
    return adata


def normalised(adata):
    """Return a copy with log1p of counts per 10,000."""
    out = adata.copy()
    out.X = log_normalised(out.X)
    return out


def log_normalised(counts):
    X = sparse.csr_matrix(counts, dtype=np.float32, copy=True)
    X.data = np.log1p(X.data * np.repeat(1e4 / np.maximum(X.sum(axis=1).A1, 1), np.diff(X.indptr)))
    return X


def thinned(counts, rates, rng):
    """Keep each count with its cell's probability."""
    X = counts.copy()
    X.data = rng.binomial(X.data.astype(np.int64), np.repeat(np.minimum(rates, 1), np.diff(X.indptr))).astype("f")
    X.eliminate_zeros()
    return X


def resampled(adata, rows, rng):
    """Return these real cells, each thinned to between 60% and all of its depth, and log-normalised."""
    return log_normalised(thinned(adata.X[rows], rng.uniform(0.6, 1, len(rows)), rng))


class Peers:
    """Calls the functions of peers/server.py in the peers' own environment."""

    def __init__(self, python, *, one_thread):
        environment = os.environ | (ONE_THREAD if one_thread else {})
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen([python, PEERS / "server.py"], env=environment, **pipes)

    def __call__(self, name, *arguments):
        """Return what the function of this name returns."""
        pickle.dump((name, arguments), self.process.stdin, protocol=4)
        self.process.stdin.flush()
        if isinstance(answer := pickle.load(self.process.stdout), Exception):
            raise answer
        return answer

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.stdin.close()
        self.process.wait()


class Release:
    """Calls functions in a process of its own, with the package from this `src` folder."""

    def __init__(self, source=None):
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prefer, (source,))

    def __call__(self, function, *arguments):
        """Return what the function returns."""
        return self.pool.submit(function, *arguments).result()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.pool.shutdown()


def in_fresh_process(source, function, *arguments):
    with Release(source) as release:
        return release(function, *arguments)


def _prefer(source):
    if source is not None:
        assert "sc_droplasso" not in sys.modules, "The benchmark must import the package inside its functions."
        sys.path.insert(0, str(source))


def table(title, *columns):
    """Start a Markdown table."""
    print(f"\n{title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
