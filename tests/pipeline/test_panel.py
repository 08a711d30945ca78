import numpy as np
import pandas as pd
import pytest
from support import N_MARKERS, QUICK, accuracy, coef, dense, log_normalised, toy, with_matrix

import sc_droplasso as sdl


@pytest.mark.parametrize("max_genes", [3, 12, 40, 5000])
def test_the_budget_holds_and_every_class_has_markers(adata, max_genes):
    sdl.tl.fit(adata, "type", max_genes=max_genes, **QUICK)
    assert min(max_genes, 40) * 0.8 <= sdl.get.signature(adata)["gene"].nunique() <= max_genes
    for code, genes in enumerate(sdl.get.markers(adata, n_genes=1).values()):
        assert adata.var_names.get_loc(genes[0]) // N_MARKERS == code


def test_a_query_normalised_within_the_panel_gets_the_same_result(adata, query):
    sdl.tl.fit(adata, "type", max_genes=15, **QUICK)
    panel = query[:, sdl.get.model(adata).genes]
    targeted = with_matrix(panel, log_normalised(panel.layers["counts"], total=100))
    sdl.tl.predict(query, adata)
    sdl.tl.predict(targeted, adata)
    np.testing.assert_allclose(targeted.obsm["droplasso_proba"], query.obsm["droplasso_proba"], atol=1e-5)
    assert accuracy(targeted) > 0.97


def test_predict_repeats_the_scores_of_the_fit(adata):
    sdl.tl.fit(adata, "type", max_genes=15, **QUICK)
    again = sdl.tl.predict(toy(), adata, copy=True)
    np.testing.assert_allclose(again.obs["droplasso_score_B"], adata.obs["droplasso_score_B"], atol=1e-5)


def test_forced_genes_count_against_the_budget(adata):
    adata.var["factor"] = np.where(adata.var_names == "GENE200", 0, 1)
    sdl.tl.fit(adata, "type", max_genes=7, penalty_factor="factor", **QUICK)
    assert coef(adata).loc["GENE200"].all()
    assert coef(adata).any(axis=1).sum() == 7
    assert sdl.get.panel(adata)["gene"][0] == "GENE200"
    with pytest.raises(ValueError, match=r"max_genes=3.*4 genes with `penalty_factor` 0"):
        sdl.tl.fit(adata, "type", max_genes=3, penalty_factor=np.arange(300) > 3)


def panel(adata, size, **options):
    return sdl.get.panel(sdl.tl.fit(adata, "type", max_genes=size, copy=True, **QUICK | options))


def test_panels_are_nested():
    adata = toy(fold_change=2)
    large, small = panel(adata, 40), panel(adata, 17)
    pd.testing.assert_frame_equal(small[["gene", "serves"]], large[["gene", "serves"]][:17])
    np.testing.assert_allclose(small["macro_f1"], large["macro_f1"][:17], atol=0.02)
    assert large["macro_f1"][0] < large["macro_f1"][5] < large["macro_f1"][20]
    np.testing.assert_allclose(large["macro_f1"], large.filter(like="f1_").mean(axis=1))
    for gene, serves in zip(large["gene"][:6], large["serves"], strict=False):
        assert serves[0] == ["B", "NK", "T"][adata.var_names.get_loc(gene) // N_MARKERS]


def test_a_gene_adds_what_the_others_lack():
    adata = toy(classes="abcd", fold_change=3)
    X = dense(adata.X)
    X[:, 100:120] = X[:, [0]] + 1 + 2 * (adata.obs[["type"]] == "a").to_numpy()  # The best marker, twenty times over
    genes = adata.var_names.get_indexer(panel(with_matrix(adata, X), 6)["gene"])
    assert np.sum(genes >= 100) <= 2
    assert set(genes[genes < 100] // N_MARKERS) >= {1, 2, 3}


def test_the_curve_is_out_of_fold():
    with pytest.warns(UserWarning, match="no genes"):
        table = panel(toy(150, n_genes=3000, fold_change=1), 30)
    assert table["macro_f1"].max() < 0.47
    assert not table["in_model"].any()


@pytest.mark.parametrize(("size", "n_genes"), [(2, 300), (6, 300), (12, 100)])
def test_any_panel_needs_no_other_gene(size, n_genes):
    adata, query = toy(n_genes=n_genes), toy(90, n_genes=n_genes, seed=1)
    sdl.tl.fit(adata, "type", max_genes=size, **QUICK)
    cut = sdl.tl.predict(query[:, sdl.get.model(adata).genes], adata, copy=True)
    sdl.tl.predict(query, adata)
    np.testing.assert_allclose(cut.obsm["droplasso_proba"], query.obsm["droplasso_proba"], atol=1e-6)


def test_a_given_panel_is_extended_around_what_it_has(adata):
    given = np.arange(300) < 4  # Markers of B alone
    genes = adata.var_names.get_indexer(panel(adata, 8, penalty_factor=~given)["gene"])
    assert sorted(genes[:4]) == [0, 1, 2, 3]
    assert set(genes[4:] // N_MARKERS) == {1, 2}


def test_genes_can_be_excluded_or_made_dearer(adata):
    usual = panel(adata, 6)["gene"]
    avoided = adata.var_names.isin(usual)
    for options in ({"mask_var": ~avoided}, {"penalty_factor": np.where(avoided, 3, 1)}):
        assert set(panel(adata, 6, **options)["gene"]).isdisjoint(usual)


def test_a_given_list_is_scored_and_its_confusions_show(adata):
    listed = (np.arange(300) < 6) | (np.arange(300) >= 294)  # Nothing tells NK from T.
    sdl.tl.fit(adata, "type", mask_var=listed, max_genes=12, **QUICK)
    assert set(sdl.get.panel(adata)["gene"]) == set(adata.var_names[listed])
    f1, shares = sdl.get.cv_results(adata)["f1"], sdl.pl.confusion(adata, show=False).images[0].get_array()
    assert f1["B"] > 0.9 > 0.7 > f1["T"]
    assert shares[1, 2] + shares[2, 1] > 0.7


def test_a_fit_without_a_panel_says_so(fitted):
    with pytest.raises(ValueError, match="max_genes"):
        sdl.get.panel(fitted)


@pytest.mark.parametrize(
    ("key", "options"), [("dose", {}), ("type", {"groups": ["B", "T"]}), ("type", {"alpha": 0.01})]
)
def test_panels_for_regression_two_classes_and_a_fixed_alpha(adata, key, options):
    sdl.tl.fit(adata, key, max_genes=12, **QUICK, **options)
    assert 10 <= len(sdl.get.model(adata).genes) <= 12
    assert (coef(adata) > 0).any().all()
