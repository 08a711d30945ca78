import gc
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from support import SHARED, dense, enumerated, generic_optimum, needs_shared, small_problem, toy

import sc_droplasso as sdl
from sc_droplasso._solver import path, tiles


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"keep_prob": 0.1},
        {"keep_prob": 1.0},
        {"keep_prob": np.linspace(0.2, 1, 7)},
        {"alpha": 0.0},
        {"fit_intercept": False},
        {"positive": True},
        {"penalty": np.array([3, 1, 0.2, 0, 1, 1, 0])},
        {"sample_weight": np.arange(80) % 4 * 1.0},
    ],
    ids=lambda options: next(iter(options), "plain"),
)
def test_matches_a_generic_optimiser_on_the_enumerated_objective(family, options):
    X, labels, values = small_problem()
    y, options = labels if family == "binomial" else values, {"alpha": 0.02, "keep_prob": 0.5} | options
    wanted, intercept = generic_optimum(X, y, family=family, **options)
    alpha, penalty = options.pop("alpha"), options.pop("penalty", None)
    found = sdl.droplasso_path(X, y, family=family, alphas=[alpha], penalty_factor=penalty, tol=1e-9, **options)
    np.testing.assert_allclose(found.coefs[:, 0], wanted, rtol=1e-4, atol=1e-7)
    assert found.intercepts[0] == pytest.approx(intercept, rel=1e-4)


@given(st.integers(0, 10**6), st.floats(0.05, 1), st.sampled_from([1e-3, 1, 1e4]), st.booleans())
def test_every_step_of_a_path_is_optimal_in_any_units(seed, keep_prob, unit, fit_intercept):
    X, y, _ = small_problem(seed, n_cells=40)
    found = sdl.droplasso_path(X * unit, y, keep_prob=keep_prob, fit_intercept=fit_intercept, alphas=12)
    assert not found.coefs[:, 0].any()
    assert found.coefs[:, 1].any()
    assert found.violations.max() <= 1e-3
    for alpha, weights, intercept, violation in zip(found.alphas, found.coefs.T, *found[2:], strict=True):
        gradient = enumerated(X * unit, y, weights, intercept, keep_prob)[1]
        excess = np.where(weights == 0, np.abs(gradient) - alpha, np.abs(gradient + alpha * np.sign(weights)))
        assert excess.max() <= violation * alpha


@pytest.mark.parametrize("max_cells", [None, 100])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("keep_prob", [0.2, 0.5, 1])
def test_the_reported_violation_bounds_that_in_float64(keep_prob, dtype, max_cells):
    """Ten strong genes, whose masks can be enumerated, and twelve classes, of which each is a small part."""
    rng = np.random.default_rng(0)
    types = np.arange(240) % 12
    X = np.log1p(rng.poisson(rng.gamma(0.6, 30, (12, 10))[types]) * 20.0).astype(dtype)
    adata = sc.AnnData(sparse.csr_matrix(X), obs={"type": pd.Categorical(types)})
    options = {"keep_prob": keep_prob, "class_weight": None, "solver": sdl.ExactSolver(max_cells=max_cells)}
    sdl.tl.fit(adata, "type", alpha=0.01, alphas=4, **options)
    entry = adata.uns["droplasso"]
    assert entry["convergence"]["violation"].max() <= 1e-4
    for code, weights in enumerate(adata.varm["droplasso_coef"].T):
        gradient = enumerated(dense(X), types == code, weights, entry["model"]["intercept"][code], keep_prob)[1]
        excess = np.where(weights == 0, np.abs(gradient) - 0.01, np.abs(gradient + 0.01 * np.sign(weights)))
        assert excess.max() / 0.01 <= entry["convergence"]["violation"][code]


@pytest.mark.parametrize("keep_prob", [0.3, 1.0])
def test_the_square_loss_is_a_lasso_on_augmented_data(keep_prob):
    adata, alpha = toy(120), 0.02
    X, y = dense(adata.X), adata.obs["dose"].to_numpy()
    ridge = np.diag(np.sqrt((1 - keep_prob) / keep_prob * np.sum(X**2, axis=0)))
    rows, values = np.vstack([X - X.mean(axis=0), ridge]), np.append(y - y.mean(), np.zeros(len(ridge)))
    lasso = Lasso(alpha * len(y) / len(values), fit_intercept=False, tol=1e-13, max_iter=10**6).fit(rows, values)
    ours = sdl.DropLassoRegressor(alpha, keep_prob=keep_prob).fit(adata.X, y)
    np.testing.assert_allclose(ours.coef_, lasso.coef_, atol=1e-7)
    assert ours.intercept_ == pytest.approx(y.mean() - X.mean(axis=0) @ lasso.coef_, abs=1e-6)


def without_stored_tiles(monkeypatch, thin):
    monkeypatch.setattr(tiles, "most_stored", lambda _: 0)
    monkeypatch.setattr(tiles, "_THIN", 2 * thin)


