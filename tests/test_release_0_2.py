"""A program written against release 0.2.0, which uses each name, argument and flag that it added. Never edit it."""

from pathlib import Path

import numpy as np
import pandas as pd
from support import toy

import sc_droplasso as sdl
from sc_droplasso._cli.main import main

SETS = {"first": [f"GENE{gene}" for gene in range(8)], "second": [f"GENE{gene}" for gene in range(8, 16)]}
PARENTS = {"NK": "lymphoid", "T": "lymphoid"}


def test_anndata(tmp_path):
    reference, query = toy(120), toy(60, seed=1)
    reference.var["programme"] = np.arange(300) // 10
    sdl.tl.fit(reference, "type", cv=2, alphas=4, max_genes=12, dropout_groups="programme", safe_names=True)
    model = sdl.get.model(reference)
    model.write(tmp_path / "model.h5", description="toy")
    assert {"description", "version", "options", "n_cells", "cv"} <= set(sdl.read_model(tmp_path / "model.h5").info)
    assert len(sdl.get.panel(reference, key="droplasso")) == 12
    assert "measured" in sdl.get.cv_results(reference, per="alpha")
    assert "contribution" in sdl.get.signature(model)
    assert sdl.get.markers(reference, by="coefficient")["B"][0] in SETS["first"]
    assert "pval_adj" in sdl.get.enrichment(reference, SETS, groups="B", direction="up", key="droplasso")

    query.var_names = query.var["id"].to_numpy()
    gene_map = dict(zip(query.var_names, reference.var_names, strict=True))
    options = {"reject_novel": True, "min_confidence": 0.5, "parents": PARENTS, "safe_names": True}
    sdl.tl.predict(query, model, adapt=True, gene_map=gene_map, **options)
    assert {"droplasso_novelty", "droplasso_novel", "droplasso_n_genes"} <= set(query.obs)
    assert {"indistinguishable", "adapt", "read_with"} <= set(query.uns["droplasso"]["prediction"])
    assert list(sdl.get.probabilities(query, key="droplasso")) == ["B", "NK", "T"]
    assert sdl.get.clusters(query, "type", key="droplasso")["label"].tolist() == ["B", "NK", "T"]
    assert set(sdl.get.explain(query, model, groupby="type", cells=np.arange(30), key="droplasso")["group"]) == {
        "B",
        "NK",
        "T",
    }

    shared = {"key": "droplasso", "ax": None, "show": False}
    assert sdl.pl.clusters(query, "type", **shared).images
    assert len(sdl.pl.panel(reference, groups="B", n_genes=5, **shared)) == 2
    assert sdl.pl.enrichment(reference, SETS, groups="B", n_sets=1, direction="both", **shared).collections
    assert sdl.pl.path(reference, groups="B", by="coefficient", **shared).lines
    assert sdl.pl.signature(model, groups="B", by="coefficient", **shared).patches


def test_arrays():
    adata, groups = toy(60, 30), np.arange(30) // 3
    X, y = adata.X, (adata.obs["type"] == "B").to_numpy()
    path = sdl.droplasso_path(X, y, alphas=3, dropout_groups=groups)
    assert sdl.expected_loss(X, y, path.coefs[:, -1], intercept=path.intercepts[-1], dropout_groups=groups) < np.log(2)
    assert sdl.DropLassoClassifier(dropout_groups=groups).fit(X, y).score(X, y) > 0.9
    assert sdl.DropLassoRegressor(dropout_groups=groups).fit(X, adata.obs["dose"]).coef_.any()


def test_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = toy(90)
    adata.to_df().T.to_csv("cells.csv")
    adata.obs.to_csv("labels.csv")
    adata.var["programme"] = np.arange(300) // 10
    adata.write_h5ad("cells.h5ad")
    pd.Series(PARENTS).to_csv("parents.csv", header=False)
    pd.Series(adata.var_names, adata.var_names).to_csv("genes.csv", header=False)
    for line in (
        "fit cells.h5ad --key type --alpha 0.05 --dropout-groups programme -o model.h5",
        "fit cells.csv --labels labels.csv --key type --genes-in rows --cv 2 --description toy -o model.h5",
        "predict cells.csv --model model.h5 --adapt --reject-novel --min-confidence 0.5 --parents parents.csv "
        "--gene-map genes.csv --safe-names --genes-in rows --output out.csv",
        "signature model.h5 --by coefficient --output genes.gmt",
    ):
        assert main(line.split()) == 0
    assert (pd.read_csv("out.csv")["droplasso_label"] == adata.obs["type"].to_numpy()).mean() > 0.9
    assert Path("genes.gmt").read_text().count("\n") == 3
