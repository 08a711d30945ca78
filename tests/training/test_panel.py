import numpy as np
import pytest
from support import N_MARKERS, QUICK, accuracy, coef, log_normalised, toy, with_matrix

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
    with pytest.raises(ValueError, match=r"max_genes=3.*3 classes, and 1 genes"):
        sdl.tl.fit(adata, "type", max_genes=3, penalty_factor="factor")


@pytest.mark.parametrize(
    ("key", "options"), [("dose", {}), ("type", {"groups": ["B", "T"]}), ("type", {"alpha": 0.01})]
)
def test_panels_for_regression_two_classes_and_a_fixed_alpha(adata, key, options):
    sdl.tl.fit(adata, key, max_genes=12, **QUICK, **options)
    assert 10 <= len(sdl.get.model(adata).genes) <= 12
    assert (coef(adata) > 0).any().all()
