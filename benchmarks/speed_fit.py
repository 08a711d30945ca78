"""The default fit beside an earlier release and CellTypist; threads, panels and memory."""

import contextlib
import functools
from pathlib import Path

import anndata as ad
import numpy as np
import tasks
from common import (
    Peers,
    Release,
    hardware,
    in_fresh_process,
    in_turns,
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

DROPLET, DEEP = ["pbmc3k", "zheng_sorted", "kang_ifnb", "baron_mouse"], ["buettner_182", "rnamix_celseq2"]


@functools.cache
def reference(folder, name):
    return normalised(
        tasks.split(folder, name).reference if name in tasks.FINE else read_counts(folder / f"{name}.h5ad")
    )


def time_fit(folder, name, options):
    import sc_droplasso as sdl

    quiet()
    return timed(sdl.tl.fit, reference(folder, name), "label", **options)


def many_cells(folder, n_cells):
    counts, rng = read_counts(folder / "pbmc3k.h5ad"), np.random.default_rng(0)
    rows = rng.integers(counts.n_obs, size=n_cells)
    return ad.AnnData(resampled(counts, rows, rng), obs={"label": counts.obs["label"].to_numpy()[rows]}, var=counts.var)


def peak_memory(folder):
    import sc_droplasso as sdl

    time_fit(folder, "buettner_182", {})  # Load the kernels.
    adata = many_cells(folder, 10_000)
    return timed_with_peak(sdl.tl.fit, adata, "label")[1] / (adata.X.data.nbytes + adata.X.indices.nbytes)


def side_by_side(releases, *arguments):
    """Return the time of a fit, where two processes make one each. No use of two threads could do better."""
    fits = [release.pool.submit(time_fit, *arguments, {"n_jobs": 1}) for release in releases]
    return np.mean([fit.result() for fit in fits]) / 2


def fits(given, new, twin, old, peers):
    table(
        "Default fit on two threads",
        "data",
        "time",
        "earlier release",
        "ratio",
        "/ one thread",
        "two processes / one",
        "/ CellTypist",
        "panel of 100 / it",
    )
    for name in given.sets:

        def fit(release, name=name, **options):
            return functools.partial(release, time_fit, given.data, name, {"n_jobs": 2} | options)

        adata, calls = reference(given.data, name), {"new": fit(new), "old": fit(old)}
        if name in DROPLET:
            calls["one"] = fit(new, n_jobs=1)
            calls["both"] = functools.partial(side_by_side, (new, twin), given.data, name)
        if name in DEEP and peers:
            calls["peer"] = functools.partial(
                peers, "celltypist_train", adata.X, list(adata.var_names), list(adata.obs["label"])
            )
        if name in ("pbmc3k", "baron_mouse", "buettner_182", "mop_44types"):
            calls["panel"] = fit(new, max_genes=100)
        seconds, ratios = (dict(zip(calls, each, strict=True)) for each in in_turns(given.repeats, *calls.values()))
        ratios |= {"panel": 1 / ratios["panel"]} if "panel" in ratios else {}
        ratios |= {"both": seconds["both"] / seconds["one"]} if "both" in ratios else {}
        shown = (f"{ratios[each]:.2f}" if each in ratios else "" for each in ("old", "one", "both", "peer", "panel"))
        row(name, f"{seconds['new']:.1f} s", f"{seconds['old']:.1f} s", *shown)


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--peers", help="the Python that has peers/requirements.txt installed")
    arguments.add_argument("--release", type=Path, required=True, help="the src folder of the release to compare with")
    arguments.add_argument("--sets", nargs="+", default=[*DROPLET, *tasks.FINE, *DEEP])
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--only-fits", action="store_true")
    given = arguments.parse_args()
    print(hardware())
    with (
        Release() as new,
        Release() as twin,
        Release(given.release) as old,
        Peers(given.peers, one_thread=False) if given.peers else contextlib.nullcontext() as peers,
    ):
        for release in (new, twin, old):  # Load the kernels.
            release(time_fit, given.data, "buettner_182", {})
        fits(given, new, twin, old, peers)
        if given.only_fits:
            return
        table("Cells resampled from pbmc3k", "", "now", "earlier release", "ratio")
        peaks = [
            np.median([in_fresh_process(source, peak_memory, given.data) for _ in range(given.repeats)])
            for source in (None, given.release)
        ]
        row(
            "peak memory of a fit of 10,000 cells / size of X",
            *(f"{x:.1f}" for x in peaks),
            f"{peaks[0] / peaks[1]:.2f}",
        )


if __name__ == "__main__":
    main()
