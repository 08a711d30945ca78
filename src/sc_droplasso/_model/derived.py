"""Models that are not fitted to cells: of a table, of lists of markers, or of several other models.

They have profiles and no signature, and go through the same classifier as any other.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from sc_droplasso._components.calibration import Calibration
from sc_droplasso._components.profile_fit import Study, comparable_genes, merge_profiles, with_levels
from sc_droplasso._components.profiles import LogProfiles, Profiles
from sc_droplasso._constants import LOG_COUNT_SPREAD, MARKER_FOLD_CHANGE, MEDIAN_COUNT, N_COMPARED_GENES, N_FACTORS
from sc_droplasso._data.reference import Detection, ReferenceStats
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import KINDS, Kind, Rule


def of_table(genes: np.ndarray, classes: Sequence[str], values: np.ndarray, codes: np.ndarray) -> Components:
    """Return the model of a table. `values` are replicates by genes, and `codes` are their classes."""
    # The expected counts depend on ranks alone, so the table may have any scale.
    below = rankdata(values, method="min", axis=1) - 1
    counts = MEDIAN_COUNT * np.exp(LOG_COUNT_SPREAD * ndtri((below + 0.5) / values.shape[1])) * (below > 0)
    means = np.array([counts[codes == code].mean(axis=0) for code in range(len(classes))])
    return _of_counts(genes, classes, means, "table")


def of_markers(genes: np.ndarray, classes: Sequence[str], is_marker: np.ndarray) -> Components:
    """Return the model of marker lists. `is_marker` is classes by genes."""
    return _of_counts(genes, classes, np.where(is_marker, MARKER_FOLD_CHANGE, 1.0), "markers")


def classes_of(models: Sequence[Components]) -> tuple[str, ...]:
    """Return the classes of one model in its order, or those of several by name."""
    return models[0].classes if len(models) == 1 else tuple(sorted({name for each in models for name in each.classes}))


def studies_of(models: Sequence[Components], columns: Sequence[np.ndarray]) -> tuple[np.ndarray, list[Study]]:
    """Return the columns of a query that any model has, and each model's profiles laid over those and over all classes.

    `columns` say where the query has each model's genes, or are -1.
    """
    classes = classes_of(models)
    shared = np.unique(np.concatenate([column[column >= 0] for column in columns]))
    studies = []
    for model, column in zip(models, columns, strict=True):
        genes = np.where(model.stats.measured(column) >= 0, shared.searchsorted(column), -1)
        codes = np.array([classes.index(name) for name in model.classes])
        studies.append(Study(model.require_profiles("A list of references"), codes, genes, model.n_cells))
    return shared, studies


def of_models(models: Sequence[Components], columns: Sequence[np.ndarray]) -> Components:
    """Merge models on the genes of one query."""
    classes = classes_of(models)
    shared, studies = studies_of(models, columns)
    names = np.empty(len(shared), object)
    least = np.ones(len(shared))
    for model, column, study in zip(models, columns, studies, strict=True):
        names[shared.searchsorted(column[column >= 0])] = model.stats.genes[column >= 0]
        assert model.stats.detection is not None
        least = np.minimum(least, study.spread(model.stats.detection.least, len(shared)))
    comparable = comparable_genes(studies, len(shared))
    is_list = [model.rule is not None and model.rule.kind == "markers" for model in models]

    def merged(scale: Sequence[Profiles]) -> Profiles:
        parts = [study._replace(profiles=profiles) for study, profiles in zip(studies, scale, strict=True)]
        if not all(is_list):
            levels = parts[is_list.index(False)]
            parts = [
                with_levels(part, levels, len(shared)) if listed else part
                for part, listed in zip(parts, is_list, strict=True)
            ]
        return merge_profiles(parts, len(classes), comparable)

    logs = [model.log_profiles for model in models if model.log_profiles]
    log_profiles = LogProfiles(*merged(logs)) if len(logs) == len(models) else None
    depths = np.unique(np.concatenate([model.calibration.depths for model in models if model.calibration]))
    # The merged profiles tell no more than the least telling of them.
    rule = max((model.rule for model in models if model.rule), key=lambda rule: KINDS.index(rule.kind))
    sharpness = [
        each.profile_weight_alone * each.inverse_temperature_at(depths) * model.rule.sharpness / rule.sharpness
        for model in models
        if model.rule and (each := model.calibration)
    ]
    profiles = merged([study.profiles for study in studies])
    if log_profiles is not None:  # The roots then give no label, and are spared the time that more factors take.
        profiles = profiles._replace(factors=profiles.factors[-N_FACTORS:])
    calibration = Calibration.plain(len(classes))._replace(depths=depths, inverse_temperature=np.mean(sharpness, 0))
    parts = Components(family="binomial", classes=classes, stats=_stats(names, least, comparable), rule=rule)
    return dataclasses.replace(parts, profiles=profiles, log_profiles=log_profiles, calibration=calibration)


def _of_counts(genes: np.ndarray, classes: Sequence[str], counts: np.ndarray, kind: Kind) -> Components:
    """Return the model of cells with these expected counts. They are Poisson, and each level is uncertain by 100%."""

    def profiles(mean: np.ndarray, variance: np.ndarray) -> Profiles:
        scale = 1 / mean.mean(axis=1, keepdims=True)
        no_factors = np.empty((0, len(genes)), np.float32)
        return Profiles((mean * scale).astype(np.float32), np.mean(variance * scale**2, axis=0), no_factors, all_genes)

    all_genes = np.ones(len(genes), bool)
    detected = counts / (1 + counts)
    roots = counts / np.sqrt(1 + counts)
    # There are no held-out cells to calibrate on, so the rule alone sets the factor on the similarities. The noise of
    # a correlation falls with the square root of the number of genes, and that factor rises in the same way.
    depths = np.geomspace(1, N_COMPARED_GENES, 24)
    factors = np.sqrt(depths / depths[-1])
    return Components(
        family="binomial",
        classes=tuple(classes),
        stats=_stats(genes, np.zeros(len(genes)), all_genes),
        profiles=profiles(roots, detected + roots**2 / 4),
        log_profiles=LogProfiles(*profiles(np.log1p(counts), detected / (1 + counts) + detected**2)),
        calibration=Calibration.plain(len(classes))._replace(depths=depths, inverse_temperature=factors),
        rule=Rule.shipped(kind),
    )


def _stats(genes: np.ndarray, least_detected: np.ndarray, measured: np.ndarray) -> ReferenceStats:
    """Return the statistics of a model without cells. It has no total to which a query must be scaled."""
    zeros = np.zeros(len(genes))
    detection = Detection(np.ones(len(genes)), least_detected, measured, measured)
    return ReferenceStats(genes, zeros, zeros, "log", 0.0, renormalise=False, detection=detection)
