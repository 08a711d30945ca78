"""The principal components of a query, and the signs that its cells give when they are seen together.

A platform shifts all cells of a query in much the same way. So each cell is measured from the mean of the query, and
its class's profile from the mean of the profiles that the query's cells were given. The shift is then in neither.

Another lab shifts all cells of a type in much the same way. The first labels then cut through the query's clusters, but
are right for most of each. So a mixture of Gaussians, one to a class, is fitted to the query's principal components,
with the first logits as each cell's prior.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_softmax, softmax
from sklearn.utils.extmath import randomized_svd

from sc_droplasso import _constants
from sc_droplasso._components.profiles import Profiles, most_informative, sqrt_counts
from sc_droplasso._data.scan import Units
from sc_droplasso._kernels.csr import row_sums, scale_to, scaled_rows
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.products import multiply

# Up to this many cells are all compared with each other. More are first split into parts of at most the second number.
_ALL_AT_ONCE = 4000
_PART = 1000
_BLOCK = 200
_MOST_MIXTURE_CELLS = 20_000
_MIXTURE_ROUNDS = 10
_MIXTURE_BLOCK = 50_000


class Embedding(NamedTuple):
    """Principal components of the standardised root counts, after each cell was scaled to length 1."""

    units: Units
    columns: np.ndarray
    scale: np.ndarray
    components: np.ndarray  # Genes by components
    centre: np.ndarray  # The mean cell, by gene
    profiles: np.ndarray  # Classes by genes, standardised like the cells and as long as their mean

    @classmethod
    def fit(cls, sample: sparse.csr_array, units: Units, profiles: Profiles, column: np.ndarray) -> "Embedding":
        """Learn it on some cells of a query that has gene j of the profiles in `column[j]`.

        The genes that vary most in the query join those that tell the classes apart, because a type that the reference
        lacks has markers of its own.
        """
        usable = np.flatnonzero((column >= 0) & profiles.usable)
        roots = sqrt_counts(sample, units)[:, column[usable]]
        roots = scaled_rows(roots, scale_to(1.0, row_sums(roots)))
        mean = roots.sum(axis=0) / roots.shape[0]
        variance = np.maximum(roots.power(2).sum(axis=0) / roots.shape[0] - mean**2, 0)
        variable = np.argsort(-variance / (mean + mean.mean() + 1e-30), kind="stable")
        between = profiles.between
        informative = most_informative(between, profiles.noise(between), (column >= 0) & profiles.usable)
        telling = usable.searchsorted(informative[: _constants.N_COMPARED_GENES // 2])
        chosen = np.union1d(telling, variable[: _constants.N_COMPARED_GENES // 4])
        genes = usable[chosen]
        floor = _constants.NOISE_FLOOR * np.average(variance[chosen], weights=between[genes] + 1e-30)
        scale = 1 / np.sqrt(variance[chosen] + max(floor, 1e-30))
        values = unit_rows(roots[:, chosen].toarray() * scale.astype(np.float32))
        centre = values.mean(axis=0)
        n_components = min(_constants.N_COMPONENTS, len(values) // _constants.CELLS_PER_DIRECTION, len(genes))
        components = randomized_svd(values - centre, n_components, n_iter=3, random_state=0)[2].T.copy()
        standardised = unit_rows(profiles.mean[:, genes] * scale) * np.linalg.norm(centre)
        return cls(units, column[genes], scale, components, centre, standardised.astype(np.float32))

    def place(self, chunk: sparse.csr_array) -> np.ndarray:
        products, squares, _ = multiply(sqrt_counts(chunk, self.units), self.columns, self.components, self.scale)
        length = np.sqrt(np.maximum(squares, 1e-300))[:, None]
        return (products / length - self.centre @ self.components).astype(np.float32)


def signs_in_query(
    embedding: Embedding, positions: np.ndarray, logits: np.ndarray, signs: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """Return the signs of each cell's neighbourhood, and those of the whole query. docs/method.md lists them.

    `logits` and `signs` are those of each cell by itself. Averaging over neighbours removes most of their noise.
    """
    neighbours = neighbourhood(positions)

    def averaged(values: np.ndarray) -> np.ndarray:
        values = values.astype(np.float32)
        for _ in range(_constants.N_AVERAGINGS):
            values = neighbours @ values
        return values

    def drop(values: np.ndarray) -> np.ndarray:
        """How far a cell falls short of the query's best cells, which share its platform."""
        return np.maximum(np.quantile(values, 1 - _constants.BEST_SHARE) - values, 0)

    def log(values: np.ndarray) -> np.ndarray:
        return np.log(_constants.NEGLIGIBLE_SHARE + np.maximum(values, 0))

    present = np.unique(logits.argmax(axis=1))  # A large reference has many classes that no cell has.
    proba = averaged(softmax(logits, axis=1)[:, present])
    label = present[proba.argmax(axis=1)]
    found = _Comparison.of(embedding, averaged(positions), label)
    names = "similarity", "lead", "missing_markers", "unexplained", "second_type"
    similarity, lead, missing_markers, unexplained, second_type = (averaged(signs[name]) for name in names)
    drop_in_label = np.empty_like(similarity)
    for code in np.unique(label):
        drop_in_label[label == code] = drop(log(similarity[label == code]))
    return {
        "centred_correlation": found.centred_correlation,
        "contrast": found.contrast,
        "near_lead": lead,
        "near_missing_markers": missing_markers,
        "near_second_type": second_type,
        "correlation_drop": drop(found.centred_correlation),
        "own_markers_drop": drop(found.own_markers),
        "similarity_drop": drop(similarity),
        "drop_in_label": drop_in_label,
        "lead_drop": drop(log(lead)),
        "unexplained_rise": drop(-log(unexplained)),
        "query_similarity": np.quantile(similarity, 1 - _constants.BEST_SHARE),
        "query_correlation": found.centred_correlation.mean(),
        "query_consensus": proba.max(axis=1).mean(),
        "query_mismatch": np.quantile(log(1 - similarity / found.signal), _constants.BEST_SHARE),
        "query_distance": log(1 - found.correlation).mean(),
        "query_signal": np.log(found.signal).mean(),
        "query_reliability": signs["reliability"].mean(),
        "query_silent": signs["silent"].mean(),
        "query_second_type": second_type.mean(),
    }


