"""Queries and references as other tools leave them. Each gives the clean input's result, or says why not."""

import logging
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from support import QUICK, accuracy, coef, dense, log_normalised, round_trip, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso._data.joins import unmeasured_in_query
from sc_droplasso._kernels.csr import as_csr


def result(query, reference, warning=None, **options):
    with pytest.warns(UserWarning, match=warning) if warning else warnings.catch_warnings():
        return sdl.tl.predict(query, reference, copy=True, **options).obsm["droplasso_proba"]


def renamed(adata, names):
    adata = adata.copy()
    adata.var_names = list(names)
    return adata


@pytest.fixture(scope="module")
def close():
    """A model of classes so close that any change to a query shows in its probabilities."""
    return sdl.get.model(sdl.tl.fit(toy(300, fold_change=2), "type", copy=True, **QUICK))


@pytest.fixture
def query():
    return toy(150, seed=1, fold_change=2)


def in_base(base, total):
    return lambda counts: log_normalised(counts, total) / np.log(base)


def some_counts(rows):
    return lambda counts: np.where(
        np.isin(np.arange(len(counts)), rows)[:, None], counts, dense(log_normalised(counts))
    )


def with_rounding_error(counts):
    X = dense(log_normalised(counts))
    X.flat[np.argmin(X)] = -1e-7
    return X


DETOURS = {
    "base 2": (in_base(2, 1e4), None),
    "base 2 of counts per million": (in_base(2, 1e6), None),
    "base 10": (in_base(10, 1e4), None),
    "logged twice": (lambda counts: np.log1p(dense(log_normalised(counts))), "twice"),
    "normalised and logged twice": (lambda counts: log_normalised(log_normalised(counts)), "twice"),
    "counts in the first cells": (some_counts([0, 1, 2]), "some cells"),
    "counts in the last cell": (some_counts([149]), "some cells"),
    "a rounding error": (with_rounding_error, None),
}


@pytest.mark.parametrize("kind", DETOURS)
def test_a_querys_values_are_converted(close, query, kind):
    make, warning = DETOURS[kind]
    found = result(with_matrix(query, make(dense(query.layers["counts"]))), close, warning)
    np.testing.assert_allclose(found, result(query, close), atol=2e-3)


@pytest.mark.parametrize("kind", [kind for kind in DETOURS if "million" not in kind])
def test_a_references_values_are_converted(query, kind):
    make, warning = DETOURS[kind]
    other = with_matrix(query, make(dense(query.layers["counts"])))
    with pytest.warns(UserWarning, match=warning) if warning else warnings.catch_warnings():
        sdl.tl.fit(other, "type", alpha=0.05, alphas=3)
    np.testing.assert_allclose(coef(other), coef(sdl.tl.fit(query, "type", alpha=0.05, alphas=3, copy=True)), atol=2e-3)


@pytest.mark.parametrize("zero_center", [False, True])
def test_scaling_is_undone_where_var_tells_how(close, query, zero_center):
    scaled = with_matrix(query, dense(query.X))
    sc.pp.scale(scaled, zero_center=zero_center)
    np.testing.assert_allclose(result(scaled, close, "scaled"), result(query, close), atol=1e-3)
    with pytest.raises(ValueError, match="scaled"):
        sdl.tl.predict(ad.AnnData(scaled.X, var=query.var), close)


@pytest.mark.filterwarnings("ignore:Most of the query")
def test_scaled_values_on_both_sides_are_warned_of(adata, query):
    scaled = [with_matrix(each, dense(each.X) - dense(each.X).mean(axis=0)) for each in (adata, query[::3])]
    with pytest.warns(UserWarning, match="scaled"):
        sdl.tl.fit(scaled[0], "type", alpha=0.05)
    assert result(scaled[1], scaled[0], "same mix of types").shape == (50, 3)


