"""The first pass over the data: check every value, and bring a sample of the cells into memory."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._model.scoring import Linear, Scored
from sc_droplasso._model.units import Units
from sc_droplasso._training.folds import strata_of
from sc_droplasso._training.target import Target


class Sample(NamedTuple):
    """All training cells or, where they are too many, a stratified part."""

    rows: np.ndarray
    matrix: sparse.csr_array
    target: Target  # Its masses make up for the cells that were not drawn.
    units: Units
    median_total: float  # Over all training cells


def draw_sample(source: Source, target: Target, size: int, seed: int) -> Sample:
    """Read the matrix once."""
    rows, mass = _choose(target, size, seed)

    def plan(chunk: slice) -> functools.partial[tuple[Scored, sparse.csr_array]]:
        first, last = np.searchsorted(rows, [chunk.start, chunk.stop])
        return functools.partial(_read, chunk.start, rows[first:last] - chunk.start)

    parts, pieces = zip(*collect(source, plan, "Reading"), strict=True)
    scored = Scored.stack(parts)
    totals = scored.totals[(target.mass > 0) & (scored.totals > 0)]
    matrix = pieces[0] if len(pieces) == 1 else sparse.vstack(pieces, format="csr")
    median_total = float(np.median(totals)) if len(totals) else 0.0
    units = scored.survey.units if scored.survey.n_filled else "log"
    return Sample(rows, matrix, target.take(rows)._replace(mass=mass), units, median_total)


def _read(first_row: int, rows: np.ndarray, chunk: sparse.csr_array) -> tuple[Scored, sparse.csr_array]:
    scored = Linear.empty(np.ones(chunk.shape[1], bool)).score(chunk, first_row)
    return scored, chunk if len(rows) == chunk.shape[0] else chunk[rows]


def _choose(target: Target, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted rows and their masses. Classes share the sample evenly, so rare ones are taken whole."""
    cells = np.flatnonzero(target.mass)
    if len(cells) <= size:
        return cells, target.mass[cells]
    strata = strata_of(target.take(cells))
    counts, rng, mass = np.bincount(strata), np.random.default_rng(seed), np.zeros(len(target.mass))
    for done, stratum in enumerate(np.argsort(counts, kind="stable")):
        quota = min(counts[stratum], max(size // (len(counts) - done), 1))
        mass[rng.choice(cells[strata == stratum], quota, replace=False)] = counts[stratum] / quota
        size -= quota
    rows = np.flatnonzero(mass)
    return rows, mass[rows]
