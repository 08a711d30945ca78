"""Independent tasks on threads. Kernels release the GIL, so threads run in parallel and share the data.

The thread that asks for the work takes part in it, and all work within one `computing` shares its helpers. So some
tasks can be started early and fill the gaps of others, while no more than `n_jobs` threads are ever busy.
"""

import contextlib
import ctypes
import functools
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_LARGE_MATRIX = 100_000_000
_AHEAD_PER_THREAD = 8


class _OfThread(threading.local):
    stop: threading.Event | None = None  # Of the batch that it is working for
    memory: dict[str, Any] | None = None
    helpers: dict[int, ThreadPoolExecutor] | None = None  # By their number


_thread = _OfThread()


def checkpoint() -> None:
    """End this thread's task if its batch has been interrupted or has failed."""
    if _thread.stop is not None and _thread.stop.is_set():
        raise CancelledError


def thread_memory() -> dict[str, Any]:
    """Return where this thread keeps scratch arrays. Outside a batch and `computing`, none are kept."""
    return {} if _thread.memory is None else _thread.memory


class _Batch(Generic[Item, Result]):
    """Tasks that are offered to the helpers. The thread that waits for them takes back those not yet begun."""

    def __init__(
        self, task: Callable[[Item], Result], items: Iterable[Item], helpers: ThreadPoolExecutor, ahead: int | None
    ) -> None:
        self._task = task
        self._items = iter(items)
        self._helpers = helpers
        self._stop = threading.Event()
        self._memory: dict[int, dict[str, Any]] = {}  # By thread
        self._offered: deque[tuple[Item, Future[Result]]] = deque()
        self._offer(ahead)

    def results(self) -> Iterator[Result]:
        while self._offered:
            first = self._offered[0][1]
            if first.done():
                self._offered.popleft()
                self._offer(1)
                yield first.result()
            elif not self._take_back_one():
                wait([first], timeout=0.2)  # On Windows, Ctrl-C does not end a wait without a time limit.

    def close(self) -> None:
        running = [future for _, future in self._offered if not future.cancel()]
        self._stop.set()
        wait(running)
        self._memory.clear()

    def _offer(self, count: int | None) -> None:
        for item in itertools.islice(self._items, count):
            self._offered.append((item, self._helpers.submit(self._run, item)))

    def _take_back_one(self) -> bool:
        for place, (item, offered) in enumerate(self._offered):
            if offered.cancel():
                own: Future[Result] = Future()
                self._offered[place] = item, own
                try:
                    own.set_result(self._run(item))
                except Exception as error:  # It waits for its turn, so that the first error is the one reported.
                    own.set_exception(error)
                return True
        return False

    def _run(self, item: Item) -> Result:
        outer = _thread.stop, _thread.memory
        _thread.stop = self._stop
        _thread.memory = self._memory.setdefault(threading.get_ident(), {})
        try:
            return self._task(item)
        finally:
            _thread.stop, _thread.memory = outer


@contextlib.contextmanager
def started(
    task: Callable[[Item], Result], items: Iterable[Item], n_jobs: int, ahead: int | None = None
) -> Iterator[Iterator[Result]]:
    """Let helpers begin the tasks now, and give the results in order. At most `ahead` results wait to be fetched."""
    if n_jobs == 1:
        yield map(task, items)
        return
    with contextlib.ExitStack() as stack:
        helpers = stack.enter_context(_pools()) if _thread.helpers is None else _thread.helpers
        if n_jobs - 1 not in helpers:
            helpers[n_jobs - 1] = ThreadPoolExecutor(n_jobs - 1)
        yield stack.enter_context(contextlib.closing(_Batch(task, items, helpers[n_jobs - 1], ahead))).results()


def threaded(task: Callable[[Item], Result], items: Iterable[Item], n_jobs: int) -> Iterator[Result]:
    """Yield the results in order, working a bounded way ahead."""
    with started(task, items, n_jobs, _AHEAD_PER_THREAD * n_jobs) as results:
        yield from results


@contextlib.contextmanager
def _pools() -> Iterator[dict[int, ThreadPoolExecutor]]:
    pools: dict[int, ThreadPoolExecutor] = {}
    try:
        yield pools
    finally:
        for pool in pools.values():
            pool.shutdown(cancel_futures=True)


def release_memory(shape: tuple[int, int]) -> None:
    """Hand freed memory back. glibc keeps it for the thread that freed it, out of the reach of other threads."""
    thread_memory().clear()
    if shape[0] * shape[1] < _LARGE_MATRIX:  # Taking it again would cost more than it is worth.
        return
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """Keeps BLAS on one thread. The limit is the whole process's, so the last call to end is the one that lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_calls = 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_calls:
                self._before = [library.num_threads for library in _blas().lib_controllers]
            self._set([1] * len(self._before))
            self._n_calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_calls -= 1
            if not self._n_calls:
                self._set(self._before)

    @staticmethod
    def _set(counts: list[int]) -> None:
        for library, count in zip(_blas().lib_controllers, counts, strict=True):
            library.set_num_threads(count)
        # threadpoolctl heeds only the thread that set a limit, until that thread leaves a `limit` block.
        with _blas().limit(limits=None):
            pass


_BLAS_LIMIT = _BlasLimit()


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Let this thread keep its scratch memory and its helpers meanwhile, and keep BLAS on one thread.

    Ours already fill the cores, and its sums then do not depend on their number.
    """
    outer = _thread.memory, _thread.helpers
    try:
        with _BLAS_LIMIT, _pools() as pools:
            _thread.memory = {}
            _thread.helpers = pools
            yield
    finally:
        _thread.memory, _thread.helpers = outer
