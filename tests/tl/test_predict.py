import logging
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from support import QUICK, accuracy, coef, dense, log_normalised, snapshot, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso._chunks import opening


def proba(query, reference, **options):
    return sdl.tl.predict(query, reference, copy=True, **options).obsm["droplasso_proba"]


def renamed(adata, names):
    adata = adata.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")
        adata.var_names = list(names)
    return adata


def test_every_kind_of_reference_repeats_the_fit(fitted, tmp_path):
    model = sdl.get.model(fitted)
    model.write(tmp_path / "model.h5")
    for reference in (fitted, fitted[:5, :5], model, tmp_path / "model.h5", str(tmp_path / "model.h5")):
        np.testing.assert_allclose(proba(toy(), reference), fitted.obsm["droplasso_proba"], atol=1e-12)


def test_new_cells_are_called_in_the_training_colours(adata, query):
    adata.obs["type"] = adata.obs["type"].cat.set_categories(["unused", "T", "B", "NK"])
    adata.uns["type_colors"] = ["black", "red", "green", "blue"]
    sdl.tl.fit(adata, "type", key_added="mine", **QUICK)
    sdl.tl.predict(query, adata)
    assert accuracy(query) == 1
    colors = dict(zip(query.obs["droplasso_label"].cat.categories, query.uns["droplasso_label_colors"], strict=True))
    assert colors == {"T": "red", "B": "green", "NK": "blue"}


def test_chunks_reordered_genes_and_extra_genes_change_nothing(fitted, query, monkeypatch):
    wanted = proba(query, fitted)
    extra = renamed(query, "X" + query.var_names)
    extra.X.data[0] = np.nan  # Its genes are not used.
    wider = ad.concat([query, extra], axis=1)[:, np.random.default_rng(0).permutation(600)]
    monkeypatch.setattr(opening, "_SPARSE_CHUNK_ROWS", 7)
    np.testing.assert_allclose(proba(wider, fitted), wanted, atol=1e-12)
    np.testing.assert_allclose(proba(query[[3]], fitted), wanted[[3]], atol=1e-12)


def test_the_remaining_genes_stand_in_for_missing_ones(fitted, query, caplog):
    shared = np.arange(300) % 10 != 0
    with caplog.at_level(logging.INFO, "sc_droplasso"):
        cut = sdl.tl.predict(query[:, shared], fitted, copy=True)
    X, weights = dense(fitted.X), coef(fitted).to_numpy()
    mean = np.mean(X / X.sum(axis=1, keepdims=True) * np.median(X.sum(axis=1)), axis=0)
    filled = np.tile(mean, (150, 1))
    filled[:, shared] = dense(cut.X) / dense(cut.X).sum(axis=1, keepdims=True) * mean[shared].sum()
    kept = np.abs(weights[shared]).sum(axis=0) / np.abs(weights).sum(axis=0)
    wanted = (filled - mean) @ weights / kept + mean @ weights + sdl.get.model(fitted).intercept
    np.testing.assert_allclose(cut.obs.filter(like="_score_"), wanted, atol=1e-9)
    report = cut.uns["droplasso"]["prediction"]
    np.testing.assert_allclose(report["lost_weight"], 1 - kept)
    assert list(report["missing_genes"]) == list(fitted.var_names[~shared & weights.any(axis=1)])
    assert "lacks" in caplog.text


def test_a_large_loss_warns_and_a_nearly_whole_one_is_refused(fitted, query):
    with pytest.warns(UserWarning, match=r"lose the most weight: 'B' \d\d"):
        sdl.tl.predict(query[:, 8:], fitted, copy=True)
    with pytest.raises(ValueError, match="too few"):
        sdl.tl.predict(query[:, ~coef(fitted).any(axis=1).to_numpy()], fitted)


def test_case_and_versions_are_matched_and_reported(adata, fitted, query, caplog):
    by_id = sdl.tl.fit(adata, "type", gene_symbols="id", alpha=0.05, copy=True)
    with caplog.at_level(logging.INFO, "sc_droplasso"):
        np.testing.assert_array_equal(proba(renamed(query, query.var_names.str.title()), fitted), proba(query, fitted))
        versioned = renamed(query, query.var["id"] + ".12")
        np.testing.assert_array_equal(proba(versioned, by_id), proba(query, by_id, gene_symbols="id"))
    assert "300 gene names ignoring case" in caplog.text
    assert "300 gene names without their Ensembl version" in caplog.text


def test_other_identifiers_are_refused_with_the_column_that_would_match(fitted, query):
    by_id = renamed(query, query.var["id"])
    with pytest.raises(ValueError, match=r"'GENE0'.*'ENSG00000000000'.*same way"):
        sdl.tl.predict(by_id, fitted)
    by_id.var["symbol"] = pd.Categorical(query.var_names)
    with pytest.raises(ValueError, match="gene_symbols='symbol'"):
        sdl.tl.predict(by_id, fitted)
    np.testing.assert_array_equal(proba(by_id, fitted, gene_symbols="symbol"), proba(query, fitted))


