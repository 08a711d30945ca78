"""A program written against release 0.1.0, which uses each of its public names, arguments and flags. Never edit it."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from support import toy

import sc_droplasso as sdl
from sc_droplasso._cli.main import main


def cells():
    adata = toy(120)
    adata.raw = adata
    adata.layers["logged"] = adata.X.copy()
    adata.obs["train"], adata.var["allowed"] = np.arange(120) > 5, np.arange(300) > 0
    adata.var["keep"], adata.var["factor"] = 0.6, 1.5
    return adata


def test_anndata(tmp_path):
    adata = sdl.tl.fit(
        cells(), "type", keep_prob=[0.5, 0.9], alpha=None, alphas=4, alpha_min_ratio=0.05, max_genes=15, cv=2,
        cv_groups="donor", cv_rule="1se", family="binomial", class_weight="balanced", fit_intercept=True,
        depth_correction="auto", min_depth=500, counts_layer="counts", penalty_factor="factor", positive=True,
        layer="logged", use_raw=False, mask_var="allowed", mask_obs="train", groups=["B", "NK", "T"],
        gene_symbols="id", solver=sdl.ExactSolver(tol=1e-4, max_iter=100, max_cells=100), rng=1, n_jobs=1,
        key_added="my", copy=True,
    )  # fmt: skip
    entry, classes = adata.uns["my"], ["B", "NK", "T"]
    assert adata.varm["my_coef"].shape == (300, 3)
    assert isinstance(adata.obsm["my_proba"], np.ndarray)
    assert {"my_label", "my_confidence", "my_cv_label", "my_score_B"} <= set(adata.obs)
    assert {"params", "model", "alpha", "n_cells", "n_cells_sampled", "obs_columns", "names", "scores"} <= set(entry)
    assert {"alphas", "intercepts", "coef", "genes", "step"} <= set(entry["path"])
    assert {"violation", "converged", "n_iter", "n_passes"} <= set(entry["convergence"])
    assert {"loss", "loss_se", "n_genes", "class_loss", "keep_prob", "candidate", "n_folds", "confusion"} <= set(
        entry["cv"]
    )

    assert list(sdl.get.signature(adata, groups="B", key="my"))[:4] == ["group", "gene", "coefficient", "rank"]
    assert [len(genes) for genes in sdl.get.markers(adata, n_genes=2, groups=classes, key="my").values()] == [2, 2, 2]
    assert list(sdl.get.cv_results(adata, per="class", key="my")) == [
        "precision",
        "recall",
        "f1",
        "n_cells",
        "n_genes",
        "alpha",
    ]
    curve = sdl.get.cv_results(adata, per="alpha", key="my")
    assert list(curve)[:6] == ["keep_prob", "alpha", "loss", "loss_se", "n_genes", "chosen"]
    assert np.isfinite(curve["loss"]).sum() == 8
    for plot, options in [(sdl.pl.path, {"n_genes": 2}), (sdl.pl.signature, {"n_genes": 2}), (sdl.pl.cv, {})]:
        ax = plt.figure().add_subplot()
        assert plot(adata, groups="B", key="my", ax=ax, show=False, **options) is ax
    assert sdl.pl.confusion(adata, "type", groups=classes, key="my", ax=ax, show=False) is ax

    sdl.get.model(adata, key="my").write(tmp_path / "model.h5")
    model = sdl.read_model(tmp_path / "model.h5")
    assert isinstance(model, sdl.Model)
    assert (model.family, model.classes, model.intercept.shape) == ("binomial", tuple(classes), (3,))
    assert model.coef.shape == (len(model.genes), 3)
    query = sdl.tl.predict(
        cells(), model, min_confidence=0.2, vote_by="type", layer=None, use_raw=True, gene_symbols="id", n_jobs=1,
        key_added="new", copy=True,
    )  # fmt: skip
    assert query.obs["new_vote"].tolist() == query.obs["type"].tolist()
    assert {"classes", "missing_genes", "lost_weight"} <= set(query.uns["new"]["prediction"])

    assert sdl.tl.fit(adata, "dose", keep_prob="keep", alpha=0.05, class_weight=None, family="gaussian") is None
    assert np.corrcoef(adata.obs["droplasso_score"], adata.obs["dose"])[0, 1] > 0.9


def test_arrays():
    adata = sdl.datasets.simulate(200, n_genes=20, n_informative=5, effect=0.8, correlation=0.2, keep_prob=0.9, rng=1)
    X, y, weight = adata.X, (adata.obs["label"] == "1").to_numpy(), np.ones(200)
    assert {"clean", "log1p"} <= set(adata.layers)
    shared = {"keep_prob": 0.6, "fit_intercept": True, "penalty_factor": np.ones(20), "positive": False}
    shared |= {"solver": "exact", "tol": 1e-8, "max_iter": 100}
    alphas, coefs, intercepts, violations = path = sdl.droplasso_path(
        X, y, family="binomial", alphas=4, alpha_min_ratio=0.1, sample_weight=weight, **shared
    )
    assert path._fields == ("alphas", "coefs", "intercepts", "violations")
    assert violations.max() <= 1e-8
    classifier = sdl.DropLassoClassifier(alphas[-1], class_weight=None, **shared).fit(X, y, sample_weight=weight)
    np.testing.assert_allclose(
        np.append(classifier.coef_, classifier.intercept_), [*coefs[:, -1], intercepts[-1]], atol=1e-6
    )
    np.testing.assert_array_equal(classifier.predict(X), classifier.decision_function(X) > 0)
    np.testing.assert_array_equal(
        classifier.predict(X), classifier.classes_[classifier.predict_proba(X).argmax(axis=1)]
    )
    loss = sdl.expected_loss(X, y, coefs[:, -1], intercepts[-1], family="binomial", keep_prob=0.6, sample_weight=weight)
    assert 0 < loss < np.log(2)

    regressor = sdl.DropLassoRegressor(alpha=0.01, **shared).fit(X, y * 1.0, sample_weight=weight)
    np.testing.assert_allclose(regressor.predict(X), X @ regressor.coef_ + regressor.intercept_)
    assert regressor.violation_ <= 1e-8
    assert regressor.n_iter_ < 50
    sgd = sdl.SGDSolver(n_passes=3, step=1e-3, schedule="r", decay=0.5, batch_size=4, start=regressor.coef_, rng=2)
    np.testing.assert_allclose(
        sdl.DropLassoRegressor(0.01, solver=sgd).fit(X, y * 1.0).coef_, regressor.coef_, atol=0.05
    )


def test_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells().write_h5ad("cells.h5ad")
    for line in (
        "fit cells.h5ad --key type --output model.h5 --keep-prob 0.5 0.9 --alpha 0.02 --max-genes 15 --min-depth 500"
        " --counts-layer counts --cv 2 --cv-groups donor --cv-rule best --family binomial --positive --mask-var allowed"
        " --mask-obs train --groups B NK T --rng 1 --layer logged --gene-symbols id --n-jobs 1",
        "fit cells.h5ad --key dose -o dose.h5 --use-raw --alpha 0.1",
        "predict cells.h5ad --model model.h5 --output labels.csv --min-confidence 0.2 --vote-by type --key-added my"
        " --layer logged --gene-symbols id --n-jobs 1",
        "predict cells.h5ad --model dose.h5 -o annotated.h5ad --use-raw",
        "signature model.h5 --output genes.tsv",
    ):
        assert main(line.split()) == 0
    labels = pd.read_csv("labels.csv")
    assert list(labels)[:7] == [
        "cell",
        "my_label",
        "my_confidence",
        "my_vote",
        "my_score_B",
        "my_score_NK",
        "my_score_T",
    ]
    assert labels["my_vote"].tolist() == cells().obs["type"].tolist()
    assert list(pd.read_csv("genes.tsv", sep="\t"))[:4] == ["group", "gene", "coefficient", "rank"]
