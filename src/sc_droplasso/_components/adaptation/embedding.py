"""The principal components of a query."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from sc_droplasso._components.profiles.model import Profiles, sqrt_counts
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._kernels.products import multiply
from sc_droplasso._kernels.values import row_sums, scale_to

_N_GENES = 1000
_N_COMPONENTS = 30


class Embedding(NamedTuple):
    """Principal components of the standardised roots, each cell scaled to length 1 before and after."""

    units: Units
    columns: np.ndarray
    scale: np.ndarray
    components: np.ndarray  # Genes by components
    centre: np.ndarray

    def place(self, chunk: sparse.csr_array) -> np.ndarray:
        """Return each cell's position."""
        products, squares, _ = multiply(sqrt_counts(chunk, self.units), self.columns, self.components, self.scale)
        return _unit_rows(products / np.sqrt(np.maximum(squares, 1e-300))[:, None] - self.centre).astype(np.float32)


def fit_embedding(sample: sparse.csr_array, profiles: Profiles, similarity: Similarity, units: Units) -> Embedding:
    """`sample` holds the root counts of the compared genes."""
    values = sample[:, :_N_GENES].toarray() * scale_to(1.0, row_sums(sample))[:, None]
    variance = values.var(axis=0)
    between = profiles.between[similarity.genes[:_N_GENES]]
    scale = 1 / np.sqrt(variance + max(0.5 * np.average(variance, weights=between), 1e-30))
    values = _unit_rows(values * scale)
    centre = values.mean(axis=0)
    n_components = min(_N_COMPONENTS, len(values) // 3, len(scale))
    components = randomized_svd((values - centre).astype(np.float32), n_components, n_iter=3, random_state=0)[2].T
    return Embedding(units, similarity.columns[:_N_GENES], scale, components, centre @ components)


def _unit_rows(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)
