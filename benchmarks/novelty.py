"""When not to trust a label: each type left out, doublets, low depth, and calibration."""

import anndata as ad
import numpy as np
import pandas as pd
import tasks
from common import hardware, parser, quiet, read_counts
from methods import annotate, fit
from sklearn.metrics import roc_auc_score

LEFT_OUT_OF = ["pbmc3k", "baron_mouse", "zheng_sorted"]
CALIBRATED_TRANSFERS = [("zheng_sorted", "pbmc3k"), ("pbmc3k", "kang_ifnb"), ("rnamix_celseq2", "rnamix_sortseq")]
MODES = {"": False, ", adapted": True}


def detection(model, query):
    """Return the AUROC for the absent types, and the shares of their cells and of the others that are flagged."""
    absent, result = ~query.obs["label"].isin(model.classes).to_numpy(), {}
    for mode, adapt in MODES.items():
        obs, enough = annotate(model, query, adapt=adapt), absent.sum() >= 5
        result[f"AUROC{mode}"] = roc_auc_score(absent, obs["droplasso_novelty"]) if enough else np.nan
        result[f"absent flagged{mode}"] = obs["droplasso_novel"][absent].mean() if enough else np.nan
        result[f"known flagged{mode}"] = obs["droplasso_novel"][~absent].mean()
    return result


def leave_one_out(folder):
    results = {}
    for task in (tasks.split(folder, name) for name in LEFT_OUT_OF):
        for label in np.unique(task.reference.obs["label"]):
            model = fit(task.reference[task.reference.obs["label"] != label])
            results[f"{task.name}: {label}"] = detection(model, task.queries["full"])
    frame = pd.DataFrame(results).T
    tasks.print_frame("Each type left out", pd.concat([frame, frame.mean().to_frame("mean").T]))


def calibration_error(obs):
    right = obs["droplasso_label"].to_numpy(str) == obs["label"].to_numpy(str)
    return tasks.calibration_error(obs["droplasso_confidence"].to_numpy(), right)


def by_depth(folder):
    results = {}
    splits = [tasks.split(folder, name) for name in tasks.SPLITS]
    for task in [*splits, *(tasks.known_types(folder, *pair) for pair in CALIBRATED_TRANSFERS)]:
        model = fit(task.reference)
        found = {depth: annotate(model, query) for depth, query in task.queries.items()}
        results[task.name] = {f"flagged, {depth}": obs["droplasso_novel"].mean() for depth, obs in found.items()}
        results[task.name] |= {f"error, {depth}": calibration_error(obs) for depth, obs in found.items()}
    frame = pd.DataFrame(results).T
    tasks.print_frame("Known cells flagged, and calibration error", pd.concat([frame, frame.mean().to_frame("mean").T]))


def doublets(folder):
    """Sum 300 random pairs of cells of different lineages, each cell at its own depth."""
    results = {}
    splits = [tasks.split(folder, name) for name in ("pbmc3k", "zheng_sorted", "kang_ifnb", "baron_mouse")]
    for task in [*splits, *(tasks.known_types(folder, *pair) for pair in CALIBRATED_TRANSFERS[:2])]:
        model, cells = fit(task.reference), task.queries["full"]
        source = read_counts(folder / f"{task.name.split()[-1]}.h5ad", ["lineage", "label"])
        lineage = source.obs["label"][cells.obs_names].to_numpy()
        pairs = np.random.default_rng(0).integers(cells.n_obs, size=(2, 3000))
        first, second = pairs[:, lineage[pairs[0]] != lineage[pairs[1]]][:, :300]
        sums = ad.AnnData(cells.X[first] + cells.X[second], var=cells.var)
        results[task.name] = {
            name: annotate(model, query)["droplasso_mixed"].mean()
            for name, query in (("sums", sums), ("the file's own cells", cells))
        }
    tasks.print_frame("Marked as mixed", pd.DataFrame(results).T)


def main():
    given = parser(__doc__, peers=False).parse_args()
    quiet()
    print(hardware())
    for part in (by_depth, doublets, leave_one_out):
        part(given.data)


if __name__ == "__main__":
    main()
