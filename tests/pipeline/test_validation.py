import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.metrics import log_loss
from support import QUICK, accuracy, coef, dense, toy

import sc_droplasso as sdl
from sc_droplasso._components.calibration import Labelled, fit_stacker, fit_weights
from sc_droplasso._data.sample import Target
from sc_droplasso._pipeline.folds import assign_folds


def target_of(codes):
    return Target("binomial", tuple("abcdef"[: codes.max() + 1]), codes, np.ones(len(codes)))


def test_folds_are_stratified_and_keep_groups_whole():
    codes, donors = np.repeat([0, 1, 2], [100, 50, 10]), np.arange(160) % 7
    folds = assign_folds(target_of(codes), None, 5, 0)
    assert [np.bincount(codes[folds == fold]).tolist() for fold in range(5)] == [[20, 10, 2]] * 5
    folds = assign_folds(target_of(codes), donors, 5, 0)
    assert all(len(set(folds[donors == donor])) == 1 for donor in range(7))
    assert len(set(folds)) == 5


@pytest.mark.parametrize("cv_groups", [None, "donor"])
def test_out_of_fold_scores_are_those_of_a_model_without_the_fold(adata, monkeypatch, cv_groups):
    monkeypatch.setattr(
        "sc_droplasso._pipeline.fit.training_folds", lambda *_: adata.obs["donor"].cat.codes.to_numpy(int)
    )
    sdl.tl.fit(adata, "dose", alphas=[0.05], cv_groups=cv_groups, depth_correction=False)
    X, y = dense(adata.X), adata.obs["dose"].to_numpy()
    for donor in adata.obs["donor"].cat.categories:
        held = (adata.obs["donor"] == donor).to_numpy()
        wanted = sdl.DropLassoRegressor(0.05).fit(X[~held], y[~held]).predict(X[held])
        np.testing.assert_allclose(adata.obs["droplasso_cv_score"][held], wanted, atol=2e-3)
    squared = np.mean((adata.obs["droplasso_cv_score"] - y) ** 2)
    assert sdl.get.cv_results(adata)["r2"].item() == pytest.approx(1 - squared / y.var())
    if cv_groups:  # Its scores come from fits of their own, not from those of the curve.
        return
    assert sdl.get.cv_results(adata, per="alpha")["loss"].item() == pytest.approx(squared)
    by_donor = ((adata.obs["droplasso_cv_score"] - y) ** 2).groupby(adata.obs["donor"], observed=True).mean()
    assert sdl.get.cv_results(adata, per="alpha")["loss_se"].item() == pytest.approx(by_donor.sem())


@pytest.mark.parametrize("options", [{}, {"max_genes": 12}])
def test_accuracy_on_random_labels_is_chance(options):
    adata = toy(150, n_genes=1500, fold_change=1)
    with pytest.warns(UserWarning, match="no better than chance"):
        sdl.tl.fit(adata, "type", alphas=[0.02], **options)
    assert accuracy(adata, "droplasso_cv_label") < 0.47


def test_out_of_fold_calls_expose_wrong_labels(adata):
    truth = adata.obs["type"].copy()
    adata.obs.loc[["cell0", "cell3"], "type"] = "T"
    sdl.tl.fit(adata, "type", **QUICK)
    assert adata.obs["droplasso_cv_label"].tolist() == truth.tolist()


def test_the_rules_choose_from_the_curve():
    adata = toy(fold_change=2)
    curve = sdl.get.cv_results(sdl.tl.fit(adata, "type", copy=True, keep_prob=[0.3, 1]), per="alpha")
    assert curve["keep_prob"].unique().tolist() == [0.3, 1]
    assert curve.index[curve["chosen"]].tolist() == [curve["loss"].idxmin()]
    curve = sdl.get.cv_results(sdl.tl.fit(adata, "type", copy=True, cv_rule="1se"), per="alpha")
    best = curve.loc[curve["loss"].idxmin()]
    assert curve["chosen"].idxmax() == (curve["loss"] <= best["loss"] + best["loss_se"]).idxmax() < best.name


def test_keep_prob_can_be_chosen_at_a_fixed_alpha(adata):
    sdl.tl.fit(adata, "type", alpha=0.03, keep_prob=[0.4, 0.8], **QUICK)
    chosen = adata.uns["droplasso"]["params"]["keep_prob"]
    alone = sdl.tl.fit(adata, "type", alpha=0.03, keep_prob=chosen, copy=True)
    np.testing.assert_allclose(coef(adata), coef(alone), atol=1e-4)


@pytest.mark.parametrize("factor", [0.05, 1, 7])
def test_weights_are_the_least_log_loss_and_never_negative(factor):
    rng, n_cells = np.random.default_rng(0), 5000
    first, second = 2 * rng.standard_normal((2, 4, n_cells))
    codes = np.argmax(first + 0.5 * second + rng.gumbel(size=first.shape), axis=0)
    sets = [factor * first, second, -second - rng.standard_normal(first.shape)]

    def loss(weights):
        return -log_softmax(np.tensordot(weights, sets, 1), axis=0)[codes, np.arange(n_cells)].mean()

    best = minimize(loss, [1 / factor, 0.5, 0], bounds=[(0, None)] * 3, tol=1e-12).x
    found = fit_weights(sets, Labelled(codes, np.full(n_cells, 1 / n_cells)))
    np.testing.assert_allclose(found * [factor, 1, 1], best * [factor, 1, 1], atol=0.01)


def test_the_layer_finds_the_middle_of_a_gradient():
    rng, codes = np.random.default_rng(0), np.arange(900) % 3
    position = 3 * (codes - 1) + 0.7 * rng.standard_normal(900)
    scores = np.array([-position, np.full(900, -1.0), position])  # The middle class never has the top score.
    layer = fit_stacker(scores, Labelled(codes, np.full(900, 1 / 900)), 1.0, 1e-5, 100)
    proba = softmax(layer[:, :-1] @ scores + layer[:, -1:], axis=0).T
    best = minimize(
        lambda w: -log_softmax(np.outer(position, w[:3]) + w[3:], axis=1)[range(900), codes].mean(), [0] * 6
    )
    assert log_loss(codes, proba) == pytest.approx(best.fun, rel=0.03)
    assert log_loss(codes, proba) < log_loss(codes, softmax(scores.T, axis=1)) / 4


def test_confidence_is_calibrated_on_new_cells():
    reference, query = toy(900, fold_change=1.6), toy(3000, seed=1, fold_change=1.6)
    sdl.tl.fit(reference, "type", alphas=8)
    sdl.tl.predict(query, reference)
    assert 0.6 < accuracy(query) < 0.95
    assert query.obs["droplasso_confidence"].mean() == pytest.approx(accuracy(query), abs=0.04)
