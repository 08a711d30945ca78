import inspect
import logging

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from sklearn.exceptions import ConvergenceWarning
from support import (
    N_MARKERS,
    QUICK,
    SAVED_FORMS,
    SHARED,
    accuracy,
    coef,
    dense,
    needs_shared,
    round_trip,
    snapshot,
    toy,
)

import sc_droplasso as sdl
from sc_droplasso._anndata.training import FitOptions

TIGHT = sdl.ExactSolver(tol=1e-8)


def test_the_slots(fitted):
    names = ["label", "confidence", "score_B", "score_NK", "score_T", "cv_label", "n_genes", "novelty", "novel"]
    names += ["mixed", "runner_up", "term", "sure_term", "sure_label", "classes"]
    assert list(fitted.obs.columns[3:]) == [f"droplasso_{name}" for name in names]
    proba = fitted.obsm["droplasso_proba"]
    np.testing.assert_allclose(proba.sum(axis=1), 1)
    np.testing.assert_array_equal(proba.max(axis=1), fitted.obs["droplasso_confidence"])
    np.testing.assert_array_equal(proba.argmax(axis=1), fitted.obs["droplasso_label"].cat.codes)
    assert accuracy(fitted) == accuracy(fitted, "droplasso_cv_label") == 1
    assert (coef(fitted).to_numpy().argmax(axis=0) // N_MARKERS).tolist() == [0, 1, 2]
    assert fitted.uns["droplasso"]["convergence"]["violation"].max() <= 1e-4


@pytest.mark.parametrize("class_weight", ["balanced", None])
@pytest.mark.parametrize("depth_correction", [True, False])
def test_it_is_the_array_level_on_depth_corrected_cells(adata, class_weight, depth_correction):
    options = {"class_weight": class_weight, "depth_correction": depth_correction}
    sdl.tl.fit(adata, "type", alpha=0.03, solver=TIGHT, mask_var=np.arange(300) < 100, **options)
    X = dense(adata.X)
    if depth_correction:  # The total is taken before the mask.
        X *= np.median(X.sum(axis=1)) / X.sum(axis=1, keepdims=True)
    for name in ("B", "T"):
        plain = sdl.DropLassoClassifier(0.03, class_weight=class_weight).fit(X[:, :100], adata.obs["type"] == name)
        np.testing.assert_allclose(coef(adata)[name], np.append(plain.coef_, np.zeros(200)), atol=1e-7)
        np.testing.assert_allclose(adata.obs[f"droplasso_score_{name}"], plain.decision_function(X[:, :100]), atol=1e-5)
    assert "cv" not in adata.uns["droplasso"]
    assert adata.uns["droplasso"]["path"]["alphas"][:, -1].tolist() == [0.03] * 3


def test_options_by_gene_come_from_var(adata):
    adata.var["keep"], adata.var["factor"] = np.linspace(0.2, 1, 300), np.arange(300) % 100 / 50
    options = {"positive": True, "fit_intercept": False}
    by_gene = {"keep_prob": "keep", "penalty_factor": "factor"}
    sdl.tl.fit(adata, "dose", alpha=0.05, depth_correction=False, solver=TIGHT, **by_gene, **options)
    plain = sdl.DropLassoRegressor(0.05, keep_prob=adata.var["keep"], penalty_factor=adata.var["factor"], **options)
    np.testing.assert_allclose(coef(adata)["dose"], plain.fit(adata.X, adata.obs["dose"]).coef_, atol=1e-7)
    np.testing.assert_allclose(adata.obs["droplasso_score"], plain.predict(adata.X), atol=1e-5)


def test_two_classes_mirror_each_other_and_the_rest_is_scored(adata):
    sdl.tl.fit(adata, "type", groups=["T", "B"], **QUICK)
    assert list(coef(adata)) == ["B", "T"]
    np.testing.assert_array_equal(coef(adata)["B"], -coef(adata)["T"])
    assert adata.obs["droplasso_label"].notna().all()
    np.testing.assert_array_equal(adata.obs["droplasso_cv_label"].isna(), adata.obs["type"] == "NK")


def test_with_positive_weights_both_of_two_classes_have_markers(adata):
    sdl.tl.fit(adata, "type", groups=["T", "B"], positive=True, **QUICK)
    assert (coef(adata) >= 0).all(axis=None)
    assert coef(adata).any().all()


def test_masked_cells_are_as_good_as_absent(adata):
    adata.obs["train"] = adata.obs["donor"] != "d0"
    subset = sdl.tl.fit(adata[adata.obs["train"]], "type", copy=True, **QUICK)
    sdl.tl.fit(adata, "type", mask_obs="train", **QUICK)
    np.testing.assert_array_equal(coef(adata), coef(subset))
    assert accuracy(adata) == 1


def test_alpha_zero_is_dropout(adata):
    sdl.tl.fit(adata, "type", alpha=0, alphas=4)
    assert coef(adata).all(axis=None)
    assert sdl.pl.path(adata, groups="B", show=False).get_xlabel() == "alpha (the last point is 0)"


def test_raw_has_its_own_genes(adata):
    wanted = coef(sdl.tl.fit(adata, "type", alpha=0.03, copy=True))
    adata.raw = adata
    cut = adata[:, 50:4:-1].copy()
    cut.X = None
    sdl.tl.fit(cut, "type", alpha=0.03, use_raw=True)
    np.testing.assert_array_equal(coef(cut), wanted.iloc[50:4:-1])
    assert "GENE0" in sdl.get.model(cut).genes
    cut.var["chosen"] = True
    sdl.tl.fit(cut, "type", alpha=0.03, use_raw=True, mask_var="chosen")
    assert set(sdl.get.model(cut).genes) <= set(cut.var_names)


def test_layer_and_gene_symbols(adata):
    wanted = coef(sdl.tl.fit(adata, "type", alpha=0.03, copy=True))
    adata.layers["logged"], adata.X = adata.X, None
    sdl.tl.fit(adata, "type", alpha=0.03, layer="logged", gene_symbols="id")
    np.testing.assert_array_equal(coef(adata), wanted)
    assert set(sdl.get.model(adata).genes) <= set(adata.var["id"])


def test_copy_leaves_the_original(adata):
    before = snapshot(adata)
    assert "droplasso" in sdl.tl.fit(adata, "type", alpha=0.05, copy=True).uns
    assert snapshot(adata) == before


def test_a_refit_replaces_every_slot_and_no_other(adata):
    adata.uns["type_colors"], adata.obs["droplasso_note"] = ["red", "green", "blue"], "mine"
    sdl.tl.fit(adata, "type", **QUICK)
    sdl.tl.fit(adata, "type", alpha=0.05, key_added="other")
    assert list(adata.uns["droplasso_cv_label_colors"]) == ["red", "green", "blue"]
    sdl.tl.fit(adata, "dose", alpha=0.05)
    ours = [name.removeprefix("droplasso_") for name in adata.obs if name.startswith("droplasso")]
    assert ours == ["note", "score", "n_genes", "classes"]
    assert set(adata.uns) == {"type_colors", "droplasso", "other", "other_label_colors", "other_runner_up_colors"}
    assert set(adata.obsm) == {"other_proba"}
    assert adata.varm["droplasso_coef"].shape == (300, 1)


@pytest.mark.parametrize("form", SAVED_FORMS)
@pytest.mark.parametrize(("key", "options"), [("type", QUICK), ("type", {"alpha": 0.05}), ("dose", QUICK)])
def test_results_survive_saving(adata, query, tmp_path, form, key, options):
    sdl.tl.fit(adata, key, **options)
    saved = round_trip(adata, tmp_path, form)
    pd.testing.assert_frame_equal(sdl.get.signature(saved), sdl.get.signature(adata))
    wanted, found = (sdl.tl.predict(query, reference, copy=True) for reference in (adata, saved))
    pd.testing.assert_frame_equal(found.obs, wanted.obs)
    assert round_trip(found, tmp_path, form).obs.shape == wanted.obs.shape
    assert sdl.pl.path(saved, show=False)
    if "cv" in options:
        pd.testing.assert_frame_equal(sdl.get.cv_results(saved), sdl.get.cv_results(adata))
        assert sdl.pl.cv(saved, show=False).lines


def test_the_result_does_not_depend_on_n_jobs(adata):
    one, three = (sdl.tl.fit(adata, "type", n_jobs=n_jobs, copy=True, **QUICK) for n_jobs in (1, 3))
    assert snapshot(one) == snapshot(three)


def test_the_seed_draws_the_folds(adata):
    first, again, other = (
        sdl.tl.fit(adata, "dose", rng=rng, copy=True, **QUICK).obs["droplasso_cv_score"] for rng in (1, 1, 2)
    )
    assert first.equals(again)
    assert not np.allclose(first, other, atol=0.01)


def test_a_path_runs_from_each_classs_top_to_the_given_share_of_it(adata):
    sdl.tl.fit(adata, "type", alphas=5, alpha_min_ratio=0.2, cv=2)
    alphas = adata.uns["droplasso"]["path"]["alphas"]
    np.testing.assert_allclose(alphas / alphas[:, :1], [np.geomspace(1, 0.2, 5)] * 3)
    np.testing.assert_allclose(sdl.get.cv_results(adata, per="alpha")["alpha"], alphas.prod(axis=0) ** (1 / 3))


def test_stopping_short_warns_and_is_recorded(adata):
    with pytest.warns(ConvergenceWarning):
        sdl.tl.fit(adata, "type", alpha=0.001, alphas=2, solver=sdl.ExactSolver(max_iter=1))
    assert not adata.uns["droplasso"]["convergence"]["converged"].any()
    assert adata.uns["droplasso"]["convergence"]["violation"].min() > 1e-4


def test_a_handful_of_genes_turns_depth_correction_off(fitted):
    adata = toy(n_genes=50)
    sdl.tl.fit(adata, "type", alpha=0.05)
    assert not adata.uns["droplasso"]["params"]["depth_correction"]
    assert fitted.uns["droplasso"]["params"]["depth_correction"]


def test_it_says_one_line(adata, caplog):
    with caplog.at_level(logging.INFO, "sc_droplasso"):
        sdl.tl.fit(adata, "type", **QUICK)
    n_genes = coef(adata).any(axis=1).sum()
    assert caplog.messages[-1] == f"Fitted 3 classes with {n_genes} genes. Out of fold: accuracy 1.000, macro-F1 1.000."


def test_known_markers_of_real_cells(fitted_pbmc):
    markers = sdl.get.markers(fitted_pbmc)
    assert "CD79A" in markers["CD19+ B"]
    assert "GZMB" in markers["CD56+ NK"]


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    ("name", "key", "least"),
    [("mix3_dropseq", "label", 0.98), ("buettner_182", "label", 0.85), ("kang_ifnb", "condition", 0.97)],
)
def test_accuracy_on_real_cells(name, key, least):
    adata = ad.read_h5ad(SHARED / "data" / f"{name}.h5ad")
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sdl.tl.fit(adata, key)
    assert sdl.get.cv_results(adata)["f1"].mean() > least


def test_the_options_are_those_of_the_signature_with_the_same_defaults():
    """The command and the other tools take their defaults from `FitOptions`."""
    ours = {name: each.default for name, each in inspect.signature(FitOptions).parameters.items()}
    public = {name: each.default for name, each in inspect.signature(sdl.tl.fit).parameters.items()}
    assert ours == {name: default for name, default in public.items() if name not in ("adata", "copy")}
