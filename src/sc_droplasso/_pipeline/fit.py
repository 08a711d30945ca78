"""A whole fit, from a matrix and labels to a model. `train` lists its steps."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso import __version__
from sc_droplasso._components.calibration import Calibration, Stack, calibrate_profiles_only, fit_calibrations
from sc_droplasso._components.profile_fit import Profiler
from sc_droplasso._components.profiles import LogProfiles, Profiles
from sc_droplasso._components.signature import Linear, OneVsRest, Samplings, Signature
from sc_droplasso._components.signs import Comparer
from sc_droplasso._data.reference import Reference, Scaling, fit_stats
from sc_droplasso._data.sample import Downsampling, Target, two_halves
from sc_droplasso._kernels.csr import detection_counts
from sc_droplasso._messages import progress, quietly
from sc_droplasso._model.classifier import Classifier, usable_coverage
from sc_droplasso._model.components import Components, Provenance
from sc_droplasso._model.decision import Evidence, Rule, decide
from sc_droplasso._pipeline.cross_validation import Folds, Validation, cross_validate
from sc_droplasso._pipeline.folds import (
    HeldOut,
    HeldOutDonors,
    HeldOutProfiles,
    assign_folds,
    training_folds,
    try_profiles,
    warn_small_classes,
)
from sc_droplasso._pipeline.panel import PanelResult, Panels, choose_panels, within
from sc_droplasso._pipeline.paths import (
    ClassResult,
    Data,
    FitSettings,
    Paths,
    Training,
    finish_on_all,
    finish_on_sample,
    fit_paths,
    problems_of,
    read_sample,
)
from sc_droplasso._solver.path import check_solutions
from sc_droplasso._solver.problem import Solution
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._threads import release_memory, threaded

_MOST_INNER_FOLDS = 4
# Above this many cells times classes, even a path is taken from a sample of each class's negatives.
_LARGE_PATHS = 500_000


class CrossValidation(NamedTuple):
    loss: np.ndarray  # Candidates for keep_prob by steps
    error: np.ndarray
    class_loss: np.ndarray  # The same, by classes
    n_genes: np.ndarray  # In the model on all sampled cells
    measured: np.ndarray  # Elsewhere the losses are interpolated.
    n_folds: int
    downsampled_depths: tuple[float, ...]
    y_pred: np.ndarray  # Each cell's class or value; NaN where it was left out

    @classmethod
    def of(cls, validation: Validation, downsampling: Downsampling | None, y_pred: np.ndarray) -> "CrossValidation":
        loss, error, class_loss, _ = map(np.array, zip(*validation.search.curves, strict=True))
        depths = downsampling.depths if downsampling else ()
        measured = validation.search.measured
        return cls(loss, error, class_loss, validation.n_genes, measured, len(validation.models), depths, y_pred)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A model, its paths and its training cells' scores."""

    model: Components
    columns: np.ndarray  # Where the model's genes stand in the matrix
    evidence: Evidence
    classes: list[ClassResult]
    candidate: int
    step: int
    cv: CrossValidation | None
    donors: HeldOutDonors | None
    eligible: np.ndarray  # The genes of the matrix that could have got a weight
    panel: PanelResult | None
    n_sampled: int
    n_passes: int  # Of the solver, over all cells in chunks

    def reorder(self, classes: tuple[str, ...], colors: tuple[str, ...]) -> "Fit":
        """Return the same fit with its classes in the user's order and colours."""
        model = self.model
        cv = self.cv
        order = np.array([model.classes.index(name) for name in classes])
        if cv is not None and model.family == "binomial":
            y_pred = np.append(np.argsort(order), np.nan)[np.nan_to_num(cv.y_pred, nan=-1).astype(int)]
            cv = cv._replace(y_pred=y_pred, class_loss=cv.class_loss[:, :, order])
        if (panel := self.panel) is not None:
            panel = panel._replace(gain=panel.gain[:, order], f1=None if panel.f1 is None else panel.f1[:, order])
        if (donors := self.donors) is not None and model.family == "binomial":
            donors = donors._replace(truth=np.argsort(order)[donors.truth], scores=donors.scores[:, order])
        scores, logits, *_ = self.evidence
        return dataclasses.replace(
            self,
            model=dataclasses.replace(model.reorder(order), colors=colors),
            evidence=self.evidence._replace(scores=scores[:, order], logits=logits[:, order[: logits.shape[1]]]),
            classes=[self.classes[k] for k in order],
            cv=cv,
            donors=donors,
            panel=panel,
        )


