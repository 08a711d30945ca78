"""Independent tasks on threads. Kernels release the GIL, so threads run in parallel and share the data."""

import contextlib
import ctypes
import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_LARGE_MATRIX = 100_000_000
_thread = threading.local()


def checkpoint() -> None:
    """End this thread's task if its batch has been interrupted or has failed."""
    stop = getattr(_thread, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


def threaded(task: Callable[[Item], Result], items: Iterable[Item], n_jobs: int) -> Iterator[Result]:
    """Yield the results in order, working a bounded way ahead."""
    if n_jobs == 1:
        yield from map(task, items)
        return
    stop = threading.Event()
    pool = ThreadPoolExecutor(n_jobs, initializer=setattr, initargs=(_thread, "stop", stop))
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(task, item))
            if len(waiting) > 8 * n_jobs:
                yield _result(waiting.popleft())
        while waiting:
            yield _result(waiting.popleft())
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _result(future: Future[Result]) -> Result:
    while not future.done():  # On Windows, Ctrl-C does not end a wait without a time limit.
        wait([future], timeout=0.2)
    return future.result()


def release_memory(shape: tuple[int, int]) -> None:
    """Hand freed memory back. glibc keeps it for the thread that freed it, out of the reach of other threads."""
    if shape[0] * shape[1] < _LARGE_MATRIX:  # Taking it again would cost more than it is worth.
        return
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS on one thread: ours already fill the cores, and its sums then do not depend on their number."""
    return _controller().limit(limits=1, user_api="blas")
