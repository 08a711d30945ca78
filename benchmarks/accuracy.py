"""Macro-F1 on held-out cells at three depths, beside the lasso, elastic net and CellTypist; calibration; gene panels.

Each file is split into stratified halves. A transfer trains on one file and predicts another. The query is scored as
it is, thinned to a quarter of its median depth (at most 4,000 counts), and to a tenth (at most 1,000).
"""

from typing import NamedTuple

import anndata as ad
import numpy as np
import scanpy as sc
from common import Peers, hardware, normalised, parser, quiet, read_counts, row, table, thinned
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, log_loss
from sklearn.model_selection import StratifiedKFold, train_test_split

import sc_droplasso as sdl

SMALLEST_CLASS = 12
DEPTHS = {"full": (1, np.inf), "low": (0.25, 4000), "shallow": (0.1, 1000)}
PANEL_SIZES = (20, 50, 100, 300)


class Task(NamedTuple):
    """Counts on both sides; `queries` has one for each depth."""

    name: str
    reference: ad.AnnData
    queries: list[ad.AnnData]
    truth: np.ndarray
    shallowest: float

    def f1(self, calls):
        """Return the macro-F1 over the classes that the query has."""
        return f1_score(self.truth, np.asarray(calls, str), average="macro", labels=np.unique(self.truth))


def make_task(folder, name, seed):
    """`name` is a file's stem, or reference:query:column."""
    first, second, column = name.split(":") if ":" in name else (name, None, "label")
    reference = read_counts(folder / f"{first}.h5ad", column)
    labels = reference.obs["label"]
    reference = reference[labels.map(labels.value_counts()).to_numpy() >= SMALLEST_CLASS]
    if second is None:
        halves = train_test_split(
            range(reference.n_obs), test_size=0.5, stratify=reference.obs["label"], random_state=seed
        )
        reference, query = (reference[half] for half in halves)
    else:
        query = read_counts(folder / f"{second}.h5ad", column)
        query = query[query.obs["label"].isin(reference.obs["label"])]
    totals, rng, queries = query.X.sum(axis=1).A1, np.random.default_rng(seed), []
    for share, most in DEPTHS.values():
        depth = min(share * np.median(totals), most)
        queries.append(
            ad.AnnData(query.X.copy() if share == 1 else thinned(query.X, depth / totals, rng), var=query.var)
        )
    return Task(
        name.replace(":", " > ", 1).split(":")[0], reference.copy(), queries, query.obs["label"].to_numpy(str), depth
    )


def annotated(task, **options):
    reference = normalised(task.reference)
    sdl.tl.fit(reference, "label", **options)
    return [sdl.tl.predict(normalised(query), reference, copy=True).obs for query in task.queries], sdl.get.model(
        reference
    )


def elastic_net(task, peers):
    """One-vs-rest with balanced classes and half an L1 penalty; each class's alpha by 5-fold cross-validation."""
    reference = normalised(task.reference)
    X, labels, models = reference.X, reference.obs["label"].to_numpy(str), []
    for name in np.unique(labels):
        y = labels == name
        weight = np.where(y, 0.5 / y.sum(), 0.5 / (~y).sum())
        lambdas, losses = 2 * np.abs(X.T @ (weight * (y - 0.5))).max() * np.geomspace(1, 0.01, 10), 0
        for fit, held in StratifiedKFold(5, shuffle=True, random_state=0).split(X, y):
            _, coefs, intercepts = peers("adelie_path", X[fit], y[fit], lambdas, 0.5, weight[fit] / weight[fit].sum())
            chances = expit(X[held] @ coefs + intercepts).T
            losses += np.array([log_loss(y[held], chance, sample_weight=weight[held]) for chance in chances])
        _, coefs, intercepts = peers("adelie_path", X, y, lambdas, 0.5, weight)
        models.append(np.append(coefs[:, np.argmin(losses)], intercepts[np.argmin(losses)]))
    coef, intercept, calls = np.transpose(models)[:-1], np.transpose(models)[-1], []
    for query in map(normalised, task.queries):
        place = reference.var_names.get_indexer(query.var_names)
        filled = (X.mean(axis=0).A1 * ~reference.var_names.isin(query.var_names)) @ coef
        calls.append(
            np.unique(labels)[np.argmax(query.X[:, place >= 0] @ coef[place[place >= 0]] + filled + intercept, axis=1)]
        )
    return calls, int(coef.any(axis=1).sum())