class Selection(NamedTuple):
    """The model that was chosen on the sample, and what the choice was based on."""

    problem: OneVsRest  # On all genes
    paths: Paths
    candidate: int  # Its place among the values of keep_prob
    step: int
    samplings: Samplings
    panels: Panels | None
    profiler: Profiler | None  # None for a regression
    held_out_profiles: HeldOutProfiles | None
    held_out_target: Target
    validation: Validation | None

    def profiles_of(self, linear: Linear, settings: FitSettings) -> tuple[Profiles, LogProfiles] | None:
        """Return the profiles of all sampled cells on this model's genes, on both scales. A regression has none."""
        if self.profiler is None or self.held_out_profiles is None:
            return None
        genes = linear.scaling.gene_mask
        keep_prob = settings.keep_probs[self.candidate]
        roots = self.held_out_profiles.of_all if genes.all() else self.profiler.learn(genes, keep_prob)
        return roots, self.profiler.learn_logs(genes, keep_prob).rounded()


class Fold(NamedTuple):
    """A classifier that has not seen one fold."""

    classifier: Classifier
    classes: np.ndarray  # The number of each of its classes in the whole fit


def train(data: Data, settings: FitSettings) -> Fit:
    """Choose a model on a sample in memory, finish it on all cells, and score them."""
    source = data.reference.source
    warn_small_classes(data.target)
    folds = np.full(len(data.target.y), -1)
    if settings.cross_validates:
        folds = training_folds(data.target, data.groups, data.reference.originals, settings.cv, settings.seed)
    cells = read_sample(data, folds if settings.cross_validates else None, settings)
    selection = select_model(cells, settings)
    validation = selection.validation
    paths, final, n_passes = _finish(data, cells, selection, settings)
    linear = paths.problem.linear({code: solution.point for code, solution in final.items()})
    calibration, *of_folds = calibrate(selection, settings)
    is_weak = validation and not validation.search.is_clear and paths.n_genes(selection.step)
    is_nested = is_weak or (validation and data.groups is not None)
    # The final model and those of the folds are completed side by side.
    tasks: list[Callable[[], Any]] = [lambda: selection.profiles_of(linear, settings) or (None, None)]
    for fold, of_fold in enumerate([] if is_nested else of_folds):
        tasks.append(functools.partial(_complete_fold, cells, selection, fold, of_fold, settings))
    (profiles, log_profiles), *fold_models = threaded(operator.call, tasks, settings.n_jobs)
    if is_nested:
        fold_models = nested_models(cells, data.groups, settings)

    target = cells.sample.target
    eligible = np.isfinite(settings.penalty_factor) & (detection_counts(cells.sample.matrix) > 0)
    eligible[linear.columns] = True
    model = Components(
        family=target.family,
        classes=target.classes,
        stats=fit_stats(cells.reference, cells.sample, linear.scaling, eligible),
        signature=Signature.of(linear, cells.sample),
        profiles=profiles,
        log_profiles=log_profiles,
        calibration=calibration,
        rule=Rule.shipped("cells") if profiles else None,
        provenance=Provenance(__version__, np.rint(target.class_sizes()).astype(np.int64)),
    )

    column = np.flatnonzero(linear.scaling.gene_mask)
    scaling = model.stats.scaling(column, len(eligible), renormalise=model.stats.renormalise, from_log=True)
    classifier = Classifier.align(model, column, scaling)
    classify = functools.partial(_classify, classifier, fold_models, data.groups is not None)
    parts = source.collect(lambda rows: functools.partial(classify, folds[rows]), "Scoring")
    evidence, y_pred, held_out_scores = zip(*parts, strict=True)
    donors = None
    if validation and data.groups is not None:
        donors = HeldOutDonors.of(data.target, data.groups, np.concatenate(held_out_scores))
        if target.family == "binomial":
            model = dataclasses.replace(model, calibration=calibration._replace(of_donors=donors.sharpness()))
    return Fit(
        model=model,
        columns=linear.columns,
        evidence=Evidence.stack(evidence),
        classes=paths.results(selection.step, final),
        candidate=selection.candidate,
        step=selection.step,
        cv=CrossValidation.of(validation, cells.downsampling, np.concatenate(y_pred)) if validation else None,
        donors=donors,
        eligible=eligible,
        panel=selection.panels.result() if selection.panels else None,
        n_sampled=len(cells.sample.rows),
        n_passes=n_passes,
    )


