"""The experiments of Khalfaoui and Vert (2018), with lasso, dropout, elastic net and DropLasso.

Each AUC is given twice: at the alpha with the best mean on the test sets, as in the paper, and at the alpha that
5-fold cross-validation chooses on each training set. No class weights and no depth correction are used.
"""

import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import Peers, hardware, normalised, parser, quiet, read_counts, row, table
from joblib import Parallel, delayed
from scipy import sparse, stats
from sklearn.model_selection import StratifiedKFold, train_test_split

import sc_droplasso as sdl

METHODS = ["lasso", "dropout", "elastic net", "DropLasso"]
KEPT = [1.0, 0.8, 0.6, 0.4]
SIMULATION_ALPHAS, REAL_ALPHAS = np.geomspace(0.5, 0.001, 20), np.geomspace(2, 0.001, 15)
TASKS = {
    "buettner_182": ("G1", "G2M"),
    "rnamix_celseq2": ("0.33_0.33_0.33", "0.68_0.16_0.16"),
    "zheng_sorted": ("CD4+/CD25 T Reg", "CD4+/CD45RO+ Memory"),
    "kang_ifnb": ("B", "B Activated"),
}
N_GENES = [100, 1000, 10_000, None]


class Trial(NamedTuple):
    """One method on one split."""

    test_auc: np.ndarray  # At each alpha
    chosen: int  # By cross-validation
    selected: sparse.csc_array  # Genes by alphas


@functools.cache
def peers_of(python):
    return Peers(python, one_thread=True)


def coefficients(method, X, y, alphas, given):
    """Return genes by alphas. The elastic net's L1 penalty is alpha too; an AUC does not need the intercept."""
    if method == "elastic net":
        return peers_of(given.peers)("adelie_path", X, y, 2 * alphas, 0.5, None, given.intercept)[1]
    keep_prob, alphas = 1 if method == "lasso" else 0.5, [0] if method == "dropout" else alphas
    return sdl.droplasso_path(X, y, keep_prob=keep_prob, alphas=alphas, fit_intercept=given.intercept).coefs


def auc(y, scores):
    """Return that of each column, by the rank-sum formula."""
    return (stats.rankdata(scores, axis=0)[y].mean(axis=0) - (y.sum() + 1) / 2) / (~y).sum()


