import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import lars_path
from support import QUICK, RAISED, SAVED_FORMS, dense, round_trip, snapshot, study, toy

import sc_droplasso as sdl
from sc_droplasso._pipeline import stability

pytestmark = pytest.mark.filterwarnings("ignore:Out of fold", "ignore:The model has no genes")


def stable_genes(adata, group="treated"):
    return set(sdl.get.signature(adata, groups=group).query("stable")["gene"])


def fitted_study(fit=None, **design):
    adata = sdl.tl.fit(study(**design), "condition", cv_groups="donor", alpha=0.05, copy=True, **fit or {})
    return sdl.tl.stability(adata, n_splits=8, copy=True)


def test_markers_are_stable_and_the_table_gains_two_columns(fitted):
    before = sdl.get.signature(fitted)
    sdl.tl.stability(fitted, n_splits=4)
    after = sdl.get.signature(fitted)
    assert list(after.columns[-2:]) == ["stability", "stable"]
    pd.testing.assert_frame_equal(after[before.columns], before)
    shares = pd.DataFrame(fitted.varm["droplasso_stability"], fitted.var_names, ["B", "NK", "T"])
    assert after["stability"].tolist() == [shares.at[row.gene, row.group] for row in after.itertuples()]
    np.testing.assert_allclose(shares.sum(), 30)
    for code, name in enumerate(shares):
        assert {f"GENE{8 * code + j}" for j in range(8)} <= stable_genes(fitted, name)
    assert "stable" not in sdl.get.signature(sdl.get.model(fitted))


def test_a_half_selects_what_enters_scikit_learns_lasso_first(adata, monkeypatch):
    seen, frequencies = [], stability.frequencies
    monkeypatch.setattr(stability, "frequencies", lambda *given: seen.append(given[1]) or frequencies(*given))
    sdl.tl.fit(adata, "dose", keep_prob=1, alpha=0.1, depth_correction=False, cv_groups="donor")
    sdl.tl.stability(adata, n_genes=12)
    X, y, wanted = dense(adata.X), adata.obs["dose"].to_numpy(), np.zeros(adata.n_vars)
    for half in seen[0]:
        assert adata.obs["donor"][half].nunique() == adata.obs["donor"][~half].nunique() == 2
        wanted[lars_path(X[half] - X[half].mean(axis=0), y[half] - y[half].mean(), max_iter=12)[1]] += 1 / 6
    assert len(seen[0]) == 6
    assert np.minimum(adata.varm["droplasso_stability"][:, 0], wanted).sum() > 0.9 * 12


@pytest.mark.parametrize(("n_donors", "paired"), [(4, False), (8, False), (6, True)])
@pytest.mark.slow
def test_donor_effects_give_few_stable_genes(n_donors, paired):
    found = [fitted_study(n_donors=n_donors, paired=paired, seed=seed) for seed in range(10)]
    assert np.mean([len(stable_genes(adata)) for adata in found]) <= 1
    # Frequency alone would not have held the bound.
    assert np.mean([np.sum(adata.varm["droplasso_stability"][:, 1] >= 0.6) for adata in found]) > 3


def test_correlated_genes_are_stable_where_the_lasso_picks_among_them():
    ours, lasso = (
        stable_genes(fitted_study({"keep_prob": keep}, fold_change=3, programme=1)) & RAISED for keep in (0.5, 1)
    )
    assert len(ours) >= 9
    assert len(lasso) <= 6


def test_max_false_loosens_the_list():
    adata = fitted_study(n_donors=5, paired=False, fold_change=1.6)
    strict, usual, loose = (
        stable_genes(sdl.tl.stability(adata, max_false=bound, n_splits=8, copy=True)) for bound in (0.001, 1, 50)
    )
    assert strict < usual < loose


def test_a_short_signature_is_filled_up_with_genes_that_halves_select():
    adata = study(3, seed=1)
    sdl.tl.fit(adata, "condition", cv_groups="donor", **QUICK)
    sdl.tl.stability(adata)
    table = sdl.get.signature(adata, groups="treated")
    assert not table[["coefficient", "contribution"]].to_numpy().any()
    assert table["stability"].tolist() == sorted(adata.varm["droplasso_stability"][:, 1], reverse=True)[:30]


def test_a_stable_gene_is_listed_though_it_has_no_weight():
    adata = study(fold_change=3)
    sdl.tl.fit(adata, "condition", cv_groups="donor", alpha=100)
    sdl.tl.stability(adata, n_splits=3)
    assert set(sdl.get.signature(adata)["gene"]) == stable_genes(adata) >= RAISED


