"""How many genes does a class need? Score each budget on halves of studies, and choose it with each tissue left out.

The rule takes the smallest budget that loses at most 0.003 of macro-F1, at full depth and over all depths.
"""

from unittest import mock

import methods
import numpy as np
import pandas as pd
import tasks
from common import hardware, parser, quiet

STUDIES = {
    "tumour_breast_wu": "tumour",
    "tumour_nsclc_zilionis": "tumour",
    "lung_immune_zilionis": "lung",
    "lung_flu_steuerman_1858g": "lung",
    "gut_mca": "gut",
    "gut_haber_957g": "gut",
    "panc_baron_2000g": "pancreas",
    "panc_embryo_bastidas_1576g": "pancreas",
    "zeisel_47types": "brain",
    "interneurons_zeisel": "brain",
    "mop_44types": "brain",
    "embryo_deng": "embryo",
    "tm_droplet_immune": "blood",
    "pbmc_3chem_1759g": "blood",
}
BUDGETS = (20, 40, 60, 80, 100, 120, 160, None)
MOST_LOST = 0.003
FIGURES = ["full depth", "all depths"]


def measure(task, budget):
    with mock.patch("sc_droplasso._anndata.training._GENES_PER_CLASS", budget):
        model = methods.fit(task.reference, penalty_factor=1, dropout_groups=None)
    f1 = [
        tasks.macro_f1(task.reference, query, methods.annotate(model, query)["droplasso_label"])
        for query in task.queries.values()
    ]
    return {"budget": str(budget), "genes": len(model.genes), "full depth": f1[0], "all depths": np.mean(f1)}


def choose(runs):
    means = runs.groupby("budget", sort=False)[FIGURES].mean()
    return means.index[(means >= means.loc["None"] - MOST_LOST).all(axis=1)][0]


def main():
    given = parser(__doc__, peers=False).parse_args()
    quiet()
    print(hardware())
    splits = {name: tasks.split(given.data, name) for name in STUDIES}
    runs = pd.DataFrame(
        measure(task, budget) | {"tissue": STUDIES[name]} for name, task in splits.items() for budget in BUDGETS
    )
    tasks.print_frame("By budget", runs.groupby("budget", sort=False).mean(numeric_only=True))
    chosen = {tissue: choose(runs[runs["tissue"] != tissue]) for tissue in runs["tissue"].unique()}
    print(f"\nChosen on all tissues: {choose(runs)}. Without each: {chosen}")
    left_out = runs[runs["budget"] == runs["tissue"].map(chosen)]
    tasks.print_frame("The tissues left out", left_out.mean(numeric_only=True).to_frame("mean").T)


if __name__ == "__main__":
    main()
