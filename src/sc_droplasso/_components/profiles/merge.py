"""One set of profiles from those of several studies, each with its own genes and classes.

A class's profile is the mean of the studies that have it. What sets the studies apart joins the directions in which
cells of one class differ, and so counts for little in a similarity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._constants import HALF_WEIGHT_CELLS, MARKERS_PER_CLASS, NEARLY_ALL_PROFILES

# A limit on time, since every cell is multiplied by every factor
_MOST_FACTORS = 60
_ROUNDS_OF_SCALING = 20


class Study(NamedTuple):
    """A study's profiles, and where their rows and columns stand among all classes and genes."""

    profiles: Profiles
    classes: np.ndarray
    genes: np.ndarray  # -1 for those that it did not measure
    n_cells: np.ndarray  # Infinite for profiles that are not of cells

    @property
    def weight(self) -> np.ndarray:
        """How much each of its profiles counts."""
        return 1 / (1 + HALF_WEIGHT_CELLS / self.n_cells)

    def spread(self, values: np.ndarray, n_genes: int) -> np.ndarray:
        """Lay values by gene over all genes, with 0 for those that it did not measure."""
        spread = np.zeros((*values.shape[:-1], n_genes + 1))
        spread[..., self.genes] = values
        return spread[..., :-1]


def comparable_genes(studies: Sequence[Study], n_genes: int) -> np.ndarray:
    """Tell the genes on which all classes can be compared.

    Of a gene that a study lacks, nothing is known in its classes. Only a clear marker of another is surely low there.
    """
    known = sum(study.weight.sum() * study.spread(np.ones(len(study.genes)), n_genes) for study in studies)
    shared = np.asarray(known >= NEARLY_ALL_PROFILES * sum(study.weight.sum() for study in studies))
    comparable = shared.copy()
    for profiles, classes, genes, _ in studies:
        mean = profiles.mean[:, genes >= 0]
        others = np.sort(mean, axis=0)[-2] if len(classes) > 1 else 0
        excess = (mean - others) / profiles.noise(profiles.between)[genes >= 0] * profiles.usable[genes >= 0]
        best = np.argsort(-excess, axis=1, kind="stable")[:, :MARKERS_PER_CLASS]
        for row, own in zip(np.take_along_axis(excess, best, axis=1), genes[genes >= 0][best], strict=True):
            if np.sum(shared[own[row > 0]]) < np.sum(~shared[own[row > 0]]):
                comparable[own[row > 0]] = True
    return comparable


def merge_profiles(studies: Sequence[Study], n_classes: int, comparable: np.ndarray) -> Profiles:
    """A gene that no study of a class has measured gets the level of the class that has least of it."""
    n_genes = len(comparable)
    known = np.array([study.spread(np.ones(len(study.genes)), n_genes) for study in studies])
    means = [study.spread(study.profiles.mean, n_genes) for study in studies]
    scale = _common_scale(np.array([mean.mean(axis=0) for mean in means]), known)
    means = [mean * factor for mean, factor in zip(means, scale, strict=True)]
    rows = np.vstack(means)
    classes = np.concatenate([study.classes for study in studies])
    weight = np.vstack([np.outer(study.weight, genes) for study, genes in zip(studies, known, strict=True)])

    member = np.eye(n_classes)[:, classes]
    total = member @ weight
    mean = member @ (weight * rows) / np.maximum(total, 1e-300)
    lowest = np.where(total > 0, mean, np.inf).min(axis=0)
    mean = np.where(total > 0, mean, np.where(total.any(axis=0), lowest, 0))

    # The studies show how they differ in the classes that they share, and in what all of their classes express.
    df = np.count_nonzero(weight, axis=0) - np.count_nonzero(total, axis=0)
    residuals = (rows - mean[classes]) * np.sqrt(weight / np.maximum(df, 1))
    has_floor = known * np.array([len(each) > 1 for each in means])[:, None]
    n_floors = np.maximum(has_floor.sum(axis=0), 1)
    floors = np.array([each.min(axis=0) for each in means]) * has_floor
    floors = (floors - floors.sum(axis=0) / n_floors) * has_floor / np.sqrt(np.maximum(n_floors - 1, 1))

    variance = np.sum(residuals**2, axis=0)
    factors = [residuals, floors]
    usable = comparable.copy()
    for study, genes, factor in zip(studies, known, scale, strict=True):
        share = factor**2 * study.weight.sum() / np.maximum(weight.sum(axis=0), 1e-300) * genes
        variance += share * study.spread(study.profiles.variance, n_genes)
        factors.append(np.sqrt(share) * study.spread(study.profiles.factors, n_genes))
        usable &= study.spread(~study.profiles.usable, n_genes) == 0
    merged = Profiles(mean.astype(np.float32), variance, np.empty((0, n_genes)), usable, is_merged=True)
    return merged._replace(factors=_strongest(np.vstack(factors), usable / merged.noise(merged.between)))


def with_levels(markers: Study, other: Study, n_genes: int) -> Study:
    """Give a list of markers the levels of another study, so that its types stand out as much as that study's do.

    A type has each gene at the study's lowest level, and its own markers higher by what a typical marker is there.
    """
    lowest, spread = (other.spread(each(other.profiles.mean, axis=0), n_genes) for each in (np.min, np.ptp))
    between = other.spread(other.profiles.between, n_genes) + 1e-30
    variance = other.spread(other.profiles.variance, n_genes)
    is_marker = markers.spread(markers.profiles.mean > markers.profiles.mean.min(axis=0), n_genes)
    mean = lowest + is_marker * np.maximum(spread, np.average(spread, weights=between))
    variance = np.maximum(variance, is_marker.any(axis=0) * np.average(variance, weights=between))
    profiles = Profiles(mean.astype(np.float32), variance, np.empty((0, n_genes)), np.ones(n_genes, bool))
    genes = np.arange(n_genes)
    return markers._replace(
        profiles=profiles, genes=np.where(np.isin(genes, [*markers.genes, *other.genes]), genes, -1)
    )


def side_by_side(studies: Sequence[Study], merged: Profiles) -> Profiles:
    """Return each study's own profiles on the merged genes. The merged levels fill in what a study has not measured."""
    rows = []
    for study in studies:
        filled = merged.mean[study.classes]
        genes = study.genes[study.genes >= 0]
        own = study.profiles.mean[:, study.genes >= 0]
        filled[:, genes] = own * (filled[:, genes].sum() / max(own.sum(), 1e-30))
        rows.append(filled)
    return merged._replace(mean=np.vstack(rows), factors=merged.factors[:0])


def _common_scale(levels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return a factor for each study, such that they agree on the total of the genes that they share."""
    is_shared = known.sum(axis=0) > 1
    totals = levels @ is_shared
    scale = np.ones(len(levels))
    for _ in range(_ROUNDS_OF_SCALING):
        consensus = is_shared * (scale @ levels) / np.maximum(known.sum(axis=0), 1)
        scale = np.divide(known @ consensus, totals, out=scale, where=totals > 0)
    return scale * known.sum() / max(scale @ levels.sum(axis=1), 1e-300)


def _strongest(factors: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return a few directions that span nearly the same variation."""
    standardised = factors * scale
    variances, directions = np.linalg.eigh(standardised @ standardised.T)
    return (directions[:, variances > 1e-9][:, -_MOST_FACTORS:].T @ factors).astype(np.float32)