def test_the_options_of_the_fit_hold_even_if_they_were_arrays(adata, tmp_path):
    number = np.arange(adata.n_vars)
    adata.obs["type"] = adata.obs["type"].cat.reorder_categories(["T", "NK", "B"])
    adata.obs["some"], adata.var["allowed"] = np.arange(adata.n_obs) % 5 > 0, number % 2 == 0
    adata.var["dear"], adata.var["together"] = np.where(number == 100, 0.0, 1.0), number < 4
    names = {"mask_obs": "some", "mask_var": "allowed", "penalty_factor": "dear", "dropout_groups": "together"}
    arrays = {option: (adata.obs if "obs" in option else adata.var)[name].to_numpy() for option, name in names.items()}
    found = []
    for n_jobs, options in enumerate((names, arrays), 1):
        fitted = sdl.tl.fit(adata, "type", groups=["B", "T"], positive=True, alpha=0.05, copy=True, **options)
        fitted = round_trip(fitted, tmp_path, "h5ad")
        found.append(sdl.tl.stability(fitted, n_splits=3, n_jobs=n_jobs, copy=True).varm["droplasso_stability"])
    np.testing.assert_array_equal(*found)
    assert not found[0][1::2].any()
    assert found[0][[16, 4]].tolist() == [[1, 0], [0, 1]]
    assert found[0][100].max() == 1
    assert found[0][[0, 2], 1].min() < 1  # Dropped together, they compete as in the lasso.


@pytest.mark.parametrize(
    "options", [{"max_genes": 12}, {"min_depth": 300}, {"use_raw": True}, {"solver": sdl.SGDSolver(n_passes=5)}]
)
def test_any_fit_can_be_tried(adata, options):
    adata.raw = adata
    adata = adata[:, ::-1][:, 100:].copy()
    sdl.tl.fit(adata, "type", alpha=0.05, **options)
    sdl.tl.stability(adata, n_splits=2)
    assert adata.varm["droplasso_stability"][-8:, 0].tolist() == [1] * 8
    assert {f"GENE{j}" for j in range(8)} <= stable_genes(adata, "B")


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_it_is_saved_survives_a_prediction_and_goes_with_a_refit(fitted, tmp_path, form):
    sdl.tl.stability(fitted, n_splits=2)
    table = sdl.get.signature(fitted)
    fitted = round_trip(fitted, tmp_path, form)
    sdl.tl.predict(fitted, fitted)
    pd.testing.assert_frame_equal(sdl.get.signature(fitted[:5, :5]), table)
    sdl.tl.fit(fitted, "type", **QUICK)
    assert "droplasso_stability" not in fitted.varm
    with pytest.raises(KeyError, match=r"tl\.stability"):
        sdl.pl.stability(fitted)


def test_a_backed_file_gives_the_same(fitted, tmp_path):
    fitted.write_h5ad(tmp_path / "fitted.h5ad")
    backed = ad.read_h5ad(tmp_path / "fitted.h5ad", backed="r")
    for each in (fitted, backed):
        sdl.tl.stability(each, n_splits=2)
    backed.file.close()
    np.testing.assert_array_equal(backed.varm["droplasso_stability"], fitted.varm["droplasso_stability"])


def test_a_class_of_one_donor_is_named():
    adata = toy()
    adata = adata[(adata.obs["type"] != "T") | (adata.obs["donor"] == "d0")].copy()
    sdl.tl.fit(adata, "type", cv_groups="donor", alpha=0.05)
    with pytest.warns(UserWarning, match="no stable genes: 'T'.*two values of 'donor'"):
        sdl.tl.stability(adata, n_splits=2)
    assert stable_genes(adata, "B")
    assert not stable_genes(adata, "T")


def test_changed_data_and_bad_options_are_refused(fitted):
    renamed = fitted.copy()
    renamed.obs["type"] = renamed.obs["type"].cat.rename_categories({"B": "B cell"})
    for changed in (fitted[:100].copy(), fitted[:, :200].copy(), fitted[:, ::-1].copy(), renamed):
        with pytest.raises(ValueError, match="changed since the fit"):
            sdl.tl.stability(changed)
    before = snapshot(fitted)
    for name, value in {"max_false": 0, "n_genes": 0, "n_splits": 0}.items():
        with pytest.raises(ValueError, match=name):
            sdl.tl.stability(fitted, **{name: value})
    assert snapshot(fitted) == before
    with pytest.raises(KeyError, match=r"tl\.fit"):
        sdl.tl.stability(toy())
    del fitted.uns["droplasso"]["inputs"]
    with pytest.raises(ValueError, match=r"0\.2\.0.*again"):
        sdl.tl.stability(fitted)


def test_the_plot_colours_the_stable_genes_by_direction():
    adata = fitted_study(fold_change=3)
    for group, color in (("treated", (0.7, 0.1, 0.2)), ("control", (0.1, 0.4, 0.7))):
        ax = sdl.pl.stability(adata, groups=group, n_genes=20, show=False)
        bars = {label.get_text(): bar for label, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)}
        for gene, bar in bars.items():
            assert bar.get_width() == adata[:, gene].varm["droplasso_stability"][0, 0]
            assert (np.ptp(bar.get_facecolor()[:3]) > 0) == (gene in stable_genes(adata))
        np.testing.assert_allclose(bars["GENE0"].get_facecolor()[:3], color, atol=0.05)
