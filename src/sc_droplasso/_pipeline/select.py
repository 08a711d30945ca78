"""Choosing a model on the sample: paths, panels, profiles and cross-validation."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._components.profiles.fit import Profiler
from sc_droplasso._components.profiles.log_scale import LogProfiles
from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._components.signature.negative_sampling import Samplings
from sc_droplasso._components.signature.one_vs_rest import OneVsRest
from sc_droplasso._components.signature.paths import Paths, fit_paths
from sc_droplasso._data.subsample import Sample
from sc_droplasso._data.target import Target
from sc_droplasso._kernels.rows import row_blocks
from sc_droplasso._options import FitSettings
from sc_droplasso._selection.cross_validation import Validation, cross_validate
from sc_droplasso._selection.fold_fits import Folds
from sc_droplasso._selection.held_out import HeldOut
from sc_droplasso._selection.panel import Panels, choose_panels, within
from sc_droplasso._selection.profile_folds import HeldOutProfiles, try_profiles
from sc_droplasso._selection.training import Training, problems_of
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._threads import release_memory, threaded

# Above this many cells times classes, even a path is taken from a sample of each class's negatives.
_LARGE_PATHS = 500_000


class Selection(NamedTuple):
    """The model to finish, and the evidence for it."""

    problem: OneVsRest  # On all genes
    paths: Paths
    candidate: int  # Which keep_prob it has
    step: int
    samplings: Samplings
    panels: Panels | None
    profiler: Profiler | None  # None for a regression
    profiles: Profiles | None  # Of all genes, if they are at hand
    held_out_profiles: HeldOutProfiles | None
    held_out_target: Target
    validation: Validation | None


class _Prepared(NamedTuple):
    held_out: HeldOut
    panels: Panels | None
    samplings: Samplings
    profiler: Profiler | None
    profiles: Sequence[Profiles | None]  # For each keep_prob, like the next
    tried: Sequence[HeldOutProfiles | None]


def whole_profiles(selection: Selection, gene_mask: np.ndarray, settings: FitSettings) -> tuple[Profiles, LogProfiles]:
    """Return the profiles of all sampled cells on the final model's genes, as roots and as logarithms."""
    assert selection.profiler is not None
    keep_prob = settings.keep_probs[selection.candidate]
    roots = selection.profiles
    if roots is None or selection.panels:
        roots = selection.profiler.learn(gene_mask, keep_prob)
    return roots, selection.profiler.learn_logs(gene_mask, keep_prob)


def select_model(cells: Training, settings: FitSettings) -> Selection:
    """What only the choice needs is freed on return, for the passes over all cells need the room."""
    source = cells.reference.source
    release_memory(cells.sample.matrix.shape)
    problems = problems_of(cells.sample, cells.counts, cells.downsampling, settings)
    prepare = functools.cache(functools.partial(_prepare, cells, problems[0], settings))
    paths = []
    for problem in problems:
        if settings.max_genes is None and not _is_large(cells.sample, settings):
            paths.append(fit_paths(problem, None, source, settings, meanwhile=prepare))
            continue
        panels = prepare().panels
        restricted = within(problem, panels.whole.genes, cells.sample.units) if panels else problem
        paths.append(fit_paths(restricted, prepare().samplings.of_path, source, settings))
    held_out, panels, samplings, profiler, profiles, tried = prepare()

    validation = None
    if settings.cross_validates:
        candidates = [
            Folds(whole, _fold_problems(problem, cells, panels), samplings.of_fold, settings)
            for whole, problem in zip(paths, problems, strict=True)
        ]
        validation = cross_validate(candidates, held_out, [each.similarity if each else None for each in tried], source)
    k = validation.search.candidate if validation else 0
    step = validation.search.step if validation else paths[0].n_steps - 1
    return Selection(
        problems[k], paths[k], k, step, samplings, panels, profiler, profiles[k], tried[k], held_out.target, validation
    )


def _is_large(sample: Sample, settings: FitSettings) -> bool:
    by_default = isinstance(settings.solver, ExactSolver) and settings.solver.max_cells is None
    return by_default and len(sample.rows) * len(sample.target.classes) > _LARGE_PATHS


def _prepare(cells: Training, problem: OneVsRest, settings: FitSettings) -> _Prepared:
    """Do all that needs no path."""
    reference, sample, folds, counts, downsampling = cells
    held_out = HeldOut.of(sample, folds, downsampling, counts, settings.seed, settings.n_jobs)
    panels = None if settings.max_genes is None else choose_panels(held_out, problem.scaling, settings)
    nothing = [None] * len(settings.keep_probs)
    if sample.target.family == "gaussian":
        return _Prepared(held_out, panels, Samplings(), None, nothing, nothing)

    profiler = Profiler(sample, settings)
    all_genes = problem.scaling.gene_mask
    masks = [all_genes] * held_out.n_folds
    if panels is not None:
        masks = [
            np.isin(np.arange(len(all_genes)), each.genes) for each in panels.of_fold or [panels.whole] * len(masks)
        ]
    # keep_prob enters the profiles only through the groups of genes that are dropped together.
    distinct = settings.keep_probs[:1] if settings.dropout_groups is None else settings.keep_probs
    repeats = len(settings.keep_probs) // len(distinct)
    tried = [try_profiles(profiler, reference, held_out, masks, keep, settings.n_jobs) for keep in distinct] * repeats
    is_large = _is_large(sample, settings)
    is_sampled = (
        isinstance(settings.solver, ExactSolver)
        and len(sample.target.classes) > 2
        and (settings.cross_validates or is_large)
    )
    if panels is not None and not is_sampled:
        return _Prepared(held_out, panels, Samplings(), profiler, nothing, tried)
    profiles = [profiler.learn(all_genes, keep) for keep in distinct] * repeats
    samplings = Samplings()
    if is_sampled:
        similarity = class_similarity(profiler, profiles[0], settings.n_jobs)
        samplings = Samplings.of(similarity, len(problem.target.y) // len(sample.rows), is_large)
    return _Prepared(held_out, panels, samplings, profiler, profiles, tried)


def class_similarity(profiler: Profiler, profiles: Profiles, n_jobs: int) -> np.ndarray:
    """Return how much each of the sample's cells resembles each class, as classes by cells. The best is 0."""
    aligned = Similarity.align(profiles, np.arange(profiles.mean.shape[1]))
    found = np.concatenate([each for each, _ in threaded(aligned.measure, row_blocks(profiler.sqrt_counts), n_jobs)])
    return np.ascontiguousarray((found - found.max(axis=1, keepdims=True)).T, np.float32)


def _fold_problems(problem: OneVsRest, cells: Training, panels: Panels | None) -> list[OneVsRest]:
    parts = [problem.without(cells.folds == fold) for fold in range(cells.folds.max() + 1)]
    if panels is None:
        return parts
    return [within(part, panel.genes, cells.sample.units) for part, panel in zip(parts, panels.of_fold, strict=True)]
