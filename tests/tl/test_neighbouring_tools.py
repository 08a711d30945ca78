"""Results as AnnData and SpatialData pass them on."""

import warnings

import anndata as ad
import numpy as np
import pytest
from support import QUICK, accuracy, round_trip, toy

import sc_droplasso as sdl

ODD_CLASSES = ["CD4+ T", "CD4- T", "cd4+ t/x", "γδ T"]


def test_probabilities_keep_their_names_through_cuts_joins_and_files(tmp_path):
    classes = [str(number) for number in (10, 2, 1, 0)]
    first, second = toy(80, classes=classes), toy(80, classes=classes, seed=1)
    second.obs_names += "b"
    sdl.tl.fit(first, "type", alpha=0.05)
    second.obs["type"] = second.obs["type"].cat.reorder_categories(classes[::-1])
    sdl.tl.fit(second, "type", alpha=0.05)
    joined = ad.concat([first, second])
    for adata in (first[first.obs["type"] != "2"], joined, round_trip(joined, tmp_path, "h5ad")[::7]):
        table = sdl.get.probabilities(adata)
        assert table.idxmax(axis=1).tolist() == adata.obs["type"].tolist()
        assert table.index.equals(adata.obs_names)


def test_a_fit_that_concat_has_cut_up_is_explained(fitted):
    other = sdl.tl.fit(toy(seed=1), "type", copy=True, **QUICK)
    for uns_merge in (None, "same"):
        with pytest.raises((KeyError, ValueError), match="concat"):
            sdl.get.model(ad.concat([fitted, other], uns_merge=uns_merge, index_unique="-"))


def test_a_fit_of_very_many_classes_can_be_saved(tmp_path):
    classes = [f"{'a long name for a type ' * 20}{number}" for number in range(125)]
    adata = toy(5 * 125, n_genes=1000, classes=classes, depth=3000)
    sdl.tl.fit(adata, "type", alpha=0.2, alphas=2)
    adata.obs = adata.obs.iloc[:, :5]
    assert sdl.get.model(round_trip(adata, tmp_path, "h5ad")).classes == tuple(classes)


def test_an_annotated_spatialdata_table_is_saved_and_read_back(tmp_path):
    reference, query = toy(classes=ODD_CLASSES), toy(60, classes=ODD_CLASSES, seed=1)
    sdl.tl.fit(reference, "type", **QUICK)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Those of spatialdata and its many dependencies
        spatialdata = pytest.importorskip("spatialdata")
        data = spatialdata.SpatialData(tables={"table": spatialdata.models.TableModel.parse(query)})
        sdl.tl.predict(data["table"], reference)
        columns = len(data["table"].obs.columns)
        spatialdata.sanitize_table(data["table"])
        sdl.tl.predict(data["table"], reference, safe_names=True)
        data.write(tmp_path / "data.zarr")
        table = spatialdata.read_zarr(tmp_path / "data.zarr")["table"]
    assert len(table.obs.columns) == columns
    assert accuracy(table) == 1
    assert list(sdl.get.probabilities(table)) == ODD_CLASSES


def test_safe_names_are_distinct_whatever_the_case():
    adata = toy(80, classes=["a b", "A+b", "a/B", "c"])
    sdl.tl.fit(adata, "type", alpha=0.05, safe_names=True)
    scores = adata.obs.filter(like="_score_")
    assert scores.columns.str.fullmatch(r"[\w.-]+").all()
    assert scores.columns.str.lower().is_unique
    np.testing.assert_array_equal(scores.to_numpy().argmax(axis=1), adata.obs["type"].cat.codes)
