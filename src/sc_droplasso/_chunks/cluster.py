"""A Dask array whose chunks are worked on by the workers of a `dask.distributed` cluster."""

import functools
import operator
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

from sc_droplasso._chunks.source import Plan, Result, Source, UnreadableChunkError, convert, read_checked
from sc_droplasso._kernels.csr import as_csr
from sc_droplasso._messages import progress
from sc_droplasso._threads import computing, threaded

_FAN_IN = 8
# A task costs some milliseconds, so it takes several chunks of a file, as long as each thread gets this many tasks.
_TASKS_PER_THREAD = 2
_MOST_CHUNKS = 10
_RAISED_IN_WORK = "Raised by sc_droplasso on a worker."


@dataclass(frozen=True, kw_only=True)
class ClusterSource(Source):
    """A matrix that a cluster's workers read and reduce. Any task can be redone, so a worker may be lost."""

    array: Any  # Not split by columns. Each of the `chunks` is a run of its blocks. A plain file has `read` as well.
    client: Any
    paths: list[Path]  # That the workers will read

    def reduce(self, plan: Plan[Result], combine: Callable[[Result, Result], Result], description: str) -> Result:
        self._check_paths()
        n_threads = max(sum(self.client.nthreads().values()), 1)
        size = int(np.clip(len(self.chunks) // (_TASKS_PER_THREAD * n_threads), 1, _MOST_CHUNKS)) if self.read else 1
        runs = [self.chunks[first : first + size] for first in range(0, len(self.chunks), size)]
        level = self._tasks(runs, plan, combine)
        ticks = [dask.delayed(_tick)(result) for result in level] if len(level) > _FAN_IN else []
        while len(level) > _FAN_IN:
            groups = [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]
            level = [dask.delayed(_combine)(combine, *group) for group in groups]

        with warnings.catch_warnings():  # The graph holds each cell's label once, which the user cannot change.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self.client.compute([*ticks, *level], optimize_graph=self.read is None)
        n_cells = {future: run[-1].stop - run[0].start for future, run in zip(futures, runs, strict=False)}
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

    def rows(self, rows: slice) -> sparse.csr_array:
        """Have a worker read some rows."""
        self._check_paths()
        (task,) = self._tasks([[rows]], lambda _: sparse.csr_array.copy, operator.add)
        return _result(self.client.compute(task, optimize_graph=self.read is None)).value[: rows.stop - rows.start]

    def _tasks(self, runs: list[list[slice]], plan: Plan[Result], combine: Callable[..., Result]) -> list[Any]:
        """Return the delayed result of each run of chunks. Unless the workers read a file, a run is one chunk."""
        works = [_Opaque((self.read, self.conversion, combine, [(rows, plan(rows)) for rows in run])) for run in runs]
        if self.read is not None:
            return [dask.delayed(_work, pure=False)(work) for work in works]
        blocks = self.array.to_delayed().ravel()
        edges = np.cumsum((0, *self.array.chunks[0]))
        spans = [slice(*np.searchsorted(edges, [rows.start, rows.stop])) for (rows,) in runs]
        return [dask.delayed(_work, pure=False)(work, *blocks[span]) for work, span in zip(works, spans, strict=True)]

    def _map(self, work: Callable[[int], Result], items: Sequence[int]) -> Iterator[Result]:
        if sum(self.client.nthreads().values()) < self.n_jobs:  # This process is the faster one.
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

    def _check_paths(self) -> None:
        """Refuse files that a worker cannot see, because it would read a missing zarr store as zeros."""
        found = self.client.run(_absent, self.paths, on_error="ignore") if self.paths else {}
        for worker, absent in found.items():
            if absent:
                raise UnreadableChunkError(
                    f"The Dask worker {worker} cannot see {str(absent[0])!r}. Open the data by an absolute path, on a "
                    "file system that all workers share. Nothing was written."
                )


class _Opaque:
    """Keeps Dask from looking for tasks inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _work(task: _Opaque, *blocks: Any) -> _Opaque:
    """Do the work on a run of chunks, which are either read from a file or given as `blocks`."""
    read, conversion, combine, works = task.value
    try:
        with computing():
            parts = [as_csr(block) for block in blocks]
            parts = [sparse.vstack(parts, format="csr")] if len(parts) > 1 else parts
            found = (work(convert(conversion, read_checked(read, rows) if read else parts[0])) for rows, work in works)
            return _Opaque(functools.reduce(combine, found))
    except Exception as error:
        error.add_note(_RAISED_IN_WORK)
        raise


def _other_work(work: _Opaque, item: int) -> _Opaque:
    with computing():
        return _Opaque(work.value(item))


def _tick(_: _Opaque) -> None:
    """Tell the client that a result is made, without sending it."""


def _combine(combine: Callable[[Any, Any], Any], *results: _Opaque) -> _Opaque:
    return _Opaque(functools.reduce(combine, (result.value for result in results)))


def _result(future: Any) -> Any:
    """Wait for a result. An error from outside our own tasks means that a block of the array could not be read."""
    try:
        return future.result()
    except Exception as error:
        if _RAISED_IN_WORK in getattr(error, "__notes__", ()):
            raise
        raise UnreadableChunkError.at(None, error) from error


def _absent(paths: list[Path]) -> list[Path]:
    return [path for path in paths if not path.exists()]
