import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import QUICK, accuracy, coef, dense, log_normalised, round_trip, snapshot, toy

import sc_droplasso as sdl
from sc_droplasso._data.sample import Target

TYPES = ("B", "NK", "T", "mono")
MARKERS = {name: [f"GENE{8 * code + j}" for j in range(8)] for code, name in enumerate(TYPES)}


def lab(seed, types=TYPES, without=(), n_cells=240):
    """Cells of a lab with its own gain on each gene, normalised on the genes that it has."""
    cells = toy(n_cells, classes=TYPES, seed=seed)
    rng = np.random.default_rng(seed)
    counts = rng.poisson(dense(cells.layers["counts"]) * rng.lognormal(0, 0.4, cells.n_vars))
    rows, genes = cells.obs["type"].isin(types).to_numpy(), np.setdiff1d(np.arange(cells.n_vars), without)
    return ad.AnnData(log_normalised(counts[rows][:, genes]), obs=cells.obs[rows], var=cells.var.iloc[genes])


def table_of(cells):
    return np.expm1(cells.to_df()).groupby(cells.obs["type"].astype(str)).mean().T


def annotated(cells, reference, **options):
    return sdl.tl.predict(cells, reference, copy=True, **options)


@pytest.fixture(scope="module")
def labs():
    return lab(1, ["B", "NK"], range(100, 130)), lab(2, ["NK", "T", "mono"], range(130, 170))


@pytest.fixture(scope="module")
def models(labs):
    return [sdl.get.model(sdl.tl.fit(cells, "type", copy=True, **QUICK)) for cells in labs]


@pytest.fixture(scope="module")
def kinds(models):
    few = {name: MARKERS[name] for name in ("T", "mono")}
    return {"list": models, "table": table_of(lab(3)), "markers": MARKERS, "mixed": [models[0], few]}


@pytest.fixture
def cells():
    return lab(9, n_cells=160)


@pytest.mark.parametrize("adapt", [False, True])
@pytest.mark.parametrize("kind", ["list", "table", "markers", "mixed"])
def test_every_kind_labels_and_explains(kinds, cells, kind, adapt, tmp_path):
    usual = annotated(cells, sdl.tl.fit(lab(3), "type", alpha=0.05, copy=True)).obs.columns
    sdl.tl.predict(cells, kinds[kind], adapt=adapt)
    assert set(cells.obs.columns) - {"droplasso_reference"} == set(usual)
    assert accuracy(cells) > 0.93
    assert cells.obs["droplasso_novel"].mean() < 0.05
    assert cells.obs["droplasso_confidence"].median() > 0.8
    clusters = sdl.get.clusters(round_trip(cells, tmp_path, "h5ad"), "type")
    assert clusters["label"].tolist() == list(TYPES)

    proba = np.log(sdl.get.probabilities(cells))
    for name, rows in sdl.get.explain(cells, kinds[kind], groupby="type").groupby("group"):
        odds = (proba[name] - proba[rows["runner_up"].iloc[0]])[cells.obs["type"] == name].mean()
        assert rows["contribution"].sum() == pytest.approx(odds, abs=1e-4)
        assert rows.query("evidence == 'for'")["gene"][:16].isin(MARKERS[name]).any()


@pytest.mark.parametrize("kind", ["list", "table", "markers"])
def test_every_kind_takes_gene_maps_counts_and_files(kinds, cells, kind, tmp_path):
    wanted = sdl.get.probabilities(annotated(cells, kinds[kind]))
    gene_map = dict(zip(cells.var["id"], cells.var_names, strict=True))
    cells.var_names = cells.var.pop("id").rename(None)
    with pytest.raises(ValueError, match="gene_map"):
        sdl.tl.predict(cells, kinds[kind])
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    sdl.tl.predict(backed, kinds[kind], gene_map=gene_map)
    backed.file.close()
    np.testing.assert_allclose(sdl.get.probabilities(backed), wanted, atol=1e-4)
    if kind != "list":
        cells.X = cells.X.expm1()
        np.testing.assert_allclose(
            annotated(cells, kinds[kind], gene_map=gene_map).obsm["droplasso_proba"], wanted, atol=1e-4
        )


