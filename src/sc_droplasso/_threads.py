"""Independent tasks on threads. Kernels release the GIL, so threads run in parallel and share the data."""

import contextlib
import ctypes
import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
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


def thread_memory() -> dict[Any, Any]:
    """Return where this thread keeps scratch arrays. Outside our threads and `computing`, none are kept."""
    memory = getattr(_thread, "memory", None)
    return {} if memory is None else memory


def _set_up(stop: threading.Event) -> None:
    _thread.stop, _thread.memory = stop, {}


def threaded(task: Callable[[Item], Result], items: Iterable[Item], n_jobs: int) -> Iterator[Result]:
    """Yield the results in order, working a bounded way ahead."""
    if n_jobs == 1:
        yield from map(task, items)
        return
    stop = threading.Event()
    pool = ThreadPoolExecutor(n_jobs, initializer=_set_up, initargs=(stop,))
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
    thread_memory().clear()
    if shape[0] * shape[1] < _LARGE_MATRIX:  # Taking it again would cost more than it is worth.
        return
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Let this thread keep its scratch memory meanwhile, and keep BLAS on one thread.

    Ours already fill the cores, and its sums then do not depend on their number.
    """
    outer, _thread.memory = getattr(_thread, "memory", None), {}
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _thread.memory = outer
