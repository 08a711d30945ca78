"""The genes of a condition: error rates on shuffled and simulated studies, replication, and time.

The data needs the files cond_*.h5ad, with counts in X, and `condition`, `donor` and `label` in obs.
"""

import functools
import warnings

import anndata as ad
import gene_lists
import numpy as np
import pandas as pd
import tasks
from common import hardware, log_normalised, normalised, parser, quiet, timed
from gene_lists import PEERS, is_paired
from sklearn.metrics import balanced_accuracy_score

import sc_droplasso as sdl

# The method was designed with the first of these in view, and first run on the second afterwards.
SEEN = [
    ("kang", "CD14 Mono"),
    ("kang", "B"),
    ("melanoma_tpm", None),
    ("pig_cf", "Secretory cell"),
    ("onek1k_sex", "monoc"),
    ("glioblastoma", None),
]
FURTHER = [("kang", "CD4 Naive T"), ("mouse_gut", None), ("pig_cf", "Endothelial cell"), ("onek1k_sex", "bmem")]
# Donors in each condition, and whether they are the same ones
DESIGNS = {"4 + 4 donors": (4, False), "10 + 10 donors": (10, False), "8 pairs": (8, True)}
N_FIRST = 20
N_TRUE = 20


@functools.cache
def study(folder, name, label):
    cells = normalised(ad.read_h5ad(folder / f"cond_{name}.h5ad"))
    rows = np.arange(cells.n_obs) if label is None else np.flatnonzero(cells.obs["label"] == label)
    cells = cells[np.sort(np.random.default_rng(1).permutation(rows)[:1200])].copy()
    cells.obs = cells.obs[["condition", "donor"]].astype(str)
    return cells


def relabelled(cells, rng):
    """Swap the conditions of half of the pairs on average, or deal out the conditions of the donors anew."""
    codes, names = pd.factorize(cells.obs["condition"])
    _, first, donor = np.unique(cells.obs["donor"], return_index=True, return_inverse=True)
    paired = is_paired(cells)
    codes = codes ^ rng.integers(2, size=len(first))[donor] if paired else rng.permutation(codes[first])[donor]
    return ad.AnnData(cells.X, obs=cells.obs.assign(condition=names[codes]), var=cells.var)


