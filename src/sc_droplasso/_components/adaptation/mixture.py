"""Letting a query's own structure correct its labels and sharpen its novelty.

Another lab shifts all cells of a type in much the same way. The first labels then cut through the query's clusters, but
are right for most of each. So a mixture of Gaussians, one to a class, is fitted to the query's principal components,
with the first logits as each cell's prior.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax
from sklearn.utils.extmath import randomized_svd

from sc_droplasso._chunks.source import collect
from sc_droplasso._components.novelty.score import USUAL_LIMIT, vagueness
from sc_droplasso._components.novelty.smoothing import CELLS_FOR_FULL_POOLING, pooled
from sc_droplasso._components.profiles.model import Profiles, roots
from sc_droplasso._components.profiles.similarity import Similarity
from sc_droplasso._data.units.kinds import Units
from sc_droplasso._kernels.products import multiply
from sc_droplasso._kernels.values import row_sums, scale_to
from sc_droplasso._messages import logger
from sc_droplasso._model.classifier import Predictions
from sc_droplasso._pipeline.predict import Query

_FEWEST_CELLS, _MOST_CELLS = 10, 20_000
_N_GENES, _N_COMPONENTS = 1000, 30
_ROUNDS = 10
# In cells, the pull of a class's mean toward the centre; as a share of the mean variance, the ridge on the covariance
_PRIOR_CELLS, _RIDGE = 2.0, 0.1
# The correlation of a query's class means with the profiles. Cells of the reference's own study reach the first, and
# the model knows more of them than their components do. From the second down, the mixture has its full say.
_AT_HOME, _FOREIGN = 0.95, 0.75
# What is strange about even the most familiar quarter of a query is its platform, and raises the limit of
# novelty. But if that quarter is itself near the limit, the query is another tissue.
_LIMIT_BY_BASELINE = (0.0, 0.9, 1.4), (0.9, 1.27, 0.9)
# Below this foreignness the standard tightens: a cell is novel at this margin above the ordinary ones, and it counts
# against it, with this weight, to have less than this share of their lead.
_PARTLY_AT_HOME, _MARGIN_AT_HOME, _VAGUENESS_AT_HOME, _LEAD_AT_HOME = 0.5, 0.7, 2.0, 0.8
_BLOCK = 50_000


class Embedding(NamedTuple):
    """Principal components of the standardised roots, each cell scaled to length 1 before and after."""

    units: Units
    columns: np.ndarray
    scale: np.ndarray
    components: np.ndarray  # Genes by components
    centre: np.ndarray

    def place(self, chunk: sparse.csr_array) -> np.ndarray:
        """Return each cell's position."""
        products, squares, *_ = multiply(roots(chunk, self.units), self.columns, self.components, self.scale)
        return _unit_rows(products / np.sqrt(np.maximum(squares, 1e-300))[:, None] - self.centre).astype(np.float32)