class _Comparison(NamedTuple):
    """How each cell's neighbourhood compares with the profile of its label."""

    signal: np.ndarray  # Its length, where a single cell has length 1. The rest was noise.
    correlation: np.ndarray
    # This measures the cell from the query's mean, and the profile from the mean of all the cells' profiles.
    centred_correlation: np.ndarray
    contrast: np.ndarray  # The most that this could be. In a query of one type, both are 0.
    own_markers: np.ndarray  # How much the profile has of the genes that set the cell apart within the query

    @classmethod
    def of(cls, embedding: Embedding, positions: np.ndarray, label: np.ndarray) -> "_Comparison":
        _, _, _, components, centre, profiles = embedding
        unit = max(float(centre @ centre), 1e-30)
        projected = profiles @ components
        centred = projected - (np.bincount(label, minlength=len(profiles)) / len(label)) @ projected

        def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->i", first, second) / unit

        found = products(positions, positions)
        shared = products(positions, centred[label])
        expected = products(centred, centred)[label]
        damped = np.sqrt((found + _constants.NEGLIGIBLE_SHARE) * (expected + _constants.NEGLIGIBLE_SHARE))
        length = np.sqrt(np.maximum(1 + 2 * positions @ (centre @ components) / unit + found, 1e-6))
        along = products(positions, projected[label]) + (profiles @ centre)[label] / unit
        own_markers = np.empty(len(label), np.float32)
        for block in np.array_split(np.arange(len(label)), 1 + len(label) // _BLOCK):
            _own_markers(positions[block] @ components.T, centre, profiles, label[block], own_markers[block[0] :])
        contrast = np.sqrt(found * expected) / damped
        return cls(length * np.sqrt(unit), along / length, shared / damped, contrast, own_markers)


@kernel
def _own_markers(
    raised: np.ndarray, centre: np.ndarray, profiles: np.ndarray, label: np.ndarray, out: np.ndarray
) -> None:
    """Average the share of a cell's level that its profile has, over the genes that are most `raised` in the cell."""
    zero = np.float32(0)
    for i in range(len(label)):
        profile = profiles[label[i]]
        total = covered = zero
        for gene in range(len(centre)):
            excess = raised[i, gene] if raised[i, gene] > 0 else zero
            level = centre[gene] + excess + np.float32(1e-12)
            weight = (excess * excess) * (excess * excess)
            total += weight
            covered += weight * (profile[gene] if profile[gene] < level else level) / level
        out[i] = covered / (total + np.float32(1e-30))


def neighbourhood(positions: np.ndarray) -> sparse.csr_array:
    """Return the matrix that averages each cell with its nearest ones. Time and memory grow only as the cells do."""
    directions = unit_rows(positions)
    n_cells = len(positions)
    n_neighbours = min(_constants.N_NEIGHBOURS, math.isqrt(n_cells))
    neighbours = np.empty((n_cells, n_neighbours), np.int32)
    weight = np.empty(neighbours.shape, np.float32)
    for cells in _parts(directions, np.arange(n_cells), _ALL_AT_ONCE):
        part = directions[cells]
        similarity = part @ np.ascontiguousarray(part.T)
        nearest = np.argpartition(similarity, -n_neighbours, axis=1)[:, -n_neighbours:]
        distance = 1 - np.take_along_axis(similarity, nearest, axis=1)
        neighbours[cells] = cells[nearest]
        # A neighbour counts by its nearness, so that a cluster of a few cells is not drowned by the next one.
        weight[cells] = 1 / np.maximum(distance, np.sort(distance, axis=1)[:, 1:2] + 1e-6) ** 2
    weight /= weight.sum(axis=1, keepdims=True)
    pointers = np.arange(0, neighbours.size + 1, n_neighbours)
    return sparse.csr_array((weight.ravel(), neighbours.ravel(), pointers), shape=(n_cells, n_cells))


def unit_rows(values: np.ndarray) -> np.ndarray:
    """Return the rows at length 1."""
    return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)


