"""Macro-F1 beside the strongest simple methods, SingleR and CellTypist: between studies, with fine classes, by depth.

It needs `pip install harmonypy`, and R with SingleR (Debian: r-bioc-singler).
"""

import warnings
from contextlib import nullcontext

import methods
import numpy as np
import pandas as pd
import tasks
from common import Peers, hardware, parser, quiet
from sklearn.exceptions import ConvergenceWarning


def measure(task, annotators):
    for query_name, query in task.queries.items():
        for method, annotate in annotators.items():
            about = {"reference": task.name, "query": query_name, "tissue": task.tissue, "method": method}
            yield about | tasks.judge(task.reference, query, *annotate(query))


def by_method(results, columns, value="macro-F1"):
    return results.pivot_table(value, "method", columns, sort=False)


def between_studies(folder, peers, title, listed):
    results = pd.DataFrame(
        result
        for task in tasks.transfers(folder, listed)
        for result in measure(task, methods.ours(task.reference) | methods.peers_of(task.reference, peers))
    )
    tasks.print_frame(title, results.groupby("method", sort=False).mean(numeric_only=True))
    tasks.print_frame("Macro-F1 by tissue", by_method(results, "tissue"))
    results["task"] = results["reference"] + " > " + results["query"]
    tasks.print_frame("Each transfer", by_method(results, "task").T)


def within_studies(folder, peers, title, names, more=lambda task: {}):
    results = pd.DataFrame(
        result
        for task in (tasks.split(folder, name) for name in names)
        for result in measure(task, methods.ours(task.reference) | more(task) | methods.peers_of(task.reference, peers))
    )
    tasks.print_frame(f"{title}, by depth", by_method(results, "query"))
    tasks.print_frame(f"{title}, at full depth", by_method(results[results["query"] == "full"], "reference").T)


def other_options(task):
    shallowest = float(np.median(task.queries["shallow"].X.sum(axis=1).A1))
    return {
        "with min_depth": methods.ours(task.reference, min_depth=shallowest)["sc-droplasso"],
        "lasso signature alone": methods.ours(task.reference, keep_prob=1)["signature alone"],
    }


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument(
        "--peers", help="the Python that has peers/requirements.txt; without it, only the simple ones run"
    )
    parts = ["transfers", "unseen", "fine", "depths"]
    arguments.add_argument("--only", nargs="+", choices=parts, default=parts)
    given = arguments.parse_args()
    quiet()
    warnings.simplefilter("ignore", ConvergenceWarning)  # The SVM's
    print(hardware())
    with Peers(given.peers, one_thread=True) if given.peers else nullcontext() as peers:
        if "transfers" in given.only:
            between_studies(given.data, peers, "Between studies", tasks.TRANSFERS)
        if "unseen" in given.only:
            between_studies(given.data, peers, "Tissues that had no part in the design", tasks.UNSEEN)
        if "fine" in given.only:
            within_studies(given.data, peers, "Fine classes", tasks.FINE)
        if "depths" in given.only:
            within_studies(given.data, peers, "Five studies", tasks.SPLITS, other_options)


if __name__ == "__main__":
    main()