@pytest.mark.parametrize("kind", ["table", "markers"])
def test_a_missing_type_is_the_most_novel_and_no_score_is_made_up(kinds, cells, kind):
    reference = {name: kinds[kind][name] for name in TYPES[:3]}
    sdl.tl.predict(cells, pd.DataFrame(reference) if kind == "table" else reference)
    novelty = cells.obs.groupby("type", observed=True)["droplasso_novelty"]
    assert novelty.median()["mono"] > novelty.quantile(0.9)[:3].max()
    assert cells.obs.filter(like="_score_").isna().all(axis=None)


def test_a_list_credits_its_references_and_keeps_their_scores(models, cells):
    found = annotated(cells, models).obs
    credit = pd.crosstab(found["droplasso_label"], found["droplasso_reference"])
    assert credit.loc["B", "1"] == credit.loc["T", "0"] == 0 < credit.loc["NK"].min()
    first, second = (annotated(cells, model).obs for model in models)
    np.testing.assert_allclose(found["droplasso_score_B"], first["droplasso_score_B"])
    np.testing.assert_allclose(
        2 * found["droplasso_score_NK"], first["droplasso_score_NK"] + second["droplasso_score_NK"]
    )

    backwards = annotated(cells, models[::-1]).obs
    assert (backwards.pop("droplasso_reference") != found.pop("droplasso_reference")).all()
    pd.testing.assert_frame_equal(backwards, found, check_exact=True)


def test_a_list_of_one_is_that_one(fitted, query):
    listed = annotated(query, [fitted])
    assert set(listed.obs["droplasso_reference"]) == {"0"}
    alone = annotated(listed, fitted).obs
    pd.testing.assert_frame_equal(listed.obs.drop(columns="droplasso_reference"), alone)


def test_names_that_nearly_agree_are_named(models, cells):
    with pytest.warns(UserWarning, match="nearly the same name.*'odd', 'odd cells'"):
        sdl.tl.predict(
            cells, [{name: MARKERS["T"][:size], "B": MARKERS["B"]} for name, size in (("odd", 3), ("odd cells", 8))]
        )
    sdl.tl.predict(cells, [models[1], {"T cells": MARKERS["T"], "B": MARKERS["B"]}])
    assert list(sdl.get.probabilities(cells)) == ["B", "NK", "T", "mono"]


def test_a_table_may_have_any_scale_orientation_and_replicates(cells):
    table = table_of(lab(3))
    wanted = annotated(cells, table).obsm["droplasso_proba"]
    forms = (np.log2(table + 1), np.log10(table + 50) - 3, table * [1, 10, 100, 1000], table.T, table[::-1])
    for form in (*forms, pd.concat([table, 5 * table], axis=1), pd.concat([table, table])):
        np.testing.assert_allclose(annotated(cells, form).obsm["droplasso_proba"], wanted, atol=1e-5)


def test_markers_that_are_missing_or_alike_are_named(cells):
    markers = {**MARKERS, "rare": ["ABSENT"], "B again": [*MARKERS["B"], "ABSENT", np.nan]}
    with pytest.warns(UserWarning, match="'ABSENT'|'rare'|apart") as warned:
        sdl.tl.predict(cells, markers)
    assert re.search(
        r"match no gene.*'ABSENT'.*no marker.*'rare'.*apart.*B \| B again",
        " ".join(str(each.message) for each in warned),
    )
    assert cells.obs["droplasso_confidence"][cells.obs["type"] == "B"].max() <= 0.5
    assert accuracy(annotated(cells, {name: genes[0].lower() for name, genes in MARKERS.items()})) > 0.8


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda table: [], ValueError, "list of references is empty"),
        (lambda table: ["Cd3e", "Cd79a"], FileNotFoundError, "Markers need their type"),
        (lambda table: [[table]], TypeError, "not list"),
        (lambda table: table.assign(NK="x"), ValueError, "'x' in the column 'NK'"),
        (lambda table: table.mask(table > 500), ValueError, "GENE.*NaN or infinity"),
        (lambda table: table[:0], ValueError, "empty"),
        (lambda table: table[["B"]], ValueError, "2 to .* types"),
        (lambda table: table.assign(B=1), ValueError, "one value for: 'B'"),
        (lambda table: table[["B"]].assign(T=table["B"]), ValueError, "no two types apart"),
        (lambda table: table.add_prefix("x", axis=0), ValueError, "no gene in common"),
        (lambda table: {}, ValueError, "0 types"),
        (lambda table: {"B": ["X"], "T": ["Y"]}, ValueError, "no gene in common"),
        (lambda table: {"B": ["GENE0"], "T": ["Y"]}, ValueError, "has those of 'B'"),
        (lambda table: {"B": table, "T": table}, TypeError, "as a list"),
        (lambda table: {"B": [0.5], "T": [1.5]}, TypeError, "must be gene names"),
        (lambda table: [table, sdl.tl.fit(toy(), "dose", alpha=0.1, copy=True)], ValueError, "regression"),
    ],
)
def test_a_bad_reference_is_refused(cells, change, error, message):
    before = snapshot(cells)
    with pytest.raises(error, match=message):
        sdl.tl.predict(cells, change(table_of(cells)))
    assert snapshot(cells) == before


