"""The softmax of logits that are classes by cells, 16 cells at a time.

numpy would take a dozen short calls for each of these, and two threads would spend them waiting for the GIL.
"""

import math

import numpy as np

from sc_droplasso._kernels.elementary import decay
from sc_droplasso._kernels.jit import inlined, kernel
from sc_droplasso._kernels.lanes import WIDTH, lane_sum, larger, load, put_row, row_of, store, zeros


def log_losses(logits: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each cell's log-loss, and turn `logits` into probabilities."""
    losses = np.empty(len(y))
    in_order = np.ascontiguousarray(logits)
    _to_probabilities(in_order, y, np.empty((len(logits) + 1, WIDTH), logits.dtype), losses)
    if in_order is not logits:
        logits[:] = in_order
    return losses


def mixture_terms(
    sets: np.ndarray, shares: np.ndarray, y: np.ndarray, weight: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Mix some sets of logits. Return the log-loss and, over the mix's probabilities, three moments of the sets.

    Those are E x_s, E x_s x_t and E x_s E x_t. All four are weighted sums over the cells.
    """
    n_sets, n_classes, _ = sets.shape
    tiles = np.empty((n_sets + 2, max(n_classes, n_sets) + 1, WIDTH), sets.dtype)
    losses = np.empty(len(y))
    moments = np.zeros((3, n_sets, n_sets))
    _mix(np.ascontiguousarray(sets), shares, y, np.ascontiguousarray(weight)[None], tiles, losses, moments)
    return weight @ losses, moments[0, 0], moments[1], moments[2]


@inlined
def _read(values: np.ndarray, first: int, tile: np.ndarray) -> None:
    """Copy the cells from `first` on into a tile, and zeros after the last."""
    n_rows, n_cells = values.shape
    for k in range(n_rows):
        if first + WIDTH <= n_cells:
            put_row(tile, k, load(values, k * n_cells + first))
        else:
            for lane in range(WIDTH):
                tile[k, lane] = values[k, first + lane] if first + lane < n_cells else 0


@inlined
def _softmax(tile: np.ndarray, n_classes: int, y: np.ndarray, losses: np.ndarray) -> None:
    """Turn the tile's logits into probabilities. The row after them is scratch."""
    top = row_of(tile, 0)
    total = zeros(tile)
    n_cells = min(WIDTH, len(y))
    for k in range(1, n_classes):
        top = larger(top, row_of(tile, k))
    put_row(tile, n_classes, top)
    for lane in range(n_cells):
        losses[lane] = tile[n_classes, lane] - tile[y[lane], lane]
    for k in range(n_classes):
        put_row(tile, k, decay(row_of(tile, k) - top))
        total = total + row_of(tile, k)
    put_row(tile, n_classes, total)
    for lane in range(n_cells):
        losses[lane] += math.log(tile[n_classes, lane])
    inverse = 1.0 / total
    for k in range(n_classes):
        put_row(tile, k, row_of(tile, k) * inverse)


@kernel
def _to_probabilities(logits: np.ndarray, y: np.ndarray, tile: np.ndarray, losses: np.ndarray) -> None:
    n_classes, n_cells = logits.shape
    for first in range(0, n_cells, WIDTH):
        _read(logits, first, tile)
        _softmax(tile, n_classes, y[first:], losses[first:])
        for k in range(n_classes):
            if first + WIDTH <= n_cells:
                store(logits, k * n_cells + first, row_of(tile, k))
            else:
                for lane in range(n_cells - first):
                    logits[k, first + lane] = tile[k, lane]


@kernel
def _mix(
    sets: np.ndarray,
    shares: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    tiles: np.ndarray,
    losses: np.ndarray,
    moments: np.ndarray,
) -> None:
    """`tiles` is scratch: one for each set, one for the mix, and one for the weights and then the means."""
    n_sets, n_classes, n_cells = sets.shape
    chances = tiles[n_sets]
    means = tiles[n_sets + 1]
    for first in range(0, n_cells, WIDTH):
        for s in range(n_sets):
            _read(sets[s], first, tiles[s])
        for k in range(n_classes):
            mixed = zeros(tiles)
            for s in range(n_sets):
                mixed = mixed + shares[s] * row_of(tiles[s], k)
            put_row(chances, k, mixed)
        _softmax(chances, n_classes, y[first:], losses[first:])
        _read(weight, first, means)
        cells = row_of(means, 0)
        for s in range(n_sets):
            for t in range(s + 1):
                mean = product = zeros(tiles)
                for k in range(n_classes):
                    weighted = row_of(chances, k) * row_of(tiles[s], k)
                    mean = mean + weighted
                    product = product + weighted * row_of(tiles[t], k)
                put_row(means, s, mean)
                moments[1, s, t] = moments[1, t, s] = moments[1, s, t] + lane_sum(cells * product)
                moments[2, s, t] = moments[2, t, s] = moments[2, s, t] + lane_sum(cells * mean * row_of(means, t))
            moments[0, 0, s] += lane_sum(cells * row_of(means, s))
