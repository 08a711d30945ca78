"""What is trained on: all cells, the part of them that is held in memory, and the problems that it poses."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._data.downsample import Downsampling, plan_downsampling
from sc_droplasso._data.reference import Reference
from sc_droplasso._data.scaling import FEWEST_GENES_FOR_DEPTH, Scaling
from sc_droplasso._data.subsample import Sample, draw_sample
from sc_droplasso._data.target import Target
from sc_droplasso._data.units.kinds import IN_WORDS
from sc_droplasso._kernels.values import only_columns
from sc_droplasso._messages import logger
from sc_droplasso._options import FitSettings
from sc_droplasso._selection.folds import two_halves
from sc_droplasso._solver.problem import Objective
from sc_droplasso._solver.settings import ExactSolver

# The cells that choose the model: this many, or this many for each class if that is more
_SAMPLE_SIZE = 20_000
_SAMPLE_SIZE_PER_CLASS = 100


class Data(NamedTuple):
    """What is trained on."""

    reference: Reference
    target: Target
    groups: np.ndarray | None  # Cells of one group stay in one fold.
    counts: sparse.csr_array | None


class Training(NamedTuple):
    """The cells in memory, and what is known of them."""

    reference: Reference
    sample: Sample
    folds: np.ndarray
    counts: sparse.csr_array | None
    downsampling: Downsampling | None


def read_sample(data: Data, folds: np.ndarray | None, settings: FitSettings) -> Training:
    """Bring the cells into memory. `folds` are those of all cells, if the fit is cross-validated."""
    reference = data.reference
    size = n_cells = int(np.count_nonzero(data.target.sample_weight))
    if isinstance(settings.solver, ExactSolver):
        size = settings.solver.max_cells or max(_SAMPLE_SIZE, _SAMPLE_SIZE_PER_CLASS * len(data.target.classes))
    if size < n_cells:
        what = "The path and the cross-validation use" if settings.cross_validates else "The path uses"
        logger.info(f"{what} a stratified subsample of {size:,} cells. The final model uses all {n_cells:,}.")
    sample = draw_sample(reference.source, reference.units, data.target, size, settings.seed, folds)
    counts = None if data.counts is None else only_columns(data.counts[sample.rows], ~reference.left_out)
    downsampling = None
    if settings.cross_validates or settings.min_depth is not None:
        downsampling = plan_downsampling(sample, counts, reference.genes, settings.min_depth, settings.seed)
    # Without cross-validation only the profiles are tried on held-out cells, which costs little.
    folds = two_halves(sample.target) if folds is None else folds[sample.rows]
    return Training(reference, sample, folds, counts, downsampling)


def problems_of(
    sample: Sample, counts: sparse.csr_array | None, downsampling: Downsampling | None, settings: FitSettings
) -> list[OneVsRest]:
    """Return a problem for each keep_prob. With `min_depth`, the sample is stacked with its downsampled copies."""
    _, matrix, target, units, median_total = sample
    correct = settings.depth_correction
    if units == "scaled" and correct:
        raise ValueError(f"The matrix holds {IN_WORDS['scaled']}. `depth_correction=True` needs values that are not.")
    if correct is None:
        correct = units != "scaled" and matrix.shape[1] >= FEWEST_GENES_FOR_DEPTH
    scaling = Scaling(np.ones(matrix.shape[1], bool), median_total if correct else 0.0)
    if downsampling and settings.min_depth:
        matrix, target = downsampling.stacked(matrix, counts, target)
    design = scaling.design(matrix).with_transpose()
    rules = settings.penalty_factor, settings.fit_intercept, settings.positive, settings.dropout_groups
    objectives = (Objective(target.family, keep_prob, *rules) for keep_prob in settings.keep_probs)
    return [OneVsRest(design, scaling, target, objective, settings.balanced) for objective in objectives]
