"""Ways to list the genes of a condition. Each takes cells with `condition` and `donor` in `obs`.

It returns the `effect` of each gene that it ranks, the strongest first, and whether it would be `reported` at a
nominal one false gene. `attrs["pval"]` is for the question whether anything differs at all.
"""

import functools

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import enet_path

import sc_droplasso as sdl

N_SELECTED = 30
# Only so many genes, those of the largest covariance with the label, can enter a peer's path.
N_CANDIDATES = 500


def is_paired(cells):
    return cells.obs.groupby("donor", observed=True)["condition"].nunique().max() > 1


def _is_second(cells):
    conditions = cells.obs["condition"].to_numpy(str)
    return conditions == max(conditions)


def _table(cells, strength, effect, reported, pval=np.nan):
    table = pd.DataFrame({"strength": strength, "effect": effect, "reported": reported}, index=cells.var_names)
    table = table.iloc[np.lexsort((-np.abs(effect), -strength))]
    table.attrs["pval"] = pval
    return table


def _tested(cells, statistic, pval):
    statistic = np.nan_to_num(statistic)
    pval = np.nan_to_num(pval, nan=1)
    overall = stats.false_discovery_control(pval).min()
    return _table(cells, np.abs(statistic), statistic, pval * len(pval) <= 1, overall)


def wilcoxon(cells):
    values = cells.X.toarray()
    second = _is_second(cells)
    return _tested(cells, *stats.ranksums(values[second], values[~second]))


def pseudobulk(cells):
    """Student's t-test of the samples' means, paired where the design is."""
    means = cells.to_df().groupby([_is_second(cells), cells.obs["donor"].to_numpy(str)]).mean()
    if not is_paired(cells):
        return _tested(cells, *stats.ttest_ind(means.loc[True], means.loc[False]))
    return _tested(cells, *stats.ttest_1samp((means.loc[True] - means.loc[False]).dropna(), 0))


def penalised(l1_ratio, cells):
    """Stability selection over halves of the donors, with Meinshausen and Bühlmann's bound.

    Genes are ranked by how often they are among the first 30. For the bound they must be among the first
    sqrt(p / 2) in three quarters of the halves.
    """
    values = cells.X.toarray().astype(float)
    second = _is_second(cells)
    donors = cells.obs["donor"].to_numpy(str)
    kind = pd.Series(second).groupby(donors).agg(lambda each: each.unique().mean())
    sizes = N_SELECTED, int(np.sqrt(cells.n_vars / 2))
    frequency = np.zeros((2, cells.n_vars))
    rng = np.random.default_rng(0)
    orders = [kind.sample(frac=1, random_state=rng).sort_values(kind="stable").index for _ in range(25)]
    halves = {frozenset(order[start::2]) for order in orders for start in (0, 1)}
    for half in halves:
        rows = np.isin(donors, list(half))
        X = values[rows] - values[rows].mean(axis=0)
        y = second[rows] - second[rows].mean()
        genes = np.argsort(-np.abs(y @ X))[:N_CANDIDATES]
        coefs = enet_path(X[:, genes], y, l1_ratio=l1_ratio, eps=0.02, tol=1e-3, precompute=True)[1]
        steps_in = np.count_nonzero(coefs, axis=1)
        entered = genes[np.argsort(-steps_in, kind="stable")[: np.count_nonzero(steps_in)]]
        for counts, size in zip(frequency, sizes, strict=True):
            counts[entered[:size]] += 1 / len(halves)
    difference = values[second].mean(axis=0) - values[~second].mean(axis=0)
    return _table(cells, frequency[0], difference, frequency[1] >= 0.75)


def signature(cells, **options):
    """Our signature of the second condition, by stability and then by contribution."""
    cells = sdl.tl.fit(cells, "condition", cv_groups="donor", copy=True, **options)
    sdl.tl.stability(cells)
    table = sdl.get.signature(cells, groups=max(cells.obs["condition"].to_numpy(str))).set_index("gene")
    table = table[table["stability"] > 0]  # A gene that no half selects is not one to publish.
    table = table.iloc[np.lexsort((-table["contribution"].abs(), -table["stability"]))]
    second = _is_second(cells)
    values = cells[:, table.index].X.toarray()
    difference = values[second].mean(axis=0) - values[~second].mean(axis=0)
    return pd.DataFrame({"strength": table["stability"], "effect": difference, "reported": table["stable"]})


def compare(cells):
    cells = sdl.tl.compare(cells, "condition", sample_key="donor", copy=True)
    genes = sdl.get.comparison(cells, per="gene").set_index("gene")
    table = pd.DataFrame({"strength": genes["stability"], "effect": genes["difference"], "reported": True})
    table.attrs["pval"] = sdl.get.comparison(cells)["pval"].item()
    return table


PEERS = {
    "lasso": functools.partial(penalised, 1.0),
    "elastic net": functools.partial(penalised, 0.1),
    "Wilcoxon": wilcoxon,
    "pseudobulk": pseudobulk,
}
