import numpy as np
import pytest
import scanpy as sc
from sklearn.metrics import precision_recall_fscore_support
from support import QUICK, coef, dense, log_normalised, toy

import sc_droplasso as sdl


def test_the_signature_is_the_non_zero_part_of_varm(fitted):
    table = sdl.get.signature(fitted)
    for name, rows in table.groupby("group"):
        wanted = coef(fitted)[name].loc[lambda weights: weights != 0].sort_values(ascending=False)
        assert dict(zip(rows["gene"], rows["coefficient"], strict=True)) == wanted.to_dict()
        assert rows["rank"].tolist() == list(range(1, len(wanted) + 1))
        assert sdl.get.markers(fitted, n_genes=3, by="coefficient")[name] == list(wanted.index[:3])
        assert rows["gene"].tolist() == list(wanted.index)
    assert list(sdl.get.markers(fitted, groups=["T", "B"])) == ["T", "B"]
    assert sdl.get.signature(fitted[:, :3]).equals(table)


def test_a_contribution_is_the_weight_times_the_excess_in_the_class(fitted):
    X, table = dense(fitted.X), sdl.get.signature(fitted)
    X *= np.median(X.sum(axis=1)) / X.sum(axis=1, keepdims=True)
    for name, rows in table.groupby("group"):
        inside, genes = (fitted.obs["type"] == name).to_numpy(), fitted.var_names.get_indexer(rows["gene"])
        excess = X[inside].mean(axis=0) - X[~inside].mean(axis=0)
        np.testing.assert_allclose(rows["contribution"], rows["coefficient"] * excess[genes], atol=1e-7)
        wanted = rows.query("coefficient > 0").nlargest(5, "contribution")["gene"].tolist()
        assert sdl.get.markers(fitted)[name] == list(fitted.uns["droplasso"]["names"][name][:5]) == wanted
    assert sdl.get.markers(fitted) != sdl.get.markers(fitted, by="coefficient")


def test_a_class_without_a_marker_of_its_own_is_named_and_gets_none(caplog):
    adata = toy(300)
    adata.obs["type"] = np.where(np.arange(300) % 6 == 2, "T again", adata.obs["type"])
    sdl.tl.fit(adata, "type", **QUICK)
    markers = sdl.get.markers(adata)
    assert {name: len(genes) for name, genes in markers.items()} == {"B": 5, "NK": 5, "T": 0, "T again": 0}
    assert "no marker of their own" in caplog.text
    assert "'T', 'T again'" in caplog.text
    assert "no marker" in sdl.pl.signature(adata, groups="T", show=False).get_xlabel()
    assert len(sc.pl.dotplot(adata, markers, "type", show=False)["mainplot_ax"].get_xticklabels()) == 10
    assert len(sdl.get.markers(adata, by="coefficient")["T"]) == 5


def test_a_class_between_two_others_is_set_against_its_sibling(caplog):
    adata = toy(400, classes=("B", "NK", "T", "memory T"))
    counts, kind = dense(adata.layers["counts"]), adata.obs["type"].to_numpy(str)
    # Memory T cells have the markers of T cells, and the last two of NK cells.
    counts[kind == "memory T"] = dense(toy(400, classes="abcd", seed=1).layers["counts"])[kind == "T"]
    counts[kind == "memory T", 14:16] = counts[kind == "NK", 14:16]
    adata.X = log_normalised(counts)
    sdl.tl.fit(adata, "type", **QUICK)
    markers = sdl.get.markers(sdl.get.model(adata))
    assert set(markers["memory T"]) == {"GENE14", "GENE15"}
    assert markers["T"] == []
    assert "'memory T' against 'T'" in caplog.text
    assert "their lists are empty: 'T'" in caplog.text
    versus = sdl.get.markers(adata, versus=["NK", "B"], n_genes=20)
    assert list(versus) == ["T", "memory T"]
    assert set(versus["T"]) == set(versus["memory T"]) == {f"GENE{j}" for j in range(16, 24)}
    with pytest.raises(KeyError, match="`versus` names 'C'"):
        sdl.get.markers(adata, versus="C")
    with pytest.raises(ValueError, match="against itself"):
        sdl.get.markers(adata, groups="B", versus="B")


def test_a_class_of_two_cells_is_not_everyones_sibling(caplog):
    adata = toy(300)
    kind = np.where(np.arange(300) % 6 == 2, "T again", adata.obs["type"])
    counts = dense(adata.layers["counts"])
    rare = np.flatnonzero(kind == "T")[:2]
    kind[rare] = "rare"
    # These cells vary far less than those of the other classes.
    counts[rare] = np.rint(counts[kind == "T"].mean(axis=0) + counts[kind == "NK"].mean(axis=0) / 3)
    counts[rare[0], :40] += 1
    adata.obs["type"] = kind
    adata.X = log_normalised(counts)
    with pytest.warns(UserWarning, match="rare"):
        sdl.tl.fit(adata, "type", **QUICK)
    sdl.get.markers(adata)
    assert "'T' against 'T again'" in caplog.text


def test_cv_results_are_scikit_learns_metrics(fitted_pbmc):
    table, obs = sdl.get.cv_results(fitted_pbmc), fitted_pbmc.obs
    assert list(table.index) == list(obs["bulk_labels"].cat.categories)
    calls = obs["bulk_labels"].to_numpy(str), obs["droplasso_cv_label"].to_numpy(str)
    wanted = precision_recall_fscore_support(*calls, labels=list(table.index), average=None, zero_division=0)
    np.testing.assert_allclose(table[["precision", "recall", "f1", "n_cells"]].T, wanted)


def test_what_is_absent_is_explained(adata):
    with pytest.raises(KeyError, match=r"tl\.fit"):
        sdl.get.signature(adata)
    sdl.tl.fit(adata, "type", alpha=0.05, key_added="mine")
    with pytest.raises(KeyError, match="'mine'"):
        sdl.get.model(adata)
    with pytest.raises(ValueError, match="not cross-validated"):
        sdl.get.cv_results(adata, key="mine")
    with pytest.raises(KeyError, match="'B', 'NK', 'T'"):
        sdl.get.markers(adata, key="mine", groups="X")
