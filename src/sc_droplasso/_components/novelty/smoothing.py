"""Averaging a value over similar cells, in time and memory that grow with the cells and not with their square."""

from collections.abc import Iterator

import numpy as np

from sc_droplasso._kernels.jit import kernel

_NEIGHBOURS = 15
_ROUNDS = 3
# In a small query, a cell has one neighbour for this many cells.
_CELLS_PER_NEIGHBOUR = 10
# A neighbour does not count if it is this many times as far as the first few, so that a small cluster keeps to itself.
_FAR = 2.0
_SMALLEST_CLUSTER = 4
# Up to this many cells are all compared. More are first split into parts of at most the second number.
_ALL_AT_ONCE = 4000
_PART = 1000


def pooled(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Average each cell's values a few times over its nearest cells, itself included. Positions have length 1."""
    result = values.copy()
    n_neighbours = min(_NEIGHBOURS, len(values) // _CELLS_PER_NEIGHBOUR)
    if n_neighbours < 2:
        return result
    for cells in _parts(positions, np.arange(len(values)), _ALL_AT_ONCE):
        part = positions[cells]
        nearest = np.zeros((len(cells), n_neighbours), np.int32)
        similarity = np.full(nearest.shape, -np.inf, np.float32)
        _largest(part @ np.ascontiguousarray(part.T), nearest, similarity)
        distance = np.maximum(1 - similarity, 1e-6)
        near = distance <= _FAR * distance[:, [-min(_SMALLEST_CLUSTER, n_neighbours)]]
        weight = near / near.sum(axis=1, keepdims=True)
        for _ in range(_ROUNDS):
            result[cells] = np.einsum("in,ink->ik", weight, result[cells][nearest])
    return result


def _parts(positions: np.ndarray, cells: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Halve the cells along their main axis, again and again."""
    if len(cells) <= most:
        yield cells
        return
    some = positions[cells[:: len(cells) // 500]].astype(np.float64)
    axis = np.linalg.eigh(np.cov(some.T).reshape(some.shape[1], -1))[1][:, -1].astype(np.float32)
    order = np.argpartition(positions[cells] @ axis, len(cells) // 2)
    for half in np.array_split(order, 2):
        yield from _parts(positions, cells[half], _PART)


@kernel
def _largest(similarity: np.ndarray, nearest: np.ndarray, largest: np.ndarray) -> None:
    """Find each row's `largest` values, in rising order, and their columns."""
    for i in range(len(nearest)):
        best = largest[i]
        for j in range(similarity.shape[1]):
            if similarity[i, j] > best[0]:
                place = 0
                while place + 1 < len(best) and best[place + 1] < similarity[i, j]:
                    best[place] = best[place + 1]
                    nearest[i, place] = nearest[i, place + 1]
                    place += 1
                best[place] = similarity[i, j]
                nearest[i, place] = j
