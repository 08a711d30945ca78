"""The short cuts of the search leave the path, the final model and the out-of-fold labels what they claim to be."""

import numpy as np
import pytest
from support import QUICK, accuracy, coef, dense, toy

import sc_droplasso as sdl
from sc_droplasso._components import signature
from sc_droplasso._components.signature import NegativeSampling
from sc_droplasso._data.sample import Target, stratified_part
from sc_droplasso._pipeline import cross_validation, fit
from sc_droplasso._solver import path

PLAIN = {"penalty_factor": 1, "depth_correction": False}


def one_class(adata, name, alpha, cells=slice(None), **options):
    classifier = sdl.DropLassoClassifier(alpha, class_weight="balanced", **options)
    return classifier.fit(dense(adata.X)[cells], (adata.obs["type"] == name)[cells]).coef_[0]


def test_the_stored_path_is_solved_at_every_step(adata):
    sdl.tl.fit(adata, "type", alphas=8, cv=2, **PLAIN)
    path = adata.uns["droplasso"]["path"]
    for alpha, stored in zip(path["alphas"][1], path["coef"][8:16].toarray(), strict=True):
        wanted = one_class(adata, "NK", alpha)[adata.var_names.get_indexer(path["genes"])]
        np.testing.assert_allclose(stored, wanted, atol=3e-4)


@pytest.mark.parametrize("groups", [None, np.arange(300) // 3])
@pytest.mark.slow
def test_a_fold_that_starts_from_the_whole_fit_keeps_nothing_of_it(monkeypatch, groups):
    adata, fit, seen = toy(120, fold_change=2), cross_validation.Folds.fit, []
    monkeypatch.setattr(path, "_SPARE", 1)  # So that each fold needs genes that are not listed
    monkeypatch.setattr(path, "_GROWTH", 0)
    monkeypatch.setattr(
        cross_validation.Folds, "fit", lambda *given: seen.append((given[0], fit(*given))) or seen[-1][1]
    )
    sdl.tl.fit(adata, "type", alphas=[0.01, 0.005], cv_groups="donor", dropout_groups=groups, **PLAIN)
    folds, ((models, _), _) = seen[0]
    for part, model in zip(folds.parts, models, strict=True):
        wanted = one_class(adata, "T", 0.01, part.target.sample_weight > 0, dropout_groups=groups)
        np.testing.assert_allclose(np.bincount(model.columns, model.coef[:, 2], 300), wanted, atol=3e-4)
        assert np.abs(coef(adata)["T"] - wanted).max() > 0.02


def test_the_chosen_alpha_is_measured_and_near_the_best_of_all():
    adata = toy(fold_change=1.5)
    sdl.tl.fit(adata, "dose", keep_prob=1)
    curve = sdl.get.cv_results(adata, per="alpha")
    assert 4 <= curve["measured"].sum() <= 6
    assert curve.loc[curve["chosen"], "measured"].item()
    sdl.tl.fit(adata, "dose", keep_prob=1, alphas=curve["alpha"])
    everywhere = sdl.get.cv_results(adata, per="alpha")
    assert everywhere["measured"].all()
    assert 0 < everywhere["loss"].idxmin() < 19
    assert everywhere.loc[curve["chosen"], "loss"].item() < 1.03 * everywhere["loss"].min()


def test_the_sample_of_the_rest_keeps_the_closest_cells_and_stands_for_all():
    rng, codes = np.random.default_rng(0), np.arange(5000) % 100
    closeness = rng.standard_normal((1, 5000))
    sample_weight = NegativeSampling(closeness, 400).sample_weights(Target("binomial", (), codes, np.ones(5000)), 0)
    rest = np.flatnonzero(codes)[np.argsort(-closeness[0, codes > 0])]
    assert np.all(sample_weight[codes == 0] == 1)
    np.testing.assert_allclose(sample_weight[rest[:50]], 1, rtol=0.02)
    assert np.count_nonzero(sample_weight[rest]) == pytest.approx(400, abs=2)
    assert sample_weight.sum() == pytest.approx(5000)
    assert sample_weight[rest] @ np.exp(closeness[0, rest]) == pytest.approx(np.exp(closeness[0, rest]).sum(), rel=0.02)


def test_a_subsample_takes_rare_classes_whole_and_stands_for_the_others():
    codes = np.repeat([0, 1, 2], [1000, 10, 300])
    rows, sample_weight = stratified_part(Target("binomial", ("a", "b", "c"), codes, np.ones(1310)), 210, 0)
    assert np.bincount(codes[rows]).tolist() == [100, 10, 100]
    np.testing.assert_allclose(np.bincount(codes[rows], sample_weight), [1000, 10, 300])


@pytest.mark.parametrize("max_cells", [None, 200])
def test_the_final_model_is_exact_although_paths_and_folds_are_sampled(monkeypatch, max_cells):
    for name in ("_OF_FOLD", "_OF_PATH", "_OF_HESSIAN"):
        monkeypatch.setattr(signature, name, 60)
    monkeypatch.setattr(fit, "_LARGE_PATHS", 60)
    adata = toy(320, classes="abcdefgh")
    sdl.tl.fit(adata, "type", solver=sdl.ExactSolver(tol=1e-7, max_cells=max_cells), **QUICK, **PLAIN)
    np.testing.assert_allclose(coef(adata)["c"], one_class(adata, "c", adata.uns["droplasso"]["alpha"][2]), atol=1e-6)
    assert accuracy(adata, "droplasso_cv_label") == 1


@pytest.mark.slow
def test_sampled_folds_stay_at_chance_on_random_labels(monkeypatch):
    monkeypatch.setattr(signature, "_OF_FOLD", 60)
    draws = [toy(240, n_genes=1000, classes="abcdefgh", fold_change=1, seed=seed) for seed in range(3)]
    with pytest.warns(UserWarning, match="no better than chance") as caught:
        draws = [sdl.tl.fit(adata, "type", alphas=[0.01], cv=3, copy=True) for adata in draws]
    assert len(caught) >= 2  # The test behind it has a level of 5%.
    assert np.mean([accuracy(adata, "droplasso_cv_label") for adata in draws]) < 0.16
