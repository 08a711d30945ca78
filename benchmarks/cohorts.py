"""`tl.compare` with unequal depth, depleted types, batches, three groups or a score, and its time and memory.

The cells and donors are real, the conditions are dealt at random, and effects are made by thinning counts. The data
needs the files cond_*.h5ad. The peer is pyDESeq2 on the samples' summed counts.
"""

import functools
import tempfile
import time
import warnings
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import tasks
from common import (
    hardware,
    log_normalised,
    normalised,
    parser,
    quiet,
    read_counts,
    resampled,
    row,
    table,
    timed_with_peak,
)
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict

import sc_droplasso as sdl

# The file, the type and the number of donors. The test was designed on other types of these studies.
STUDIES = [("onek1k_sex", "bmem", 14), ("autism_velmeshev", "Microglia", 12)]
DESIGNS = ["plain", "a third of the depth", "5 cells a donor", "a batch", "three groups", "a score"]
N_TRUE = 40
PATIENTS = [("lupus_neharbelaid_1145g", "condition"), ("melanoma_tpm", "condition"), ("autism_velmeshev", "sex")]


@functools.cache
def study(folder, name, label):
    cells = ad.read_h5ad(folder / f"cond_{name}.h5ad")
    cells = cells[cells.obs["label"] == label]
    cells = cells[cells.obs.groupby("donor", observed=True)["donor"].transform("size") >= 15]
    return cells[:, np.argsort(-np.ravel(cells.X.sum(axis=0)), kind="stable")[:2000]].copy()


def dealt(cells, n_donors, design, rng, n_true):
    """Return counts with a made-up condition, their covariates, and the genes that change threefold."""
    donor = pd.Index(rng.choice(cells.obs["donor"].unique(), n_donors, replace=False)).get_indexer(cells.obs["donor"])
    is_case = donor % 2 == 1
    is_late = pd.Series(donor).groupby(donor).cumcount().to_numpy() >= 5
    kept = (donor >= 0) & ~(is_case & is_late & (design == "5 cells a donor"))
    obs = pd.DataFrame({"donor": donor, "condition": np.where(is_case, "case", "before"), "dose": 1.0 * is_case})
    keep = np.where(is_case & (design == "a third of the depth"), 1 / 3, 1)[:, None] * np.ones(cells.n_vars)
    if design == "three groups":
        obs = obs.assign(condition=np.array(["before", "between", "case"])[donor % 3], dose=1.0 * (donor % 3 == 2))
    elif design == "a score":
        obs["condition"] = obs["dose"] = donor / (n_donors - 1)
    elif design == "a batch":
        obs["batch"] = (is_case ^ (donor < 4)).astype(str)
        keep *= np.where(np.outer(is_case ^ (donor < 4), rng.random(cells.n_vars) < 0.1), 0.5, 1)
    true = rng.choice(np.arange(20, 500), n_true, replace=False)
    keep[:, true] *= 3 ** -np.abs(np.subtract.outer(obs.pop("dose").to_numpy(), np.arange(n_true) % 2))
    counts = rng.binomial(cells.X.toarray().astype(int)[kept], keep[kept])
    return ad.AnnData(counts, obs=obs[kept].rename(index=str)), list(obs.columns[2:]), set(true.astype(str))


def ours(counts, covariates):
    cells = ad.AnnData(log_normalised(counts.X), obs=counts.obs)
    sdl.tl.compare(cells, "condition", sample_key="donor", covariates=covariates)
    genes = sdl.get.comparison(cells, per="gene", all_genes=True).query("condition != 'between' and pval_adj <= 0.05")
    return set(genes["gene"]), sdl.get.comparison(cells).iloc[0]


def deseq2(counts, covariates):
    sums = counts.to_df().groupby(donors := counts.obs["donor"].to_numpy(str)).sum().astype(int)
    samples = counts.obs[[*covariates, "condition"]].groupby(donors).first()
    model = DeseqDataSet(counts=sums, metadata=samples, design=f"~{' + '.join(samples)}", quiet=True, n_cpus=1)
    model.deseq2()
    test = DeseqStats(model, contrast=np.eye(model.obsm["design_matrix"].shape[1])[-1], quiet=True, n_cpus=1)
    test.summary()
    return set(test.results_df.query("padj <= 0.05").index)


