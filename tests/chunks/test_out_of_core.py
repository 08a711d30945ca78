import logging

import anndata as ad
import dask.array as da
import h5py
import numpy as np
import pytest
from scipy import sparse
from support import QUICK, SAVED_FORMS, accuracy, coef, dense, round_trip, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso._chunks import opening
from sc_droplasso._solver import out_of_core

SUBSAMPLED = sdl.ExactSolver(max_cells=90, tol=1e-7)


@pytest.fixture
def adata(monkeypatch):
    """Sorted by class, in chunks that hold one class each."""
    monkeypatch.setattr(opening, "_SPARSE_CHUNK_ROWS", 50)
    adata = toy(fold_change=3)
    adata.obs["type"] = (
        adata.obs["type"].where(np.arange(240) % 2 == 0, None).where(np.arange(240) < 60, adata.obs["type"])
    )
    return adata[adata.obs["type"].cat.codes.argsort(kind="stable")].copy()


def on_disk(adata, kind, folder):
    if kind.startswith("dask"):
        blocks = da.from_array(dense(adata.X), chunks=(37, 110) if kind == "dask dense" else ((1, 200, 39), -1))
        return with_matrix(adata, blocks if kind == "dask dense" else blocks.map_blocks(sparse.csr_matrix))
    stored = with_matrix(adata, dense(adata.X) if kind == "backed dense" else adata.X)
    round_trip(stored, folder, "zarr" if kind == "lazy zarr" else "h5ad")
    if kind.startswith("backed"):
        return ad.read_h5ad(folder / "saved.h5ad", backed="r")
    return ad.experimental.read_lazy(folder / f"saved.{kind.split()[1]}")


@pytest.mark.parametrize(
    "kind", ["backed sparse", "backed dense", "dask dense", "dask sparse", "lazy h5ad", "lazy zarr"]
)
def test_it_is_the_result_in_memory(adata, kind, tmp_path):
    lazy = on_disk(adata, kind, tmp_path)
    for data in (adata, lazy):
        sdl.tl.fit(data, "type", solver=SUBSAMPLED, **QUICK)
    np.testing.assert_allclose(coef(lazy), coef(adata), atol=1e-6)
    np.testing.assert_allclose(lazy.obsm["droplasso_proba"], adata.obsm["droplasso_proba"], atol=1e-4)
    assert lazy.obs["droplasso_cv_label"].cat.codes.tolist() == adata.obs["droplasso_cv_label"].cat.codes.tolist()
    sdl.tl.predict(lazy, adata, key_added="again", vote_by="donor")
    np.testing.assert_allclose(lazy.obsm["again_proba"], adata.obsm["droplasso_proba"], atol=1e-9)


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("type", {}),
        ("type", {"keep_prob": 1}),
        ("type", {"class_weight": None, "positive": True}),
        ("type", {"groups": ["B", "T"]}),
        ("dose", {}),
    ],
)
def test_a_subsample_does_not_move_the_optimum(adata, key, options):
    whole = sdl.tl.fit(adata, key, alpha=0.03, solver=sdl.ExactSolver(tol=1e-7), copy=True, **options)
    sdl.tl.fit(adata, key, alpha=0.03, solver=SUBSAMPLED, **options)
    np.testing.assert_allclose(coef(adata), coef(whole), atol=1e-6)
    assert adata.uns["droplasso"]["convergence"]["n_passes"] > 1


def test_only_a_pass_at_full_accuracy_ends_the_final_fit(adata, monkeypatch):
    asked, converse = {}, out_of_core.solve_batched

    def recording(searches, answer, n_jobs):
        def recorded(requests):
            for number, request in requests.items():
                asked.setdefault(number, []).append(request.accuracy)
            return answer(requests)

        return converse(searches, recorded, n_jobs)

    monkeypatch.setattr(out_of_core, "solve_batched", recording)
    monkeypatch.setattr(out_of_core, "_FORESEEN", 1e6)  # Every step then takes a loose pass.
    sdl.tl.fit(adata, "type", alpha=0.03, solver=sdl.ExactSolver(max_cells=90))
    assert len(asked) == 3
    for first, *between, last in asked.values():
        assert last <= first < max(between)