def trials(X, y, train, test, alphas, given):
    found = []
    for method in METHODS:
        coefs, validation = coefficients(method, X[train], y[train], alphas, given), np.zeros(1)
        if method != "dropout":
            for fit, held in StratifiedKFold(5, shuffle=True, random_state=0).split(train, y[train]):
                fold = coefficients(method, X[train[fit]], y[train[fit]], alphas, given)
                validation = validation + auc(y[train[held]], X[train[held]] @ fold)
        # Few cells give many ties at an AUC of 1; the middle one of them is taken.
        best = np.flatnonzero(validation >= validation.max() - 1e-9)
        found.append(Trial(auc(y[test], X[test] @ coefs), int(best[len(best) // 2]), sparse.csc_array(coefs != 0)))
    return found


def held_out_aucs(repeats):
    """Return each repeat's AUC under the paper's choice of alpha, and under cross-validation's."""
    curves = np.array([trial.test_auc for trial in repeats])
    return curves[:, curves.mean(axis=0).argmax()], np.array([trial.test_auc[trial.chosen] for trial in repeats])


def with_error(values):
    return f"{values.mean():.3f} ± {stats.sem(values):.3f}"


def simulation_trials(kept, repeat, given):
    adata = sdl.datasets.simulate(500, keep_prob=kept, rng=repeat)
    y = (adata.obs["label"] == "1").to_numpy()
    truth = auc(y[100:], adata.X[100:] @ adata.var[["true_weight"]].to_numpy())[0]
    return truth, *trials(adata.X, y, np.arange(100), np.arange(100, 500), SIMULATION_ALPHAS, given)


def simulation(given, parallel):
    results = {}
    for kept in KEPT:
        runs = parallel(delayed(simulation_trials)(kept, repeat, given) for repeat in range(given.repeats))
        truth, *by_method = zip(*runs, strict=True)
        results[kept] = np.array(truth), dict(zip(METHODS, by_method, strict=True))
    for protocol, title in enumerate(["alpha chosen on the test set", "alpha chosen by cross-validation"]):
        table(f"Simulation, {given.repeats} repeats, {title}", "method", *(f"q = {kept:g}" for kept in KEPT))
        aucs = {method: [held_out_aucs(results[kept][1][method])[protocol] for kept in KEPT] for method in METHODS}
        aucs["DropLasso minus elastic net"] = np.subtract(aucs["DropLasso"], aucs["elastic net"])
        for method, values in (aucs | {"true weights": [results[kept][0] for kept in KEPT]}).items():
            row(method, *map(with_error, values))
    draw_selection({kept: by_method for kept, (_, by_method) in results.items()}, given.figure)


def draw_selection(results, path):
    figure, axes = plt.subplots(1, len(results), figsize=(11, 3.1), sharey=True, layout="constrained")
    for ax, (kept, by_method) in zip(axes, results.items(), strict=True):
        for method in ("lasso", "elastic net", "DropLasso"):
            share = np.mean([trial.selected.toarray() for trial in by_method[method]], axis=0)
            ax.plot(share[10:].sum(axis=0), share[:10].sum(axis=0), ".-", label=method)
        ax.plot([0, 90], [0, 10], ":", color="0.5", label="chance")
        ax.set(title=f"q = {kept:g}", xlabel="false genes selected (of 90)")
    axes[0].set_ylabel("true genes selected (of 10)")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


def real_data(given, parallel):
    table(
        f"Real data, {given.splits} splits: AUC with alpha from the test set / from cross-validation",
        "task",
        "genes",
        *METHODS,
    )
    signatures = {}
    for name, classes in TASKS.items():
        adata = read_counts(given.data / f"{name}.h5ad")
        adata = normalised(adata[adata.obs["label"].isin(classes)])
        y, X = (adata.obs["label"] == classes[1]).to_numpy(), adata.X
        variance = X.power(2).mean(axis=0).A1 - X.mean(axis=0).A1 ** 2
        ranked = np.argsort(-variance)[: np.count_nonzero(variance)]
        splits = [
            train_test_split(np.arange(len(y)), train_size=0.2, stratify=y, random_state=seed)
            for seed in range(given.splits)
        ]
        for genes in [ranked[:count] for count in N_GENES if (count or 0) < len(ranked)]:
            runs = parallel(delayed(trials)(X[:, genes], y, *split, REAL_ALPHAS, given) for split in splits)
            by_method = list(zip(*runs, strict=True))
            cells = (" / ".join(f"{values.mean():.3f}" for values in held_out_aucs(repeats)) for repeats in by_method)
            row(name, f"{len(genes):,}", *cells)
            if len(genes) == 1000:
                names = adata.var_names[genes]
                signatures[name] = [
                    [set(names[trial.selected[:, [trial.chosen]].indices]) for trial in repeats]
                    for repeats in by_method
                ]
    return signatures


def stability(signatures):
    """Chance overlap grows with the size of the signatures, so it is taken out (Cohen's kappa)."""

    def kappa(first, second):
        chance = len(first) * len(second) / 1000
        return (len(first & second) - chance) / max((len(first) + len(second)) / 2 - chance, 1e-9)

    table("Stability at 1,000 genes: mean size of the signature, and kappa between splits", "task", *METHODS)
    for name, by_method in signatures.items():
        agreement = [np.mean([kappa(*pair) for pair in itertools.combinations(sets, 2)]) for sets in by_method]
        sizes = [np.mean(list(map(len, sets))) for sets in by_method]
        row(name, *(f"{size:.0f}, {value:.2f}" for size, value in zip(sizes, agreement, strict=True)))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=130, help="of the simulation")
    arguments.add_argument("--splits", type=int, default=5, help="of each real data set")
    arguments.add_argument("--figure", type=Path, default=Path("gene_selection.png"))
    arguments.add_argument("--no-intercept", dest="intercept", action="store_false", help="as in the paper's objective")
    given = arguments.parse_args()
    quiet()
    print(hardware())
    with Parallel(-1, backend="multiprocessing") as parallel:
        simulation(given, parallel)
        signatures = real_data(given, parallel)
    stability(signatures)


if __name__ == "__main__":
    main()
