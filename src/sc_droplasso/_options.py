"""The checked settings of a fit."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sc_droplasso._solver.settings import Solver
from sc_droplasso._solver.solve import Grid


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """See `tl.fit`."""

    keep_probs: list[np.ndarray]  # The candidates, each per gene
    grid: Grid
    max_genes: int | None
    cv: int
    cv_rule: Literal["best", "1se"]
    balanced: bool
    fit_intercept: bool
    depth_correction: bool | None  # None: where it applies
    min_depth: float | None
    penalty_factor: np.ndarray  # Infinite outside the gene mask
    positive: bool
    dropout_groups: np.ndarray | None
    solver: Solver
    seed: int
    n_jobs: int
    needs_significance: bool = True  # Whether a model must beat the one without genes beyond chance

    @property
    def cross_validates(self) -> bool:
        """Whether anything is left to choose."""
        return self.grid.last is None or len(self.keep_probs) > 1
