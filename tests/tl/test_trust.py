"""Other labs' cells: few genes, adaptation, novelty, confidence and broader labels."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from support import N_MARKERS, QUICK, accuracy, coef, dense, log_normalised, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso._components import adaptation

WITH_NEW = ["B", "NK", "T", "new"]


def annotated(query, reference, **options):
    return sdl.tl.predict(query, reference, copy=True, **options)


def from_another_lab(n_cells, spread=0.9, **options):
    """Every gene has a gain of its own."""
    query = toy(n_cells, seed=5, **options)
    rng = np.random.default_rng(1)
    counts = rng.poisson(dense(query.layers["counts"]) * rng.lognormal(0, spread, query.n_vars))
    return with_matrix(query, log_normalised(counts))


@pytest.fixture(scope="module")
def close():
    return sdl.tl.fit(toy(450, fold_change=3), "type", copy=True, **QUICK)


def test_a_query_without_the_signature_is_labelled_from_the_profiles(adata, query, tmp_path):
    first_two = np.arange(300) % N_MARKERS < 2
    sdl.tl.fit(adata, "type", penalty_factor=np.where(first_two, 1e4, 1), **QUICK)
    sdl.get.model(adata).write(tmp_path / "model.h5")
    panel = query[:, first_two][:, :30]
    assert not coef(adata).loc[panel.var_names].any(axis=None)
    with pytest.warns(UserWarning, match="lacks"):
        found, from_file = annotated(panel, adata), annotated(panel, tmp_path / "model.h5")
    assert accuracy(found) > 0.9
    pd.testing.assert_frame_equal(found.obs, from_file.obs)


def test_adapting_cannot_invent_a_class():
    logits, offsets = np.array([[1.0, 0.0, 0.9]]), np.array([0.0, 0.5, 5.0])
    for present, label in [([True, True, True], 2), ([True, True, False], 0)]:
        assert (
            adaptation._adapted(np.zeros((2, 3)), offsets, np.array(present), np.ones((1, 2)), logits).argmax() == label
        )


def test_classes_that_the_genes_cannot_tell_apart_are_named(fitted, query):
    with pytest.warns(UserWarning, match=r"cannot tell these classes apart: 'NK \| T'\.$"):
        found = annotated(query[:, np.r_[0:8, 24:60]], fitted)
    assert found.uns["droplasso"]["prediction"]["indistinguishable"].tolist() == [["NK", "T"]]
    assert accuracy(found[::3]) == 1
    assert found.obs["droplasso_confidence"][1::3].median() < 0.9


def test_adapting_corrects_another_labs_cells_and_leaves_the_scores(close):
    query = from_another_lab(600, 1.3, fold_change=3)
    plain, adapted, again = (annotated(query, close, adapt=adapt) for adapt in (False, True, True))
    assert 1 - accuracy(adapted) < 0.7 * (1 - accuracy(plain))
    pd.testing.assert_frame_equal(adapted.obs, again.obs)
    pd.testing.assert_frame_equal(adapted.obs.filter(like="_score_"), plain.obs.filter(like="_score_"))
    order = np.random.default_rng(0).permutation(600)
    shuffled = annotated(query[order], close, adapt=True)
    assert shuffled.obs["droplasso_label"].tolist() == adapted[order].obs["droplasso_label"].tolist()


@pytest.mark.parametrize("cells", [slice(0, None, 4), slice(1, None, 4), slice(20), slice(1), slice(None)])
def test_adapting_does_no_harm_to_one_type_few_cells_or_beside_a_new_type(fitted, cells):
    query = from_another_lab(400, 0.5, classes=WITH_NEW)[cells]
    plain, adapted = (annotated(query, fitted, adapt=adapt)[query.obs["type"] != "new"] for adapt in (False, True))
    assert accuracy(adapted) >= accuracy(plain) > 0.9


def test_adapting_learns_on_a_subsample_and_works_in_chunks(close, tmp_path, monkeypatch):
    monkeypatch.setattr(adaptation, "_MOST_MIXTURE_CELLS", 200)
    query = from_another_lab(600, fold_change=3)
    query.write_h5ad(tmp_path / "query.h5ad")
    wanted = annotated(query, close, adapt=True)
    for lazy in (
        ad.read_h5ad(tmp_path / "query.h5ad", backed="r"),
        with_matrix(query, da.from_array(dense(query.X), (70, -1))),
    ):
        sdl.tl.predict(lazy, close, adapt=True)
        np.testing.assert_allclose(lazy.obsm["droplasso_proba"], wanted.obsm["droplasso_proba"], atol=1e-3)


@pytest.mark.parametrize("adapt", [False, True])
def test_a_type_that_the_reference_lacks_is_novel(adapt):
    fold_change = 6 if adapt else 20  # A single cell needs clearer markers than a cluster does.
    fitted = sdl.tl.fit(toy(fold_change=fold_change), "type", copy=True, **QUICK)
    query = annotated(
        toy(400, seed=1, classes=WITH_NEW, fold_change=fold_change), fitted, adapt=adapt, reject_novel=True
    )
    is_new, obs = query.obs["type"] == "new", query.obs
    assert roc_auc_score(is_new, obs["droplasso_novelty"]) > 0.99
    assert obs["droplasso_novel"][is_new].mean() > 0.8
    assert obs["droplasso_novel"][~is_new].mean() < 0.03
    np.testing.assert_array_equal(obs["droplasso_novel"], obs["droplasso_novelty"] > 1)
    np.testing.assert_array_equal(obs["droplasso_novel"], obs["droplasso_label"] == "Unassigned")


@pytest.mark.parametrize("depth", [30, 150])
def test_shallow_cells_are_not_novel_and_their_confidence_is_right(close, depth):
    query = annotated(toy(1500, seed=1, fold_change=3, depth=depth), close)
    assert query.obs["droplasso_novel"].mean() < 0.05
    # The temperature of one small reference strays by itself.
    others = [annotated(query, sdl.tl.fit(toy(450, seed=k, fold_change=3), "type", copy=True, **QUICK)) for k in (2, 3)]
    assert abs(np.mean([each.obs["droplasso_confidence"].mean() - accuracy(each) for each in (query, *others)])) < 0.06
    shown = np.count_nonzero(dense(query[:, sdl.get.model(close).genes].X), axis=1)
    np.testing.assert_array_equal(query.obs["droplasso_n_genes"], shown)


def test_another_tissue_gets_one_warning(fitted):
    other = toy(120, classes="abcdef", fold_change=12)
    with pytest.warns(UserWarning, match="Most of the query is novel") as caught:
        sdl.tl.predict(other[other.obs["type"].isin(["d", "e", "f"])].copy(), fitted)
    assert len(caught) == 1


def test_a_cell_without_the_models_genes_is_labelled_where_absence_is_the_signal():
    adata = toy(classes=["female", "male"], fold_change=1)
    counts = dense(adata.layers["counts"])
    counts[:, 0] = np.where(adata.obs["type"] == "female", 20, 0)
    adata = with_matrix(adata, log_normalised(counts))
    sdl.tl.fit(adata, "type", mask_var=np.arange(300) == 0, **QUICK)
    assert accuracy(annotated(adata, adata)) == 1
    assert (adata.obs["droplasso_n_genes"][1::2] == 0).all()


def test_an_unsure_cell_gets_its_nearest_sure_ancestor(close):
    query = toy(500, seed=1, fold_change=3, depth=100)
    query = query[annotated(query, close).obs["droplasso_n_genes"] > 0].copy()  # The others are never labelled.
    parents = {"NK": "killer", "T": "killer", "killer": "lymphocyte", "B": "lymphocyte"}
    found = annotated(query, close, min_confidence=0.8, parents=parents)
    proba = sdl.get.probabilities(found)
    best, killer = proba.idxmax(axis=1), proba["NK"] + proba["T"]
    wanted = np.select([proba.max(axis=1) >= 0.8, (best != "B") & (killer >= 0.8)], [best, "killer"], "lymphocyte")
    assert found.obs["droplasso_label"].tolist() == wanted.tolist()
    assert {"killer", "lymphocyte", "T"} <= set(wanted)
    np.testing.assert_allclose(found.obs["droplasso_confidence"][wanted == "killer"], killer[wanted == "killer"])
    rootless = annotated(query, close, min_confidence=0.8, parents={"NK": "killer", "T": "killer"})
    np.testing.assert_array_equal(rootless.obs["droplasso_label"] == "Unassigned", wanted == "lymphocyte")


def test_parents_from_a_spreadsheet(tmp_path):
    reference, query = toy(classes=["CD4 a", "CD4 b"], fold_change=1.3), toy(60, seed=1, fold_change=1)
    sdl.tl.fit(reference, "type", alpha=0.05)
    (tmp_path / "parents.csv").write_text("class;parent\r\nCD4\xa0a;T\r\nCD4  b;T\r\n", encoding="utf-16")
    assert set(
        annotated(query, reference, min_confidence=1, parents=tmp_path / "parents.csv").obs["droplasso_label"]
    ) == {"T"}


def test_adapting_keeps_a_small_new_cluster_novel():
    reference, query = toy(fold_change=20), toy(400, seed=1, classes=WITH_NEW, fold_change=20)
    sdl.tl.fit(reference, "type", **QUICK)
    query = annotated(query[(query.obs["type"] != "new") | (np.arange(400) < 24)], reference, adapt=True)
    np.testing.assert_array_equal(query.obs["droplasso_novel"], query.obs["type"] == "new")


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"parents": {"T": "x"}}, ValueError, "min_confidence"),
        ({"parents": {"T": "x", "x": "T"}, "min_confidence": 0.9}, ValueError, "circle"),
        ({"parents": {"T": ["x", "y"]}, "min_confidence": 0.9}, ValueError, "two parents"),
        ({"parents": {"x": "y"}, "min_confidence": 0.9}, KeyError, "'B', 'NK', 'T'"),
        ({"gene_map": pd.DataFrame([list("abc")])}, ValueError, "two columns"),
        ({"adapt": "yes"}, TypeError, "adapt"),
    ],
)
def test_refusals(fitted, query, options, error, cause):
    with pytest.raises(error, match=cause):
        sdl.tl.predict(query, fitted, **options)
