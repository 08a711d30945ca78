"""The prediction of 100,000 cells: beside an earlier release, with four references, and adapted."""

import functools
from pathlib import Path

import tasks
from common import Release, hardware, in_turns, normalised, parser, quiet, row, table, timed
from speed_fit import many_cells, reference

STUDIES = ("pbmc3k", "pbmc_zanini_ss2", "zheng_sorted", "kang_ifnb")


@functools.cache
def prepared(folder, name, in_list):
    import sc_droplasso as sdl

    quiet()
    cells = (
        normalised(tasks.study(folder, name, 8)) if in_list else reference(folder, name)
    )  # A list has one vocabulary.
    return sdl.get.model(sdl.tl.fit(cells, "label", copy=True))


def time_predict(folder, names, adapt=False):
    import sc_droplasso as sdl

    models = [prepared(folder, name, len(names) > 1) for name in names]
    return timed(sdl.tl.predict, _query(folder), models if len(models) > 1 else models[0], adapt=adapt)


@functools.cache
def _query(folder):
    return many_cells(folder, 100_000)


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--release", type=Path, required=True, help="the src folder of the release to compare with")
    arguments.add_argument("--repeats", type=int, default=15)
    given = arguments.parse_args()
    print(hardware())
    with Release() as new, Release(given.release) as old:
        calls = {
            "one reference": (new, STUDIES[:1]),
            "the earlier release": (old, STUDIES[:1]),
            "four references": (new, STUDIES),
            "one reference, adapted": (new, STUDIES[:1], True),
        }
        turns = [functools.partial(release, time_predict, given.data, *rest) for release, *rest in calls.values()]
        in_turns(1, *turns)  # Load the kernels.
        table("Cells resampled from pbmc3k", "", "time", "one reference / it", "it / one reference")
        for name, seconds, ratio in zip(calls, *in_turns(given.repeats, *turns), strict=True):
            row(name, f"{seconds:.2f} s", f"{ratio:.2f}", f"{1 / ratio:.2f}")


if __name__ == "__main__":
    main()
