"""Models that are not fitted to cells: of a table, of lists of markers, or of several other models.

They have profiles and no signature, and go through the same classifier as any other.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri
from scipy.stats import rankdata

from sc_droplasso._components.calibration import Calibration
from sc_droplasso._components.lists import with_query_levels
from sc_droplasso._components.profile_fit import Study, comparable_genes, merge_profiles, with_levels
from sc_droplasso._components.profiles import LogProfiles, Profiles
from sc_droplasso._constants import LOG_COUNT_SPREAD, MEDIAN_COUNT, N_COMPARED_GENES, N_FACTORS, NEGLIGIBLE_SHARE
from sc_droplasso._data.gene_names import gene_families
from sc_droplasso._data.reference import Detection, ReferenceStats
from sc_droplasso._kernels.csr import detection_counts
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import KINDS, Kind, Rule


def of_table(genes: np.ndarray, classes: Sequence[str], values: np.ndarray, codes: np.ndarray) -> Components:
    """Return the model of a table. `values` are replicates by genes, and `codes` are their classes."""
    return _without_cells(genes, classes, *_of_ranks(values, codes), "table")


def _of_ranks(values: np.ndarray, codes: np.ndarray) -> tuple[Profiles, LogProfiles]:
    """Return the profiles of cells with Poisson counts, whose levels are uncertain by 100%."""

    def profiles(mean: np.ndarray, variance: np.ndarray) -> Profiles:
        scale = 1 / mean.mean(axis=1, keepdims=True)
        return _plain_profiles(mean * scale, np.mean(variance * scale**2, axis=0))

    # The expected counts depend on ranks alone, so the table may have any scale.
    below = rankdata(values, method="min", axis=1) - 1
    counts = MEDIAN_COUNT * np.exp(LOG_COUNT_SPREAD * ndtri((below + 0.5) / values.shape[1])) * (below > 0)
    counts = np.array([counts[codes == code].mean(axis=0) for code in np.unique(codes)])
    detected = counts / (1 + counts)
    roots = counts / np.sqrt(1 + counts)
    logs = LogProfiles(*profiles(np.log1p(counts), detected / (1 + counts) + detected**2))
    return profiles(roots, detected + roots**2 / 4), logs


class LibraryTable(NamedTuple):
    """The mean profiles of one study. It has left out the genes that none of its types expresses."""

    genes: np.ndarray
    values: np.ndarray  # Profiles by genes
    codes: np.ndarray  # Each one's class, or -1


def of_library(classes: Sequence[str], tables: Sequence[LibraryTable]) -> Components:
    """Return a ready-made reference. A class is the mean of the studies that have it, whose differences are shrunk."""
    genes, n_tables = np.unique(np.concatenate([table.genes for table in tables]), return_counts=True)
    # A gene of one table alone may be a matter of naming. Ribosomal and mitochondrial genes tell cells from nuclei.
    genes = genes[(n_tables > 1) & (gene_families(genes) < 0)]
    shares = [_without_ambient(table, genes) for table in tables]
    is_panel = [len(table.genes) < len(genes) / 4 for table in tables]
    usual = np.vstack([values for values, panel in zip(shares, is_panel, strict=True) if not panel])
    scales = []
    for table, values, panel in zip(tables, shares, is_panel, strict=True):
        if panel:  # It has only marker genes, so the others get their usual level.
            has = np.isin(genes.astype(str), table.genes.astype(str))
            values = np.where(has, values * usual[:, has].sum(axis=1).mean(), np.median(usual, axis=0))
        codes = np.unique(table.codes[table.codes >= 0])
        on_scales = _of_ranks(values[table.codes >= 0], table.codes[table.codes >= 0])
        scales.append([Study(each, codes, np.arange(len(genes)), np.full(len(codes), np.inf)) for each in on_scales])
    roots, logs = (merge_profiles(each, len(classes), np.ones(len(genes), bool)) for each in zip(*scales, strict=True))
    logs = LogProfiles(*logs._replace(factors=logs.factors[-N_FACTORS:])).rounded()
    return _without_cells(genes, classes, roots._replace(factors=roots.factors[:0]), logs, "ready-made")


def _without_ambient(table: LibraryTable, genes: np.ndarray) -> np.ndarray:
    """Return each profile's shares of these genes, less what may be stray RNA of the study's type that has most."""
    place = {gene: number for number, gene in enumerate(table.genes)}
    column = np.array([place.get(gene, -1) for gene in genes])
    shares = np.where(column >= 0, table.values[:, column], 0)
    shares /= shares.sum(axis=1, keepdims=True)
    # What falls below 0 keeps its order, for only the ranks are used.
    return np.maximum(shares - NEGLIGIBLE_SHARE * shares.max(axis=0), 1e-3 * shares)


def of_markers(genes: np.ndarray, classes: Sequence[str], signs: np.ndarray) -> Components:
    """Return the model of marker lists, whose `signs` are classes by genes: 1, 0, or -1 for a gene that it lacks.

    Its profiles are those signs plus 1. It labels nothing until a query or another reference has given it levels.
    """
    profiles = _plain_profiles(1.0 + signs, np.ones(len(genes)))
    return _without_cells(genes, classes, profiles, LogProfiles(*profiles), "markers")


def of_markers_in_query(
    lists: Components, column: np.ndarray, roots: sparse.csr_array, names: np.ndarray
) -> tuple[Components, np.ndarray, float]:
    """Return marker lists with the levels of some cells of a query, its column for each gene, and their diversity.

    `names` are those of all its columns, and `column` says where it has each marker.
    """
    listed = column >= 0
    columns = np.union1d(column[listed], np.flatnonzero(detection_counts(roots)))
    places = columns.searchsorted(column[listed])
    signs = np.zeros((len(lists.classes), len(columns)), np.float32)
    signs[:, places] = lists.require_profiles("A list of markers").mean[:, listed] - 1
    genes = names[columns]
    genes[places] = lists.stats.genes[listed]
    of_roots, of_logs, diversity = with_query_levels(signs, roots[:, columns], gene_families(genes) >= 0)
    return _without_cells(genes, lists.classes, of_roots, of_logs, "markers"), columns, diversity


def classes_of(models: Sequence[Components]) -> tuple[str, ...]:
    """Return the classes of one model in its order, or those of several by name."""
    return models[0].classes if len(models) == 1 else tuple(sorted({name for each in models for name in each.classes}))


def studies_of(models: Sequence[Components], columns: Sequence[np.ndarray]) -> tuple[np.ndarray, list[Study]]:
    """Return the columns of a query that any model has, and each model's profiles laid over those and over all classes.

    `columns` say where the query has each model's genes, or are -1.
    """
    classes = classes_of(models)
    shared = np.unique(np.concatenate([column[column >= 0] for column in columns]))
    profiled = {name for model in models if not model.is_list for name in model.classes}
    studies = []
    for model, column in zip(models, columns, strict=True):
        genes = np.where(model.stats.measured(column) >= 0, shared.searchsorted(column), -1)
        codes = np.array([classes.index(name) for name in model.classes])
        # Markers add nothing to a class whose profile is known.
        n_cells = np.where([model.is_list and name in profiled for name in model.classes], 1e-3, model.n_cells)
        studies.append(Study(model.require_profiles("A list of references"), codes, genes, n_cells))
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
    is_list = [model.is_list for model in models]
    if all(is_list):
        signs = np.zeros((len(classes), len(shared)))
        for study in studies:
            signs[study.classes] += study.spread(study.profiles.mean - 1, len(shared))
        return of_markers(names, classes, np.sign(signs))
    comparable = comparable_genes(studies, len(shared))

    def merged(scale: Sequence[Profiles]) -> Profiles:
        parts = [study._replace(profiles=profiles) for study, profiles in zip(studies, scale, strict=True)]
        levels = parts[is_list.index(False)]
        for place in np.flatnonzero(is_list):
            parts[place] = with_levels(parts[place], levels, len(shared))
        return merge_profiles(parts, len(classes), comparable)

    logs = [model.log_profiles for model in models if model.log_profiles]
    log_profiles = LogProfiles(*merged(logs)) if len(logs) == len(models) else None
    depths = np.unique(np.concatenate([model.calibration.depths for model in models if model.calibration]))
    # The merged profiles tell no more than the least telling of them. Markers have become profiles like the others.
    models = [model for model in models if not model.is_list]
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


def _plain_profiles(mean: np.ndarray, variance: np.ndarray) -> Profiles:
    n_genes = len(variance)
    return Profiles(mean.astype(np.float32), variance, np.empty((0, n_genes), np.float32), np.ones(n_genes, bool))


def _without_cells(
    genes: np.ndarray, classes: Sequence[str], profiles: Profiles, log_profiles: LogProfiles, kind: Kind
) -> Components:
    # There are no held-out cells to calibrate on, so the rule alone sets the factor on the similarities. The noise of
    # a correlation falls with the square root of the number of genes, and that factor rises in the same way.
    depths = np.geomspace(1, N_COMPARED_GENES, 24)
    factors = np.sqrt(depths / depths[-1])
    return Components(
        family="binomial",
        classes=tuple(classes),
        stats=_stats(genes, np.zeros(len(genes)), np.ones(len(genes), bool)),
        profiles=profiles,
        log_profiles=log_profiles,
        calibration=Calibration.plain(len(classes))._replace(depths=depths, inverse_temperature=factors),
        rule=Rule.shipped(kind),
    )


def _stats(genes: np.ndarray, least_detected: np.ndarray, measured: np.ndarray) -> ReferenceStats:
    """Return the statistics of a model without cells. It has no total to which a query must be scaled."""
    zeros = np.zeros(len(genes))
    detection = Detection(np.ones(len(genes)), least_detected, measured, measured)
    return ReferenceStats(genes, zeros, zeros, "log", 0.0, renormalise=False, detection=detection)
