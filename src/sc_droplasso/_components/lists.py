"""Profiles for lists of markers. A list does not say how high a gene is, so that is measured in the query.

Each gene is divided by the noise that counts at its level have, and the query's mean cell is discounted. So a
ribosomal gene, which all cells have, speaks for no type. But in a query of one type the mean cell has that type's
markers, so it is discounted only as far as the cells are of different types.

The lists then label the query's clusters, and each type's cells show how much each listed gene says of it. That is how
B cells come to keep their MHC genes, if only the dendritic cells' list has those.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso import _constants
from sc_droplasso._components.adaptation import Embedding, corrected_logits, neighbourhood, unit_rows
from sc_droplasso._components.profiles import ListProfiles, Profiles, Similarity, log_counts
from sc_droplasso._kernels.csr import row_sums, scale_to, scaled_rows


class Levelled(NamedTuple):
    """Marker lists, with what a query has shown of their genes."""

    profiles: Profiles
    log_profiles: ListProfiles
    diversity: float  # From 0 for cells of one type to nearly 1


def with_query_levels(signs: np.ndarray, roots: sparse.csr_array, is_ubiquitous: np.ndarray) -> Levelled:
    """Return the profiles of lists whose `signs` are types by genes. `roots` are some cells of the query."""
    roots = roots[np.diff(roots.indptr) > 0]
    of_roots = _root_profiles(signs, roots)
    logs = _to_mean_of_one(log_counts(roots, row_sums(roots) / np.diff(roots.indptr)))
    levels = _Levels.of(logs, np.asarray(signs.any(axis=0)), is_ubiquitous)
    # A marker of several types says less of each.
    weights = signs / np.sqrt(np.maximum(np.sum(signs > 0, axis=0), 1, dtype=np.float32))
    weights /= np.linalg.norm(np.maximum(weights, 0), axis=1, keepdims=True) + 1e-30
    if roots.shape[0] < _constants.FEWEST_QUERY_CELLS:
        return Levelled(of_roots, levels.profiles(weights), 0.0)

    genes = np.arange(signs.shape[1])
    positions = Embedding.fit(roots, "scaled", of_roots, genes).place(roots)  # Scaled values are taken as they are.
    neighbours = neighbourhood(positions)
    similarity = Similarity.align(levels.profiles(weights), genes).measure(logs)[0]
    levels = levels._replace(diversity=_diversity(neighbours @ (neighbours @ similarity)))
    # In a cluster the noise of rare genes averages out, so they may count for more than in a single cell.
    members = _members(Similarity.align(levels.profiles(weights, 0.75), genes), logs, positions, neighbours)
    sizes = members.sum(axis=0)[:, None]
    raised = np.maximum((logs.T @ members).T / (sizes + 1e-30) - levels.trust * levels.mean, 0) / levels.noise()
    learnt = unit_rows(raised * levels.is_listed * (signs >= 0)) * sizes / (sizes + _constants.HALF_WEIGHT_CELLS)
    return Levelled(of_roots, levels.profiles(weights + _constants.LEARNT_WEIGHT * learnt), levels.diversity)


class _Levels(NamedTuple):
    """What a query shows of each gene, on the logarithmic scale."""

    mean: np.ndarray
    unit: float  # The mean of the listed genes where they are detected
    is_listed: np.ndarray
    is_ubiquitous: np.ndarray  # Known by name to be high in all cells
    diversity: float = 0.0

    @classmethod
    def of(cls, logs: sparse.csr_array, is_listed: np.ndarray, is_ubiquitous: np.ndarray) -> "_Levels":
        detected = logs[:, is_listed].data
        return cls(_mean(logs), detected.mean(dtype=np.float64) if len(detected) else 1.0, is_listed, is_ubiquitous)

    @property
    def discount(self) -> float:
        """The length of the factor that is the mean cell. It is never 0, for explanations start from its shape."""
        # One type has a diversity of about 0.2, and a tissue about 0.7. The cube sets those far apart.
        return 1e-6 + (2 * self.diversity) ** 3

    @property
    def trust(self) -> float:
        """How far the mean cell may be taken for one that is of no type, from 0 to 1."""
        return self.discount**2 / (1 + self.discount**2)

    def noise(self, power: float = 0.5) -> np.ndarray:
        """Return what each gene is divided by. A ubiquitous one counts only as far as its level is discounted."""
        noise = self.unit * (self.mean / self.unit + _constants.NEGLIGIBLE_SHARE) ** power
        return noise / np.where(self.is_ubiquitous, max(self.trust, _constants.NEGLIGIBLE_SHARE), 1)

    def profiles(self, weights: np.ndarray, power: float = 0.5) -> ListProfiles:
        noise = self.noise(power)
        factor = self.mean * self.discount / (np.linalg.norm((self.mean / noise)[self.is_listed]) + 1e-30)
        return ListProfiles((weights * noise).astype(np.float32), noise**2, factor[None], np.ones(len(noise), bool))


def _diversity(similarity: np.ndarray) -> float:
    """Return the share of the cells' best similarities that the query's mean does not account for."""
    best = similarity.max(axis=1).sum()
    return float(min((similarity - similarity.mean(axis=0)).max(axis=1).sum() / best, 1)) if best > 0 else 0.0


def _members(
    lists: Similarity, logs: sparse.csr_array, positions: np.ndarray, neighbours: sparse.csr_array
) -> np.ndarray:
    """Return how much each cell counts for each type, once its neighbours and its cluster have had their say."""
    similarity, n_detected = lists.measure(logs)
    logits = _constants.LIST_SHARPNESS * similarity * np.sqrt(n_detected)[:, None]
    # A cell shows few of a list's genes, so its neighbours say more of it than it does itself.
    label = corrected_logits(logits / 2 + neighbours @ (neighbours @ logits), positions, 1.0).argmax(axis=1)
    # Types with nearly the same list share their cells, or the query would decide what the lists leave open.
    own = np.sqrt(np.maximum(lists.correlation.diagonal(), 1e-30))
    return (np.clip(lists.correlation / np.outer(own, own), 0, 1) ** 8)[label]


def _root_profiles(signs: np.ndarray, roots: sparse.csr_array) -> Profiles:
    """Return the query's mean cell with each type's markers raised. They serve the signs of novelty, and adapting."""
    roots = _to_mean_of_one(roots)
    level = _mean(roots)
    variance = np.maximum(_mean(roots.power(2)) - level**2, 0)
    noise = np.sqrt(variance + _constants.NOISE_FLOOR * variance[signs.any(axis=0)].mean() + 1e-6)
    mean = np.maximum(level + signs * noise, 0).astype(np.float32)
    return Profiles(mean, variance, np.empty((0, len(level))), np.ones(len(level), bool))


def _to_mean_of_one(cells: sparse.csr_array) -> sparse.csr_array:
    return scaled_rows(cells, scale_to(cells.shape[1], row_sums(cells)))


def _mean(cells: sparse.csr_array) -> np.ndarray:
    return cells.sum(axis=0, dtype=np.float64) / max(cells.shape[0], 1)
