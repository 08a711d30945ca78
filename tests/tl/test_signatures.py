"""The default signature: its penalty, its dropout groups, its panels, and how it is explained and drawn."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from support import QUICK, coef, dense, generic_optimum, log_normalised, toy, with_matrix

import sc_droplasso as sdl

RIBOSOMAL = [f"RPL{number}" for number in range(1, 9)]


@pytest.mark.parametrize("max_cells", [None, 50])
def test_the_weighted_objective_is_solved_exactly(max_cells):
    adata = toy(90, depth=200, fold_change=8)[:, [0, 1, 8, 9, 16, 17, 40]].copy()
    adata.X = np.log1p(np.expm1(dense(adata.X)) + 20.0 * (np.arange(7) % 2))  # Three markers are now in all cells.
    sdl.tl.fit(adata, "type", solver=sdl.ExactSolver(tol=1e-7, max_cells=max_cells), **QUICK)
    entry, X, y = adata.uns["droplasso"], dense(adata.X), (adata.obs["type"] == "NK").to_numpy()
    if max_cells is None:  # Else the factors are those of the subsample.
        evenness = np.minimum(np.mean(X**2, axis=0) / X.var(axis=0), 4)
        rates = (adata.to_df() > 0).groupby(adata.obs["type"], observed=True).mean()
        share = np.mean([(rates.loc[name] - rates.drop(index=name).max()).max() >= 0.5 for name in rates.index])
        factor = np.maximum(evenness / np.median(evenness), 1) ** (0.75 * share)
        assert np.ptp(factor) > 0.05
        options = {"penalty": factor, "negative": 2, "sample_weight": np.where(y, 2.0, 1)}
        wanted, _ = generic_optimum(X, y, entry["alpha"][1], 0.5, **options)
        np.testing.assert_allclose(coef(adata)["NK"], wanted, atol=1e-5)
    assert coef(adata)["NK"].min() < 0 < coef(adata)["NK"].max()
    assert entry["convergence"]["violation"].max() <= 1e-7
    assert entry["params"]["weighted_penalty"]


@pytest.mark.parametrize("options", [{"alpha": 0.05}, {"alphas": [0.1, 0.05]}, {"keep_prob": 1}, {"penalty_factor": 1}])
def test_a_penalty_of_the_users_own_is_plain(adata, options):
    sdl.tl.fit(adata, "type", depth_correction=False, **{"cv": 2, "alphas": 4} | options)
    alpha = adata.uns["droplasso"]["alpha"][0]
    alone = sdl.DropLassoClassifier(alpha, keep_prob=options.get("keep_prob", 0.5), class_weight="balanced")
    np.testing.assert_allclose(coef(adata)["B"], alone.fit(adata.X, adata.obs["type"] == "B").coef_[0], atol=2e-3)


def test_ribosomal_genes_are_dropped_together_unless_told_otherwise(caplog):
    adata = toy(classes="BT", fold_change=2)
    adata.var_names = [*RIBOSOMAL, *adata.var_names[8:]]
    adata.var["family"], adata.var["keep"] = adata.var_names.isin(RIBOSOMAL), np.linspace(0.4, 0.6, 300)

    def weights(cells=adata, **options):
        return sdl.tl.fit(cells, "type", alpha=0.03, copy=True, **options).varm["droplasso_coef"][:, 0]

    with caplog.at_level("INFO"):
        default = weights()
    assert "8 ribosomal genes are dropped together" in caplog.text
    np.testing.assert_array_equal(default, weights(dropout_groups="family"))
    assert default[:8].sum() < 0.6 * weights(dropout_groups=None)[:8].sum()
    np.testing.assert_array_equal(weights(keep_prob="keep"), weights(keep_prob="keep", dropout_groups=None))
    by_ids = adata.copy()
    by_ids.var = adata.var.reset_index().set_index("id")
    np.testing.assert_array_equal(default, weights(by_ids))
    shares = [
        sdl.tl.stability(sdl.tl.fit(adata, "type", alpha=0.03, copy=True, **options), n_genes=8, n_splits=2, copy=True)
        .varm["droplasso_stability"][:8]
        .sum()
        for options in ({}, {"dropout_groups": "family"}, {"dropout_groups": None})
    ]
    assert shares[0] == shares[1] < shares[2]


def test_a_panel_avoids_a_gene_that_crowds_every_cell():
    adata = toy(fold_change=2)
    counts = dense(adata.layers["counts"])
    counts[:, 100] = np.random.default_rng(0).poisson(np.where(adata.obs["type"] == "B", 0.6, 0.2) * counts.sum(axis=1))
    adata = with_matrix(adata, log_normalised(counts))
    default, plain = (
        sdl.get.panel(sdl.tl.fit(adata, "type", max_genes=12, copy=True, **QUICK, **options)).set_index("gene")
        for options in ({}, {"penalty_factor": 1})
    )
    assert "GENE100" in set(plain.index) - set(default.index)
    levels = pd.Series(np.mean(counts / counts.sum(axis=1)[:, None], axis=0), adata.var_names)[plain.index]
    np.testing.assert_allclose(plain["count_share"], levels / levels.sum(), rtol=1e-4)


def test_labels_that_only_follow_the_batch_get_no_signature():
    adata = toy(600, classes=("first", "second"))
    chance = np.where(adata.obs["type"] == "first", 0.8, 0.2)
    adata.obs["label"] = np.where(np.random.default_rng(0).random(600) < chance, "x", "y")
    with pytest.warns(UserWarning, match="no genes"):
        sdl.tl.fit(adata, "label", batch_key="type")


def test_what_the_platform_raises_in_all_cells_explains_no_label(fitted, query):
    counts = dense(query.layers["counts"])
    counts[:, 0] += 100  # A marker of B cells
    counts[:, 200] += 100
    query = with_matrix(query, log_normalised(counts))
    table = sdl.get.explain(query, fitted, groupby="type")
    sums = table.groupby("group").agg({"contribution": "sum", "log_odds": "first"})
    np.testing.assert_allclose(sums["contribution"], sums["log_odds"], atol=1e-6)
    alone = sdl.get.explain(query[query.obs["type"] == "B"].copy(), fitted).set_index("gene")["contribution"]
    together = table.query("group == 'B'").set_index("gene")["contribution"]
    assert alone.idxmax() == "GENE0"
    assert together.get("GENE0", 0) < 0.2 * alone["GENE0"]
    assert together["GENE1"] > 0.5 * alone["GENE1"]


@pytest.mark.parametrize("plot", [sdl.pl.path, sdl.pl.signature, sdl.pl.stability])
def test_two_classes_share_a_panel(plot):
    adata = sdl.tl.stability(sdl.tl.fit(toy(80, classes="BT"), "type", alpha=0.1, copy=True), n_splits=1, copy=True)
    assert plot(adata, show=False).get_title() == "up: T\ndown: B"
    assert [each.get_title() for each in plot(adata, ax=plt.subplots(2)[1])] == ["B", "T"]
    assert len(plot(adata, groups=["B", "T"], show=False)) == 2
    plt.close("all")
