"""The settings of each solver."""

from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from sc_droplasso import _checks


@dataclass(frozen=True, kw_only=True)
class ExactSolver:
    """Settings of the default solver, which minimises the exact objective. Pass them as `solver=`.

    Parameters
    ----------
    tol
        The largest violation of optimality allowed in any gene, as a share of `alpha`.
        In :func:`~sc_droplasso.tl.fit` it holds for the final model; the path, and the folds that give the
        out-of-fold labels, stop at ten times this.
    max_iter
        The most Newton steps for one `alpha`.
    max_cells
        Above this many cells, :func:`~sc_droplasso.tl.fit` takes the path and the cross-validation from a
        stratified subsample of this size, and only the final model from all cells.
        By default 20,000, or 100 per class if that is more, and large problems also sample the cells outside
        each class for its path (:doc:`/scale`).

    Examples
    --------
    >>> adata = sdl.datasets.simulate(600, effect=0.15)
    >>> sdl.tl.fit(adata, "label", layer="log1p", solver=sdl.ExactSolver(tol=1e-6))
    >>> bool(adata.uns["droplasso"]["convergence"]["violation"].max() <= 1e-6)
    True
    """

    tol: float = 1e-4
    max_iter: int = 200
    max_cells: int | None = None

    def __post_init__(self) -> None:
        _checks.number("tol", self.tol, 0, above=True)
        _checks.whole("max_iter", self.max_iter, 1)
        if self.max_cells is not None:
            _checks.whole("max_cells", self.max_cells, 50)


@dataclass(frozen=True, kw_only=True)
class SGDSolver:
    """Settings of Algorithm 1 of the paper, proximal stochastic gradient descent. Pass them as `solver=`.

    Parameters
    ----------
    n_passes
        Passes over the cells. By default enough for 200,000 to 2,000,000 draws, the fewer the more genes a cell has.
        In :func:`~sc_droplasso.tl.fit`, the path and the folds get a twentieth of this for each `alpha`.
    step
        The first step size, gamma0. By default the inverse of the cells' curvature, so it follows the data's scale.
    schedule
        `"geometric"` lowers the step 10,000-fold over the run. `"paper"` is `gamma0 / (1 + gamma0 * alpha * t)`
        at step `t`, which never falls at `alpha=0`. `"r"` is the R package's `gamma0 / (1 + decay * pass)`.
    decay
        The rate of the `"r"` schedule.
    batch_size
        Cells per step.
    start
        The first coefficients, one per gene. By default the model at the top of the path.
    rng
        The seed of the order of cells and of the masks. By default the `rng` of :func:`~sc_droplasso.tl.fit`,
        or 0 elsewhere.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(300, effect=0.5)
    >>> solver = sdl.SGDSolver(schedule="paper", n_passes=100, batch_size=5)
    >>> sdl.DropLassoClassifier(alpha=0.05, solver=solver).fit(adata.X, adata.obs["label"]).coef_.shape
    (1, 100)
    """

    n_passes: int | None = None
    step: float | None = None
    schedule: Literal["geometric", "paper", "r"] = "geometric"
    decay: float = 1.0
    batch_size: int = 1
    start: ArrayLike | None = None
    rng: int | None = None

    def __post_init__(self) -> None:
        if self.n_passes is not None:
            _checks.whole("n_passes", self.n_passes, 1)
        if self.step is not None:
            _checks.number("step", self.step, 0, above=True)
        if self.rng is not None:
            _checks.whole("rng", self.rng, 0)
        _checks.choice("schedule", self.schedule, ("geometric", "paper", "r"))
        _checks.number("decay", self.decay, 0)
        _checks.whole("batch_size", self.batch_size, 1)


Solver = ExactSolver | SGDSolver


def as_solver(solver: Any) -> Solver:
    """Return the settings that a `solver=` argument stands for."""
    if isinstance(solver, ExactSolver | SGDSolver):
        return solver
    return ExactSolver() if _checks.choice("solver", solver, ("exact", "sgd")) == "exact" else SGDSolver()