def test_values_that_were_normalised_by_gene_are_warned_of(close, query):
    counts = dense(query.layers["counts"])
    clr = np.log1p(counts / np.exp(np.log1p(counts).mean(axis=0)))
    assert result(with_matrix(query, clr), close, "cannot be undone").shape == (150, 3)


def test_the_order_of_the_cells_does_not_decide_the_units(close):
    query = toy(1500, seed=1, fold_change=2)
    counts, wanted = dense(query.layers["counts"]), result(query, close)
    X = some_counts(range(1200, 1500))(counts)
    for order in (np.arange(1500), np.arange(1500)[::-1]):
        np.testing.assert_allclose(
            result(with_matrix(query[order], X[order]), close, "some cells"), wanted[order], atol=1e-3
        )
    after_empty_barcodes = ad.AnnData(sparse.csr_matrix(np.vstack([0 * counts, counts])), var=query.var)
    np.testing.assert_allclose(result(after_empty_barcodes, close, "raw counts")[1500:], wanted, atol=1e-4)


@pytest.mark.parametrize("n_corrected", [75, 150])
def test_fractional_counts_are_counts(close, query, n_corrected):
    counts = dense(query.layers["counts"])
    counts[:n_corrected] = np.maximum(counts - 0.03 * counts.mean(axis=0), 0)[:n_corrected]
    wanted = result(with_matrix(query, log_normalised(counts)), close)
    np.testing.assert_allclose(result(with_matrix(query, counts), close, "normalised as the ref"), wanted, atol=1e-4)


def test_another_total_is_converted_for_a_reference_of_few_genes():
    reference, query = toy(n_genes=100, fold_change=2), toy(90, n_genes=100, fold_change=2, seed=1)
    sdl.tl.fit(reference, "type", **QUICK)
    other = with_matrix(query, log_normalised(query.layers["counts"], 300))
    np.testing.assert_allclose(result(other, reference), result(query, reference), atol=1e-4)


def test_a_query_that_fits_badly_as_a_whole_is_told_how():
    reference, query = toy(n_genes=1500, depth=1000), toy(90, n_genes=1500, depth=1000, seed=1)
    sdl.tl.fit(reference, "type", alpha=0.05)
    counts = dense(query.layers["counts"])
    denoised = log_normalised((counts + np.tile(counts.reshape(30, 3, -1).mean(axis=0), (30, 1))) * 0.51 + 0.01)
    assert result(with_matrix(query, denoised), reference, "denoised").shape == (90, 3)
    abundant = np.argsort(-counts.sum(axis=0))[:100]
    counts[:, abundant] = np.random.default_rng(0).binomial(counts[:, abundant].astype(int), 0.05)
    assert result(with_matrix(query, log_normalised(counts)), reference, "nuclei").shape == (90, 3)


# ---- Genes that were not measured


def commonest(adata, count):
    return np.isin(np.arange(adata.n_vars), np.argsort(-dense(adata.X).mean(axis=0))[:count])


def cut_and_filled(query, measured):
    cut = with_matrix(query[:, measured], log_normalised(query.layers["counts"][:, measured]))
    return cut, with_matrix(query, log_normalised(dense(query.layers["counts"]) * measured))


@pytest.mark.filterwarnings("ignore:The query lacks")
@pytest.mark.parametrize("kind", ["outer join", "padded panel"])
def test_genes_that_are_filled_with_zeros_count_as_missing(close, query, kind):
    cut, filled = cut_and_filled(query, ~commonest(query, 20) if kind == "outer join" else np.arange(300) % 4 == 0)
    np.testing.assert_allclose(result(filled, close, "not measured"), result(cut, close), atol=1e-4)


def test_genes_that_one_batch_lacks_are_missing_there_alone(close, query):
    cut, filled = cut_and_filled(query, ~commonest(query, 20))
    found = result(ad.concat([query[:75], filled[75:]]), close, "50% of the cells")
    np.testing.assert_allclose(found[:75], result(query, close)[:75], atol=0.05)
    np.testing.assert_allclose(found[75:], result(cut, close)[75:], atol=0.05)


