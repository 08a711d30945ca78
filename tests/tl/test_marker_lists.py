"""Lists of markers on real cells, and on cells whose truth is known."""

import warnings

import anndata as ad
import numpy as np
import pytest
from support import QUICK, SHARED, accuracy, dense, log_normalised, needs_shared, toy

import sc_droplasso as sdl

TYPES = ("B", "NK", "T", "mono")
MARKERS = {name: [f"GENE{8 * code + j}" for j in range(4)] for code, name in enumerate(TYPES)}


@pytest.fixture
def cells():
    return toy(200, classes=TYPES, fold_change=8, depth=600)


def test_abundant_genes_in_a_list_do_not_decide(cells):
    abundant = list(cells.to_df().iloc[:, 32:].mean().nlargest(12).index)
    sdl.tl.predict(cells, MARKERS | {"T": MARKERS["T"] + abundant})
    assert accuracy(cells) > 0.9


def test_a_negative_marker_tells_two_types_with_one_list_apart(cells):
    counts = dense(cells.layers["counts"])
    is_t = (cells.obs["type"] == "T").to_numpy()
    counts[is_t, 8:16] = counts[(cells.obs["type"] == "NK").to_numpy(), 8:16]
    cells.X = log_normalised(counts)
    markers = MARKERS | {"T": MARKERS["NK"], "NK": MARKERS["NK"] + [f"{gene}-" for gene in MARKERS["T"]]}
    sdl.tl.predict(cells, markers)
    assert accuracy(cells) > 0.85


@pytest.mark.parametrize("n_cells", [1, 5, 50])
@pytest.mark.parametrize("adapt", [False, True])
def test_cells_of_one_type_get_it_and_a_warning(cells, n_cells, adapt):
    cells.var_names = [*cells.var_names[:32], *(f"RPL{k}" for k in range(cells.n_vars - 32))]
    ribosomal = list(cells.to_df().iloc[:, 32:].mean().nlargest(20).index)
    part = cells[cells.obs["type"] == "B"][:n_cells].copy()
    with pytest.warns(UserWarning, match="few or mostly of one type"):
        sdl.tl.predict(part, MARKERS | {"T": ribosomal}, adapt=adapt)
    assert accuracy(part) > 0.9


def test_two_lists_are_one(cells):
    first, second = ({name: MARKERS[name] for name in names} for names in (TYPES[:3], TYPES[2:]))
    whole, halves = (sdl.tl.predict(cells, each, copy=True) for each in (MARKERS, [first, second]))
    np.testing.assert_allclose(sdl.get.probabilities(halves), sdl.get.probabilities(whole), atol=1e-5)
    assert set(halves.obs["droplasso_reference"][halves.obs["droplasso_label"] == "mono"]) == {"1"}


def test_empty_cells_are_unassigned(cells):
    empty = ad.AnnData(0 * dense(cells.X), var=cells.var)
    with pytest.warns(UserWarning, match="few or mostly of one type"):
        sdl.tl.predict(empty, MARKERS, adapt=True)
    assert set(empty.obs["droplasso_label"]) == {"Unassigned"}


def test_a_model_and_a_table_find_a_gene_under_its_former_symbol(cells):
    cells.var_names = ["JCHAIN", "SEPTIN7", *cells.var_names[2:]]
    older = cells.copy()
    older.var_names = ["IGJ", "Sept7", *cells.var_names[2:]]
    table = cells.to_df().groupby(cells.obs["type"], observed=True).mean()
    for reference in (sdl.tl.fit(cells, "type", copy=True, **QUICK), table):
        found, wanted = (sdl.tl.predict(each, reference, copy=True) for each in (older, cells))
        np.testing.assert_allclose(found.obsm["droplasso_proba"], wanted.obsm["droplasso_proba"])


def test_the_manuals_refit_keeps_every_type_and_a_mask_that_loses_one_is_named(cells):
    sdl.tl.predict(cells, MARKERS, adapt=True, key_added="markers")
    rank = cells.obs.groupby("markers_label", observed=True)["markers_confidence"].rank(pct=True)
    sdl.tl.fit(cells, "markers_label", mask_obs=(rank > 0.5) & ~cells.obs["markers_novel"], **QUICK)
    assert sdl.get.model(cells).classes == TYPES
    with pytest.warns(UserWarning, match="`mask_obs` leaves no cell of these classes.*'B'"):
        sdl.tl.fit(cells, "type", mask_obs=(rank > 0.5) & (cells.obs["type"] != "B"), **QUICK)
    sdl.tl.fit(cells, "type", mask_obs=cells.obs["type"] != "B", **QUICK)  # That is plainly meant.


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("LM22.txt", "B cells"),
        ("azimuth_pbmc1.csv", "^B$"),
        ("cellmarker.txt.gz", "B cell"),
        ("find_all_markers_pbmc3k.csv", "^3$"),
        ("garnett.txt", "B cells"),
        ("panglaodb.tsv.gz", "B cells"),
        ("sctype.xlsx", "B cells"),
    ],
)
def test_published_files_label_b_cells_as_they_are(name, wanted):
    cells = ad.read_h5ad(SHARED / "data/pbmc3k.h5ad")[::2].copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        sdl.tl.predict(cells, SHARED / "data/as-found/references" / name)
    is_called = cells.obs["droplasso_label"].str.contains(wanted)
    assert is_called[cells.obs["lineage"] == "B"].mean() > 0.9
    assert is_called[cells.obs["lineage"] != "B"].mean() < 0.03
