"""References that cannot be trusted, and gene names that are off their columns."""

import anndata as ad
import numpy as np
import pytest
from support import QUICK, accuracy, dense, log_normalised, toy, with_matrix

import sc_droplasso as sdl


@pytest.mark.parametrize("total", [1e4, 3e3])
def test_copies_share_a_fold(total):
    adata = toy(fold_change=1.3)
    sdl.tl.fit(adata, "type", **QUICK)
    twice = ad.concat([adata, with_matrix(adata, log_normalised(adata.layers["counts"], total))], index_unique="-")
    with pytest.warns(UserWarning, match="240 cells are copies.*'cell0-1' of 'cell0-0'.*Remove"):
        sdl.tl.fit(twice, "type", **QUICK)
    assert accuracy(twice, "droplasso_cv_label") < accuracy(adata, "droplasso_cv_label") + 0.05 < 0.95


def test_a_class_from_one_batch_alone_is_named(adata):
    adata.obs["Study_ID"] = np.where(adata.obs["type"] == "NK", "theirs", "ours")
    with pytest.warns(UserWarning, match=r"confounded with obs\['Study_ID'\]: 'NK'\. .*another batch"):
        sdl.tl.fit(adata, "type", **QUICK)


def test_a_coarser_annotation_is_no_batch(adata):
    adata.obs["lineage"] = np.where(adata.obs["type"] == "B", "B", "T and NK")
    sdl.tl.fit(adata, "type", **QUICK)
    assert accuracy(adata) == 1


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_labels_give_no_signature(seed):
    adata = toy(classes=tuple("ABCDEFGH"))
    adata.obs["type"] = np.random.default_rng(seed).choice(list("ABCDEFGH"), 240, p=np.arange(4, 12) / 60)
    with pytest.warns(UserWarning, match="better than chance.*order of the cells"):
        sdl.tl.fit(adata, "type", **QUICK)
    assert not adata.varm["droplasso_coef"].any()


@pytest.mark.parametrize(
    "twins", [("T cell", "T_cell"), ("T cells", "T-cell"), ("Monocyte", "monocytes"), ("naïve B", "Naive.B")]
)
def test_one_type_spelt_two_ways(twins):
    with pytest.warns(UserWarning, match="differ only by.*one name"):
        sdl.tl.fit(toy(classes=(*twins, "NK")), "type", alpha=0.1)


def test_signs_and_numbers_tell_types_apart():
    adata = toy(classes=("CD4+ T", "CD4- T", "L2 3", "L23", "AS", "A"))
    sdl.tl.fit(adata, "type", alpha=0.1)
    assert len(sdl.get.model(adata).classes) == 6


def misaligned(adata, cells):
    values = dense(adata.X)
    values[cells] = values[cells][:, np.random.default_rng(0).permutation(adata.n_vars)]
    return with_matrix(adata, values)


@pytest.mark.parametrize("cells", [slice(None), slice(60)])
def test_misaligned_names_in_a_query(cells):
    adata = toy(n_genes=800)
    sdl.tl.fit(adata, "type", **QUICK)
    with pytest.warns(UserWarning, match="misaligned.*var_names"):
        sdl.tl.predict(misaligned(toy(n_genes=800, seed=1), cells), adata)


def test_misaligned_names_in_a_batch_of_the_reference():
    with pytest.warns(UserWarning, match="25% of the cells.*misaligned"):
        sdl.tl.fit(misaligned(toy(n_genes=800), slice(60)), "type", **QUICK)


@pytest.mark.parametrize("share", [0.04, 0.1])
def test_an_outer_join_in_which_each_file_lacks_a_few_genes(share):
    adata = toy(n_genes=600, depth=4000)
    draw = np.random.default_rng(0).random(600)
    joined = ad.concat([adata[:120, draw > share], adata[120:, draw < 1 - share]], join="outer")
    with pytest.warns(UserWarning, match="outer join") as caught:
        sdl.tl.fit(joined, "type", **QUICK)
    assert len(caught) == 2
    assert set(sdl.get.model(joined).genes).isdisjoint(adata.var_names[(draw <= share) | (draw >= 1 - share)])


@pytest.mark.slow
def test_a_tiny_donor_that_the_subsample_misses(adata):
    adata.obs["donor"] = np.where(np.arange(240) == 7, "tiny", np.where(np.arange(240) < 120, "a", "b"))
    sdl.tl.fit(adata, "type", cv_groups="donor", solver=sdl.ExactSolver(max_cells=50), **QUICK)
    assert sdl.get.cv_results(adata)["n_cells"].sum() == 240


def test_a_column_is_found_in_another_case(adata):
    sdl.tl.fit(adata, "TYPE", cv_groups="Donor", **QUICK)
    assert adata.uns["droplasso"]["params"]["groupby"] == "type"
    adata.obs["Type"] = adata.obs["donor"]
    with pytest.raises(KeyError, match="no column 'TYPE'"):
        sdl.tl.fit(adata, "TYPE")