def test_genes_that_a_portal_has_filtered_count_as_missing(close, query):
    cut, filled = cut_and_filled(query, np.arange(300) != 3)
    filled.var["feature_is_filtered"] = np.arange(300) == 3
    np.testing.assert_allclose(result(filled, close), result(cut, close), atol=1e-4)


def test_genes_that_a_batch_of_the_reference_lacks_get_no_weight(adata):
    lacking = commonest(adata, 60) & (np.arange(300) >= 24)
    _, filled = cut_and_filled(adata, ~lacking)
    second = np.arange(240) % np.where(adata.obs["type"] == "B", 2, 5) == 0  # It has more of one class.
    joined = ad.concat([adata[~second], filled[second]])
    with pytest.warns(UserWarning, match="one batch"):
        sdl.tl.fit(joined, "type", alpha=0.002)
    assert not coef(joined)[lacking].any(axis=None)


@pytest.mark.parametrize("cells", [slice(None, None, 3), slice(20), slice(1), slice(2)])
def test_one_type_or_a_few_cells_are_healthy(close, query, cells, caplog):
    with caplog.at_level(logging.INFO, "sc_droplasso"):
        np.testing.assert_allclose(result(query[cells], close), result(query, close)[cells], atol=1e-9)
    assert not caplog.messages


# ---- Names


@pytest.fixture(scope="module")
def dashed():
    adata = toy(fold_change=2)
    return sdl.tl.fit(renamed(adata, adata.var_names.str.replace("GENE", "HLA-D")), "type", alpha=0.03, copy=True)


@pytest.mark.parametrize("spelling", ["HLA.D{}", "HLA_D{}", "Hla-d{}", "GRCh38_HLA-D{}", "hg19___HLA.D{}"])
def test_names_that_other_tools_have_changed_are_matched(dashed, spelling, caplog):
    with caplog.at_level(logging.INFO, "sc_droplasso"):
        found = result(renamed(toy(fold_change=2), map(spelling.format, range(300))), dashed)
    np.testing.assert_allclose(found, dashed.obsm["droplasso_proba"], atol=1e-9)
    assert "Matched 300 gene names" in caplog.text


@pytest.mark.parametrize("convert", [int, float, str, lambda number: str(number).encode()])
def test_ids_match_whatever_their_type(adata, convert):
    ids = np.arange(300)[::-1] * 701 + 9
    adata.var["entrez"], adata.var["other"] = ids, list(map(convert, ids))
    sdl.tl.fit(adata, "type", gene_symbols="entrez", alpha=0.05)
    np.testing.assert_allclose(result(adata, adata, gene_symbols="other"), adata.obsm["droplasso_proba"], atol=1e-9)


def test_row_numbers_are_no_names(adata):
    numbered = renamed(adata, map(str, range(300)))
    with pytest.warns(UserWarning, match="row numbers.*gene_symbols='id'"):
        sdl.tl.fit(numbered, "type", alpha=0.05)
    assert result(numbered[:, :290], numbered, "row numbers").shape == (240, 3)


def test_a_transposed_query_is_told_so(fitted, query):
    with pytest.raises(ValueError, match="transposed"):
        sdl.tl.predict(query.T, fitted)


def test_a_gene_map_in_any_form(close, query, tmp_path):
    mouse = renamed(query, [f"m{j}" for j in range(300)])
    table = pd.DataFrame({"mouse": mouse.var_names, "human": query.var_names})
    table.to_csv(tmp_path / "plain.csv", index=False)
    table.to_csv(tmp_path / "excel.csv", sep=";", encoding="utf-16")
    for gene_map in (dict(table.to_numpy()), table, tmp_path / "plain.csv", str(tmp_path / "excel.csv")):
        np.testing.assert_allclose(result(mouse, close, gene_map=gene_map), result(query, close), atol=1e-9)
    with pytest.raises(ValueError, match="swap"):
        sdl.tl.predict(mouse, close, gene_map=table[["human", "mouse"]])