def _parts(positions: np.ndarray, cells: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Yield groups of nearby cells, by halving them along their main axis until each has at most `most`."""
    if len(cells) <= most:
        yield cells
        return
    some = positions[cells[:: len(cells) // 500]].astype(np.float64)
    axis = np.linalg.eigh(np.cov(some.T).reshape(some.shape[1], -1))[1][:, -1].astype(np.float32)
    order = np.argpartition(positions[cells] @ axis, len(cells) // 2)
    for half in np.array_split(order, 2):
        yield from _parts(positions, cells[half], _PART)


def corrected_logits(logits: np.ndarray, positions: np.ndarray, weight: float) -> np.ndarray:
    """Return the logits as corrected by a mixture of Gaussians, whose log-likelihoods count with this `weight`."""
    # Evenly along the first component, so that the order of the cells does not matter
    learners = np.argsort(positions[:, 0], kind="stable")[:: -(-len(logits) // _MOST_MIXTURE_CELLS)]
    mixture = _fit_mixture(positions[learners].astype(np.float64), logits[learners], weight)
    corrected = np.empty_like(logits)
    for block in np.array_split(np.arange(len(logits)), 1 + len(logits) // _MIXTURE_BLOCK):
        # The mixture has learnt from the first labels, so its posterior counts them twice. The mean of the two
        # opinions is sure only where each of them is.
        opinions = (log_softmax(each, axis=1) for each in (logits[block], mixture(positions[block], logits[block])))
        corrected[block] = np.logaddexp(*opinions)
    return corrected


def _fit_mixture(positions: np.ndarray, logits: np.ndarray, weight: float) -> functools.partial[np.ndarray]:
    """Return the function from positions and first logits to adapted ones."""
    n_cells, n_components = positions.shape
    centre = positions.mean(axis=0)
    centred = positions - centre
    share = np.eye(logits.shape[1])[logits.argmax(axis=1)]
    present = share.any(axis=0)
    scatter = centred.T @ centred
    for _ in range(_MIXTURE_ROUNDS):
        size = share.sum(axis=0)
        means = share.T @ centred / (size + _constants.PRIOR_CELLS)[:, None]
        covariance = (scatter - (means.T * (size + 2 * _constants.PRIOR_CELLS)) @ means) / n_cells
        # The ridge matters only where the cells are hardly more than the components.
        covariance += (np.trace(covariance) / n_cells + 1e-9) * np.eye(n_components)
        coef = np.linalg.solve(covariance, means.T)
        offsets = np.log(size + 1) - np.einsum("kd,dk->k", means / 2 + centre, coef)
        mixture = functools.partial(_adapted, weight * coef, weight * offsets, present)
        share = softmax(mixture(positions, logits), axis=1)
    return mixture


def _adapted(
    coef: np.ndarray, offsets: np.ndarray, present: np.ndarray, positions: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """Add the mixture's log-likelihoods to the logits. A class that no cell had at first cannot overtake a label."""
    gain = positions @ coef + offsets
    cells = np.arange(len(logits))
    first = logits.argmax(axis=1)
    gain[:, ~present] = np.minimum(gain[:, ~present], gain[cells, first][:, None])
    # Where such a class is the first label, in a cell outside the sample, the mixture has nothing to say.
    return logits + gain * present[first][:, None]
