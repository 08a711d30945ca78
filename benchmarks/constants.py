"""Choose the constants of labelling, novelty and confidence with each tissue left out, and score the tissues left out.

Each constant is varied by itself, and chosen by its own rule from the mean over the other tissues' transfers.
"""

import functools
from contextlib import ExitStack
from unittest import mock

import methods
import pandas as pd
import tasks
from common import hardware, parser, quiet

COMPONENTS = "sc_droplasso._components"
FEWEST_SURE = 2 / 3


def most_accurate(figures):
    return figures["macro-F1"].idxmax()


def strictest(most_flagged, figures):
    return min(figures.index[figures["known flagged"] <= most_flagged], default=figures.index.max())


def most_doubtful(figures):
    return max(figures.index[figures["sure"] >= FEWEST_SURE], default=figures.index.min())


# A constant's values, the settings of `adapt` that it is judged with, and its rule
CHOICES = {
    "calibration.model._LOG_SHARE": ((0, 1 / 3, 2 / 3, 1), (False, True), most_accurate),
    "novelty.threshold._ALLOWANCE": ((0.9, 1.0, 1.1, 1.2, 1.3), (False,), functools.partial(strictest, 0.05)),
    "novelty.threshold._USUAL_ELSEWHERE": (
        (1.2, 1.25, 1.3, 1.35, 1.4, 1.5),
        (True,),
        functools.partial(strictest, 0.06),
    ),
    "novelty.doubt._AT_THRESHOLD": ((0.2, 0.3, 0.35, 0.4, 0.5), (True,), most_doubtful),
}


def main():
    given = parser(__doc__, peers=False).parse_args()
    quiet()
    print(hardware())
    fitted = [(task, methods.fit(task.reference)) for task in tasks.transfers(given.data)]

    @functools.cache
    def measure(constants, adapt, tissue=None):
        with ExitStack() as stack:
            for name, value in constants:
                stack.enter_context(mock.patch(f"{COMPONENTS}.{name}", value))
            return pd.DataFrame(
                tasks.judge(task.reference, query, *methods.results(model, query, adapt=adapt))
                | {"tissue": task.tissue}
                for task, model in fitted
                if tissue in (None, task.tissue)
                for query in task.queries.values()
            ).set_index("tissue")

    def choose(left_out):
        chosen = ()
        for name, (values, modes, rule) in CHOICES.items():
            runs = {value: pd.concat(measure(((name, value),), adapt) for adapt in modes) for value in values}
            figures = {value: run.drop(left_out).mean() for value, run in runs.items()}
            chosen += ((name, rule(pd.DataFrame(figures).T)),)
        return chosen

    chosen = {task.tissue: choose([task.tissue]) for task, _ in fitted}
    table = {tissue: dict(constants) for tissue, constants in (chosen | {"none": choose([])}).items()}
    tasks.print_frame("The constants, by the tissue left out", pd.DataFrame(table).T)
    for adapt in (False, True):
        figures = pd.concat(measure(constants, adapt, tissue) for tissue, constants in chosen.items())
        means = pd.concat([figures.groupby("tissue", sort=False).mean(), figures.mean().to_frame("all").T])
        tasks.print_frame(f"The tissues left out, adapt={adapt}", means)


if __name__ == "__main__":
    main()
