"""Matrices of any type, container and magnitude, and every labelled file of real cells."""

import warnings

import anndata as ad
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import QUICK, SHARED, dense, log_normalised, needs_shared, snapshot, toy, with_matrix

import sc_droplasso as sdl

COUNTS = toy(60, 40, depth=100)
CONTAINERS = [np.ascontiguousarray, np.asfortranarray, sparse.csr_matrix, sparse.csr_array, sparse.csc_matrix]


def assert_finite(adata):
    assert np.isfinite(adata.obs.filter(like="droplasso_").select_dtypes("number").to_numpy(float)).all()
    np.testing.assert_allclose(adata.obsm["droplasso_proba"].sum(axis=1), 1, rtol=1e-5)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        function(*arguments, **options)


@given(
    st.sampled_from([np.uint8, np.int16, np.uint32, np.int64, np.float32, np.float64, np.longdouble]),
    st.sampled_from([np.uint8, np.int16, np.uint16, np.int32, np.uint32, np.int64, np.uint64]),
    st.sampled_from(CONTAINERS),
)
def test_the_type_and_the_container_do_not_matter(dtype, index_type, container):
    counts = dense(COUNTS.layers["counts"])
    matrix = container(counts.astype(dtype))
    if sparse.issparse(matrix):
        matrix.indices = matrix.indices.astype(index_type)
    plain = with_matrix(COUNTS, counts)
    drawn = with_matrix(COUNTS, matrix)
    for adata in (plain, drawn):
        quietly(sdl.tl.fit, adata, "type", alpha=0.2, alphas=3)
    assert plain.varm["droplasso_coef"].any()
    np.testing.assert_allclose(drawn.varm["droplasso_coef"], plain.varm["droplasso_coef"], atol=1e-3)


@settings(max_examples=40)
@given(
    st.sampled_from([np.float32, np.float64]),
    st.floats(-1, 1),
    st.sampled_from([0.02, 0.3, 1]),
    st.sampled_from([{"alpha": 0.1}, QUICK]),
)
def test_any_magnitude_gives_finite_results_or_a_refusal(dtype, position, share, options):
    limits = np.finfo(dtype)
    extreme = limits.smallest_subnormal if position < 0 else limits.max / 16
    values = dense(COUNTS.X)
    values[np.random.default_rng(0).random(values.shape) < share] *= float(extreme) ** position**2
    adata = with_matrix(COUNTS, values.astype(dtype))
    if values.max() > 1e15:
        with pytest.raises(ValueError, match="counts as infinite"):
            sdl.tl.fit(adata, "type", **options)
        return
    quietly(sdl.tl.fit, adata, "type", **options)
    assert_finite(adata)
    quietly(sdl.tl.predict, adata, adata, adapt=True)
    assert_finite(adata)


def test_subnormal_values_are_zeros(adata, fitted):
    sdl.tl.fit(adata := with_matrix(adata, np.where(dense(adata.X) > 0, dense(adata.X), 1e-42).astype("f")), "type")
    np.testing.assert_allclose(adata.varm["droplasso_coef"], fitted.varm["droplasso_coef"], atol=1e-6)


def test_a_result_that_is_not_finite_is_never_stored(fitted, query, monkeypatch):
    monkeypatch.setattr("sc_droplasso._model.decision.expit", lambda odds: odds * np.nan)
    before = snapshot(query), snapshot(fitted)
    with pytest.raises(ValueError, match="NaN or infinity, so nothing was written"):
        sdl.tl.predict(query, fitted)
    with pytest.raises(ValueError, match="NaN or infinity, so nothing was written"):
        sdl.tl.fit(fitted, "type", **QUICK)
    assert (snapshot(query), snapshot(fitted)) == before


def test_cells_can_be_renamed_after_a_prediction(fitted, query, tmp_path):
    sdl.tl.predict(query, fitted)
    query.obs.index = "sample_" + query.obs.index
    query[:9].copy().write_h5ad(tmp_path / "cut.h5ad")
    assert list(sdl.get.probabilities(ad.read_h5ad(tmp_path / "cut.h5ad")).index) == list(query.obs_names[:9])


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", sorted(path.stem for path in SHARED.glob("data/*.h5ad")))
def test_every_real_file(name):
    adata = ad.read_h5ad(SHARED / "data" / f"{name}.h5ad")
    adata = adata[np.random.default_rng(0).permutation(adata.n_obs)[:200]].copy()
    if name != "shalek_821g":  # It is logged already.
        adata.X = log_normalised(adata.X)
    key = next(key for key in ("label", "condition", "hours") if key in adata.obs and adata.obs[key].nunique() > 1)
    quietly(sdl.tl.fit, adata, key, family="binomial", **QUICK)
    assert_finite(adata)
    for adapt in (False, True):
        quietly(sdl.tl.predict, adata, adata, adapt=adapt)
        assert_finite(adata)
