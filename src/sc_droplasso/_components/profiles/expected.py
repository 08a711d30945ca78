"""Profiles without cells: what cells would show whose expected counts come from a table, or from lists of markers."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from sc_droplasso._components.profiles.log_scale import LogProfiles
from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._constants import LOG_COUNT_SPREAD, MARKER_FOLD_CHANGE, MEDIAN_COUNT


def counts_of_table(values: np.ndarray) -> np.ndarray:
    """Return expected counts, like `values` as profiles by genes. They depend on ranks alone, so any scale will do."""
    below = rankdata(values, method="min", axis=1) - 1
    return MEDIAN_COUNT * np.exp(LOG_COUNT_SPREAD * ndtri((below + 0.5) / values.shape[1])) * (below > 0)


def counts_of_markers(is_marker: np.ndarray) -> np.ndarray:
    """Return expected counts, classes by genes."""
    return np.where(is_marker, MARKER_FOLD_CHANGE, 1.0)


def expected_profiles(counts: np.ndarray) -> tuple[Profiles, LogProfiles]:
    """Return the moments of Poisson counts, as roots and as logarithms. A gene's level is itself uncertain by 100%."""
    detected = counts / (1 + counts)
    roots = counts / np.sqrt(1 + counts)
    of_roots = _scaled(roots, detected + roots**2 / 4)
    return of_roots, LogProfiles(*_scaled(np.log1p(counts), detected / (1 + counts) + detected**2))


def _scaled(mean: np.ndarray, variance: np.ndarray) -> Profiles:
    scale = 1 / mean.mean(axis=1, keepdims=True)
    n_genes = mean.shape[1]
    no_factors = np.empty((0, n_genes), np.float32)
    return Profiles(
        (mean * scale).astype(np.float32), np.mean(variance * scale**2, axis=0), no_factors, np.ones(n_genes, bool)
    )
