"""One-vs-rest paths on one thread beside glmnet and adelie, with the violation of optimality that each reaches.

Every program gets 30 alphas down to 0.01 alpha_max, its own default tolerance, and unstandardised genes. The peers
are handed the matrix in their own format, off the clock. Our time includes reading and checking the input.
A violation of "inf" means that a program gave up on a path before its end.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import scanpy as sc
from common import ONE_THREAD, PEERS, Peers, hardware, normalised, parser, quiet, read_counts, row, table
from scipy import sparse
from scipy.special import expit

import sc_droplasso as sdl
from sc_droplasso._kernels.csr import as_csr
from sc_droplasso._solver.problem import FLOAT64_ACCURACY, Design, Objective, Point, Request, Response
from sc_droplasso._solver.subproblem import Subproblem

SETS = ["pbmc3k", "zheng_sorted", "kang_ifnb", "baron_mouse", "buettner_182", "rnamix_celseq2"]
REFERENCE = "pbmc68k_reduced, monocytes"
KEEP_PROBS = (0.5, 1.0)  # The share of L1 in the peers' penalty is the same number.


def ours(X, responses, keep_prob):
    start = time.perf_counter()
    paths = [sdl.droplasso_path(X, y, keep_prob=keep_prob) for y in responses]
    return time.perf_counter() - start, paths


def glmnet(X, responses, lambdas, l1_ratio):
    by_gene = sparse.csc_matrix(X)
    arrays = {"i": by_gene.indices, "p": by_gene.indptr, "x": by_gene.data, "y": responses, "lambdas": lambdas}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (arrays | {"size": [*X.shape, len(responses), l1_ratio]}).items():
            np.array(values, np.float64).tofile(Path(folder, name))
        subprocess.run(["Rscript", PEERS / "glmnet.R", folder], check=True, env=os.environ | ONE_THREAD)
        result = np.fromfile(Path(folder, "result"))
    return result[0], [(path[:, 1:].T, path[:, 0]) for path in result[1:].reshape(len(responses), -1, X.shape[1] + 1)]


def run_peer(peers, name, X, responses, lambdas, l1_ratio):
    if name == "glmnet":
        return glmnet(X, responses, lambdas, l1_ratio)
    runs = [peers("adelie_path", X, *problem, l1_ratio) for problem in zip(responses, lambdas, strict=True)]
    return sum(run[0] for run in runs), [run[1:] for run in runs]


def violation(gradients, coefs, thresholds):
    """The largest distance from 0 to the subdifferential, relative to the L1 penalty; genes by alphas."""
    excess = np.where(coefs == 0, np.abs(gradients) - thresholds, np.abs(gradients + thresholds * np.sign(coefs)))
    return np.max(np.nan_to_num(excess / thresholds, nan=np.inf))


def our_violation(X, y, path, keep_prob):
    """In float64, with the finest quadrature."""
    (n_cells, n_genes), response = X.shape, y.astype(float)
    objective = Objective("binomial", np.full(n_genes, keep_prob), np.ones(n_genes))
    cells = Subproblem(
        Design.of(as_csr(X)), Response(np.arange(n_cells), response, np.full(n_cells, 1 / n_cells)), objective
    )
    points = (Point(np.arange(n_genes), *model).pruned() for model in zip(path.coefs.T, path.intercepts, strict=True))
    gradients = [cells.answer(Request(point, FLOAT64_ACCURACY, all_genes=True)).all_gradient for point in points]
    return violation(np.transpose(gradients), path.coefs, path.alphas)


def peer_violation(X, y, lambdas, model, l1_ratio):
    coefs, intercepts = model
    gradients = X.T @ (expit(X @ coefs + intercepts) - y[:, None]) / len(y) + (1 - l1_ratio) * lambdas * coefs
    return violation(gradients, coefs, l1_ratio * lambdas)


def compare(name, X, responses, keep_prob, peers, repeats):
    l1_ratio, seconds, ratios, violations = keep_prob, {"ours": []}, [], {}
    rivals = ["glmnet", "adelie"]
    for repeat in range(repeats):
        elapsed, paths = ours(X, responses, keep_prob)
        seconds["ours"].append(elapsed)
        lambdas = [path.alphas / l1_ratio for path in paths]
        for rival in rivals:
            elapsed, models = run_peer(peers, rival, X, responses, lambdas, l1_ratio)
            seconds.setdefault(rival, []).append(elapsed)
            if repeat == 0:
                problems = zip(responses, lambdas, models, strict=True)
                violations[rival] = max(peer_violation(X, *problem, l1_ratio) for problem in problems)
        fastest = min(seconds[rival][-1] for rival in rivals)
        ratios.append(seconds["ours"][-1] / fastest)
        rivals = [rival for rival in rivals if seconds[rival][-1] < 1.5 * fastest]  # The others cannot catch up.
    violations["ours"] = max(our_violation(X, y, path, keep_prob) for y, path in zip(responses, paths, strict=True))
    row(
        name,
        *(f"{np.median(times):.2f} s ({violations[who]:.0e})" for who, times in seconds.items()),
        f"{np.median(ratios):.2f}",
    )


def problem(folder, name):
    if name == REFERENCE:
        adata = sc.datasets.pbmc68k_reduced()
        return sparse.csr_matrix(adata.raw.X), [(adata.obs["bulk_labels"] == "CD14+ Monocyte").to_numpy()]
    adata = normalised(read_counts(folder / f"{name}.h5ad"))
    labels = adata.obs["label"].to_numpy(str)
    return adata.X, [labels == label for label in np.unique(labels)]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--sets", nargs="+", default=[*SETS, REFERENCE])
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    quiet()
    print(hardware())
    with Peers(given.peers, one_thread=True) as peers:
        X, (y,) = problem(given.data, REFERENCE)
        for keep_prob in KEEP_PROBS:  # Compile off the clock, in float32 and in float64.
            for tol in (1e-3, 1e-8):
                sdl.droplasso_path(X, y, keep_prob=keep_prob, tol=tol)
        for keep_prob in KEEP_PROBS:
            table(f"keep_prob {keep_prob:g}: time (violation)", "data", "ours", "glmnet", "adelie", "ours / fastest")
            for name in given.sets:
                compare(name, *problem(given.data, name), keep_prob, peers, given.repeats)


if __name__ == "__main__":
    main()
