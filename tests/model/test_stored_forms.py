import dataclasses
import itertools
import pickle
import shutil
import subprocess
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit, softmax
from support import QUICK, dense, toy

import sc_droplasso as sdl
from sc_droplasso._model.components import Metadata
from sc_droplasso._model.model import components

DATA = Path(__file__).parents[1] / "releases"


@pytest.fixture
def file(fitted, tmp_path):
    sdl.get.model(fitted).write(tmp_path / "model.h5")
    return tmp_path / "model.h5"


def fields(path):
    """Return the attributes and datasets of all groups of a file, side by side."""
    with h5py.File(path) as stored:
        found = {}
        for group in (stored, *(item for item in stored.values() if isinstance(item, h5py.Group))):
            found |= {name: item[()] for name, item in group.items() if isinstance(item, h5py.Dataset)}
            found |= dict(group.attrs)
        return found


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


def test_format_1_says_what_needs_a_refit_and_is_saved_as_it_was(tmp_path):
    adata = ad.read_h5ad(DATA / "format1_fitted.h5ad")
    model = sdl.get.model(adata)
    for call in (
        lambda: sdl.tl.predict(adata, model, adapt=True),
        lambda: sdl.tl.predict(adata, model, reject_novel=True),
        lambda: sdl.get.enrichment(model, {"set": list(model.genes)}),
        lambda: model.write(tmp_path / "model.h5", description="Mine"),
    ):
        with pytest.raises(ValueError, match="Refit"):
            call()
    assert sdl.get.markers(model) == sdl.get.markers(model, by="coefficient")
    assert sdl.get.signature(model)["contribution"].isna().all()
    assert list(sdl.get.probabilities(adata)) == ["NK/T", "γδ T", "B"]
    model.write(tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5") as new, h5py.File(DATA / "format1_model.h5") as old:
        assert (dict(new.attrs), set(new)) == (dict(old.attrs), set(old))


@pytest.mark.parametrize("version", [2, 3, 4])
def test_later_formats_keep_their_scores_and_labels(version):
    """The files were written by the release that introduced each format. Never write them again."""
    adata = ad.read_h5ad(DATA / f"format{version}_fitted.h5ad")
    for reference, adapt in itertools.product((adata, DATA / f"format{version}_model.h5"), (False, True)):
        obs = sdl.tl.predict(ad.AnnData(adata.X, var=adata.var), reference, adapt=adapt, copy=True).obs
        np.testing.assert_allclose(obs.filter(like="_score_"), adata.obs.filter(like="droplasso_score_"), atol=1e-6)
        assert obs["droplasso_label"].tolist() == adata.obs["droplasso_label"].tolist()
        assert obs["droplasso_confidence"].median() > 0.9
        assert not obs["droplasso_novel"].any()
        assert obs["droplasso_mixed"].sum() <= 1
    assert list(sdl.get.probabilities(adata)) == list(sdl.get.markers(adata)) == ["NK/T", "γδ T", "B"]


def test_format_2_opens_whole():
    adata = ad.read_h5ad(DATA / "format2_fitted.h5ad")
    info = sdl.read_model(DATA / "format2_model.h5").info
    assert (info["version"], info["description"], info["options"]["cv"]) == ("0.2.0", "Three toy classes", 3)
    assert info["n_cells"] == sdl.get.cv_results(adata)["n_cells"].to_dict() == {"NK/T": 15, "γδ T": 15, "B": 15}
    assert list(sdl.get.probabilities(adata)) == list(sdl.get.markers(adata)) == ["NK/T", "γδ T", "B"]
    assert sdl.get.panel(adata, key="panel")["size"].tolist() == list(range(1, 13))
    assert sdl.get.enrichment(adata, {"first": ["GENE0", "GENE1"]})["n_shared"][0] == 2
    for plot in (sdl.pl.path, sdl.pl.cv, sdl.pl.signature, sdl.pl.confusion):
        assert plot(adata, show=False)


@pytest.mark.parametrize("version", [2, 3])
def test_an_earlier_format_is_saved_as_it_was(version, tmp_path):
    model = sdl.read_model(DATA / f"format{version}_model.h5")
    for each in (model, pickle.loads(pickle.dumps(model))):
        each.write(tmp_path / "model.h5")
        np.testing.assert_equal(fields(tmp_path / "model.h5"), fields(DATA / f"format{version}_model.h5"))
    sdl.get.model(ad.read_h5ad(DATA / f"format{version}_fitted.h5ad")).write(tmp_path / "model.h5", description="Mine")
    assert fields(tmp_path / "model.h5")["format_version"] == version
    assert sdl.read_model(tmp_path / "model.h5").info["description"] == "Mine"


def test_format_4_has_a_group_for_each_component_and_room_for_a_publisher(fitted, tmp_path):
    about = Metadata(("CL:0000236", "", "CL:0000084"), "Homo sapiens", "symbol", "CC BY 4.0", "γ et al.")
    model = dataclasses.replace(components(sdl.get.model(fitted)), metadata=about)
    sdl.Model(model).write(tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5") as stored:
        groups = {name: [*item, *item.attrs] for name, item in stored.items() if isinstance(item, h5py.Group)}
        assert stored.attrs["format_version"] == 4
    parts = "reference signature profiles log_profiles calibration rule provenance metadata"
    assert set(groups) == set(parts.split())
    names = list(itertools.chain(*groups.values()))
    assert len(names) == len(set(names))  # In `uns` they stand side by side.
    found = sdl.read_model(tmp_path / "model.h5")
    np.testing.assert_equal(components(found).to_record(), model.to_record())
    assert found.info["terms"] == {"B": "CL:0000236", "NK": "", "T": "CL:0000084"}
    assert (found.info["licence"], found.info["citation"]) == ("CC BY 4.0", "γ et al.")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_pickles_of_earlier_releases_open_whole(version):
    """They were written by releases 0.1.0 and 0.2.0. Never write them again."""
    pytest.importorskip("numpy._core", reason="numpy 1.26.0 reads no pickle of numpy 2")
    objects = pickle.loads((DATA / f"format{version}_objects.pickle").read_bytes())
    wanted = components(sdl.read_model(DATA / f"format{version}_model.h5")).to_record()
    for model in (objects["model"], pickle.loads(pickle.dumps(objects["model"]))):
        np.testing.assert_equal(components(model).to_record(), wanted)
    np.testing.assert_allclose(objects["classifier"].predict_proba(objects["X"]), objects["proba"])
    assert objects["path"].coefs.shape == (2, 3)
    assert objects["sgd"].n_passes == 7


@pytest.mark.parametrize("absent", ["signature", "profiles", "log_profiles", "calibration", "rule", "provenance"])
def test_a_model_may_lack_any_component(fitted, absent, tmp_path):
    gone = dict.fromkeys([absent, "log_profiles"] if absent == "profiles" else [absent])  # Those share its genes.
    sdl.Model(dataclasses.replace(components(sdl.get.model(fitted)), **gone)).write(tmp_path / "model.h5")
    model = sdl.read_model(tmp_path / "model.h5")
    assert getattr(components(model), absent) is None
    query = sdl.tl.predict(ad.AnnData(fitted.X, var=fitted.var), model, copy=True)
    assert query.obs["droplasso_label"].tolist() == fitted.obs["type"].tolist()
    assert ("droplasso_novel" in query.obs) == (absent not in ("profiles", "rule"))


def documented_similarity(m, values, prefix=""):
    means, variance, factors = (m[prefix + name].astype(float) for name in ("profiles", "variance", "factors"))
    between = means.var(axis=0)
    noise = np.sqrt(variance + 0.5 * np.average(variance, weights=between))
    if prefix:
        noise *= (1 + means.mean(axis=0) ** 2 / np.maximum(between, 1e-12)) ** 0.25
    genes = np.argsort(-between * m["usable"] / noise**2)[: min(2000, np.count_nonzero(between * m["usable"]))]

    def standard(rows):
        rows = rows[:, genes] / noise[genes]
        return rows - rows.mean(axis=1, keepdims=True)

    cells, profiles, factors = standard(values), standard(means), standard(factors)
    metric = np.linalg.inv(0.5 * np.eye(len(genes)) + factors.T @ factors)

    def correlation(rows):
        products = rows @ metric @ profiles.T / np.sqrt(np.diag(profiles @ metric @ profiles.T))
        return products / np.sqrt(np.diag(rows @ metric @ rows.T))[:, None]

    return correlation(cells), np.mean(1 - correlation(profiles)), genes


def with_constant_rule(path, log_odds):
    with h5py.File(path, "r+") as stored:
        rule = stored["rule"]
        of_question = [log_odds.get(name, -9.0) for name in rule["questions"].asstr()]
        rule["weights"][:] = np.where(rule["signs"].asstr()[:] == "intercept", of_question, 0)


def test_the_documented_recipe_needs_only_hdf5(tmp_path):
    """The file's rule is set to constants, because the signs themselves are not part of the recipe."""
    adata = toy(fold_change=2)
    sdl.tl.fit(adata, "type", **QUICK)
    sdl.get.model(adata).write(tmp_path / "model.h5")
    with_constant_rule(tmp_path / "model.h5", {"own_study": 0.4, "doubt": -2.0, "sharpness": 0.5})
    sdl.tl.predict(adata, tmp_path / "model.h5")
    m, X = fields(tmp_path / "model.h5"), dense(adata.X)
    scores = (X * m["depth_total"] / X.sum(axis=1, keepdims=True))[:, m["signature"]] @ m["coef"] + m["intercept"]

    roots = np.sqrt(np.expm1(X))
    logs = np.log1p(2 * (roots * np.count_nonzero(X, axis=1)[:, None] / roots.sum(axis=1, keepdims=True)) ** 2)
    of_roots, root_distance, genes = documented_similarity(m, roots)
    of_logs, log_distance, _ = documented_similarity(m, logs, "log_")
    shown = np.count_nonzero(X[:, genes], axis=1)
    inverse_temperature = np.interp(np.log(shown), np.log(m["depths"]), m["sharpness"])
    inverse_temperature *= np.minimum(shown / m["depths"][0], 1)
    blend = scores @ m["mixing"] + m["offset"] + m["profile_weight"] * of_roots
    alone = np.exp(0.5) * m["profile_weight_alone"] * root_distance / log_distance * of_logs
    assert m["profile_weight"] > 1
    trust, doubt = expit(0.4), expit(-2)
    proba = softmax(inverse_temperature[:, None] * (trust * blend + (1 - trust) * alone), axis=1)
    np.testing.assert_allclose((1 - doubt) * proba + doubt / 3, adata.obsm["droplasso_proba"], atol=1e-4)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is absent")
def test_the_manuals_recipe_for_r(tmp_path):
    if subprocess.run(["Rscript", "-e", "library(rhdf5)"], capture_output=True).returncode:
        pytest.skip("R lacks rhdf5")
    adata = toy(fold_change=1.7)
    sdl.tl.fit(adata, "type", **QUICK)
    sdl.get.model(adata).write(tmp_path / "model.h5")
    adata.to_df().to_csv(tmp_path / "x.csv")
    with_constant_rule(tmp_path / "model.h5", {"own_study": 50})  # The recipe takes the trust as 1.
    sdl.tl.predict(adata, tmp_path / "model.h5")
    recipe = (DATA.parents[1] / "docs" / "formats.md").read_text(encoding="utf-8").split("```r")[1].split("```")[0]
    (tmp_path / "recipe.R").write_text(f'x <- as.matrix(read.csv("x.csv", row.names = 1))\n{recipe}\ncat(labels)')
    printed = subprocess.run(["Rscript", "recipe.R"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert printed.split() == adata.obs["droplasso_label"].tolist()


def test_a_file_says_where_it_comes_from_and_holds_no_cell(tmp_path):
    adata = toy()
    adata.obs["type"] = np.where(np.arange(240) == 0, "alone", adata.obs["type"])
    with pytest.warns(UserWarning, match="'alone'"):
        sdl.tl.fit(adata, "type", keep_prob=0.6, **QUICK)
    sdl.get.model(adata).write(tmp_path / "model.h5", description="γδ, from 4 donors")
    info = sdl.read_model(tmp_path / "model.h5").info
    assert (info["version"], info["description"]) == (sdl.__version__, "γδ, from 4 donors")
    assert (info["options"]["keep_prob"], info["n_cells"]["B"]) == (0.6, 79)
    assert info["cv"]["f1"] == sdl.get.cv_results(adata)["f1"].to_dict()
    stored = fields(tmp_path / "model.h5")
    assert not any(240 in np.shape(item) for item in stored.values())
    profiles = np.array(
        [stored[name][list(stored["classes"]).index(b"alone")] for name in ("profiles", "log_profiles")]
    )
    assert np.all(profiles[:, dense(adata.X)[0] == 0] > 0)  # Its zeros would betray the cell.


@pytest.mark.slow
def test_a_model_of_100_classes_and_30000_genes_is_under_25_mb(tmp_path):
    rng, codes = np.random.default_rng(0), np.arange(600) % 100
    counts = sparse.random_array((600, 30_000), density=0.01, format="csr", random_state=rng).ceil()
    counts += sparse.csr_array((np.full(600, 20.0), (np.arange(600), codes)), counts.shape)
    adata = ad.AnnData(counts.log1p().astype("f"), obs={"type": codes.astype(str)})
    adata.var_names = [f"ENSG{j:011}" for j in range(30_000)]
    sdl.tl.fit(adata, "type", alpha=0.5, alphas=2)
    sdl.get.model(adata).write(tmp_path / "model.h5")
    # Without compression, so that sparse toy data gains nothing
    assert sum(np.asarray(item).nbytes for item in fields(tmp_path / "model.h5").values()) < 25e6
    assert (tmp_path / "model.h5").stat().st_size < 25e6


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
        stored.attrs["format_version"] = 5
    with pytest.raises(ValueError, match=r"model\.h5.*version 5.*Upgrade"):
        sdl.read_model(file)
    fitted.uns["droplasso"] = {**fitted.uns["droplasso"], "format_version": 5}
    for call in (sdl.get.model, sdl.pl.path, lambda adata: sdl.tl.fit(adata, "type")):
        with pytest.raises(ValueError, match="Upgrade"):
            call(fitted)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("signature/coef", None),
        ("signature/intercept", [1.0]),
        ("signature/signature", [10**6]),
        ("calibration/offset", [np.nan] * 3),
        ("profiles/profiles", np.ones((3, 2))),
        ("calibration/depths", [5.0, 2.0]),
        ("log_profiles/log_profiles", None),
        ("rule/weights", None),
        ("rule/signs", ["unknown"]),
    ],
)
def test_a_damaged_field_is_named(file, name, value):
    with h5py.File(file, "r+") as stored:
        del stored[name]
        if value is not None:
            stored[name] = value
    with pytest.raises(ValueError, match=f"damaged.*{name.split('/')[1]}"):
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