@pytest.mark.parametrize("thin", [False, True])
@pytest.mark.parametrize("alpha", [0.0, 0.01])
@pytest.mark.parametrize("groups", [None, np.arange(300) // 3], ids=["single", "grouped"])
def test_tiles_that_are_not_stored_give_the_same_optimum(alpha, groups, thin, monkeypatch):
    adata = toy(90)
    common = (dense(adata.X) > 0).sum(axis=0) > 40  # At alpha = 0 a rare gene's weight is unbounded.
    X, y = adata.X[:, common], adata.obs["type"] == "B"
    classifier = sdl.DropLassoClassifier(alpha, dropout_groups=None if groups is None else groups[common])
    wanted, n_iter = classifier.fit(X, y).coef_, classifier.n_iter_
    without_stored_tiles(monkeypatch, thin)
    np.testing.assert_allclose(classifier.fit(X, y).coef_, wanted, atol=1e-7)
    # A wrong curvature would still end there, but slowly. Thin tiles let genes enter in another order.
    assert classifier.n_iter_ <= (1.25 * n_iter if thin else n_iter)


@pytest.mark.parametrize("thin", [False, True])
def test_a_gene_that_whole_tiles_lack_is_solved_alike_in_sparse_tiles(thin, monkeypatch):
    without_stored_tiles(monkeypatch, thin)
    X, y, _ = small_problem()
    X[20:, 1], X[:60, 4] = 0, 0
    wanted, _ = generic_optimum(X, y, 0.002, 0.5)
    assert wanted[[1, 4]].all()
    np.testing.assert_allclose(sdl.DropLassoClassifier(0.002).fit(X, y).coef_[0], wanted, atol=1e-6)


def test_plain_dropout_uses_every_gene_even_where_a_few_separate_the_classes():
    adata = toy(12, n_genes=1500, depth=50_000, fold_change=30)
    weights = sdl.droplasso_path(adata.X, adata.obs["type"] == "B", alphas=[0]).coefs[:, 0]
    np.testing.assert_array_equal(weights != 0, dense(adata.X).any(axis=0))


def test_genes_that_the_shortlist_misses_are_found(monkeypatch):
    adata = toy()
    wanted = sdl.droplasso_path(adata.X, adata.obs["type"] == "B", tol=1e-8)
    monkeypatch.setattr(path, "_SPARE", 1)
    monkeypatch.setattr(path, "_GROWTH", 0)
    found = sdl.droplasso_path(adata.X, adata.obs["type"] == "B", tol=1e-8)
    np.testing.assert_allclose(found.coefs, wanted.coefs, atol=1e-7)


def test_a_huge_sparse_matrix_is_not_densified():
    n_cells, n_genes = 50_000, 2_000_000  # 800 GB if it were
    y = np.arange(n_cells) % 2
    genes = np.column_stack([y, 2 + np.arange(n_cells) * 37]).ravel()
    X = sparse.csr_array((np.ones(2 * n_cells), genes, 2 * np.arange(n_cells + 1)), shape=(n_cells, n_genes))
    weights = sdl.DropLassoClassifier(0.01).fit(X, y).coef_[0]
    assert np.flatnonzero(weights).tolist() == [0, 1]
    assert weights[1] == pytest.approx(-weights[0], rel=1e-5)


def test_solving_leaves_no_memory_behind():
    adata = toy()
    X, y = adata.X, adata.obs["type"] == "B"
    sdl.droplasso_path(X, y)  # It compiles, and makes what a thread keeps for good.
    tracemalloc.start()
    try:
        sdl.droplasso_path(X, y)
        gc.collect()
        left, (_, peak) = tracemalloc.take_snapshot().traces, tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert sum(block.size for block in left if block.size > 100) < 5000 < peak  # Python caches some short names.


def test_stopping_short_warns_and_reports_the_violation():
    X, y, _ = small_problem()
    with pytest.warns(ConvergenceWarning, match="violation") as caught:
        found = sdl.droplasso_path(X, y, alphas=[0.001], max_iter=1, tol=1e-9)
    assert caught[0].filename == __file__
    assert found.violations[0] > 1e-3


@pytest.fixture(scope="module")
def monocytes():
    adata = sc.datasets.pbmc68k_reduced()
    return adata.raw.X, (adata.obs["bulk_labels"] == "CD14+ Monocyte").to_numpy()


@needs_shared
def test_without_dropout_it_is_glmnet(monocytes):
    table = pd.read_csv(SHARED / "reference" / "glmnet_lasso.csv", index_col=0)
    found = sdl.droplasso_path(*monocytes, keep_prob=1, alphas=table.columns.astype(float), tol=1e-8)
    np.testing.assert_allclose(np.vstack([found.intercepts, found.coefs]), table, rtol=0, atol=1e-4)


@needs_shared
def test_the_objective_is_never_above_the_r_packages(monocytes):
    table = pd.read_csv(SHARED / "reference" / "r_droplasso.csv", index_col=0)
    found = sdl.droplasso_path(*monocytes, alphas=table.columns.astype(float), fit_intercept=False)

    def objectives(coefs):
        losses = [sdl.expected_loss(*monocytes, weights) for weights in coefs.T]
        return losses + found.alphas * np.abs(coefs).sum(axis=0)

    ours = objectives(found.coefs)
    assert np.all(ours <= objectives(table.to_numpy()) + 1e-6)
    listed = [0.632114, 0.510557, 0.373723, 0.270027, 0.229005]
    np.testing.assert_allclose(ours[[2, 4, 6, 8, 9]], listed, rtol=0, atol=1e-6)