def test_the_subsample_is_reported_and_every_cell_is_validated(adata, caplog):
    with caplog.at_level(logging.INFO, "sc_droplasso"):
        sdl.tl.fit(adata, "type", solver=SUBSAMPLED, **QUICK)
    assert "subsample of 90 cells" in caplog.text
    assert (adata.uns["droplasso"]["n_cells_sampled"], adata.uns["droplasso"]["n_cells"]) == (90, 210)
    assert sdl.get.cv_results(adata)["n_cells"].sum() == 210


@pytest.mark.parametrize("options", [{"min_depth": 200}, {"max_genes": 15}])
def test_thinning_and_panels_work_from_disk(adata, options, tmp_path):
    backed = on_disk(adata, "backed sparse", tmp_path)
    for data in (adata, backed):
        sdl.tl.fit(data, "type", alpha=0.03, **options)
    np.testing.assert_allclose(coef(backed), coef(adata), atol=1e-4)
    # The chunks agree with the sample that the optimum is found on: there is little left to do.
    assert backed.uns["droplasso"]["convergence"]["n_passes"] <= 4


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_results_that_were_read_lazily_can_be_used_and_replaced(fitted, form, tmp_path):
    round_trip(fitted, tmp_path, form)
    lazy = ad.experimental.read_lazy(tmp_path / f"saved.{form}")
    assert sdl.get.cv_results(lazy).equals(sdl.get.cv_results(fitted))
    assert sdl.pl.path(lazy, show=False)
    sdl.tl.predict(lazy, lazy)
    sdl.tl.fit(lazy, "type", alpha=0.05)
    assert accuracy(lazy) == 1
    assert "droplasso_cv_label" not in lazy.obs


def test_a_matrix_stored_by_gene_is_loaded_with_a_warning(adata, tmp_path):
    with_matrix(adata, adata.X.tocsc()).write_h5ad(tmp_path / "csc.h5ad")
    backed = ad.read_h5ad(tmp_path / "csc.h5ad", backed="r")
    with pytest.warns(UserWarning, match="CSC"):
        sdl.tl.fit(backed, "type", alpha=0.03)
    assert accuracy(backed) > 0.8


@pytest.mark.parametrize("kind", ["lazy h5ad", "lazy zarr"])
@pytest.mark.parametrize("change", [None, lambda X: X * 2, lambda X: X[::-1], lambda X: X[:, 5:], lambda X: X[7:]])
def test_only_an_untouched_lazy_matrix_is_read_past_dask(adata, kind, change, tmp_path):
    X = on_disk(adata, kind, tmp_path).X
    X, wanted = (X, adata.X) if change is None else (change(X), change(adata.X))
    assert (opening._reader_of_lazy(X) is None) == (change is not None)
    np.testing.assert_array_equal(dense(opening.open_matrix(X, 1).rows(slice(30, 90))), dense(wanted[30:90]))


@pytest.mark.parametrize("lazy", [False, True])
def test_an_unreadable_chunk_is_a_clear_error(adata, lazy, tmp_path):
    adata.write_h5ad(tmp_path / "cells.h5ad", compression="gzip")
    with h5py.File(tmp_path / "cells.h5ad") as file:
        chunk = file["X/data"].id.get_chunk_info(file["X/data"].id.get_num_chunks() - 1)
    with (tmp_path / "cells.h5ad").open("r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))
    path = tmp_path / "cells.h5ad"
    backed = ad.experimental.read_lazy(path) if lazy else ad.read_h5ad(path, backed="r")
    with pytest.raises(ValueError, match=f"Rows {0 if lazy else 200} to 239 of the matrix could not be read"):
        sdl.tl.fit(backed, "type")
    assert list(backed.obs) == list(adata.obs)
    assert not backed.uns


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("backed sparse", {"solver": "sgd"}),
        ("backed sparse", {"copy": True}),
        ("dask dense", {"counts_layer": "counts"}),
    ],
)
def test_what_cannot_work_out_of_core_is_refused_by_name(adata, kind, options, tmp_path):
    lazy = on_disk(adata, kind, tmp_path)
    lazy.layers["counts"] = da.from_array(dense(adata.layers["counts"]))
    with pytest.raises(ValueError, match=f"`{next(iter(options))}"):
        sdl.tl.fit(lazy, "type", **options)
