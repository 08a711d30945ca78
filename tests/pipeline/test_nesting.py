import warnings

import numpy as np
import pytest
from support import QUICK, dense, study, toy

import sc_droplasso as sdl
from sc_droplasso._pipeline import cross_validation, fit

pytestmark = pytest.mark.filterwarnings("ignore:Out of fold", "ignore:The model has no genes")


def cv_labels(adata, **options):
    return sdl.tl.fit(adata, "condition", copy=True, **QUICK, **options).obs["droplasso_cv_label"].to_numpy(str)


@pytest.mark.parametrize("options", [{"cv_groups": "donor"}, {}, {"cv_groups": "donor", "max_genes": 8}])
def test_a_folds_labels_have_no_say_in_its_predictions(monkeypatch, options):
    adata = study(6, fold_change=2.2, n_cells=12)
    monkeypatch.setattr(cross_validation, "_CLEAR", 10 if options else np.inf)
    folds = adata.obs["donor"].str[1].astype(int).to_numpy() % 3
    monkeypatch.setattr(fit, "training_folds", lambda *_: folds)
    before = cv_labels(adata, **options)
    adata.obs.loc[folds == 0, "condition"] = adata.obs["condition"][folds == 0].to_numpy()[::-1]
    after = cv_labels(adata, **options)
    assert len(set(before[folds == 0])) == 2
    np.testing.assert_array_equal(before[folds == 0], after[folds == 0])
    assert np.any(before[folds > 0] != after[folds > 0])


@pytest.mark.slow
def test_donors_alone_give_chance_accuracy_and_a_warning():
    right = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(10):
            adata = study(5, False, seed, n_genes=100, n_cells=15)
            right.append(np.mean(cv_labels(adata, cv_groups="donor") == adata.obs["condition"]))
    assert np.mean(right) < 0.55
    assert sum("chance" in str(each.message) for each in caught) >= 8


def test_a_clear_signal_among_cells_is_not_fitted_again(adata, monkeypatch):
    monkeypatch.delattr(fit, "nested_models")
    sdl.tl.fit(adata, "type", **QUICK)
    assert (adata.obs["droplasso_cv_label"] == adata.obs["type"]).all()


@pytest.mark.parametrize(("key", "column"), [("type", "Sample ID"), ("condition", "pid"), ("age", "mouse")])
def test_samples_with_one_label_each_are_named(key, column):
    adata = study(4, False, n_cells=10)
    labels = adata.obs["donor"].str[1].astype(int) + 0.5 if key == "age" else adata.obs["condition"]
    adata.obs = adata.obs[[]].assign(**{key: labels, "leiden": adata.obs["donor"], column: adata.obs["donor"]})
    with pytest.warns(UserWarning, match=f"cv_groups='{column}'"):
        sdl.tl.fit(adata, key, **QUICK)
    sdl.tl.fit(adata, key, cv_groups=column, **QUICK)


def test_subtypes_and_pairs_are_not_taken_for_such_samples():
    adata = study(4, n_cells=10)
    adata.obs["subtype"] = np.arange(adata.n_obs) % 4
    adata.obs["kind"] = adata.obs.pop("condition")
    sdl.tl.fit(adata, "kind", **QUICK)
    assert "droplasso" in adata.uns  # A warning would have been an error.


def test_each_class_stops_at_its_budget_and_is_the_optimum_there():
    adata = toy(150, 1500, fold_change=2)
    sdl.tl.fit(adata, "type", depth_correction=False, penalty_factor=1, cv=2)
    entry = adata.uns["droplasso"]
    np.testing.assert_allclose(np.diff(entry["path"]["coef"].indptr).reshape(3, 20)[:, -1], 80, atol=10)
    assert np.all(np.diff(entry["path"]["alphas"]) < 0)
    alone = sdl.DropLassoClassifier(entry["alpha"][2], class_weight="balanced")
    wanted = alone.fit(dense(adata.X), adata.obs["type"] == "T").coef_[0]
    np.testing.assert_allclose(adata.varm["droplasso_coef"][:, 2], wanted, atol=1e-4)

    alphas = entry["path"]["alphas"][2]
    even = np.geomspace(alphas[0], alphas[-1], 20)
    assert np.abs(np.log(alphas / even)).max() <= np.log(even[0] / even[1]) / 2
    X, y = dense(adata.X), adata.obs["type"] == "T"
    whole = sdl.droplasso_path(X, y, alphas=alphas, sample_weight=np.where(y, 2, 1), tol=1e-4).coefs
    stored = entry["path"]["coef"][40:].toarray().T
    np.testing.assert_allclose(stored, whole[adata.var_names.get_indexer(entry["path"]["genes"])], atol=2e-3)

    sdl.tl.fit(adata, "type", depth_correction=False, cv=2, alpha_min_ratio=0.01)
    path = adata.uns["droplasso"]["path"]
    np.testing.assert_allclose(path["alphas"][:, -1], 0.01 * path["alphas"][:, 0])
    assert path["coef"][19].nnz > 200
