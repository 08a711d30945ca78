from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pytest
from scipy.special import softmax
from support import dense

import sc_droplasso as sdl

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def file(fitted, tmp_path):
    sdl.get.model(fitted).write(tmp_path / "model.h5")
    return tmp_path / "model.h5"


def test_format_1_opens_whole():
    """The files were written by the release that introduced format 1. Never write them again."""
    adata = ad.read_h5ad(DATA / "format1_fitted.h5ad")
    for reference in (adata, DATA / "format1_model.h5"):
        query = sdl.tl.predict(ad.AnnData(adata.X, var=adata.var), reference, copy=True)
        np.testing.assert_allclose(query.obsm["droplasso_proba"], adata.obsm["droplasso_proba"], atol=1e-9)
        assert list(query.uns["droplasso_label_colors"]) == list(adata.uns["type_colors"])
    assert sdl.get.cv_results(adata)["n_cells"].to_dict() == {"NK/T": 15, "γδ T": 15, "B": 15}
    assert len(sdl.get.signature(adata)) == np.count_nonzero(adata.varm["droplasso_coef"])
    for plot in (sdl.pl.path, sdl.pl.cv, sdl.pl.signature, sdl.pl.confusion):
        assert plot(adata, show=False)


def test_the_documented_recipe_needs_only_hdf5(fitted, file):
    X = dense(fitted.X)
    with h5py.File(file) as stored:
        assert list(stored["genes"].asstr()) == list(fitted.var_names)
        X *= stored.attrs["depth_total"] / X.sum(axis=1, keepdims=True)
        scores = X[:, stored["signature"][()]] @ stored["coef"][()] + stored["intercept"][()]
        proba = softmax(scores @ stored["mixing"][()] + stored["offset"][()], axis=1)
    np.testing.assert_allclose(proba, fitted.obsm["droplasso_proba"], atol=1e-9)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.99])
def test_a_truncated_file_is_refused_by_name(file, share):
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(ValueError, match=r"model\.h5.*truncated"):
        sdl.read_model(file)


def test_a_foreign_file_is_refused_by_name(fitted, tmp_path):
    fitted.write_h5ad(tmp_path / "cells.h5ad")
    with pytest.raises(ValueError, match=r"cells\.h5ad.*not an sc-droplasso model.*AnnData"):
        sdl.read_model(tmp_path / "cells.h5ad")


def test_a_newer_format_is_refused(fitted, file):
    with h5py.File(file, "r+") as stored:
        stored.attrs["format_version"] = 2
    with pytest.raises(ValueError, match=r"model\.h5.*version 2.*Upgrade"):
        sdl.read_model(file)
    fitted.uns["droplasso"] = {**fitted.uns["droplasso"], "format_version": 2}
    for call in (sdl.get.model, sdl.pl.path, lambda adata: sdl.tl.fit(adata, "type")):
        with pytest.raises(ValueError, match="Upgrade"):
            call(fitted)


@pytest.mark.parametrize(
    ("name", "value"), [("coef", None), ("intercept", [1.0]), ("signature", [10**6]), ("offset", [np.nan] * 3)]
)
def test_a_damaged_field_is_named(file, name, value):
    with h5py.File(file, "r+") as stored:
        del stored[name]
        if value is not None:
            stored[name] = value
    with pytest.raises(ValueError, match=f"damaged.*{name}"):
        sdl.read_model(file)


def test_a_failed_write_leaves_the_old_file(fitted, file, monkeypatch):
    before = file.read_bytes()

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(h5py.Group, "create_dataset", full)
    with pytest.raises(OSError, match="No space"):
        sdl.get.model(fitted).write(file)
    assert file.read_bytes() == before
    assert list(file.parent.iterdir()) == [file]
