"""Gene panels beside as many Wilcoxon markers, NS-Forest's and scGeneFit's, each with a logistic regression."""

import itertools

import numpy as np
import pandas as pd
import scanpy as sc
import tasks
from common import Peers, hardware, normalised, parser, quiet
from methods import annotate, fit
from sklearn.linear_model import LogisticRegression

SETS = [*tasks.SPLITS, "mop_44types", "zeisel_47types"]
SIZES = (10, 20, 50, 100)
# scGeneFit solves a linear program, which is too slow with more genes.
SCGENEFIT_GENES = 1000


def in_turns(lists):
    """Let the classes take turns at their best gene."""
    return list(dict.fromkeys(gene for turn in itertools.zip_longest(*lists) for gene in turn if gene is not None))


def rival_panels(reference, peers):
    """Return each method's function from a size to genes."""
    sc.tl.rank_genes_groups(reference, "label", method="wilcoxon", n_genes=max(SIZES))
    names, labels = reference.uns["rank_genes_groups"]["names"], list(reference.obs["label"])
    wilcoxon = in_turns(names[group] for group in names.dtype.names)
    nsforest = in_turns(peers("nsforest_markers", reference.X, list(reference.var_names), labels))
    variance = reference.X.power(2).mean(axis=0).A1 - reference.X.mean(axis=0).A1 ** 2
    varied = reference[:, np.argsort(-variance)[:SCGENEFIT_GENES]]
    return {
        "Wilcoxon": lambda size: wilcoxon[:size],
        "NS-Forest": lambda size: nsforest[:size],
        "scGeneFit": lambda size: varied.var_names[peers("scgenefit_markers", varied.X.toarray(), labels, size)],
    }


def measure(task, peers):
    reference = normalised(task.reference)
    rivals, queries = rival_panels(reference, peers), {depth: task.queries[depth] for depth in ("full", "low")}
    for size in SIZES:
        found = {}
        for name, factor in (("sc-droplasso", None), ("with abundant genes allowed", 1)):
            model = fit(task.reference, max_genes=size, penalty_factor=factor)
            found[name] = [annotate(model, query)["droplasso_label"] for query in queries.values()]
        panels = {"those genes, same regression": model.genes} | {name: choose(size) for name, choose in rivals.items()}
        for name, genes in panels.items():
            classifier = LogisticRegression(class_weight="balanced", max_iter=2000)
            classifier.fit(reference[:, genes].X.toarray(), reference.obs["label"])
            found[name] = [classifier.predict(normalised(query)[:, genes].X.toarray()) for query in queries.values()]
        for method, calls in found.items():
            for (depth, query), labels in zip(queries.items(), calls, strict=True):
                yield task.name, size, depth, method, tasks.macro_f1(reference, query, labels)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--sets", nargs="+", default=SETS)
    given = arguments.parse_args()
    quiet()
    print(hardware())
    with Peers(given.peers, one_thread=True) as peers:
        rows = [result for name in given.sets for result in measure(tasks.split(given.data, name), peers)]
    results = pd.DataFrame(rows, columns=["data", "genes", "depth", "method", "f1"])
    for depth, part in results.groupby("depth"):
        tasks.print_frame(f"Mean macro-F1 at {depth} depth", part.pivot_table("f1", "method", "genes", sort=False))
        each = part.pivot_table("f1", ["method", "data"], "genes", sort=False)
        tasks.print_frame("sc-droplasso minus Wilcoxon", each.loc["sc-droplasso"] - each.loc["Wilcoxon"])


if __name__ == "__main__":
    main()
