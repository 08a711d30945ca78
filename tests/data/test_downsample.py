import numpy as np
import pytest
from scipy import stats
from support import QUICK, accuracy, coef, dense, log_normalised, toy

import sc_droplasso as sdl
from sc_droplasso._data.sample import Downsampling
from sc_droplasso._kernels.csr import as_csr


def downsampling(depths, n_genes, logged):
    return Downsampling(depths, logged, np.arange(n_genes, dtype=np.uint64), 0)


@pytest.mark.parametrize(("count", "rate"), [(1, 0.3), (12, 0.1), (5000, 0.4), (40, 0.999)])
def test_thinned_counts_are_binomial(count, rate):
    n_genes = 20_000
    counts = as_csr(np.full((1, n_genes), count))
    kept = dense(downsampling((rate * count * n_genes,) * 2, n_genes, False).copies(counts, counts)[0])[0]
    values = np.unique(kept)
    assert np.abs([np.mean(kept <= k) for k in values] - stats.binom.cdf(values, count, rate)).max() < 0.012


def test_counts_are_recovered_from_log_values(adata):
    counts = dense(adata.layers["counts"])
    counts[0] = np.where(counts[0] == 1, 2, counts[0])  # Its smallest value is not a count of 1.
    plan, logged = downsampling((400, 100), adata.n_vars, True), as_csr(log_normalised(counts))
    for recovered, given in zip(plan.copies(logged, None), plan.copies(logged, as_csr(counts)), strict=True):
        np.testing.assert_allclose(dense(recovered), dense(given), rtol=1e-6)
        np.testing.assert_allclose(np.expm1(dense(recovered)).sum(axis=1), 1e4, rtol=1e-5)


def test_min_depth_trains_on_the_cells_and_two_thinned_copies(adata, monkeypatch):
    made, copies = [], Downsampling.copies
    monkeypatch.setattr(Downsampling, "copies", lambda *arguments: made.append(copies(*arguments)) or made[-1])
    sdl.tl.fit(adata, "dose", alpha=0.05, min_depth=100, depth_correction=False, solver=sdl.ExactSolver(tol=1e-8))
    (made,) = (views for views in made if views[0].shape == adata.shape)
    stacked = np.vstack([dense(view) for view in (adata.X, *made)])
    plain = sdl.DropLassoRegressor(0.05).fit(stacked, np.tile(adata.obs["dose"], 3))
    np.testing.assert_allclose(coef(adata)["dose"], plain.coef_, atol=1e-7)
    depths = [np.mean(1e4 / np.expm1(np.where(view > 0, view, 20).min(axis=1))) for view in map(dense, made)]
    np.testing.assert_allclose(depths, [np.sqrt(1500 * 100), 100], rtol=0.04)


def test_a_cell_and_its_copies_stay_in_one_fold():
    # Random labels can be told only by having seen a copy of the cell.
    adata = toy(90, n_genes=2000, fold_change=1, depth=600)
    with pytest.warns(UserWarning, match="no better than chance"):
        sdl.tl.fit(adata, "type", min_depth=500, alphas=[0.002], keep_prob=0.9)
    assert accuracy(adata, "droplasso_cv_label") < 0.55


def test_min_depth_needs_counts(adata):
    wanted = coef(sdl.tl.fit(adata, "type", min_depth=200, copy=True, **QUICK))
    named = sdl.tl.fit(adata, "type", min_depth=200, counts_layer="counts", copy=True, **QUICK)
    np.testing.assert_allclose(coef(named), wanted, atol=1e-5)
    adata.X.data *= np.random.default_rng(0).uniform(0.9, 1.1, adata.X.nnz).astype("f")
    with pytest.raises(ValueError, match="counts_layer"):
        sdl.tl.fit(adata, "type", min_depth=200)
    adata.layers["logged"] = adata.X.copy()
    with pytest.raises(ValueError, match="whole counts"):
        sdl.tl.fit(adata, "type", min_depth=200, counts_layer="logged")
