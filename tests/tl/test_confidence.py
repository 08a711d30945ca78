"""Confidence away from the reference, the runner-up, doublets and cells of another genome."""

import warnings
from types import SimpleNamespace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import nnls
from scipy.special import expit, softmax
from support import QUICK, SHARED, dense, log_normalised, needs_shared, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso._components.signs import _second_type
from sc_droplasso._model.decision import Evidence, Rule, decide

both_ways = pytest.mark.parametrize("adapt", [False, True])


def obs_of(query, reference, **options):
    return sdl.tl.predict(query, reference, copy=True, **options).obs.rename(
        columns=lambda name: name.removeprefix("droplasso_")
    )


def with_gains(query, spread):
    rng = np.random.default_rng(1)
    return with_matrix(
        query, log_normalised(rng.poisson(dense(query.layers["counts"]) * rng.lognormal(0, spread, 300)))
    )


@given(st.integers(0, 1000), st.integers(2, 9))
def test_the_decision_follows_its_formulas(seed, n_classes):
    rng = np.random.default_rng(seed)
    logits, sign, tissue, genome = rng.normal(0, 10, (5, n_classes)), *rng.normal(0, 2, (2, 5)), rng.random(5)
    weights = {"novel": {"intercept": -1, "sign": 2}, "doubt": {"intercept": -2, "novelty": 1}}
    weights["doublet"] = {"intercept": 0.5, "sign": -1}
    evidence = Evidence(logits, logits, None, None, np.zeros(5, bool), genome, {"sign": sign, "other_tissue": tissue})
    found = decide(Rule("cells", weights), evidence)
    known = expit(1 - 2 * sign) * np.where(tissue > 0, expit(-tissue), 1) * (1 - genome)
    doubt = expit(np.log((1 - known) / known) - 2)[:, None]
    np.testing.assert_allclose(found.novelty, -np.log2(known))
    np.testing.assert_allclose(found.proba, (1 - doubt) * softmax(logits, axis=1) + doubt / n_classes, rtol=1e-6)
    np.testing.assert_array_equal(found.label, found.proba.argmax(axis=1))
    np.testing.assert_array_equal(found.mixed, sign < 0.5)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 1000))
def test_the_mixing_score_is_what_a_second_profile_explains(seed):
    rng = np.random.default_rng(seed)
    profiles = rng.normal(0.7, 1, (2, 50))
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    cell = rng.uniform(0.2, 1, 2) @ profiles + rng.normal(0, 0.1, 50)
    cell /= np.linalg.norm(cell)
    alone = min(nnls(profile[:, None], cell)[1] for profile in profiles)
    score = _second_type((profiles @ cell)[None], SimpleNamespace(correlation=profiles @ profiles.T))
    assert score[0] ** 2 == pytest.approx(1 - (nnls(profiles.T, cell)[1] / alone) ** 2)


@pytest.mark.filterwarnings("ignore:Most of the query is novel|Genes that are abundant")
def test_confidence_falls_as_the_labels_of_a_drifting_query_begin_to_fail(fitted, query):
    found = [obs_of(with_gains(query, spread), fitted) for spread in (0, 1.4, 3)]
    confidence = [obs["confidence"].mean() for obs in found]
    assert confidence[0] > confidence[1] > confidence[2]
    assert confidence[2] < 0.9


def test_adapting_does_not_count_the_first_labels_twice():
    """Two classes are alike. The mixture finds a cut through them, which is no reason to be sure."""
    reference = toy(400, classes="AB")
    reference.obs["type"] = np.where(reference.obs["type"] == "A", "A", np.resize(["B", "B", "C", "C"], 400))
    sdl.tl.fit(reference, "type", **QUICK)
    obs = obs_of(with_gains(toy(600, classes="AB", seed=1), 0.5), reference, adapt=True)
    assert np.mean(obs["confidence"][obs["type"] == "B"] >= 0.9) < 0.1
    assert np.mean(obs["confidence"][obs["type"] == "A"] >= 0.9) > 0.5


@both_ways
def test_the_runner_up_is_the_second_likeliest(fitted, query, adapt):
    found = sdl.tl.predict(with_gains(query, 0.5), fitted, adapt=adapt, min_confidence=0.999, copy=True)
    proba = sdl.get.probabilities(found)
    codes = found.obs["droplasso_runner_up"].cat.codes
    np.testing.assert_array_equal(proba.to_numpy()[np.arange(len(proba)), codes], np.sort(proba, axis=1)[:, -2])
    assert not np.any(found.obs["droplasso_runner_up"].astype(str) == found.obs["droplasso_label"].astype(str))