def test_many_to_one_adds_counts_and_one_to_many_is_left_out(close, query):
    counts = dense(query.layers["counts"])
    part = np.random.default_rng(0).binomial(counts[:, 0].astype(int), 0.5)
    paralogs = ad.AnnData(log_normalised(np.column_stack([part, counts[:, 0] - part, counts[:, 1:]])))
    paralogs.var_names = ["Ins1", "Ins2", *query.var_names[1:]]
    found = result(paralogs, close, gene_map={"Ins1": "GENE0", "Ins2": "GENE0"})
    np.testing.assert_allclose(found, result(query, close), atol=1e-4)
    unclear = renamed(query, ["Both", *query.var_names[1:]])
    found = result(unclear, close, gene_map={"Both": ["GENE0", "GENE1"]})
    np.testing.assert_allclose(found, result(query[:, 1:], close), atol=1e-9)


# ---- Labels and features of the reference


@pytest.mark.parametrize("name", ["Unknown", "unassigned", "N/A", "not determined"])
def test_labels_that_mean_no_label_are_named(name):
    with pytest.warns(UserWarning, match=repr(name)):
        sdl.tl.fit(toy(60, classes=["B", "T", name]), "type", alpha=0.1)


def test_a_class_named_like_a_rejection_stays_apart(query):
    adata = toy(classes=["B", "T", "Unassigned"])
    with pytest.warns(UserWarning, match="'Unassigned'"):
        sdl.tl.fit(adata, "type", **QUICK)
    sdl.tl.predict(query, adata, min_confidence=0.9)
    rejected = query.obs["droplasso_label"] == "Unassigned (rejected)"
    assert 0 < rejected.sum() == np.sum(query.obs["droplasso_confidence"] < 0.9)


def test_labels_as_bytes_are_decoded(adata):
    adata.obs["bytes"] = [f"γδ {name}".encode() for name in adata.obs["type"]]
    assert sdl.get.model(sdl.tl.fit(adata, "bytes", alpha=0.1, copy=True)).classes == ("γδ B", "γδ NK", "γδ T")


def test_antibodies_are_left_out_or_named(adata):
    adata.var["feature_types"] = np.where(np.arange(300) < 4, "Antibody Capture", "Gene Expression")
    sdl.tl.fit(adata, "type", alpha=0.05)
    assert not coef(adata)[:4].any(axis=None)
    assert accuracy(adata) == 1
    with pytest.warns(UserWarning, match="'CD19_TotalSeqB'"):
        sdl.tl.fit(renamed(toy(), ["CD19_TotalSeqB", *adata.var_names[1:]]), "type", alpha=0.05)


def test_a_lazy_reference_keeps_its_colours(adata, tmp_path):
    adata.uns["type_colors"] = np.array(["#ff0000", "#00ff00", "#0000ff"])
    round_trip(adata, tmp_path, "h5ad")
    lazy = ad.experimental.read_lazy(tmp_path / "saved.h5ad")
    sdl.tl.fit(lazy, "type", alpha=0.1)
    assert list(lazy.uns["droplasso_label_colors"]) == ["#ff0000", "#00ff00", "#0000ff"]


@pytest.mark.parametrize(("low", "n_batches"), [(0, 2), (0.1, 1)])
def test_cells_that_are_merely_low_in_a_few_genes_are_no_batch(low, n_batches):
    rng = np.random.default_rng(0)
    chance = np.full((1000, 200), 0.8)
    chance[:, :6] = np.where(np.arange(1000) < 300, low, 0.95)[:, None]
    sample = sparse.csr_array((rng.random(chance.shape) < chance).astype(np.float32))
    assert len(unmeasured_in_query(as_csr(sample), np.full(200, 0.8), np.ones(200, bool))) == n_batches
