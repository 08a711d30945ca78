"""What each piece of the package's own code saves: whole calls, timed with a library's code in its place.

Own code stays only if the swap slows some whole call by 5% or more.
"""

import functools
import io
import tempfile
from pathlib import Path
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
from common import hardware, in_turns, parser, quiet, read_counts, row, table, timed
from scipy import sparse
from speed_fit import many_cells, reference

import sc_droplasso as sdl
from sc_droplasso._kernels.csr import unlogged


def row_sums(rows, gene_mask, sums):
    values = rows.value * gene_mask[rows.column] if len(gene_mask) else rows.value
    filled = rows.start[1:] > rows.start[:-1]
    sums[:] = 0
    sums[filled] = np.add.reduceat(values, rows.start[:-1][filled].astype(np.intp), dtype=np.float64)


def sqrt_of_logs(rows, out):
    """Use the two functions that numpy vectorises everywhere. It vectorises expm1 only with AVX-512."""
    np.sqrt(unlogged(np.maximum(rows.value, 0)), out=out)


def add_moments(rows, cells, scale, y, share, sums, squares):
    matrix = rows.as_csr(len(squares))
    member = sparse.csr_array((scale[cells], (y[cells], cells)), shape=(len(sums), matrix.shape[0]))
    sums[:] = (member @ matrix).toarray()
    squares[:] = (share @ member.power(2)) @ matrix.power(2)


def read_with_pandas(path):
    """It makes none of the package's checks, so this is the least that the swap would cost."""
    blocks = pd.read_csv(io.BytesIO(path.read_bytes()), index_col=0, chunksize=2000)
    return sparse.vstack([sparse.csr_matrix(block.to_numpy("f")) for block in blocks]).T.tocsr()


# Each swap: what is replaced, its stand-in, and the calls that use it
SWAPS = {
    "row sums": ("_kernels.csr._row_sums", row_sums, "fit", "predict"),
    "roots": ("_components.profiles._sqrt_of_logs", sqrt_of_logs, "fit", "predict"),
    "moments": ("_components.profile_fit._add_moments", add_moments, "fit", "fit of 44 classes"),
    "anndata's slicing": ("_chunks.opening._reader_of_backed", lambda _: None, "predict from disk"),
    "two passes, no guess": ("_pipeline.predict._Planner.guess", lambda *_: [], "predict", "predict from disk"),
}


def swapped(name, stand_in, call):
    with mock.patch(f"sc_droplasso.{name}", stand_in):
        return timed(call)


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--repeats", type=int, default=5)
    given = arguments.parse_args()
    print(hardware())
    quiet()
    blood, cortex = (reference(given.data, name) for name in ("pbmc3k", "mop_44types"))
    query = many_cells(given.data, 50_000)
    model = sdl.get.model(sdl.tl.fit(blood, "label", copy=True))
    with tempfile.TemporaryDirectory() as folder:
        query.write_h5ad(stored := Path(folder, "query.h5ad"))
        calls = {
            "fit": lambda: sdl.tl.fit(blood, "label"),
            "fit of 44 classes": lambda: sdl.tl.fit(cortex, "label"),
            "predict": lambda: sdl.tl.predict(query, model),
            "predict from disk": lambda: sdl.tl.predict(ad.read_h5ad(stored, backed="r"), model),
        }
        for call in calls.values():  # Load the kernels.
            call()
        table("With the library's code / with the package's own", "swap", "call", "ratio")
        for swap, (name, stand_in, *users) in SWAPS.items():
            for user in users:
                turns = functools.partial(swapped, name, stand_in, calls[user]), functools.partial(timed, calls[user])
                row(swap, user, f"{in_turns(given.repeats, *turns)[1][1]:.2f}")
        read_counts(given.data / "pbmc3k.h5ad").to_df().astype(int).T.to_csv(text := Path(folder, "counts.csv"))
        turns = (functools.partial(timed, read, text) for read in (read_with_pandas, sdl.read_cells))
        row("pandas' parser", "read_cells", f"{in_turns(given.repeats, *turns)[1][1]:.2f}")


if __name__ == "__main__":
    main()
