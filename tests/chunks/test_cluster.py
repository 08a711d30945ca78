import itertools
import os

import anndata as ad
import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import QUICK, coef, dense, round_trip, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso._chunks import opening
from sc_droplasso._chunks.cluster import ClusterSource
from sc_droplasso._chunks.opening import open_matrix
from sc_droplasso._pipeline import paths

pytestmark = pytest.mark.slow

OPTIONS = {"solver": sdl.ExactSolver(max_cells=90, tol=1e-6), **QUICK}


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(processes=True, **settings) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def in_memory():
    adata = toy(fold_change=3)
    return sdl.tl.fit(adata[adata.obs["type"].cat.codes.argsort(kind="stable")], "type", copy=True, **OPTIONS)


def lazily(adata, function):
    blocks = da.from_array(dense(adata.X), chunks=(30, -1))
    return with_matrix(adata[:, :], blocks.map_blocks(function, meta=np.empty((0, 0))))


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_a_cluster_gives_the_result_in_memory(client, in_memory, form, tmp_path):
    round_trip(ad.AnnData(in_memory.X, obs=in_memory.obs[["type"]], var=in_memory.var), tmp_path, form)
    lazy = ad.experimental.read_lazy(tmp_path / f"saved.{form}")
    sdl.tl.fit(lazy, "type", **OPTIONS)
    np.testing.assert_allclose(coef(lazy), coef(in_memory), atol=1e-5)
    sdl.tl.predict(lazy, in_memory, key_added="again")
    np.testing.assert_allclose(lazy.obsm["again_proba"], in_memory.obsm["droplasso_proba"], atol=1e-9)


def test_blocks_are_read_on_the_workers_alone(client, in_memory, tmp_path):
    def signed(block):
        (tmp_path / str(os.getpid())).touch()
        return block

    sdl.tl.fit(lazily(in_memory, signed), "type", **OPTIONS)
    assert {int(path.name) for path in tmp_path.iterdir()} == set(client.run(os.getpid).values())


def test_the_paths_are_fitted_on_the_workers(client, in_memory, monkeypatch):
    monkeypatch.setattr(paths, "solve_grid", None)  # In this process only
    lazy = lazily(in_memory, np.asarray)
    sdl.tl.fit(lazy, "type", n_jobs=2, **OPTIONS)
    np.testing.assert_allclose(coef(lazy), coef(in_memory), atol=1e-5)


def test_the_labels_of_many_cells_raise_no_warning_of_a_large_graph(client):
    source = open_matrix(da.ones((40, 3), chunks=(10, -1)), 1)
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1B"}):
        assert source.reduce(lambda _: np.sum, np.add, "Adding") == 120


def test_the_cluster_is_the_one_that_dask_would_use(client):
    array = da.ones((10, 10))
    assert open_matrix(array, 1).client is client
    with dask.config.set(scheduler="threads"):
        assert not isinstance(open_matrix(array, 1), ClusterSource)
        assert open_matrix(client.persist(array), 1).client is client


def test_errors_come_back_clearly_and_write_nothing(client, in_memory):
    def unreadable(block, block_id=None):
        if block_id[0] == 5:
            raise OSError("disk on fire")
        return block

    def with_nan(block, block_id=None):
        return block * np.where(block_id[0] == 5, np.nan, 1)

    for function, cause in [
        (unreadable, "could not be read.*disk on fire"),
        (with_nan, repr(in_memory.obs_names[150])),
    ]:
        lazy = lazily(in_memory, function)
        with pytest.raises(ValueError, match=cause):
            sdl.tl.fit(lazy, "type", key_added="new", **OPTIONS)
        assert not lazy.uns
        assert "new_label" not in lazy.obs


def test_the_sample_outlasts_the_memory_that_its_chunks_were_read_into(client, in_memory, tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "_runs_of_blocks", lambda *_: [slice(k, k + 20) for k in range(0, 240, 20)])
    round_trip(ad.AnnData(in_memory.X, obs=in_memory.obs[["type"]], var=in_memory.var), tmp_path, "h5ad")
    lazy, wanted = ad.experimental.read_lazy(tmp_path / "saved.h5ad"), in_memory.copy()
    for adata in (lazy, wanted):
        sdl.tl.fit(adata, "type", alpha=0.03)
    np.testing.assert_allclose(lazy.varm["droplasso_coef"], wanted.varm["droplasso_coef"], atol=1e-4)
    np.testing.assert_allclose(lazy.obsm["droplasso_proba"], wanted.obsm["droplasso_proba"], atol=1e-4)


def test_a_file_that_the_workers_cannot_read_is_a_clear_error(client, in_memory, tmp_path):
    round_trip(ad.AnnData(in_memory.X, obs=in_memory.obs[["type"]], var=in_memory.var), tmp_path, "h5ad")
    lazy = with_matrix(in_memory, ad.experimental.read_lazy(tmp_path / "saved.h5ad").X)
    (tmp_path / "saved.h5ad").rename(tmp_path / "moved.h5ad")
    with pytest.raises(ValueError, match="Rows 0 to 239 of the matrix could not be read"):
        sdl.tl.fit(lazy, "type", **OPTIONS)


def test_a_lost_worker_does_not_lose_the_fit(client, in_memory, tmp_path, monkeypatch):
    armed, reduce, workers = tmp_path / "armed", ClusterSource.reduce, set(client.run(os.getpid).values())

    n_passes = itertools.count()

    def arming(self, plan, combine, description):
        if next(n_passes) == 3:  # The scan and the sample come before the solver's passes.
            armed.touch()
        return reduce(self, plan, combine, description)

    def fatal(block, block_id=None):
        if block_id[0] == 6 and armed.exists():
            armed.unlink()
            os._exit(1)  # This worker of the test's own cluster, with the sums that it holds
        return block

    monkeypatch.setattr(ClusterSource, "reduce", arming)
    lazy = lazily(in_memory, fatal)
    sdl.tl.fit(lazy, "type", **OPTIONS)
    np.testing.assert_allclose(coef(lazy), coef(in_memory), atol=1e-5)
    assert len(workers - set(client.run(os.getpid).values())) == 1
