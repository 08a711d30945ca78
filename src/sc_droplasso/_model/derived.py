"""Models that are not fitted to cells: of a table, of lists of markers, or of several other models.

They have profiles and no signature, and go through the same classifier as any other.
"""

from collections.abc import Sequence

import numpy as np

from sc_droplasso._components.calibration.model import Calibration
from sc_droplasso._components.novelty.threshold import Novelty
from sc_droplasso._components.profiles.expected import counts_of_markers, counts_of_table, expected_profiles
from sc_droplasso._components.profiles.log_scale import LogProfiles
from sc_droplasso._components.profiles.merge import Study, comparable_genes, merge_profiles
from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._data.stats import Detection, ReferenceStats
from sc_droplasso._model.components import Components

# Without held-out cells, these stand in for what they would measure: the factor on the similarities of a cell that
# shows 100 of the compared genes, and the usual novelty score. Markers have no levels to set that against.
_SHARPNESS_OF_TABLE = 20.0
_SHARPNESS_OF_MARKERS = 40.0
_USUAL_OF_TABLE = np.ones(1)
# The noise of a correlation falls with the square root of the number of genes, and so the factor rises up to this many.
_DEPTHS = np.array([2000.0])


def of_table(genes: np.ndarray, classes: Sequence[str], values: np.ndarray, codes: np.ndarray) -> Components:
    """`values` are replicates by genes, and `codes` their classes."""
    counts = counts_of_table(values)
    means = np.array([counts[codes == code].mean(axis=0) for code in range(len(classes))])
    return _of_counts(genes, classes, means, _SHARPNESS_OF_TABLE, _USUAL_OF_TABLE)


def of_markers(genes: np.ndarray, classes: Sequence[str], is_marker: np.ndarray) -> Components:
    """`is_marker` is classes by genes."""
    return _of_counts(genes, classes, counts_of_markers(is_marker), _SHARPNESS_OF_MARKERS, None)


def classes_of(models: Sequence[Components]) -> tuple[str, ...]:
    """Return the classes of one model in its order, or those of several by name."""
    return models[0].classes if len(models) == 1 else tuple(sorted({name for each in models for name in each.classes}))


def of_models(models: Sequence[Components], columns: Sequence[np.ndarray]) -> Components:
    """Merge models on the genes of one query. `columns` say where it has each one's genes, or are -1."""
    classes = classes_of(models)
    shared = np.unique(np.concatenate([column[column >= 0] for column in columns]))
    names = np.empty(len(shared), object)
    least = np.ones(len(shared))
    studies = []
    for model, column in zip(models, columns, strict=True):
        genes = np.where(model.stats.measured(column) >= 0, shared.searchsorted(column), -1)
        n_cells = model.provenance.n_cells if model.provenance else np.full(len(model.classes), np.inf)
        codes = np.array([classes.index(name) for name in model.classes])
        studies.append(Study(model.require_profiles("A list of references"), codes, genes, np.maximum(n_cells, 1)))
        names[shared.searchsorted(column[column >= 0])] = model.stats.genes[column >= 0]
        assert model.stats.detection is not None
        least = np.minimum(least, studies[-1].spread(model.stats.detection.least, len(shared)))

    comparable = comparable_genes(studies, len(shared))
    log_profiles = None
    if all(model.log_profiles for model in models):
        logs = [
            study._replace(profiles=model.log_profiles or study.profiles)
            for study, model in zip(studies, models, strict=True)
        ]
        log_profiles = LogProfiles(*merge_profiles(logs, len(classes), comparable))
    depths = np.unique(np.concatenate([model.calibration.depths for model in models if model.calibration]))
    sharpness = [
        each.profile_weight_alone * each.inverse_temperature_at(depths)
        for model in models
        if (each := model.calibration)
    ]
    known = [model.novelty.usual_at(depths) for model in models if model.novelty]
    usual = np.mean(known, axis=0) if len(known) == len(models) else None
    profiles = merge_profiles(studies, len(classes), comparable)
    stats = _stats(names, least, comparable)
    return _of_profiles(classes, stats, profiles, log_profiles, depths, np.mean(sharpness, axis=0), usual)


def _of_counts(
    genes: np.ndarray, classes: Sequence[str], counts: np.ndarray, sharpness: float, usual: np.ndarray | None
) -> Components:
    stats = _stats(genes, np.zeros(len(genes)), np.ones(len(genes), bool))
    return _of_profiles(classes, stats, *expected_profiles(counts), _DEPTHS, sharpness * np.sqrt(_DEPTHS / 100), usual)


def _stats(genes: np.ndarray, least_detected: np.ndarray, measured: np.ndarray) -> ReferenceStats:
    """Profiles take any total, so there is none to which a query must be scaled."""
    zeros = np.zeros(len(genes))
    detection = Detection(np.ones(len(genes)), least_detected, measured, measured)
    return ReferenceStats(genes, zeros, zeros, "log", 0.0, renormalise=False, detection=detection)


def _of_profiles(
    classes: Sequence[str],
    stats: ReferenceStats,
    profiles: Profiles,
    log_profiles: LogProfiles | None,
    depths: np.ndarray,
    sharpness: np.ndarray,
    usual: np.ndarray | None,
) -> Components:
    return Components(
        family="binomial",
        classes=tuple(classes),
        stats=stats,
        profiles=profiles,
        log_profiles=log_profiles,
        calibration=Calibration.plain(len(classes))._replace(depths=depths, inverse_temperature=sharpness),
        novelty=None if usual is None else Novelty(depths, usual, np.zeros(len(depths))),
    )