def test_duplicate_genes_are_never_matched_silently(fitted, query):
    twice = renamed(query, [*query.var_names[:-1], "GENE0"])
    with pytest.warns(UserWarning, match=r"Duplicate.*'GENE0'"):
        sdl.tl.predict(twice, fitted)
    np.testing.assert_allclose(twice.obsm["droplasso_proba"], proba(query[:, 1:-1], fitted), atol=1e-12)


def test_counts_and_other_totals_are_normalised_as_the_reference_was(fitted, query, caplog):
    wanted = proba(query, fitted)
    for matrix, named in [(query.layers["counts"], "raw counts"), (query.X.expm1(), "not logged")]:
        with pytest.warns(UserWarning, match=f"{named}.*log-normalised"):
            np.testing.assert_allclose(proba(with_matrix(query, matrix), fitted), wanted, atol=1e-5)
    for total in (1000, 1e6):
        with caplog.at_level(logging.INFO, "sc_droplasso"):
            other = with_matrix(query, log_normalised(query.layers["counts"], total))
            np.testing.assert_allclose(proba(other, fitted), wanted, atol=1e-5)
        assert f"about {total:,.0f} counts" in caplog.text


def test_scaled_values_are_refused_naming_both(fitted, query):
    with pytest.raises(ValueError, match=r"query holds scaled.*reference held log-normalised"):
        sdl.tl.predict(with_matrix(query, dense(query.X) - 1), fitted)


def test_logarithms_are_undone_for_a_reference_of_counts(adata, query):
    with pytest.warns(UserWarning, match="raw counts"):
        sdl.tl.fit(adata, "type", layer="counts", alpha=0.1)
    with pytest.warns(UserWarning, match=r"query holds log-normalised.*reference held raw counts"):
        np.testing.assert_allclose(proba(query, adata), proba(query, adata, layer="counts"), atol=1e-5)


def test_a_cell_without_the_models_genes_is_unassigned(fitted, query):
    X = dense(query.X)
    X[0], X[1, coef(fitted).any(axis=1)] = 0, 0
    result = sdl.tl.predict(with_matrix(query, X), fitted, copy=True).obs
    assert result["droplasso_label"].tolist()[:3] == ["Unassigned", "Unassigned", "T"]
    assert result["droplasso_confidence"].tolist()[:2] == [0, 0]


def test_min_confidence_and_votes(fitted):
    query = toy(300, seed=2, depth=60)
    query.obs["cluster"] = query.obs["type"].cat.codes.where(np.arange(300) > 0)
    sdl.tl.predict(query, fitted, min_confidence=0.9, vote_by="cluster")
    unsure = query.obs["droplasso_confidence"] < 0.9
    assert unsure.any()
    np.testing.assert_array_equal(query.obs["droplasso_label"] == "Unassigned", unsure)
    assert query.obs["droplasso_vote"].tolist() == [query.obs["droplasso_label"].iloc[0], *query.obs["type"][1:]]
    sdl.tl.predict(query, fitted)
    assert "droplasso_vote" not in query.obs


def test_confidence_breaks_a_tied_vote(fitted):
    pairs = toy(60, seed=2, depth=100)[np.arange(60) % 3 < 2].copy()
    pairs.obs["pair"] = np.arange(40) // 2
    obs = sdl.tl.predict(pairs, fitted, vote_by="pair", copy=True).obs
    surer = obs.loc[obs.groupby("pair")["droplasso_confidence"].idxmax(), "droplasso_label"]
    assert obs["droplasso_vote"].tolist()[::2] == surer.tolist()
    assert {"B", "NK"} <= set(surer)


def test_predicting_onto_a_reference_keeps_its_fit(fitted):
    wanted = sdl.get.cv_results(fitted)
    sdl.tl.predict(fitted, fitted, min_confidence=1)
    assert sdl.get.cv_results(fitted).equals(wanted)
    assert accuracy(fitted, "droplasso_cv_label") == 1
    assert coef(fitted).any(axis=None)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"reference": toy(9)}, KeyError, "tl.fit"),
        ({"reference": 3}, TypeError, "Model"),
        ({"reference": "absent.h5"}, FileNotFoundError, "absent.h5"),
        ({"min_confidence": 50}, ValueError, "at most 1"),
        ({"vote_by": "typo"}, KeyError, "donor"),
        ({"layer": "typo"}, KeyError, "counts"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(fitted, query, options, error, cause):
    before = snapshot(query)
    with pytest.raises(error, match=cause):
        sdl.tl.predict(query, **{"reference": fitted} | options)
    assert snapshot(query) == before


def test_wider_tables_of_genes_and_parents(fitted, query):
    table = pd.DataFrame({"note": "x", "symbol": query.var_names, "id": query.var["id"].to_numpy()})
    parents = pd.DataFrame({"type": ["B", "NK", "T"], "parent": "lymphocyte", "note": "x"})
    query.var_names = query.var.pop("id").tolist()
    sdl.tl.predict(query, fitted, gene_map=table, parents=parents, min_confidence=1)
    assert set(query.obs["droplasso_label"]) == {"lymphocyte"}
    assert not len(query.uns["droplasso"]["prediction"]["missing_genes"])
