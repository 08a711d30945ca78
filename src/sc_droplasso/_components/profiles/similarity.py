"""The correlation of a cell with each class's profile, on whatever genes they share.

Each gene is divided by its noise, and the directions in which cells of one class differ (depth, cell cycle, stress)
are shrunk. Much of what sets one lab apart from another lies in the same directions. docs/method.md has the formula.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._components.profiles.model import Profiles
from sc_droplasso._constants import N_COMPARED_GENES, OWN_NOISE
from sc_droplasso._kernels.products import Products, multiply

# Two classes whose profiles lie fewer standard deviations apart swap more than one cell in six. They are named in a
# warning, and labelled like any others.
_TOO_CLOSE = 2.0


class Similarity(NamedTuple):
    """The profiles, laid over the columns of one matrix."""

    genes: np.ndarray  # Positions in the profiles, the most informative first
    columns: np.ndarray
    scale: np.ndarray
    templates: np.ndarray  # Genes by classes
    shrunk: np.ndarray  # Genes by directions. A cell's products with these are taken out of its length.
    correlation: np.ndarray  # Between the profiles

    @classmethod
    def align(cls, profiles: Profiles, column: np.ndarray) -> "Similarity":
        """Prepare for a matrix that has gene j in `column[j]`, or lacks it where that is -1."""
        between = profiles.between
        noise = profiles.noise(between)
        genes = most_informative(between, noise, (column >= 0) & profiles.usable)
        scale = 1 / noise[genes]
        n_genes = max(len(genes), 1)
        factors, means = (values[:, genes] * scale for values in (profiles.factors, profiles.mean))
        factors -= factors.sum(axis=1, keepdims=True) / n_genes
        variances, directions = np.linalg.eigh(factors @ factors.T)
        shrunk = np.column_stack(
            [factors.T @ directions / np.sqrt(variances + OWN_NOISE), np.full(len(genes), n_genes**-0.5)]
        )
        templates = means.T - shrunk @ (shrunk.T @ means.T)
        lengths = np.sqrt(np.maximum(np.einsum("gk,kg->k", templates, means), 1e-12))
        templates /= lengths
        return cls(genes, column[genes], scale, templates, shrunk, means @ templates / lengths[:, None])

    def measure(self, cells: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return the similarities, cells by classes, and how many of the compared genes each cell shows."""
        found = multiply(cells, self.columns, self.weights, self.scale)
        return self.of_products(found), found.n_detected

    @property
    def weights(self) -> np.ndarray:
        """What the standardised cells are multiplied by."""
        return np.hstack([self.templates, self.shrunk])

    def of_products(self, found: Products) -> np.ndarray:
        """Return the similarities, given the cells' products with the `weights`."""
        return found.products[:, : len(self.correlation)] / self.length(found)[:, None]

    def length(self, found: Products) -> np.ndarray:
        """Return the length of each cell, once the factors are shrunk."""
        shrunk = found.products[:, len(self.correlation) :]
        return np.sqrt(np.maximum(found.squares - np.einsum("ij,ij->i", shrunk, shrunk), 1e-6 * found.squares + 1e-300))


def most_informative(between: np.ndarray, noise: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Return the allowed genes that differ most between the classes, beside their noise."""
    genes = np.flatnonzero(allowed & (between > 0))
    return genes[np.argsort(-between[genes] / noise[genes] ** 2, kind="stable")[:N_COMPARED_GENES]]


def close_pairs(profiles: Profiles, n_cells: np.ndarray, similarity: Similarity) -> np.ndarray:
    """Return the pairs of classes that the compared genes cannot tell apart, the closest first."""
    genes = similarity.genes
    templates = similarity.templates * similarity.scale[:, None]
    factors = profiles.factors[:, genes].astype(np.float64)
    variance = profiles.variance[genes]
    lengths = np.maximum(np.einsum("gk,kg->k", templates, profiles.mean[:, genes]), 1e-6)
    own = np.maximum(variance - np.sum(factors**2, axis=0), 0.1 * variance)
    spread = templates.T @ (own[:, None] * templates) + (factors @ templates).T @ (factors @ templates)
    # A profile is a mean of few cells, and its own noise must not count as a difference.
    chance = own @ similarity.scale**2 / n_cells / lengths
    signal = profiles.mean[:, genes] @ templates - np.diag(chance)
    distance = between_pairs(signal) / np.sqrt(np.maximum(between_pairs(spread), 1e-12))
    first, second = np.nonzero(np.triu(distance < _TOO_CLOSE, 1))
    return np.column_stack([first, second])[np.argsort(distance[first, second], kind="stable")]


def between_pairs(products: np.ndarray) -> np.ndarray:
    """From the products a_j . b_k, return (a_j - a_k) . (b_j - b_k)."""
    return products.diagonal()[:, None] + products.diagonal() - products - products.T