def errors(folder):
    rng = np.random.default_rng(0)
    rows = {}
    for design in DESIGNS:
        draws = [(study(folder, name, label), n_donors, design, rng) for name, label, n_donors in STUDIES]
        nulls = pd.DataFrame(ours(*dealt(*draw, 0)[:2])[1] for draw in draws * 30)
        found = []
        for counts, covariates, true in (dealt(*draw, N_TRUE) for draw in draws * 4):
            lists = ours(counts, covariates)[0], deseq2(counts, covariates)
            found.append([(len(genes & true), len(genes - true) / max(len(genes), 1)) for genes in lists])
        rows[design] = [np.mean(nulls["pval"] <= 0.05), nulls["n_genes"].mean(), *np.mean(found, axis=0).ravel()]
    columns = ["false alarms", "false stable genes", "true genes", "false share", "pyDESeq2: true", "false share"]
    found = pd.DataFrame(rows, columns).T
    tasks.print_frame(
        "60 studies without an effect, and 8 with one", pd.concat([found, found.mean().to_frame("mean").T])
    )


def patients(folder):
    def auc(cells):
        found = sdl.get.cv_results(sdl.tl.fit(cells, "condition", cv_groups="donor", copy=True), per="sample")
        first = found["truth"].iloc[0]
        return roc_auc_score(found["truth"] == first, found[f"proba_{first}"])

    table("The AUC over held-out donors", "data", "donors", "genes", "ours", "ridge on their means", "ours, shuffled")
    rng = np.random.default_rng(0)
    for name, key in PATIENTS:
        cells = normalised(ad.read_h5ad(folder / f"cond_{name}.h5ad"))
        cells.obs = pd.DataFrame({"donor": cells.obs["donor"], "condition": cells.obs[key]}).astype(str)
        truth = cells.obs.groupby("donor")["condition"].first()
        ridge = LogisticRegression(class_weight="balanced", max_iter=500)
        means = cells.to_df().groupby(cells.obs["donor"]).mean()
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        peer = roc_auc_score(truth, cross_val_predict(ridge, means, truth, cv=folds, method="decision_function"))
        n_genes = len(sdl.get.model(sdl.tl.fit(cells, "condition", cv_groups="donor", copy=True)).genes)
        real = auc(cells)
        shuffled = []
        for _ in range(8):
            cells.obs["condition"] = cells.obs["donor"].map(dict(zip(truth.index, rng.permutation(truth), strict=True)))
            shuffled.append(auc(cells))
        row(f"{name}: {key}", len(truth), n_genes, real, peer, np.mean(shuffled))


def speed(folder):
    counts = ad.read_h5ad(folder / "cond_autism_velmeshev.h5ad")
    cells = ad.AnnData(log_normalised(counts.X), obs=counts.obs, var=counts.var)
    times = []
    for _ in range(2):
        times.append(time.process_time())
        sdl.tl.compare(cells, "condition", sample_key="donor", groupby="label", n_jobs=1)
    times.append(time.process_time())
    for label in counts.obs["label"].unique():
        deseq2(counts[counts.obs["label"] == label], [])
    own, theirs = np.diff([*times[1:], time.process_time()])
    table("Processor time on cond_autism_velmeshev", "tl.compare, s", "pyDESeq2, s", "ratio")
    row(own, theirs, own / theirs)


def scale(folder, n_cells=1_000_000, n_donors=200, n_types=20, step=50_000):
    counts = read_counts(folder / "pbmc3k.h5ad")
    rng = np.random.default_rng(0)
    donor = np.arange(n_cells) * n_donors // n_cells
    obs = pd.DataFrame({"donor": donor, "condition": donor % 2, "type": rng.integers(n_types, size=n_cells)})
    obs = obs.astype("category").assign(age=rng.uniform(20, 80, n_donors)[donor]).rename(index=str)
    with tempfile.TemporaryDirectory() as scratch:
        parts = (resampled(counts, rng.integers(counts.n_obs, size=step), rng) for _ in range(n_cells // step))
        with h5py.File(path := Path(scratch, "cells.h5"), "w") as file:
            ad.io.write_elem(file, "X", next(parts))
            for part in parts:
                ad.io.sparse_dataset(file["X"]).append(part)
        file = h5py.File(path)
        cells = ad.AnnData(ad.experimental.read_elem_lazy(file["X"]), obs=obs, var=counts.var)
        options = {"sample_key": "donor", "groupby": "type", "covariates": ["age"]}
        seconds, peak = timed_with_peak(functools.partial(sdl.tl.compare, cells, "condition", **options))
    table(f"{n_cells:,} cells from disk, through Dask", "s", "peak GB", "GB of a dense table of sums")
    row(seconds, peak / 1e9, n_donors * n_types * counts.n_vars * 8 / 1e9)


PARTS = {part.__name__: part for part in (errors, patients, speed, scale)}


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    given = arguments.parse_args()
    quiet()
    warnings.simplefilter("ignore")
    print(hardware())
    for name in given.only:
        PARTS[name](given.data)


if __name__ == "__main__":
    main()
