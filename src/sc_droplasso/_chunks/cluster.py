"""A Dask array whose chunks are worked on by the workers of a `dask.distributed` cluster."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
from distributed import as_completed
from scipy import sparse

from sc_droplasso._chunks.source import HEAD_ROWS, Plan, Result, UnreadableChunkError
from sc_droplasso._kernels.rows import as_csr
from sc_droplasso._report import progress
from sc_droplasso._threads import computing, threaded

_FAN_IN = 8
_RAISED_IN_WORK = "Raised by sc_droplasso on a worker."


@dataclass(frozen=True)
class ClusterSource:
    """Results are combined on the workers. Every task can be redone from the array, so a worker may be lost."""

    array: Any  # Not split by columns
    chunks: list[slice]  # Each is a run of whole blocks.
    client: Any
    n_jobs: int  # Of this process
    in_memory: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """Cells, genes."""
        return self.array.shape

    def reduce(self, plan: Plan[Result], combine: Callable[[Result, Result], Result], description: str) -> Result:
        """Do the planned work on every chunk, and combine the results in row order."""
        blocks, edges = self.array.to_delayed().ravel(), np.cumsum((0, *self.array.chunks[0]))
        level = []
        for rows in self.chunks:
            first, last = np.searchsorted(edges, [rows.start, rows.stop])
            level.append(dask.delayed(_work, pure=False)(_Opaque(plan(rows)), *blocks[first:last]))
        ticks = [
            dask.delayed(_tick)(result, rows.stop - rows.start) for result, rows in zip(level, self.chunks, strict=True)
        ]
        while len(level) > 1:
            groups = [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]
            level = [dask.delayed(_combine)(combine, *group) for group in groups]

        futures = self.client.compute([*ticks, level[0]])
        try:
            with progress(self.shape[0], description, "cells") as bar:
                for tick in as_completed(futures[:-1], loop=self.client.loop):
                    bar.update(_result(tick))
            return _result(futures[-1]).value
        finally:
            self.client.cancel(futures)

    def head(self) -> sparse.csr_array:
        """Return the first rows."""
        return as_csr(_result(self.client.compute(self.array[:HEAD_ROWS])))

    def view(self) -> None:
        """The matrix is elsewhere."""

    def spread(self, work: Callable[[int], Result], items: Sequence[int]) -> Iterator[Result]:
        """Yield the results of other work, in order. It stays here if the workers have fewer threads than we do."""
        if sum(self.client.nthreads().values()) < self.n_jobs:
            yield from threaded(work, items, self.n_jobs)
            return
        sent = self.client.scatter(_Opaque(work), broadcast=True, hash=False)
        futures = [self.client.submit(_other_work, sent, item, pure=False) for item in items]
        try:
            for item, future in zip(items, futures, strict=True):
                try:
                    yield future.result().value
                except CancelledError:  # What was sent is lost once every worker that held it is.
                    yield work(item)
        finally:
            self.client.cancel([*futures, sent])


class _Opaque:
    """Keeps Dask from looking for tasks inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _work(work: _Opaque, *blocks: Any) -> _Opaque:
    try:
        chunks = [as_csr(block) for block in blocks]
        with computing():
            return _Opaque(work.value(chunks[0] if len(chunks) == 1 else sparse.vstack(chunks, format="csr")))
    except Exception as error:
        error.add_note(_RAISED_IN_WORK)
        raise


def _other_work(work: _Opaque, item: int) -> _Opaque:
    with computing():
        return _Opaque(work.value(item))


def _tick(_: _Opaque, n_cells: int) -> int:
    return n_cells


def _combine(combine: Callable[[Any, Any], Any], *results: _Opaque) -> _Opaque:
    return _Opaque(functools.reduce(combine, (result.value for result in results)))


def _result(future: Any) -> Any:
    """Wait for a result. What fails outside our own tasks has failed to produce a block of the array."""
    try:
        return future.result()
    except Exception as error:
        if _RAISED_IN_WORK in getattr(error, "__notes__", ()):
            raise
        raise UnreadableChunkError.at(None, error) from error