@both_ways
def test_sums_of_two_types_are_mixed_and_sums_of_one_are_not(fitted, adapt):
    cells = toy(600, seed=1)
    counts = dense(cells.layers["counts"])
    counts[:60] += counts[61:121]
    counts[60:120] += counts[120:180]
    mixed = obs_of(with_matrix(cells, log_normalised(counts)), fitted, adapt=adapt)["mixed"]
    assert mixed[:60].mean() > 0.8
    assert mixed[60:].mean() <= 0.02


@both_ways
def test_cells_of_another_genome_are_novel(fitted, adapt):
    """Their ambient RNA looks like a shallow cell of the right species."""
    cells = toy(300, seed=1)
    counts = dense(cells.layers["counts"])
    share = np.where(np.arange(300) < 200, 0.97, 0.15)[:, None]
    own = np.random.default_rng(0).binomial(counts.astype(int), share)
    names = [f"{genome}{name}" for genome in ("GRCh38_", "mm10___") for name in cells.var_names]
    query = ad.AnnData(log_normalised(np.hstack([own, counts - own])), var=pd.DataFrame(index=names))
    novel = obs_of(query, fitted, adapt=adapt)["novel"]
    assert novel[200:].all()
    assert novel[:200].mean() < 0.05


@both_ways
def test_the_explanation_is_that_of_the_label_given_to_unusual_cells(fitted, query, adapt):
    query = sdl.tl.predict(with_gains(query, 0.8), fitted, adapt=adapt, copy=True)
    log_proba = np.log(sdl.get.probabilities(query))
    for name, rows in sdl.get.explain(query, fitted).groupby("group"):
        cells = log_proba[query.obs["droplasso_label"] == name]
        assert set(rows["label"]) == {name}
        assert rows["contribution"].sum() == pytest.approx(
            np.mean(cells[name] - cells[rows["runner_up"].iloc[0]]), abs=1e-4
        )


@pytest.mark.slow
@needs_shared
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stimulated_monocytes_are_not_surely_their_sibling():
    reference, query = (ad.read_h5ad(SHARED / "data" / f"{name}.h5ad") for name in ("pbmc3k", "kang_ifnb"))
    for adata in (reference, query):
        adata.X = sparse.csr_matrix(adata.X.multiply(1e4 / adata.X.sum(axis=1))).log1p()
    sdl.tl.fit(reference, "label")
    stimulated = (query.obs["label"] == "CD14 Mono") & (query.obs.pop("condition") == "STIM")
    del query.obs["label"]
    for adapt in (False, True):
        obs = obs_of(query, reference, adapt=adapt)[stimulated]
        assert np.mean((obs["label"] != "CD14+ Mono") & (obs["confidence"] >= 0.9) & ~obs["novel"]) <= 0.1


@pytest.mark.slow
@needs_shared
def test_variable_genes_alone_do_not_raise_a_warning_of_misaligned_genes():
    """The query has only variable genes, so some of its types are unrelated to the reference's mean."""
    names = "lung_immune_zilionis", "lung_flu_steuerman_1858g"
    reference, query = (ad.read_h5ad(SHARED / "data" / f"{name}.h5ad") for name in names)
    for adata in (reference, query):
        adata.X = log_normalised(adata.X)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sdl.tl.fit(reference, "common", **QUICK)
        obs = obs_of(query, reference)
    assert obs["novel"][obs["common"].isin(reference.obs["common"])].mean() < 0.1
    assert not [each for each in caught if "misaligned" in str(each.message)]


@pytest.mark.slow
@needs_shared
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_b_cells_that_their_own_study_lacks_are_novel():
    adata = ad.read_h5ad(SHARED / "data" / "pbmc3k.h5ad")
    adata.X = log_normalised(adata.X)
    is_b = (adata.obs["label"] == "B").to_numpy()
    reference = sdl.tl.fit(adata[::2][~is_b[::2]].copy(), "label", copy=True)
    novel = sdl.tl.predict(adata[1::2], reference, adapt=True, copy=True).obs["droplasso_novel"]
    assert novel[is_b[1::2]].mean() > 0.8
    assert novel[~is_b[1::2]].mean() < 0.03


@pytest.mark.slow
@needs_shared
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_brain_cells_draw_a_warning_from_a_small_model_of_blood():
    reference, query = (
        ad.read_h5ad(SHARED / "data" / f"{name}.h5ad") for name in ("pbmc_zanini_ss2", "zeisel_47types")
    )
    for adata in (reference, query):
        adata.X = log_normalised(adata.X)
    sdl.tl.fit(reference, "label")
    with pytest.warns(UserWarning, match="another tissue"):
        sdl.tl.predict(query[::5].copy(), reference)
