"""Running independent tasks on threads, and the scratch memory that each thread reuses.

Kernels release the GIL, so the threads run in parallel and share the data.
"""

import contextlib
import ctypes
import functools
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_LARGE_MATRIX = 100_000_000
_AHEAD_PER_THREAD = 8
# Sizes in values of 4 bytes. glibc returns a freed block of `_MAPPED` to the system, but may keep a smaller one.
_SMALL = 2**18
_MAPPED = 2**23


class _OfThread(threading.local):
    stop: threading.Event | None = None  # Set when the tasks that this thread works on are no longer wanted
    memory: dict[str, np.ndarray] | None = None  # Scratch arrays are kept only within `threaded` and `computing`.


_thread = _OfThread()


def checkpoint() -> None:
    """End this thread's task if the call to `threaded` has been interrupted or has failed."""
    if _thread.stop is not None and _thread.stop.is_set():
        raise CancelledError


def threaded(task: Callable[[Item], Result], items: Iterable[Item], n_jobs: int) -> Iterator[Result]:
    """Yield the result of each task in order. Only a few results wait to be fetched at any time."""
    if n_jobs == 1:
        yield from map(task, items)
        return
    stop = threading.Event()
    pool = ThreadPoolExecutor(n_jobs, initializer=lambda: vars(_thread).update(stop=stop, memory={}))
    futures = (pool.submit(task, item) for item in items)
    try:
        pending = deque(itertools.islice(futures, _AHEAD_PER_THREAD * n_jobs))
        while pending:
            if wait([pending[0]], timeout=0.2).done:  # On Windows, Ctrl-C does not end a wait without a time limit.
                pending.extend(itertools.islice(futures, 1))
                yield pending.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def release_memory(shape: tuple[int, int]) -> None:
    """Hand freed memory back. glibc keeps it for the thread that freed it, out of the reach of other threads."""
    (_thread.memory or {}).clear()
    if shape[0] * shape[1] < _LARGE_MATRIX:  # Taking it again would cost more than it is worth.
        return
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(0)


class _BlasLimit:
    """Keeps BLAS on one thread. The limit holds for the whole process, so the last call to end lifts it."""

    lock = threading.Lock()
    n_calls = 0

    @functools.cached_property
    def blas(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self.lock:
            if not self.n_calls:
                self.before = [library.num_threads for library in self.blas.lib_controllers]
            self._set([1] * len(self.before))
            self.n_calls += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.n_calls -= 1
            if not self.n_calls:
                self._set(self.before)

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(self.blas.lib_controllers, counts, strict=True):
            library.set_num_threads(count)
        # threadpoolctl heeds only the thread that set a limit, until that thread leaves a `limit` block.
        with self.blas.limit(limits=None):
            pass


_BLAS_LIMIT = _BlasLimit()


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Keep this thread's scratch memory within the block, and keep BLAS on one thread.

    Our own threads already fill the cores. On one thread, BLAS also gives the same sums on any number of cores.
    """
    outer = _thread.memory
    try:
        with _BLAS_LIMIT:
            _thread.memory = {}
            yield
    finally:
        _thread.memory = outer


def scratch(name: str, size: int, dtype: DTypeLike) -> np.ndarray:
    """Return aligned memory that is this thread's until it asks for the same name again."""
    kept = {} if _thread.memory is None else _thread.memory
    n_values = -(-size * np.dtype(dtype).itemsize // 4)
    if name not in kept or len(kept[name]) < n_values:
        kept.pop(name, None)
        # What is never written to takes no room.
        kept[name] = aligned(2 * n_values if n_values < _SMALL else max(2 * n_values, _MAPPED), np.float32)
    return kept[name][:n_values].view(dtype)


def forget(*names: str) -> None:
    """Free this thread's memory of these names."""
    for name in names:
        (_thread.memory or {}).pop(name, None)


def aligned(size: int, dtype: DTypeLike) -> np.ndarray:
    """Return empty memory that starts on a cache line, so that no load straddles two."""
    spare = np.empty(size + 16, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + size]
