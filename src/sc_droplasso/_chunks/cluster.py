"""A Dask array whose chunks are worked on by the workers of a `dask.distributed` cluster."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
from distributed import as_completed
from scipy import sparse

from sc_droplasso._chunks.source import HEAD_ROWS, Plan, Result, UnreadableChunkError, read_checked
from sc_droplasso._chunks.stored_rows import Reader
from sc_droplasso._kernels.rows import as_csr
from sc_droplasso._messages import progress
from sc_droplasso._threads import computing, started

_FAN_IN = 8
# Each task costs some milliseconds, so it takes several chunks of a file, while each thread has this many tasks.
_TASKS_PER_THREAD = 2
_MOST_CHUNKS = 10
_RAISED_IN_WORK = "Raised by sc_droplasso on a worker."


@dataclass(frozen=True)
class ClusterSource:
    """Results are combined on the workers. Every task can be redone from the array, so a worker may be lost."""

    array: Any  # Not split by columns
    read: Reader | None  # Reads its rows, where it is a plain file
    chunks: list[slice]  # Each is a run of whole blocks.
    client: Any
    n_jobs: int  # Of this process
    paths: list[Path]  # That the workers will read
    in_memory: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """Cells, genes."""
        return self.array.shape

    def reduce(self, plan: Plan[Result], combine: Callable[[Result, Result], Result], description: str) -> Result:
        """Do the planned work on every chunk, and combine the results in row order."""
        self._check_paths()
        level, sizes = self._tasks(plan, combine)
        ticks = [dask.delayed(_tick)(result) for result in level] if len(level) > _FAN_IN else []
        while len(level) > _FAN_IN:
            groups = [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]
            level = [dask.delayed(_combine)(combine, *group) for group in groups]

        with warnings.catch_warnings():  # The graph holds each cell's label once, which the user cannot change.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self.client.compute([*ticks, *level], optimize_graph=self.read is None)
        n_cells = dict(zip(futures[: len(sizes)], sizes, strict=True))
        results: dict[Any, Any] = dict.fromkeys(futures[len(ticks) :])
        try:
            with progress(self.shape[0], description, "cells") as bar:
                for future in as_completed(futures, loop=self.client.loop):  # Results travel while others are made.
                    found = _result(future)
                    bar.update(n_cells.get(future, 0))
                    if future in results:
                        results[future] = found.value
            return functools.reduce(combine, results.values())
        finally:
            self.client.cancel(futures)

    def head(self) -> sparse.csr_array:
        """Return the first rows."""
        self._check_paths()
        if self.read is None:
            return as_csr(_result(self.client.compute(self.array[:HEAD_ROWS])))
        return _result(
            self.client.submit(_read, _Opaque(self.read), slice(0, min(HEAD_ROWS, self.shape[0])), pure=False)
        )

    def view(self) -> None:
        """The matrix is elsewhere."""

    @contextlib.contextmanager
    def spread(self, work: Callable[[int], Result], items: Sequence[int]) -> Iterator[Iterator[Result]]:
        """Begin other work, and give its results in order. It stays here if the workers have fewer threads."""
        if sum(self.client.nthreads().values()) < self.n_jobs:
            with started(work, items, self.n_jobs) as results:
                yield results
            return

        def result(item: int, future: Any) -> Result:
            try:
                return future.result().value
            except CancelledError:  # What was sent is lost once every worker that held it is.
                return work(item)

        sent = self.client.scatter(_Opaque(work), broadcast=True, hash=False)
        futures = [self.client.submit(_other_work, sent, item, pure=False) for item in items]
        try:
            yield map(result, items, futures)
        finally:
            self.client.cancel([*futures, sent])

    def _check_paths(self) -> None:
        """A worker would read a zarr store that it cannot see as zeros."""
        found = self.client.run(_absent, self.paths, on_error="ignore") if self.paths else {}
        for worker, absent in found.items():
            if absent:
                raise UnreadableChunkError(
                    f"The Dask worker {worker} cannot see {str(absent[0])!r}. Open the data by an absolute path, on a "
                    "file system that all workers share. Nothing was written."
                )

    def _tasks(self, plan: Plan[Result], combine: Callable[[Result, Result], Result]) -> tuple[list[Any], list[int]]:
        """Return the delayed results of successive rows, and how many rows each has."""
        if self.read is not None:
            n_threads = max(sum(self.client.nthreads().values()), 1)
            size = int(np.clip(len(self.chunks) // (_TASKS_PER_THREAD * n_threads), 1, _MOST_CHUNKS))
            runs = [self.chunks[first : first + size] for first in range(0, len(self.chunks), size)]
            works = (_Opaque((self.read, combine, [(rows, plan(rows)) for rows in run])) for run in runs)
            return [dask.delayed(_read_and_work, pure=False)(each) for each in works], [
                run[-1].stop - run[0].start for run in runs
            ]
        blocks = self.array.to_delayed().ravel()
        edges = np.cumsum((0, *self.array.chunks[0]))
        tasks = []
        for rows in self.chunks:
            first, last = np.searchsorted(edges, [rows.start, rows.stop])
            tasks.append(dask.delayed(_work, pure=False)(_Opaque(plan(rows)), *blocks[first:last]))
        return tasks, [rows.stop - rows.start for rows in self.chunks]


class _Opaque:
    """Keeps Dask from looking for tasks inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


@contextlib.contextmanager
def _our_work() -> Iterator[None]:
    try:
        with computing():
            yield
    except Exception as error:
        error.add_note(_RAISED_IN_WORK)
        raise


def _work(work: _Opaque, *blocks: Any) -> _Opaque:
    with _our_work():
        chunks = [as_csr(block) for block in blocks]
        return _Opaque(work.value(chunks[0] if len(chunks) == 1 else sparse.vstack(chunks, format="csr")))


def _read(read: _Opaque, rows: slice) -> sparse.csr_array:
    with _our_work():
        return read_checked(read.value, rows).copy()


def _read_and_work(task: _Opaque) -> _Opaque:
    read, combine, works = task.value
    with _our_work():
        return _Opaque(functools.reduce(combine, (work(read_checked(read, rows)) for rows, work in works)))


def _other_work(work: _Opaque, item: int) -> _Opaque:
    with computing():
        return _Opaque(work.value(item))


def _absent(paths: list[Path]) -> list[Path]:
    return [path for path in paths if not path.exists()]


def _tick(_: _Opaque) -> None:
    """Tell the client that a result is made, without sending it."""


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