def select_model(cells: Training, settings: FitSettings) -> Selection:
    """Fit the paths on the sample, and choose alpha and keep_prob by cross-validation."""
    reference, sample, folds, counts, downsampling = cells
    release_memory(sample.matrix.shape)
    problems = problems_of(sample, counts, downsampling, settings)
    all_genes = problems[0].scaling.gene_mask
    held_out = HeldOut.of(cells, settings)
    panels = choose_panels(held_out, problems[0].scaling, sample.units, settings) if settings.max_genes else None

    profiler = None
    tried: list[HeldOutProfiles] = []
    samplings = Samplings()
    if sample.target.family == "binomial":
        profiler = Profiler(sample, np.isfinite(settings.penalty_factor), settings.dropout_groups)
        orders = (panels.of_fold or [panels.whole] * held_out.n_folds) if panels else []
        masks = [np.isin(np.arange(len(all_genes)), each.genes) for each in orders] or [all_genes] * held_out.n_folds
        # keep_prob enters the profiles only through the groups of genes that are dropped together.
        distinct = settings.keep_probs[:1] if settings.dropout_groups is None else settings.keep_probs
        tried = [try_profiles(profiler, reference, held_out, masks, keep, settings.n_jobs) for keep in distinct]
        tried *= len(settings.keep_probs) // len(distinct)
    if profiler and isinstance(settings.solver, ExactSolver) and len(sample.target.classes) > 2:
        is_large = settings.solver.max_cells is None and len(sample.rows) * len(sample.target.classes) > _LARGE_PATHS
        if settings.cross_validates or is_large:
            samplings = Samplings.of(profiler.closeness(tried[0].of_all, settings.n_jobs), problems[0].target, is_large)

    candidates = []
    for problem in problems:
        whole = within(problem, panels.whole.genes, sample.units) if panels else problem
        parts = [problem.without(folds == fold) for fold in range(held_out.n_folds * settings.cross_validates)]
        if panels:
            parts = [within(part, panel.genes, sample.units) for part, panel in zip(parts, panels.of_fold, strict=True)]
        paths = fit_paths(whole, samplings.of_path, reference.source, settings)
        candidates.append(Folds(paths, parts, samplings.of_fold, settings))
    validation = cross_validate(candidates, held_out, tried, reference.source) if settings.cross_validates else None
    k = validation.search.candidate if validation else 0
    return Selection(
        problem=problems[k],
        paths=candidates[k].whole,
        candidate=k,
        step=validation.search.step if validation else candidates[k].whole.n_steps - 1,
        samplings=samplings,
        panels=panels,
        profiler=profiler,
        held_out_profiles=tried[k] if tried else None,
        held_out_target=held_out.target,
        validation=validation,
    )


