import anndata as ad
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client
from scipy import sparse
from support import coef, dense, round_trip, with_matrix

import sc_droplasso as sdl
from sc_droplasso._chunks import opening
from sc_droplasso._chunks.integrity import check_complete
from sc_droplasso._chunks.opening import open_matrix
from sc_droplasso._cli import reading
from sc_droplasso._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*([Cc]onsolidated|zarr v|Zarr format|shard)")
FIT = {"alpha": 0.05, "n_jobs": 1}


def stored(adata, matrix, folder, zarr_format=3, **layout):
    """A store whose X has many chunk files."""
    root = zarr.open_group(folder / "cells.zarr", mode="w", zarr_format=zarr_format)
    ad.io.write_elem(root, "/", ad.AnnData(obs=adata.obs[["type"]], var=adata.var[[]]))
    ad.io.write_elem(root, "X", matrix, dataset_kwargs=layout)
    zarr.consolidate_metadata(root.store)
    return folder / "cells.zarr"


def lose_a_file(folder):
    [file for file in sorted(folder.rglob("[0-9]*")) if file.is_file()][-1].unlink()


@pytest.mark.parametrize("part", ["data", "indices", "indptr"])
@pytest.mark.parametrize(
    "layout", [{"zarr_format": 2, "chunks": (200,)}, {"chunks": (200,)}, {"chunks": (100,), "shards": (200,)}]
)
def test_a_sparse_matrix_without_one_file_is_refused(adata, tmp_path, layout, part):
    adata = adata[:, :12]
    path = stored(adata, adata.X.copy(), tmp_path, **layout)
    open_matrix(ad.experimental.read_lazy(path).X, 1)
    lose_a_file(path / "X" / part)
    lazy = ad.experimental.read_lazy(path)
    for matrix in (
        lazy.X,
        lazy.X[:100].map_blocks(lambda block: block * 2, meta=lazy.X._meta),
        ad.io.sparse_dataset(zarr.open(path)["X"]),
    ):
        with pytest.raises(ValueError, match=f"incomplete: 'X/{part}' lacks"):
            open_matrix(matrix, 1)


@pytest.mark.parametrize("large", [False, True])
def test_the_command_refuses_it_too(adata, tmp_path, monkeypatch, capsys, large):
    monkeypatch.setattr(reading, "LARGE_BYTES", 0 if large else 10**9)
    path = stored(adata, adata.X, tmp_path, chunks=(5000,))
    lose_a_file(path / "X" / "data")
    assert main(["fit", str(path), "--key", "type", "-o", str(tmp_path / "model.h5")]) == 1
    assert "incomplete: 'X/data' lacks" in capsys.readouterr().err


def test_true_zeros_that_zarr_left_out_are_no_damage(adata, tmp_path):
    values = np.zeros((240, 300), np.float32)
    values[100:200, 1], values[239, 0] = 1, 1
    path = stored(adata, sparse.csr_matrix(values), tmp_path, zarr_format=2, chunks=(50,))
    group = zarr.open(path)["X"]
    assert [group[part].nchunks - group[part].nchunks_initialized for part in ("indices", "indptr")] == [1, 2]
    check_complete(group)


def test_a_dense_matrix_without_one_file_gets_a_warning(adata, tmp_path):
    path = stored(adata, dense(adata.X), tmp_path, chunks=(60, 300))
    open_matrix(ad.experimental.read_lazy(path).X, 1)
    lose_a_file(path / "X")
    with pytest.warns(UserWarning, match="25.0% of the chunks of 'X' have no file"):
        open_matrix(ad.experimental.read_lazy(path).X, 1)


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_a_lazy_matrix_stored_by_gene_is_loaded_with_a_warning(adata, tmp_path, form):
    round_trip(with_matrix(adata, adata.X.tocsc()), tmp_path, form)
    lazy = ad.experimental.read_lazy(tmp_path / f"saved.{form}")
    with pytest.warns(UserWarning, match="CSC"):
        sdl.tl.fit(lazy, "type", **FIT)
    np.testing.assert_array_equal(coef(lazy), coef(sdl.tl.fit(adata, "type", copy=True, **FIT)))


@pytest.mark.slow
def test_a_client_that_is_not_the_default(adata):
    settings = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    client = Client(processes=True, set_as_default=False, **settings)  # `with` would make it the current one.
    try:
        held = with_matrix(adata, client.persist(da.from_array(dense(adata.X), chunks=(120, -1))))
        sdl.tl.fit(held, "type", **FIT)
    finally:
        client.close()
    np.testing.assert_allclose(coef(held), coef(sdl.tl.fit(adata, "type", copy=True, **FIT)), atol=1e-4)


def test_a_store_without_any_chunk_is_refused(adata, tmp_path):
    path = stored(adata, adata.X, tmp_path, chunks=(5000,))
    for file in (path / "X" / "data" / "c").iterdir():
        file.unlink()
    with pytest.raises(ValueError, match=r"'X/data' lacks 100\.0%"):
        open_matrix(ad.experimental.read_lazy(path).X, 1)


def test_a_missing_chunk_of_the_labels_gets_a_warning(adata, tmp_path):
    path = stored(adata, adata.X, tmp_path)
    root = zarr.open_group(path, use_consolidated=False)
    layout = {"chunks": (60,), "shards": None}  # Newer anndata would put all chunks in one file.
    ad.io.write_elem(root["obs"], "type", adata.obs["type"].array, dataset_kwargs=layout)
    zarr.consolidate_metadata(root.store)
    lose_a_file(path / "obs" / "type" / "codes")
    with pytest.warns(UserWarning, match="25.0% of the chunks of 'obs/type/codes'"):
        sdl.tl.fit(ad.experimental.read_lazy(path), "type", **FIT)


def test_a_file_that_is_replaced_between_two_passes_is_refused(adata, tmp_path, monkeypatch):
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata[::-1].copy().write_h5ad(tmp_path / "other.h5ad")
    lazy = ad.experimental.read_lazy(tmp_path / "cells.h5ad")

    def replace(*_):
        (tmp_path / "other.h5ad").replace(tmp_path / "cells.h5ad")

    monkeypatch.setattr("sc_droplasso.tl._fit.warn_of_copies", replace)
    with pytest.raises(ValueError, match=r"cells\.h5ad' was changed while"):
        sdl.tl.fit(lazy, "type", **FIT)
    assert "droplasso" not in lazy.uns


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_anndatas_lazy_reader_is_still_recognised(adata, tmp_path, form):
    """It is known by a private name. Without it, results would be right but slow."""
    round_trip(adata, tmp_path, form)
    reader = opening._reader_of_lazy(ad.experimental.read_lazy(tmp_path / f"saved.{form}").X)
    np.testing.assert_array_equal(dense(reader(slice(3, 9))), dense(adata.X[3:9]))
