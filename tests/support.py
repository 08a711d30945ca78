"""Small data sets, and references that share no code with the package."""

import itertools
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from scipy.special import expit

SHARED = Path(__file__).resolve().parents[2] / "shared"
# Zarr takes seconds to write the many small arrays of a result.
SAVED_FORMS = ["h5ad", pytest.param("zarr", marks=pytest.mark.slow)]
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder of reference data is absent")
N_MARKERS = 8
QUICK = {"cv": 3, "alphas": 6}


def toy(n_cells=240, n_genes=300, classes=("B", "NK", "T"), seed=0, depth=1500, fold_change=6):
    """Log-normalised Poisson counts. Class k has genes 8k to 8k + 7 raised; `seed` draws the cells alone."""
    base = np.random.default_rng(99).lognormal(0, 1.2, n_genes)
    base[: N_MARKERS * len(classes)] = 1
    rng, codes = np.random.default_rng(seed), np.arange(n_cells) % len(classes)
    rates = base * np.where(np.arange(n_genes) // N_MARKERS == codes[:, None], fold_change, 1)
    counts = rng.poisson(rates / rates.sum(axis=1, keepdims=True) * depth * rng.uniform(0.6, 1.4, (n_cells, 1)))
    obs = pd.DataFrame(
        {
            "type": pd.Categorical.from_codes(codes, list(classes)),
            "donor": pd.Categorical([f"d{i * 4 // n_cells}" for i in range(n_cells)]),
            "dose": codes + 0.2 * rng.standard_normal(n_cells),
        },
        index=[f"cell{i}" for i in range(n_cells)],
    )
    var = pd.DataFrame({"id": [f"ENSG{j:011}" for j in range(n_genes)]}, index=[f"GENE{j}" for j in range(n_genes)])
    layers = {"counts": sparse.csr_matrix(counts.astype(np.float32))}
    return ad.AnnData(log_normalised(counts), obs=obs, var=var, layers=layers)


def log_normalised(counts, total=1e4):
    counts = dense(counts)
    return sparse.csr_matrix(np.log1p(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1) * total), dtype="f")


def dense(matrix):
    return np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, np.float64)


def with_matrix(adata, matrix):
    return ad.AnnData(matrix, obs=adata.obs.copy(), var=adata.var.copy())


def coef(adata, key="droplasso"):
    classes = list(adata.uns[key]["model"]["classes"])
    return pd.DataFrame(adata.varm[f"{key}_coef"], list(adata.var_names), classes)


def accuracy(adata, column="droplasso_label"):
    return np.mean(adata.obs[column].astype(str).to_numpy() == adata.obs["type"].astype(str).to_numpy())


def snapshot(adata):
    """Everything that a failed call must leave alone, in a form that compares by value."""

    def frozen(value):
        if hasattr(value, "items") and not isinstance(value, pd.DataFrame):
            return {name: frozen(item) for name, item in value.items()}
        if isinstance(value, pd.DataFrame):
            return value.to_csv(), str(value.dtypes)
        return dense(value).tobytes() if sparse.issparse(value) else repr(np.asarray(value).tolist())

    return [frozen(getattr(adata, name)) for name in ("X", "obs", "var", "obsm", "varm", "uns", "layers")]


def round_trip(adata, folder, form):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Zz]arr")  # Notices about the versions of zarr's own format
        if form == "h5ad":
            adata.write_h5ad(folder / "saved.h5ad")
            return ad.read_h5ad(folder / "saved.h5ad")
        adata.write_zarr(folder / "saved.zarr")
        return ad.read_zarr(folder / "saved.zarr")