def _finish(
    data: Data, cells: Training, selection: Selection, settings: FitSettings
) -> tuple[Paths, dict[int, Solution], int]:
    """Solve the chosen step to the full tolerance. Return its paths, each class's solution and the number of passes."""
    source = data.reference.source
    paths = selection.paths
    n_passes = 0
    while True:
        if source.in_memory and len(cells.sample.rows) >= np.count_nonzero(data.target.sample_weight):
            work = functools.partial(finish_on_sample, paths, selection.step, settings.solver)
            final = source.map_classes(work, list(paths.of_class), "Final fit")
        else:
            copies = cells.downsampling if settings.min_depth else None
            final, passes = finish_on_all(paths, selection.step, selection.samplings.of_hessian, data, copies, settings)
            n_passes += passes
        # A gene of a panel that gets no weight is not listed, so users will not measure it. Fit again without it,
        # lest it enter the cells' totals.
        used = np.unique(np.concatenate([solution.point.genes for solution in final.values()]))
        panel = paths.problem.scaling.gene_mask
        if panel.all() or len(used) in (0, panel.sum()):
            break
        problem = within(selection.problem, used, cells.sample.units)
        paths = fit_paths(problem, selection.samplings.of_path, source, settings)
    of_paths = [solution for path in paths.of_class.values() for solution in path.solutions]
    check_solutions([*final.values(), *of_paths, *(selection.validation.unconverged if selection.validation else ())])
    return paths, final, n_passes


def calibrate(selection: Selection, settings: FitSettings) -> list[Calibration]:
    """Return the calibration of the final model and, after cross-validation, one that has not seen each fold."""
    validation = selection.validation
    tried = selection.held_out_profiles
    n_folds = len(validation.models) if validation else 0
    if tried is None:
        return [Calibration.plain(1)] * (1 + n_folds)
    if validation is None:
        calibrations = [calibrate_profiles_only(tried.similarity, tried.n_detected, selection.held_out_target)]
    else:
        stack = Stack.of(validation.scores, tried.similarity, settings.balanced)
        parts = [stack.folds != fold for fold in range(-1, n_folds)]
        stackers = list(threaded(stack.fit_stacker, parts, settings.n_jobs))
        # Where no gene predicts the labels, the profiles would add only noise.
        with_profiles = bool(validation.n_genes[selection.candidate, selection.step])
        calibrations = fit_calibrations(stack, stackers, selection.held_out_target, tried.n_detected, with_profiles)
    present = selection.problem.target.batch_sizes() > 0
    is_comparable = (present.T @ present).all()  # Else two classes were never set against each other.
    return calibrations if is_comparable else [each.without_signature() for each in calibrations]


def _complete_fold(
    cells: Training, selection: Selection, fold: int, calibration: Calibration, settings: FitSettings
) -> Fold:
    """Complete the model of one fold, so that it is a classifier like the final one."""
    assert selection.validation is not None
    linear = selection.validation.models[fold]
    target = cells.sample.target
    classifier = Classifier(cells.reference.units, linear, None)
    if selection.profiler and selection.held_out_profiles:
        training = cells.folds != fold
        keep_prob = settings.keep_probs[selection.candidate]
        logs = selection.profiler.learn_logs(linear.scaling.gene_mask, keep_prob, training)
        profiles = selection.held_out_profiles.of_fold[fold], logs
        classifier = _classifier_of(cells.reference, linear, calibration, profiles, target.take(training))
    return Fold(classifier, np.arange(len(target.classes)))


def nested_models(cells: Training, groups: np.ndarray | None, settings: FitSettings) -> list[Fold]:
    """Make every choice of the fit again without each fold, and return the classifiers.

    Alpha and the calibration are chosen on out-of-fold scores. Among a few donors, or where the signal is weak, that
    is enough to fit noise, and the accuracy on the same folds would be too high.
    """
    # Without groups, the test against the empty model runs once, on all cells. A fold could fail it by its size alone.
    inner = min(settings.cv, _MOST_INNER_FOLDS)
    settings = dataclasses.replace(settings, cv=inner, needs_significance=groups is not None)
    groups = np.zeros(len(cells.folds), int) if groups is None else groups[cells.sample.rows]
    n_folds = cells.folds.max() + 1
    models = []
    with progress(n_folds, "Nested cross-validation", "folds") as bar, quietly():
        for fold in range(n_folds):
            models.append(_fit_on(np.flatnonzero(cells.folds != fold), cells, groups, settings))
            bar.update()
    return models


