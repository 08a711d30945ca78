"""A program written against release 0.3.0, and the files that it wrote. Never edit either."""

import functools
import inspect
import json
import pickle
import re
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from support import RAISED, accuracy, study, toy

import sc_droplasso as sdl
from sc_droplasso._cli.main import main

FILES = Path(__file__).parent / "releases"
API = json.loads((FILES / "release_0_3_api.json").read_text())
MARKERS = {name: [f"GENE{8 * code + gene}" for gene in range(8)] for code, name in enumerate(["B", "NK", "T"])}
CLASSES = ["NK/T", "γδ T", "B"]


def test_every_argument_is_still_taken():
    """In the list, a star marks an argument that was keyword-only."""
    for name, listed in API["signatures"].items():
        now = inspect.signature(functools.reduce(getattr, name.split("."), sdl))
        then = re.findall(r"(?:^|, )(\*?)(\w+)(=?)", listed)
        positional = [argument for star, argument, _ in then if not star]
        assert list(now.parameters)[: len(positional)] == positional, name
        now.bind(*positional, **{argument: None for star, argument, _ in then if star})
        now.bind(**{argument: None for _, argument, has_default in then if not has_default})


@pytest.mark.parametrize("command", API["flags"])
def test_every_flag_is_still_taken(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(API["flags"][command].split()) <= set(re.findall(r"-[\w-]+", capsys.readouterr().out))


def test_references_stability_and_the_report(tmp_path):
    reference, query = toy(120), toy(90, seed=1)
    sdl.tl.fit(reference, "type", batch_key="donor", cv=2, alphas=4)
    sdl.tl.stability(reference, max_false=1, n_genes=None, n_splits=3, rng=1, n_jobs=1, key="droplasso", copy=False)
    assert reference.varm["droplasso_stability"].shape == (300, 3)
    assert set(sdl.get.signature(reference, groups="B").query("stable")["gene"]) & set(MARKERS["B"])
    assert sdl.get.markers(reference, groups="B", versus="T")["B"][0] in MARKERS["B"]
    assert sdl.pl.stability(reference, groups="B", n_genes=5, key="droplasso", ax=None, show=False).patches

    table = reference.to_df().groupby(reference.obs["type"].astype(str)).mean().T
    for given in (table, MARKERS, [reference, table, MARKERS]):
        sdl.tl.predict(query, given)
        assert accuracy(query) > 0.9
        assert {"droplasso_runner_up", "droplasso_mixed", "droplasso_classes"} <= set(query.obs)
        assert set(sdl.get.explain(query, given)["label"]) == set(MARKERS)
    assert set(query.obs["droplasso_reference"]) <= {"0", "1", "2"}
    stored = {"n_genes_matched", "n_reference_genes", "kinds", "options", "warnings", "package_version"}
    assert stored <= set(query.uns["droplasso"]["prediction"])
    sdl.tl.predict(query, reference)
    sdl.tl.report(query, tmp_path / "report.html", reference=reference, groupby="type", key="droplasso")
    assert "NK" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_conditions():
    adata = study(fold_change=3)
    sdl.tl.compare(adata, "condition", sample_key="donor", conditions=["control", "treated"], min_cells=5, max_false=1)
    table = sdl.get.comparison(adata, per="group", key="droplasso")
    assert {"auc", "pval", "pval_adj", "n_samples", "n_paired", "n_cells", "genes", "n_genes", "note"} <= set(table)
    assert table["pval"].iloc[0] < 0.05
    genes = sdl.get.comparison(adata, per="gene")
    assert {"group", "gene", "stability", "higher_in", "difference"} <= set(genes)
    assert genes["gene"].iloc[0] in RAISED
    assert np.size(sdl.pl.comparison(adata, n_genes=2, key="droplasso", ax=None, show=False))


def test_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = toy(90)
    for name in ("first", "second"):
        adata.write_h5ad(f"{name}.h5ad")
    adata.to_df().groupby(adata.obs["type"].astype(str)).mean().T.to_csv("profiles.csv")
    pd.Series(MARKERS).explode().to_csv("markers.csv", header=False)
    study(fold_change=3).write_h5ad("study.h5ad")
    for line in (
        "fit first.h5ad --key type --batch-key donor --cv 2 --quiet --strict --summary fit.json -o model.h5",
        "predict first.h5ad second.h5ad --model model.h5 --profiles profiles.csv --markers markers.csv "
        "--output-dir . --summary predict.json",
        "compare study.h5ad --key condition --sample-key donor --conditions control treated --genes genes.csv "
        "--min-cells 5 --max-false 1 -o types.csv",
    ):
        assert main(line.split()) == 0
    assert (pd.read_csv("second.csv")["droplasso_label"] == adata.obs["type"].to_numpy()).mean() > 0.9
    assert [entry["error"] for entry in json.loads(Path("predict.json").read_text())["inputs"]] == [None, None]
    assert pd.read_csv("genes.csv")["gene"][0] in RAISED


def test_its_model_file_and_results_open_whole(tmp_path):
    """The AnnData holds a fit with batches and stability, a regression, a prediction by a list, and a comparison."""
    adata = ad.read_h5ad(FILES / "release_0_3_results.h5ad")
    cells = ad.AnnData(adata.X, var=adata.var)
    for reference in (adata, FILES / "release_0_3_model.h5"):
        obs = sdl.tl.predict(cells, reference, copy=True).obs
        np.testing.assert_allclose(obs.filter(like="_score_"), adata.obs.filter(like="droplasso_score_"), atol=1e-5)
        assert obs["droplasso_label"].tolist() == adata.obs["droplasso_label"].tolist()
    doses = sdl.tl.predict(cells, sdl.get.model(adata, key="dose"), copy=True).obs["droplasso_score"]
    np.testing.assert_allclose(doses, adata.obs["dose_score"], atol=1e-5)
    info = sdl.read_model(FILES / "release_0_3_model.h5").info
    assert (info["version"], info["description"]) == ("0.3.0", "Three toy classes in five batches")
    assert info["cv"]["f1"] == sdl.get.cv_results(adata)["f1"].to_dict()
    assert list(sdl.get.probabilities(adata)) == list(sdl.get.markers(adata)) == CLASSES
    assert sdl.get.signature(adata)["stable"].any()
    assert sdl.get.clusters(adata, "type", key="listed")["label"].tolist() == CLASSES
    assert sdl.get.comparison(adata)["n_paired"].to_dict() == dict.fromkeys(CLASSES, 5)
    for plot in (sdl.pl.path, sdl.pl.cv, sdl.pl.signature, sdl.pl.confusion, sdl.pl.stability, sdl.pl.comparison):
        assert np.size(plot(adata, show=False))
    sdl.tl.report(adata, tmp_path / "report.html")
    assert "γδ T" in (tmp_path / "report.html").read_text(encoding="utf-8")
    sdl.tl.stability(adata, n_splits=2)
    assert adata.varm["droplasso_stability"].max() == 1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_its_pickles_open_whole():
    pytest.importorskip("numpy._core", reason="numpy 1.26.0 reads no pickle of numpy 2")
    objects = pickle.loads((FILES / "format3_objects.pickle").read_bytes())
    adata = ad.read_h5ad(FILES / "format3_fitted.h5ad")
    obs = sdl.tl.predict(ad.AnnData(adata.X, var=adata.var), objects["model"], copy=True).obs
    np.testing.assert_allclose(obs.filter(like="_score_"), adata.obs.filter(like="droplasso_score_"), atol=1e-5)
    assert objects["model"].info == sdl.read_model(FILES / "format3_model.h5").info
    np.testing.assert_allclose(objects["classifier"].predict_proba(objects["X"]), objects["proba"])
    np.testing.assert_allclose(objects["regressor"].predict(objects["X"]), objects["values"])
    assert objects["path"].coefs.shape == (2, 3)
    assert objects["sgd"].n_passes == 7