def enumerated(X, y, weights, intercept, keep_prob, family="binomial", sample_weight=None, groups=None):
    """The expected loss, and its gradient in the weights and the intercept, as a sum over all masks."""
    n_cells, n_genes = X.shape
    keep = np.broadcast_to(keep_prob, n_genes)
    labels = [j if label is None else label for j, label in enumerate(groups or [None] * n_genes)]
    leaders, draw = np.unique([labels.index(label) for label in labels], return_inverse=True)
    draws = np.array(list(itertools.product([0, 1], repeat=len(leaders))))
    masks, chance = draws[:, draw], np.where(draws, keep[leaders], 1 - keep[leaders]).prod(axis=1)
    share = np.full(n_cells, 1 / n_cells) if sample_weight is None else sample_weight / sample_weight.sum()
    scores, y = (X * weights / keep) @ masks.T + intercept, np.asarray(y, float)[:, None]
    if family == "binomial":
        loss, slope = np.logaddexp(0, scores) - y * scores, expit(scores) - y
    else:
        loss, slope = (scores - y) ** 2 / 2, scores - y
    slope = share[:, None] * slope * chance
    return share @ loss @ chance, ((slope @ masks) * X / keep).sum(axis=0), slope.sum()


def generic_optimum(X, y, alpha, keep_prob, *, penalty=1.0, fit_intercept=True, positive=False, negative=1, **options):
    """Minimise the enumerated objective with L-BFGS-B, on the weights' positive and negative parts."""
    n_genes = X.shape[1]
    threshold = alpha * np.broadcast_to(penalty, n_genes)

    def objective(parts):
        up, down = parts[:n_genes], parts[n_genes:-1]
        loss, gradient, shift = enumerated(X, y, up - down, parts[-1], keep_prob, **options)
        return loss + threshold @ (up + negative * down), np.concatenate(
            [threshold + gradient, negative * threshold - gradient, [shift]]
        )

    bounds = [(0, None)] * n_genes + [(0, 0 if positive else None)] * n_genes
    bounds.append((None, None) if fit_intercept else (0, 0))
    settings = {"ftol": 0, "gtol": 1e-11, "maxiter": 5000}
    parts = optimize.minimize(objective, np.zeros(2 * n_genes + 1), jac=True, bounds=bounds, options=settings).x
    return parts[:n_genes] - parts[n_genes:-1], parts[-1]


def small_problem(seed=0, n_cells=80, n_genes=7):
    rng = np.random.default_rng(seed)
    X = rng.poisson(1.2, (n_cells, n_genes)) * rng.uniform(0.5, 1.5, (n_cells, n_genes))
    score = X[:, :3] @ [1.2, -1.0, 0.6] - 0.7
    return X, rng.random(n_cells) < expit(score), score + 0.5 * rng.standard_normal(n_cells)


def study(n_donors=8, paired=True, seed=0, fold_change=1, n_genes=200, n_cells=20, programme=0):
    """`n_donors` in each condition, who differ in some genes far more than in others. "treated" raises genes 0 to 9.

    `programme` is how much those genes rise and fall together from cell to cell.
    """
    rng = np.random.default_rng(seed)
    sample = np.arange(2 * n_donors * n_cells) % (2 * n_donors)
    donor, treated = sample // 2 if paired else sample, sample % 2
    base = np.append(np.full(10, 1.0), rng.normal(0.5, 1, n_genes - 10))
    spread = np.append(np.full(10, 0.15), rng.lognormal(-1.5, 0.6, n_genes - 10))
    of_donor, of_sample = spread * rng.normal(size=(2, 2 * n_donors, n_genes))
    logs = base + of_donor[donor] + of_sample[sample] / 2
    logs[:, :10] += (np.log(fold_change) * treated + programme * rng.normal(size=len(sample)))[:, None]
    obs = {"condition": pd.Categorical.from_codes(treated, ["control", "treated"]), "donor": [f"d{i}" for i in donor]}
    counts = rng.poisson(np.exp(logs))
    adata = ad.AnnData(log_normalised(counts), obs=pd.DataFrame(obs).rename(index=str))
    adata.var_names = [f"GENE{j}" for j in range(n_genes)]
    adata.layers["counts"] = sparse.csr_matrix(counts.astype(np.float32))
    return adata


RAISED = {f"GENE{j}" for j in range(10)}