def adapt(profiles: Profiles, query: Query, measured: np.ndarray) -> Predictions:
    """Return the predictions, with their logits and novelty changed in place."""
    first, units = query.predictions, query.reader.classifiers[0].units
    similarity = Similarity.over(profiles, np.where(measured, query.column, -1))
    if min(len(query.sample_rows), 3 * len(similarity.genes)) < _FEWEST_CELLS:
        logger.info("The query has too few cells or genes to adapt to, so each cell is labelled by itself.")
        return first
    sample = roots(query.sample, units)[:, similarity.columns]
    embedding = _learn_embedding(sample, profiles, similarity, units)
    positions = np.concatenate(collect(query.source, lambda _: embedding.place, "Adapting"))
    _pool_novelty(first, positions)

    labels, known = first.logits.argmax(axis=1), ~first.blank & (first.novelty <= 1)
    familiar = known[query.sample_rows]
    say = _foreignness(sample[familiar], labels[query.sample_rows[familiar]], similarity)
    if known.sum() >= CELLS_FOR_FULL_POOLING and say < _PARTLY_AT_HOME:
        _tighten_novelty(first, known, 1 - say / _PARTLY_AT_HOME)
        known &= first.novelty <= 1
    cells = np.flatnonzero(known)
    if say > 0 and len(cells) >= _FEWEST_CELLS:
        # Evenly along the first component, so that the order of the cells does not matter
        learners = cells[np.argsort(positions[cells, 0], kind="stable")][:: -(-len(cells) // _MOST_CELLS)]
        mixture = _fit_mixture(positions[learners].astype(np.float64), first.logits[learners], say)
        for block in np.array_split(cells, 1 + len(cells) // _BLOCK):
            first.logits[block] = mixture(positions[block], first.logits[block])
    logger.info(f"Adapting changed the label of {np.mean(first.logits.argmax(axis=1) != labels):.1%} of the cells.")
    return first


def _pool_novelty(first: Predictions, positions: np.ndarray) -> None:
    """Average over similar cells, and allow for the platform."""
    if not len(cells := np.flatnonzero(~first.blank)):
        return
    signs = np.column_stack([first.strangeness[cells], first.lead[cells]])
    first.strangeness[cells], first.lead[cells] = pooled(positions[cells] if first.blank.any() else positions, signs).T
    if len(cells) >= CELLS_FOR_FULL_POOLING:  # An average needs no allowance for the noise of single cells.
        first.limit[:] = USUAL_LIMIT
    first.limit[:] *= np.interp(np.quantile(first.strangeness[cells], 0.25), *_LIMIT_BY_BASELINE)


def _tighten_novelty(first: Predictions, known: np.ndarray, at_home: float) -> None:
    """A query from the reference's own platform needs no allowance for another. Its ordinary cells set the standard."""
    lacking = vagueness(first.lead, _LEAD_AT_HOME * float(np.median(first.lead[known])))
    limit = max(float(np.quantile(first.strangeness[known], 0.25)), 0) + _MARGIN_AT_HOME
    first.strangeness[~first.blank] += at_home * _VAGUENESS_AT_HOME * lacking[~first.blank]
    first.limit[:] -= at_home * np.maximum(first.limit - limit, 0)


def _unit_rows(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)


def _learn_embedding(sample: sparse.csr_array, profiles: Profiles, similarity: Similarity, units: Units) -> Embedding:
    values = sample[:, :_N_GENES].toarray() * scale_to(1.0, row_sums(sample))[:, None]
    variance, between = values.var(axis=0), profiles.between[similarity.genes[:_N_GENES]]
    scale = 1 / np.sqrt(variance + max(0.5 * np.average(variance, weights=between), 1e-30))
    values = _unit_rows(values * scale)
    centre, n_components = values.mean(axis=0), min(_N_COMPONENTS, len(values) // 3, len(scale))
    components = randomized_svd((values - centre).astype(np.float32), n_components, n_iter=3, random_state=0)[2].T
    return Embedding(units, similarity.columns[:_N_GENES], scale, components, centre @ components)


def _foreignness(sample: sparse.csr_array, labels: np.ndarray, similarity: Similarity) -> float:
    """Return 0 for cells like the reference's own, and up to 1 for those of another lab."""
    values = sample.toarray() * similarity.scale
    damped = values - (values @ similarity.shrunk) @ similarity.shrunk.T
    length = np.sqrt(np.maximum(np.einsum("ij,ij->i", values, damped), 1e-300))[:, None]
    correlations, sizes = [], []
    for code in np.flatnonzero(np.bincount(labels) >= 5):
        cells = labels == code
        mean, n_cells = np.mean(values[cells] / length[cells], axis=0), cells.sum()
        # The mean product of two different cells is the squared length of the mean without its noise.
        square = (n_cells * mean @ np.mean(damped[cells] / length[cells], axis=0) - 1) / (n_cells - 1)
        correlations.append(mean @ similarity.templates[:, code] / np.sqrt(max(square, 1e-3)))
        sizes.append(n_cells)
    if not sizes:
        return 0.0
    return float(np.clip((_AT_HOME - np.average(correlations, weights=sizes)) / (_AT_HOME - _FOREIGN), 0, 1))


def _fit_mixture(positions: np.ndarray, logits: np.ndarray, say: float) -> functools.partial[np.ndarray]:
    """Return the function from positions and first logits to adapted ones."""
    n_cells, n_components = positions.shape
    centre = positions.mean(axis=0)
    centred, share = positions - centre, np.eye(logits.shape[1])[logits.argmax(axis=1)]
    present, scatter = share.any(axis=0), centred.T @ centred
    for _ in range(_ROUNDS):
        size = share.sum(axis=0)
        means = share.T @ centred / (size + _PRIOR_CELLS)[:, None]
        covariance = (scatter - (means.T * (size + 2 * _PRIOR_CELLS)) @ means) / n_cells
        covariance += (_RIDGE * np.trace(covariance) / n_components + 1e-9) * np.eye(n_components)
        slopes = np.linalg.solve(covariance, means.T)
        offsets = np.log(size + 1) - np.einsum("kd,dk->k", means / 2 + centre, slopes)
        mixture = functools.partial(_adapted, say * slopes, say * offsets, present)
        share = softmax(mixture(positions, logits), axis=1)
    return mixture


def _adapted(
    slopes: np.ndarray, offsets: np.ndarray, present: np.ndarray, positions: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """A class that no cell was first given gains no more than a cell's first label does, so it cannot be invented."""
    gain, cells, first = positions @ slopes + offsets, np.arange(len(logits)), logits.argmax(axis=1)
    gain[:, ~present] = np.minimum(gain[:, ~present], gain[cells, first][:, None])
    # Where such a class is the first label, in a cell outside the sample, the mixture has nothing to say.
    return logits + gain * present[first][:, None]