def simulated(n_donors, paired, rng, fold_change=1.0, shared=0.0, n_genes=1000, n_cells=40):
    """Overdispersed counts, where genes and whole programmes vary by donor and by library, some far more than others.

    The first 20 genes go up by `fold_change`. `shared` is the deviation of an activity that they have in common.
    """
    level = rng.normal(0, 1.3, n_genes)
    level[:N_TRUE] = rng.normal(0.7, 0.5, N_TRUE)
    spread = 0.2 * rng.lognormal(0, 0.6, n_genes)
    programmes = rng.normal(0, 0.3, (5, n_genes)) * (rng.random((5, n_genes)) < 0.1)

    def effects(count):
        return spread * rng.normal(size=(count, n_genes)) + rng.normal(size=(count, 5)) @ programmes

    sample = np.repeat(np.arange(2 * n_donors), rng.integers(n_cells // 4, 7 * n_cells // 4, 2 * n_donors))
    donor = sample // 2 if paired else sample
    logs = level + effects(2 * n_donors)[donor] + 0.5 * effects(2 * n_donors)[sample]
    logs[:, :N_TRUE] += (np.log(fold_change) * (sample % 2) + shared * rng.normal(size=len(sample)))[:, None]
    rates = np.exp(logs) * rng.gamma(5, 0.2, logs.shape) * rng.lognormal(0, 0.3, (len(sample), 1))
    obs = pd.DataFrame({"condition": np.array(["control", "treated"])[sample % 2], "donor": donor.astype(str)})
    return ad.AnnData(log_normalised(rng.poisson(rates)), obs=obs.rename(index=str))


def out_of_fold(cells, **options):
    obs = sdl.tl.fit(cells, "condition", copy=True, **options).obs
    return balanced_accuracy_score(obs["condition"], obs["droplasso_cv_label"].astype(str))


def errors(draws, is_true=lambda genes: np.zeros(len(genes), bool), methods=None):
    """Return each method's share of p-values up to 0.05, and its mean numbers of true and false genes."""
    rows = []
    for cells in draws:
        for name, method in (methods or {"tl.compare": gene_lists.compare, **PEERS}).items():
            table = method(cells)
            true = is_true(table.index[table["reported"].to_numpy(bool)])
            pval = table.attrs.get("pval", np.nan)
            alarm = np.nan if np.isnan(pval) else float(pval <= 0.05)
            often = is_true(table.index[table["strength"] >= 0.6]).sum()
            rows.append((name, alarm, true.sum(), np.sum(~true), often))
    columns = ["method", "p at most 0.05", "true genes", "false genes", "true, in 0.6 of halves"]
    return pd.DataFrame(rows, columns=columns).groupby("method", sort=False).mean()


def among_first(genes):
    return genes.astype(int).to_numpy() < N_TRUE


def accuracy(folder, n):
    rng = np.random.default_rng(1)
    rows = {}
    for task in SEEN + FURTHER:
        cells = study(folder, *task)
        draws = [relabelled(cells, rng) for _ in range(n // 2)]
        rows[" ".join(filter(None, task))] = {
            "true labels": out_of_fold(cells, cv_groups="donor"),
            "shuffled": np.mean([out_of_fold(each, cv_groups="donor") for each in draws]),
            "shuffled, without cv_groups": np.mean([out_of_fold(each) for each in draws[:2]]),
        }
    table = pd.DataFrame(rows).T
    tasks.print_frame("Balanced accuracy out of fold", pd.concat([table, table.mean().to_frame("mean").T]))


def optimism(_, n):
    """Set the accuracy of folds of cells against that on new cells."""
    rng = np.random.default_rng(2)
    rows = {}
    for n_cells, fold_change in ((60, 1), (60, 1.5), (60, 2), (200, 1), (200, 1.25), (200, 1.6), (1000, 1.3)):
        gaps = []
        for _ in range(5 * n):
            y = np.arange(2000) % 2
            rates = rng.lognormal(0, 1, 300) * np.where(np.outer(y, np.arange(300) < N_TRUE), fold_change, 1)
            cells = ad.AnnData(log_normalised(rng.poisson(rates)))
            cells.obs["condition"] = y.astype(str)
            known = sdl.tl.fit(cells[:n_cells], "condition", copy=True)
            new = sdl.tl.predict(cells[1000:], known, copy=True).obs
            reported = np.mean(known.obs["droplasso_cv_label"].astype(str) == known.obs["condition"])
            gaps.append((reported, np.mean(new["droplasso_label"].astype(str) == new["condition"])))
        reported, true = np.transpose(gaps)
        error = np.std(reported - true) / np.sqrt(len(gaps))
        rows[f"{n_cells} cells, {fold_change}-fold"] = [reported.mean(), true.mean(), error]
    tasks.print_frame("Folds of cells", pd.DataFrame(rows, ["out of fold", "new cells", "s.e. of the gap"]).T)


def shuffles(folder, n):
    rng = np.random.default_rng(3)
    for title, listed in (("seen", SEEN), ("further", FURTHER)):
        draws = (relabelled(study(folder, *task), rng) for task in listed for _ in range(n))
        tasks.print_frame(f"Shuffled, {title} tasks", errors(draws)[["p at most 0.05", "false genes"]])


def simulations(_, n):
    rng = np.random.default_rng(4)
    for name, design in DESIGNS.items():
        table = errors(simulated(*design, rng) for _ in range(5 * n))
        tasks.print_frame(f"{name}, no effect", table[["p at most 0.05", "false genes"]])
        table = errors((simulated(*design, rng, 2.0) for _ in range(n)), among_first)
        tasks.print_frame(f"{name}, 20 genes doubled", table.iloc[:, :3])


def correlated(_, n):
    rng = np.random.default_rng(5)
    methods = {
        "DropLasso": gene_lists.signature,
        "keep_prob=1": functools.partial(gene_lists.signature, keep_prob=1),
        **{name: PEERS[name] for name in ("lasso", "elastic net")},
    }
    for shared in (0.0, 0.7):
        table = errors((simulated(8, True, rng, 3.0, shared) for _ in range(n)), among_first, methods)
        tasks.print_frame(f"8 pairs, 20 genes tripled, with a shared activity of s.d. {shared}", table.iloc[:, 1:])


def replication(folder, n):
    rng = np.random.default_rng(6)
    rows = []
    for task in SEEN + FURTHER:
        cells = study(folder, *task)
        of_donor = cells.obs.groupby("donor")["condition"].min()
        for _ in range(n // 3 if len(of_donor) >= 8 else 0):
            order = of_donor.sample(frac=1, random_state=rng).sort_values(kind="stable").index
            halves = [cells[cells.obs["donor"].isin(order[start::2])].copy() for start in (0, 1)]
            for name, method in {"DropLasso": gene_lists.signature, **PEERS}.items():
                tables = [method(half)[:N_FIRST] for half in halves]
                signs = np.sign(tables[0]["effect"] * tables[1]["effect"]).dropna()
                reported = set.intersection(*(set(table.index[table["reported"].to_numpy(bool)]) for table in tables))
                shares = np.array([len(signs), np.sum(signs > 0), len(reported)]) / N_FIRST
                rows.append((" ".join(filter(None, task)), name, *shares))
    found = pd.DataFrame(rows, columns=["task", "method", "shared", "shared, in one direction", "reported by both"])
    for figure in found.columns[2:]:
        table = found.pivot_table(figure, "task", "method", sort=False)
        tasks.print_frame(f"First 20 genes {figure}", pd.concat([table, table.mean().to_frame("mean").T]))


def times(folder, _):
    def median(function, *arguments, **options):
        return float(np.median([timed(function, *arguments, **options) for _ in range(4)][1:]))

    rows = {}
    for name in ("pbmc3k", "buettner_182", "mop_44types"):
        cells = normalised(ad.read_h5ad(folder / f"{name}.h5ad"))
        fit = median(sdl.tl.fit, cells, "label")
        rows[f"tl.stability, {name}"] = fit, median(sdl.tl.stability, cells) / fit
    kang = normalised(ad.read_h5ad(folder / "cond_kang.h5ad"))
    fit = median(sdl.tl.fit, kang, "label")
    rows["cv_groups, kang"] = fit, median(sdl.tl.fit, kang, "label", cv_groups="donor") / fit
    rows["tl.compare, kang"] = fit, median(sdl.tl.compare, kang, "condition", sample_key="donor", groupby="label") / fit
    tasks.print_frame("Time", pd.DataFrame(rows, ["default fit, s", "times that"]).T)


PARTS = {part.__name__: part for part in (accuracy, optimism, shuffles, simulations, correlated, replication, times)}


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--repeats", type=int, default=20)
    given = arguments.parse_args()
    quiet()
    warnings.simplefilter("ignore")
    print(hardware())
    for name in given.only:
        PARTS[name](given.data, given.repeats)


if __name__ == "__main__":
    main()
