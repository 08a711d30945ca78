"""Choose the constants of labelling, novelty and confidence with each tissue left out, and score the tissues left out.

The constants are chosen one after another, each by its own rule, from the mean over the other tissues' transfers.
"""

import functools
from contextlib import ExitStack
from unittest import mock

import methods
import pandas as pd
import tasks
from common import hardware, parser, quiet

COMPONENTS = "sc_droplasso._components"
MOST_KNOWN_FLAGGED = 0.06
FEWEST_SURE = 0.65


def most_accurate(figures):
    return figures["macro-F1"].idxmax()


def strictest(figures):
    return min(figures.index[figures["known flagged"] <= MOST_KNOWN_FLAGGED], default=figures.index.max())


def most_doubtful(figures):
    return max(figures.index[figures["sure"] >= FEWEST_SURE], default=figures.index.min())


# A constant's values, whether it is judged with `adapt=True`, and its rule
CHOICES = {
    "calibration.model._LOG_SHARE": ((0, 1 / 3, 2 / 3, 1), False, most_accurate),
    "novelty.threshold._ALLOWANCE": ((0.9, 1.0, 1.1, 1.2, 1.3), False, strictest),
    "novelty.threshold._USUAL_ELSEWHERE": ((1.2, 1.25, 1.3, 1.35, 1.4, 1.5), True, strictest),
    "calibration.doubt._AT_THRESHOLD": ((0.2, 0.3, 0.35, 0.4, 0.5), True, most_doubtful),
}


def main():
    given = parser(__doc__, peers=False).parse_args()
    quiet()
    print(hardware())
    fitted = [(task, methods.fit(task.reference)) for task in tasks.transfers(given.data)]

    @functools.cache
    def measure(constants, adapt):
        with ExitStack() as stack:
            for name, value in constants:
                stack.enter_context(mock.patch(f"{COMPONENTS}.{name}", value))
            return pd.DataFrame(
                tasks.judge(task.reference, query, *methods.results(model, query, adapt=adapt))
                | {"tissue": task.tissue}
                for task, model in fitted
                for query in task.queries.values()
            ).set_index("tissue")

    def choose(left_out):
        chosen = ()
        for name, (values, adapt, rule) in CHOICES.items():
            figures = {value: measure((*chosen, (name, value)), adapt).drop(left_out).mean() for value in values}
            chosen += ((name, rule(pd.DataFrame(figures).T)),)
        return chosen

    chosen = {task.tissue: choose([task.tissue]) for task, _ in fitted}
    table = {tissue: dict(constants) for tissue, constants in (chosen | {"none": choose([])}).items()}
    tasks.print_frame("The constants, by the tissue left out", pd.DataFrame(table).T)
    for adapt in (False, True):
        figures = pd.concat(measure(constants, adapt).loc[[tissue]] for tissue, constants in chosen.items())
        means = pd.concat([figures.groupby("tissue", sort=False).mean(), figures.mean().to_frame("all").T])
        tasks.print_frame(f"The tissues left out, adapt={adapt}", means)


if __name__ == "__main__":
    main()
