"""The command `compile`: small problems that call every kernel, with the types that it gets from real ones."""

import numpy as np
from anndata import AnnData

from sc_droplasso import tl
from sc_droplasso._arrays.droplasso_path import droplasso_path
from sc_droplasso._compiler import cache
from sc_droplasso._data.units.counts import two_smallest
from sc_droplasso._kernels.rows import as_csr
from sc_droplasso._messages import listing, logger, progress, silently
from sc_droplasso._solver.design import Design
from sc_droplasso._solver.loss.tiles import Tiles
from sc_droplasso._solver.settings import ExactSolver, SGDSolver
from sc_droplasso._text.numbers import Numbers


def fill_cache() -> None:
    """Compile what the cache lacks. Fail if it cannot be kept, since nothing else would show that in an image."""
    logger.info("Compiling what is not in the cache. That takes up to a minute or two.")
    with silently(), progress(2, "Compiling", "types") as bar:
        for dtype in (np.float32, np.float64):
            _call_every_kernel(dtype)
            bar.update()
    if cache.unsaved:
        raise OSError(
            f"The compiled code cannot be saved in {listing(cache.folders())}. Point NUMBA_CACHE_DIR at a folder that "
            "can be written, and has room."
        )
    logger.info(f"The cache is complete for this processor. It is in {listing(cache.folders_in_use())}.")


def _call_every_kernel(dtype: type) -> None:
    rng = np.random.default_rng(0)
    types = np.arange(150) % 3
    counts = rng.poisson(rng.gamma(0.5, 4, (3, 400))[types])
    matrix = as_csr(np.log1p(counts * (1e4 / counts.sum(axis=1, keepdims=True))).astype(dtype))
    cells = AnnData(matrix, obs={"type": np.array(["a", "b", "c"])[types]})
    groups = np.arange(cells.n_vars) // 4
    for tol in (1e-4, 1e-7):  # The solver works in float32, and then in float64.
        for most in (None, 60):  # With all cells in memory, and in chunks
            solver = ExactSolver(tol=tol, max_cells=most)
            tl.fit(cells, "type", solver=solver, alphas=4, cv=2, dropout_groups=groups, n_jobs=1)
        droplasso_path(matrix, types == 0, alphas=3, tol=100 * tol)
    tl.predict(cells.copy(), cells, adapt=True, n_jobs=1)
    tl.fit(cells, "type", solver=SGDSolver(n_passes=1), alpha=0.1, n_jobs=1)

    # Only large, or oddly normalised, or written data would reach these.
    for precision in (np.float32, np.float64):
        Tiles.of(Design.of(matrix), np.arange(3), np.arange(3), precision, most_values=0)
        Numbers("", ",").parse_text(0, "1", np.empty(1, precision))
    two_smallest(matrix)
