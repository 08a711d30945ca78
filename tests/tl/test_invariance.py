"""Properties: what the result must not depend on."""

import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import QUICK, coef, dense, round_trip, snapshot, toy, with_matrix

import sc_droplasso as sdl

SEEDS = st.integers(0, 10**6)


def untidy(X):
    """CSR with 64-bit, unsorted and duplicate indices, and stored zeros."""
    n_cells, n_genes = X.shape
    columns = np.tile(np.r_[np.arange(n_genes)[::-1], np.arange(n_genes)], n_cells)
    matrix = sparse.csr_matrix((np.hstack([X[:, ::-1], X]).ravel() / 2, columns, np.arange(n_cells + 1) * 2 * n_genes))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


FORMS = [np.array, np.asfortranarray, sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array, untidy]


def read_only(matrix):
    for array in [matrix.data, matrix.indices, matrix.indptr] if sparse.issparse(matrix) else [matrix]:
        array.flags.writeable = False
    return matrix


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_storage_does_not_matter(fitted, query, form, dtype):
    adata = with_matrix(toy(), read_only(form(dense(fitted.X).astype(dtype))))
    matrix = adata.X
    sdl.tl.fit(adata, "type")
    assert adata.X is matrix
    np.testing.assert_allclose(coef(adata), coef(fitted), atol=1e-5)
    np.testing.assert_allclose(adata.obsm["droplasso_proba"], fitted.obsm["droplasso_proba"], atol=1e-4)
    stored = sdl.tl.predict(with_matrix(query, read_only(form(dense(query.X).astype(dtype)))), fitted, copy=True)
    sdl.tl.predict(query, fitted)
    np.testing.assert_allclose(stored.obsm["droplasso_proba"], query.obsm["droplasso_proba"], atol=1e-9)


@pytest.mark.filterwarnings("ignore:The matrix holds raw counts")
@given(SEEDS, st.sampled_from(FORMS[:-1]), st.sampled_from([np.int32, np.int64, np.uint16, np.float64]))
def test_the_type_of_counts_does_not_matter(seed, form, dtype):
    adata = toy(60, seed=seed)
    wanted = sdl.tl.fit(adata, "type", layer="counts", alpha=0.1, alphas=4, copy=True)
    other = with_matrix(adata, form(dense(adata.layers["counts"]).astype(dtype)))
    sdl.tl.fit(other, "type", alpha=0.1, alphas=4)
    np.testing.assert_allclose(coef(other), coef(wanted), atol=1e-6)


@given(SEEDS, st.sampled_from([None, 200]))
def test_the_order_of_cells_does_not_matter_at_a_fixed_alpha(seed, min_depth):
    adata, order = toy(90, seed=seed), np.random.default_rng(seed).permutation(90)
    options = {"alpha": 0.03, "alphas": 4, "min_depth": min_depth, "copy": True}
    wanted, found = sdl.tl.fit(adata, "type", **options), sdl.tl.fit(adata[order], "type", **options)
    np.testing.assert_allclose(coef(found), coef(wanted), atol=2e-5)


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([None, 12]))
def test_the_order_of_genes_does_not_matter(seed, max_genes):
    adata, order = toy(90, seed=seed, fold_change=3), np.random.default_rng(seed).permutation(300)
    options = {"max_genes": max_genes, "copy": True, **QUICK}
    wanted, found = sdl.tl.fit(adata, "type", **options), sdl.tl.fit(adata[:, order], "type", **options)
    np.testing.assert_allclose(coef(found), coef(wanted).iloc[order], atol=2e-5)
    np.testing.assert_allclose(found.obsm["droplasso_proba"], wanted.obsm["droplasso_proba"], atol=2e-3)


@settings(max_examples=10)
@given(st.integers(2, 4).flatmap(lambda count: st.permutations("abcd"[:count])))
def test_the_order_of_categories_does_not_matter(order):
    adata = toy(90, classes=sorted(order), fold_change=3)
    wanted = sdl.tl.fit(adata, "type", copy=True, **QUICK)
    adata.obs["type"] = adata.obs["type"].cat.reorder_categories(order)
    sdl.tl.fit(adata, "type", **QUICK)
    assert list(coef(adata)) == list(adata.obs["droplasso_label"].cat.categories) == order
    np.testing.assert_array_equal(coef(adata), coef(wanted)[order])
    for name in ("droplasso_label", "droplasso_cv_label", "droplasso_score_a"):
        assert adata.obs[name].tolist() == wanted.obs[name].tolist()
    assert sdl.get.cv_results(adata).equals(sdl.get.cv_results(wanted).loc[order])


@pytest.mark.slow
@settings(max_examples=3)
@given(
    st.lists(
        st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=12),
        min_size=4,
        max_size=4,
        unique=True,
    )
)
@example(["NK/T", "NK_T", "CD4+ T", "γδ T"])
@example(["$x_1$", r"$\frac$", "_hidden", "1"])
@example(["", "..", "a\\b", "Unassigned"])
@example(["x" * 300 + "1", "x" * 300 + "2"])
def test_any_label_survives_saving_and_plotting(tmp_path_factory, classes):
    adata, folder = toy(15 * len(classes), classes=classes), tmp_path_factory.mktemp("labels")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These labels|Glyph|Matplotlib currently does not support")
        sdl.tl.fit(adata, "type", cv=2, alphas=3)
        sdl.get.model(adata).write(folder / "model.h5")
        assert sdl.read_model(folder / "model.h5").classes == tuple(classes)
        for form in ("h5ad", "zarr"):
            saved = round_trip(adata, folder, form)
            assert saved.obs["droplasso_label"].tolist() == adata.obs["type"].tolist()
            assert sum(name.startswith("droplasso_score_") for name in saved.obs) == len(classes)
            assert list(sdl.get.markers(saved)) == list(sdl.get.probabilities(saved)) == classes

        sdl.tl.fit(saved, "type", cv=2, alphas=3, max_genes=6, key_added="panel")
        sets = {name: [f"GENE{8 * code}"] for code, name in enumerate(classes)}
        short = [name for name in classes if len(name) < 20]
        plots = [sdl.pl.path, sdl.pl.signature, sdl.pl.confusion, sdl.pl.cv, partial(sdl.pl.panel, key="panel")]
        plots = [partial(plot, groups=classes) for plot in (*plots, partial(sdl.pl.enrichment, gene_sets=sets))]
        for plot in (*plots, partial(sdl.pl.clusters, groupby="type")):
            figure = np.ravel(plot(saved, show=False))[0].figure
            figure.set_layout_engine(None)  # It would measure every text several times over.
            figure.canvas.draw()
            assert set(short) <= {text.get_text() for text in figure.findobj(plt.Text)}
            plt.close(figure)


@given(SEEDS, st.sampled_from(["fit", "predict"]), st.sampled_from([np.nan, np.inf]), st.sampled_from(FORMS[:4]))
def test_a_failed_call_changes_nothing(_fitted, seed, call, bad, form):
    adata, X = _fitted.copy(), dense(_fitted.X)
    X.flat[seed % X.size] = bad
    adata.X = form(X)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=f"'cell{seed % X.size // 300}' and gene 'GENE{seed % 300}'"):
        getattr(sdl.tl, call)(adata, "type" if call == "fit" else _fitted)
    assert snapshot(adata) == before
