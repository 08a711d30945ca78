"""One classifier and one rule: for folds, lists and queries, on a far platform and on a wrong tissue."""

import ast
import functools
import itertools
import warnings
from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse
from support import QUICK, SHARED, accuracy, dense, log_normalised, needs_shared, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso import _constants
from sc_droplasso._model.decision import Rule

both_ways = pytest.mark.parametrize("adapt", [False, True])


def annotated(query, reference, **options):
    """Return the columns without their prefix, and the text of the warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = sdl.tl.predict(query, reference, copy=True, **options)
    said = " ".join(found.uns["droplasso"]["prediction"]["warnings"])
    return found.obs.rename(columns=lambda name: name.removeprefix("droplasso_")), said


def with_weight(monkeypatch, question, sign, value):
    """Let new fits take a rule with one weight changed."""
    weights = Rule.shipped("cells").weights
    changed = Rule("cells", {**weights, question: {**weights[question], sign: value}})
    monkeypatch.setattr(Rule, "shipped", lambda kind: changed)


def test_at_most_30_constants_are_set_by_hand_and_each_has_a_reason():
    text = Path(_constants.__file__).read_text(encoding="utf-8")
    lines = [node.lineno for node in ast.parse(text).body if isinstance(node, ast.Assign)]
    assert 0 < len(lines) <= 30
    assert all(text.splitlines()[line - 2].startswith("# ") or line - 1 in lines for line in lines)


@pytest.mark.parametrize("options", [{}, {"cv_groups": "donor"}])
def test_the_folds_label_as_the_delivered_classifier_does(monkeypatch, options):
    """The classes differ in the ratio of two genes that rise and fall together. Only the signature can see that."""
    adata = toy(400, classes="ab", fold_change=1)
    values = dense(adata.X)
    level = np.random.default_rng(0).uniform(2, 6, 400)
    values[:, 0], values[:, 1] = level, level + np.where(adata.obs["type"] == "a", 0.3, -0.3)
    adata = with_matrix(adata, sparse.csr_matrix(values, dtype="f"))
    found = []
    for trust in (50, -50):
        with_weight(monkeypatch, "own_study", "intercept", trust)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            fitted = sdl.tl.fit(adata, "type", keep_prob=1, copy=True, **options, **QUICK)
        found.append(accuracy(fitted, "droplasso_cv_label"))
    assert found[0] > 0.95 > 0.85 > found[1]


def test_a_model_keeps_the_rule_that_it_was_made_with(monkeypatch, adata, query, tmp_path):
    with_weight(monkeypatch, "novel", "intercept", 50)
    sdl.get.model(sdl.tl.fit(adata, "type", copy=True, **QUICK)).write(tmp_path / "model.h5")
    monkeypatch.undo()
    assert annotated(query, tmp_path / "model.h5")[0]["novel"].all()


def test_a_list_of_references_reads_the_query_once(fitted):
    other = sdl.tl.fit(toy(seed=2), "type", copy=True, **QUICK)
    query, reads = toy(2400, seed=1), []

    def counted(block, block_id=None):
        reads.append(block_id[0])
        return block

    lazy = da.from_array(dense(query.X).astype("f"), (300, -1)).map_blocks(counted, meta=np.empty((0, 0), "f"))
    sdl.tl.predict(lazy := with_matrix(query, lazy), [fitted, other, fitted])
    assert accuracy(lazy) == 1
    assert reads.count(7) == 1


def test_without_adapt_a_cell_does_not_depend_on_the_others(fitted):
    query = toy(400, seed=1, classes=["B", "NK", "T", "new"])
    whole, part = (annotated(cells, fitted)[0][:3] for cells in (query, query[:3]))
    np.testing.assert_allclose(part[["confidence", "novelty"]], whole[["confidence", "novelty"]], rtol=1e-9)


def test_a_shift_that_all_cells_share_is_no_novelty(fitted):
    """Thirty genes are ten times higher on this platform, in the known types and in the new one alike."""
    query = toy(400, seed=1, classes=["B", "NK", "T", "new"])
    counts = dense(query.layers["counts"]) * np.where(np.arange(300) // 30 == 5, 10, 1)
    obs, said = annotated(with_matrix(query, log_normalised(counts)), fitted, adapt=True)
    np.testing.assert_array_equal(obs["novel"], obs["type"] == "new")
    assert "novel" not in said


def test_scaled_cells_are_no_copies():
    """All cells are equal in their first 40 genes, which are zero before scaling."""
    adata = toy(depth=60, fold_change=20)
    adata = adata[:, np.argsort(dense(adata.X).sum(axis=0))].copy()
    adata.X = dense(adata.X)
    sc.pp.scale(adata)
    del adata.var["std"]
    with pytest.warns(UserWarning, match="scaled") as caught:
        sdl.tl.fit(adata, "type", alpha=0.1)
    assert not [each for each in caught if "copies" in str(each.message)]


# ---- Real cells

TISSUES = {
    "zheng_sorted": "lineage",
    "pbmc_zanini_ss2": "common",
    "panc_enge": "common",
    "darmanis_brain": "common",
    "gut_haber_957g": "common",
    "embryo_goolam": "common",
    "mix3_dropseq": "label",
}


# The limit that docs/accuracy.md states: 4 of these 40 pairs are not noticed.
MISSED = {("zheng_sorted", "gut_haber_957g"), ("zheng_sorted", "mix3_dropseq"), ("mix3_dropseq", "gut_haber_957g")}
MISSED.add(("darmanis_brain", "panc_enge"))


@functools.cache
def study(name, column="common"):
    adata = ad.read_h5ad(SHARED / "data" / f"{name}.h5ad")
    adata = adata[:: 1 + adata.n_obs // 1000].copy()
    adata.X = log_normalised(adata.X)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return sdl.tl.fit(adata, column, key_added="own", copy=True)


@pytest.mark.slow
@needs_shared
@both_ways
def test_a_query_of_another_tissue_is_mostly_novel_and_draws_a_warning(adapt):
    missed = []
    for first, second in itertools.permutations(TISSUES, 2):
        if {first, second} != {"zheng_sorted", "pbmc_zanini_ss2"}:
            query = study(second, TISSUES[second])
            query = query[query.obs[TISSUES[second]] != "microglia/PVM"]  # They are like blood.
            obs, said = annotated(query, study(first, TISSUES[first]), adapt=adapt)
            missed += [] if obs["novel"].mean() > 0.6 and "another tissue" in said else [(first, second)]
    assert set(missed) <= MISSED


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    ("reference", "query"), [("breast_komen", "breast_gtex"), ("darmanis_brain", "brain_snare_1675g")]
)
def test_nuclei_are_not_novel_against_cells(reference, query):
    obs, said = annotated(study(query), study(reference), adapt=True)
    assert obs["novel"][obs["common"].isin(study(reference).obs["common"])].mean() < 0.2
    assert "another tissue" not in said


@pytest.mark.slow
@needs_shared
@pytest.mark.filterwarnings("ignore:The query lacks")
def test_a_few_genes_that_shallow_cells_lack_are_no_outer_join():
    query = ad.read_h5ad(SHARED / "data" / "pbmc3k.h5ad")
    query.X = log_normalised(query.X)
    sdl.tl.predict(query, study("pbmc_3chem_1759g", "label"))
    assert "TYROBP" not in query.uns["droplasso"]["prediction"]["missing_genes"]