def _fit_on(rows: np.ndarray, cells: Training, groups: np.ndarray, settings: FitSettings) -> Fold:
    target = cells.sample.target.take(rows)
    classes, codes = np.unique(target.y, return_inverse=True)
    if np.ptp(target.values) == 0:  # Only one class or value is left, so that is the prediction.
        scaling = Scaling(np.ones(len(settings.penalty_factor), bool))
        constant = Linear(scaling, np.empty(0, np.int64), np.empty((0, 1)), target.values[:1].astype(float))
        return Fold(Classifier(cells.reference.units, constant, None), classes)
    if target.family == "binomial":
        target = target._replace(classes=tuple(target.classes[code] for code in classes), values=codes)
    sample = cells.sample._replace(rows=cells.sample.rows[rows], matrix=cells.sample.matrix[rows], target=target)
    folds = two_halves(target)
    if np.bincount(target.strata).max() > 1:  # If a single group is left, its cells are divided among the folds.
        folds = assign_folds(target, groups[rows] if np.ptp(groups[rows]) else None, settings.cv, settings.seed)
    counts = None if cells.counts is None else cells.counts[rows]
    selection = select_model(cells._replace(sample=sample, folds=folds, counts=counts), settings)
    linear = selection.paths.at(selection.step)
    if (profiles := selection.profiles_of(linear, settings)) is None:
        return Fold(Classifier(cells.reference.units, linear, None), classes)
    return Fold(_classifier_of(cells.reference, linear, calibrate(selection, settings)[0], profiles, target), classes)


def _classifier_of(
    reference: Reference, linear: Linear, calibration: Calibration, profiles: tuple[Profiles, Profiles], seen: Target
) -> Classifier:
    """Join these parts into a classifier of the reference's own matrix. It gives no class that it has not `seen`."""
    n_cells = seen.class_sizes()
    column = reference.columns(linear.scaling.gene_mask)
    comparer = Comparer.align(*profiles, np.maximum(n_cells, 1), column, len(reference.genes))
    genes = np.flatnonzero(linear.scaling.gene_mask)
    signature = Signature(genes.searchsorted(linear.columns), linear.coef, linear.intercept)
    coverage = usable_coverage(signature, profiles[0], calibration, genes)
    rule = Rule.shipped("cells")
    return Classifier(reference.units, linear, calibration, comparer, rule, coverage, excluded=n_cells == 0)


def _classify(
    final: Classifier, models: Sequence[Fold], with_scores: bool, folds: np.ndarray, chunk: sparse.csr_array
) -> tuple[Evidence, np.ndarray, np.ndarray]:
    """Return the final model's evidence on a chunk, and its out-of-fold labels or values, and scores if wanted.

    A cell in no fold has NaN. A class that a fold lacks scores below all others.
    """
    y_pred = np.full(len(folds), np.nan)
    scores = np.zeros((len(folds), len(final.linear.intercept) * with_scores))
    for fold, (classifier, classes) in enumerate(models):
        if (held_out := folds == fold).any():
            evidence = classifier.evidence(chunk[held_out])
            is_regression = classifier.calibration is None
            found = evidence.scores[:, 0] if is_regression else classes[decide(classifier.rule, evidence).label]
            y_pred[held_out] = found
            if with_scores:
                scores[held_out] = evidence.scores.min(axis=1, keepdims=True) - 1
                scores[np.ix_(held_out, classes)] = evidence.scores
    return final.evidence(chunk), y_pred, scores
