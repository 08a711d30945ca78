"""Set-up shared by the tests and by the examples in the docstrings."""

import os

import matplotlib as mpl
import pytest

mpl.use("Agg")
# No test may download anything, or use the user's own references.
os.environ["SC_DROPLASSO_SOURCE"] = "no source"
# On toy data, threads only wait for each other. The tests of threads ask for them with `n_jobs`.
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")


@pytest.fixture(scope="session")
def fitted_pbmc():
    """Return scanpy's PBMC data with a default fit. Copy it before changing it."""
    import scanpy as sc

    import sc_droplasso as sdl

    adata = sc.datasets.pbmc68k_reduced()
    sdl.tl.fit(adata, "bulk_labels", use_raw=True)
    return adata


@pytest.fixture(autouse=True)
def _examples_and_figures(request):
    import matplotlib.pyplot as plt

    if isinstance(request.node, pytest.DoctestItem):
        import scanpy as sc

        import sc_droplasso as sdl

        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        names = {"sc": sc, "sdl": sdl, "pbmc": request.getfixturevalue("fitted_pbmc").copy()}
        request.getfixturevalue("doctest_namespace").update(names)
    yield
    plt.close("all")