@settings(max_examples=15)
@given(st.integers(0, 1000), st.booleans())
def test_a_batch_weighs_alike_on_both_sides_of_a_class(seed, balanced):
    rng = np.random.default_rng(seed)
    y, batches = np.append([0, 1, 2], rng.integers(3, size=20)), np.append([0, 0, 0], rng.integers(4, size=20))
    target = Target("binomial", tuple("abc"), y, rng.uniform(0.5, 2, 23), batches)
    _, inside, weight = target.response(0, balanced, target.batch_sizes())
    ours, theirs = (np.bincount(batches, weight * side) for side in (inside, 1 - inside))
    np.testing.assert_allclose(ours / ours.sum(), theirs / theirs.sum(), atol=1e-12)
    assert ours.sum() == pytest.approx(0.5 if balanced else np.average(inside, weights=target.sample_weight))
    assert weight.sum() == pytest.approx(1)


def joined(labs):
    return ad.concat(labs, join="outer", label="study", index_unique="-")


def test_an_outer_join_gives_one_model_that_has_not_learnt_the_study(labs, cells, tmp_path):
    reference = sdl.tl.fit(joined(labs), "type", batch_key="study", cv_groups="donor", copy=True, **QUICK)
    assert accuracy(reference, "droplasso_cv_label") > 0.95
    sdl.get.model(reference).write(tmp_path / "model.h5")
    found = annotated(cells, tmp_path / "model.h5")
    np.testing.assert_array_equal(found.obsm["droplasso_proba"], annotated(cells, reference).obsm["droplasso_proba"])
    assert accuracy(found) > 0.97
    assert found.obs["droplasso_novel"].mean() < 0.05
    # B cells come from the study that lacks these genes, and that alone must not make them markers.
    assert not coef(reference)["B"][[f"GENE{j}" for j in range(100, 130)]].any()
    assert set(sdl.get.markers(reference)["B"]) <= set(MARKERS["B"])


def test_a_gene_of_the_batch_is_no_marker_of_its_commonest_type():
    cells = toy(400, classes=TYPES, fold_change=3)
    cells.obs["run"] = np.where((cells.obs["type"] == "B") ^ (np.arange(400) % 28 < 4), "first", "second")
    counts = dense(cells.layers["counts"])
    counts[cells.obs["run"] == "first", 200] += 60
    cells.X = log_normalised(counts)
    plain, aware = (
        coef(sdl.tl.fit(cells, "type", batch_key=key, copy=True, **QUICK))["B"]["GENE200"] for key in (None, "run")
    )
    assert abs(aware) < plain / 5


def test_batches_work_from_disk_and_with_the_nan_of_a_dense_join(labs, tmp_path):
    options = {"batch_key": "study", "alpha": 0.05}
    wanted = coef(sdl.tl.fit(joined(labs), "type", copy=True, **options))
    with_nan = joined([ad.AnnData(each.X.toarray(), obs=each.obs, var=each.var) for each in labs])
    assert np.isnan(with_nan.X).any()
    with_nan.write_h5ad(tmp_path / "joined.h5ad")
    backed = ad.read_h5ad(tmp_path / "joined.h5ad", backed="r")
    sdl.tl.fit(backed, "type", solver=sdl.ExactSolver(max_cells=150), **options)
    sdl.tl.stability(backed, n_splits=2)
    backed.file.close()
    np.testing.assert_allclose(coef(backed), wanted, atol=2e-4)
    assert set(MARKERS["B"]) <= set(sdl.get.signature(backed, groups="B").query("stable")["gene"])


@pytest.mark.parametrize(
    ("key", "options", "message"),
    [("dose", {}, "regression"), ("type", {"max_genes": 5}, "max_genes"), ("donor", {}, "has two classes")],
)
def test_batches_that_cannot_be_honoured_are_refused(adata, key, options, message):
    with pytest.raises(ValueError, match=message):
        sdl.tl.fit(adata, key, batch_key="donor", **options)
