"""A label for each donor: held out in a fit, and new in a query."""

import re

import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy.special import expit
from sklearn.metrics import roc_auc_score
from support import round_trip, study

import sc_droplasso as sdl

pytestmark = pytest.mark.filterwarnings("ignore:Out of fold", "ignore:The model has no genes")
QUICK = {"cv_groups": "donor", "cv": 3, "alphas": 5}


@pytest.fixture(scope="module")
def patients():
    adata = study(9, paired=False, fold_change=3)
    adata.obs["condition"] = adata.obs["condition"].cat.reorder_categories(["treated", "control"])
    return sdl.tl.fit(adata, "condition", copy=True, **QUICK)


def test_held_out_donors_get_their_labels(patients, tmp_path):
    table = sdl.get.cv_results(round_trip(patients, tmp_path, "h5ad"), per="sample").set_index("sample")
    assert table["truth"].to_dict() == patients.obs.groupby("donor", observed=True)["condition"].first().to_dict()
    assert (table["n_cells"] == 20).all()
    assert (table["label"] == table["truth"]).mean() > 0.8
    assert 0.75 < table["confidence"].mean() < 0.99  # 18 donors cannot vouch for more.
    np.testing.assert_array_equal(
        sdl.pl.samples(patients, show=False).collections[0].get_offsets()[:, 0], table["proba_control"]
    )
    plt.close("all")


def test_new_donors_are_labelled_by_their_mean_score(patients, tmp_path):
    sdl.get.model(patients).write(tmp_path / "model.h5")
    query = sdl.tl.predict(patients[:100].copy(), tmp_path / "model.h5", safe_names=True, copy=True)
    del query.uns["droplasso"]["model"]
    table = sdl.get.samples(query, "donor").set_index("sample")
    of_donors = query.obs.groupby("donor", observed=True)
    factor = patients.uns["droplasso"]["model"]["donor_sharpness"]
    np.testing.assert_allclose(table["proba_treated"], expit(2 * factor * of_donors["droplasso_score_treated"].mean()))
    assert table["n_cells"].to_dict() == of_donors.size().to_dict()
    for adata, title in ((query, "Donors"), (patients, "Held-out donors")):
        sdl.tl.report(adata, tmp_path / "report.html")
        assert re.search(f"<h2>{title}</h2>.*<td>d17</td>", (tmp_path / "report.html").read_text("utf-8"), re.DOTALL)


def test_a_donor_with_many_cells_weighs_no_more():
    adata = study(4, paired=False, fold_change=2)
    rows = np.append(np.arange(adata.n_obs), np.repeat(np.flatnonzero(adata.obs["donor"] == "d1"), 5))
    with pytest.warns(UserWarning, match="not unique"):
        lopsided = adata[rows].copy()
    lopsided.obs_names_make_unique()
    options = {"cv_groups": "donor", "alpha": 0.05, "depth_correction": False}
    sdl.tl.fit(adata, "condition", **options)
    with pytest.warns(UserWarning, match="copies"):
        sdl.tl.fit(lopsided, "condition", **options)
    np.testing.assert_allclose(lopsided.varm["droplasso_coef"], adata.varm["droplasso_coef"], atol=1e-3)


def test_a_regression_scores_donors():
    adata = study(6, paired=False, fold_change=3)
    adata.obs["dose"] = adata.obs["condition"].cat.codes + adata.obs["donor"].str[1:].astype(int) / 100
    sdl.tl.fit(adata, "dose", **QUICK)
    table = sdl.get.cv_results(adata, per="sample").set_index("sample")
    means = adata.obs.groupby("donor")[["dose", "droplasso_cv_score", "droplasso_score"]].mean()
    np.testing.assert_allclose(table[["truth", "score"]], means.iloc[:, :2], atol=1e-6)
    np.testing.assert_allclose(sdl.get.samples(adata, "donor")["score"], means["droplasso_score"])
    assert all(sdl.pl.samples(adata, column, show=False).collections for column in (None, "donor"))
    plt.close("all")


def test_without_held_out_donors_that_is_said(fitted):
    with pytest.raises(ValueError, match="`cv_groups`"):
        sdl.get.cv_results(fitted, per="sample")
    with pytest.warns(UserWarning, match="not calibrated on donors"):
        assert sdl.get.samples(fitted, "type")["label"].tolist() == ["B", "NK", "T"]


@pytest.mark.slow
def test_without_an_effect_the_donors_are_at_chance():
    tables = [
        sdl.get.cv_results(sdl.tl.fit(study(8, False, seed), "condition", copy=True, **QUICK), per="sample")
        for seed in range(20)
    ]
    areas = [roc_auc_score(table["truth"] == "treated", table["proba_treated"]) for table in tables]
    assert np.mean(areas) == pytest.approx(0.5, abs=0.08)
    assert np.mean([table["confidence"].mean() for table in tables]) < 0.6