def celltypist(task, peers):
    reference = normalised(task.reference)
    peers("celltypist_train", reference.X, list(reference.var_names), list(reference.obs["label"]))
    calls = [peers("celltypist_annotate", query.X, list(query.var_names))[1] for query in map(normalised, task.queries)]
    return calls, int(np.count_nonzero(reference.X.getnnz(axis=0)))


def calibration_error(obs, truth):
    """The gap between confidence and accuracy, averaged over cells in ten equal bins of confidence."""
    confidence, right = obs["droplasso_confidence"].to_numpy(), obs["droplasso_label"].to_numpy(str) == truth
    return np.abs(np.bincount(np.minimum(10 * confidence, 9).astype(int), confidence - right)).sum() / len(truth)


def compare_methods(tasks, peers):
    results, errors = {}, {}
    for task in tasks:
        variants = {"DropLasso": {}, "with min_depth": {"min_depth": task.shallowest}, "lasso": {"keep_prob": 1}}
        found = {}
        for method, options in variants.items():
            tables, model = annotated(task, **options)
            found[method] = [obs["droplasso_label"] for obs in tables], len(model.genes)
            if method == "DropLasso":
                errors[task.name] = [calibration_error(obs, task.truth) for obs in tables]
        found |= {"elastic net": elastic_net(task, peers), "CellTypist": celltypist(task, peers)}
        results[task.name] = [[*map(task.f1, calls), n_genes] for calls, n_genes in found.values()]

    table("Macro-F1: " + " / ".join(DEPTHS), "task", *found)
    for name, scores in (results | {"mean": np.mean(list(results.values()), axis=0)}).items():
        row(name, *(" / ".join(f"{f1:.3f}" for f1 in method[:-1]) for method in scores))
    row("median genes", *(f"{count:,.0f}" for count in np.median(list(results.values()), axis=0)[:, -1]))
    table("Expected calibration error of DropLasso", "task", *DEPTHS)
    for name, values in errors.items():
        row(name, *values)


def marker_panel(reference, size):
    """Classes take turns at their best Wilcoxon marker."""
    if "rank_genes_groups" not in reference.uns:
        sc.tl.rank_genes_groups(reference, "label", method="wilcoxon", n_genes=max(PANEL_SIZES))
    return list(dict.fromkeys(gene for rank in reference.uns["rank_genes_groups"]["names"] for gene in rank))[:size]


def panel_scores(task, reference, size):
    """Return the macro-F1 of our panel, and of markers, on the whole query and on the panel's genes alone."""
    query = task.queries[0]
    sdl.tl.fit(reference, "label", max_genes=size)
    views = normalised(query), normalised(query[:, sdl.get.model(reference).genes])
    scores = [task.f1(sdl.tl.predict(view, reference, copy=True).obs["droplasso_label"]) for view in views]
    genes = marker_panel(reference, size)
    pairs = (
        (reference[:, genes], views[0][:, genes]),
        (normalised(task.reference[:, genes]), normalised(query[:, genes])),
    )
    for train, test in pairs:  # The logistic regression is retrained for each kind of query.
        classifier = LogisticRegression(class_weight="balanced", max_iter=2000).fit(train.X, train.obs["label"])
        scores.append(task.f1(classifier.predict(test.X)))
    return scores


def compare_panels(tasks):
    references = [normalised(task.reference) for task in tasks]
    kinds = [f"{method}, {query}" for method in ("DropLasso", "markers") for query in ("all genes", "panel only")]
    table(f"Mean macro-F1 of gene panels, on {len(tasks)} split data sets", "genes", *kinds)
    for size in PANEL_SIZES:
        row(size, *np.mean([panel_scores(*pair, size) for pair in zip(tasks, references, strict=True)], axis=0))


def main():
    arguments = parser(__doc__)
    arguments.add_argument(
        "--tasks", nargs="+", help="file stems, and transfers as reference:query:column (default: each file)"
    )
    arguments.add_argument("--only", choices=["methods", "panels"])
    arguments.add_argument("--seed", type=int, default=1)
    given = arguments.parse_args()
    quiet()
    print(hardware())
    files = sorted(given.data.glob("*.h5ad"))
    names = given.tasks or [path.stem for path in files if not np.any(ad.read_h5ad(path).X.data % 1)]
    tasks = [make_task(given.data, name, given.seed) for name in names]
    if given.only != "panels":
        with Peers(given.peers, one_thread=False) as peers:
            compare_methods(tasks, peers)
    if given.only != "methods":
        compare_panels([task for task in tasks if ">" not in task.name])


if __name__ == "__main__":
    main()
