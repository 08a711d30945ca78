"""When not to trust a label: each type left out, other studies, the wrong tissue, low depth, and calibration."""

import itertools

import numpy as np
import pandas as pd
import tasks
from common import hardware, parser, quiet
from methods import annotate, fit
from sklearn.metrics import roc_auc_score

LEFT_OUT_OF = ["pbmc3k", "baron_mouse", "zheng_sorted"]
BLOOD, OTHER_TISSUES = (
    ["pbmc3k", "pbmc_zanini_ss2"],
    ["baron_mouse", "panc_baron_2000g", "tm_facs_brain", "darmanis_brain", "zeisel_47types"],
)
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


def other_studies(folder):
    models, results, wrong = {}, [], {}
    for task in tasks.transfers(folder):
        models[task.name] = model = fit(task.reference)
        results += [detection(model, query) | {"aside": task.set_aside} for query in task.queries.values()]
    frame = pd.DataFrame(results)
    parts = {"used in design": frame[~frame["aside"]], "set aside": frame[frame["aside"]], "all": frame}
    tasks.print_frame(
        "Between studies", pd.DataFrame({name: part.drop(columns="aside").mean() for name, part in parts.items()}).T
    )

    for pair in [*itertools.product(BLOOD, OTHER_TISSUES), *itertools.product(OTHER_TISSUES, BLOOD[:1])]:
        query = tasks.study(folder, pair[1])
        query = query[
            ~query.obs["label"].str.contains("macrophage|microglia|t_cell", case=False)
        ]  # They are like blood.
        wrong[" > ".join(pair)] = {
            f"flagged{mode}": annotate(models[pair[0]], query, adapt=adapt)["droplasso_novel"].mean()
            for mode, adapt in MODES.items()
        }
    frame = pd.DataFrame(wrong).T
    tasks.print_frame("The wrong tissue", pd.concat([frame, frame.mean().to_frame("mean").T]))


def calibration_error(obs):
    """The gap between confidence and accuracy, averaged over cells in ten equal bins of confidence."""
    confidence = obs["droplasso_confidence"].to_numpy()
    right = obs["droplasso_label"].to_numpy(str) == obs["label"].to_numpy(str)
    return np.abs(np.bincount(np.minimum(10 * confidence, 9).astype(int), confidence - right)).sum() / len(obs)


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


def main():
    given = parser(__doc__, peers=False).parse_args()
    quiet()
    print(hardware())
    for part in (by_depth, other_studies, leave_one_out):
        part(given.data)


if __name__ == "__main__":
    main()
