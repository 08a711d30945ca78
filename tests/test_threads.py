import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from sc_droplasso._threads import checkpoint, computing, scratch, threaded

WAIT = 20  # Seconds. Only a failing test waits so long.


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
def test_results_come_in_order(n_jobs):
    def task(number):
        time.sleep(0.001 * (number % 3))
        return number**2

    assert list(threaded(task, range(60), n_jobs)) == [number**2 for number in range(60)]


def test_all_threads_work_at_once_and_each_has_its_own_memory():
    barrier = threading.Barrier(3, timeout=WAIT)

    def task(number):
        scratch("mine", 4, np.float32)[:] = number
        barrier.wait()
        return scratch("mine", 4, np.float32).tolist()

    assert list(threaded(task, range(3), 3)) == [[number] * 4 for number in range(3)]


def test_the_first_error_is_reported_although_a_later_one_comes_sooner():
    later_has_failed = threading.Event()

    def task(number):
        if number == 0:
            later_has_failed.wait(WAIT)
        later_has_failed.set()
        raise ValueError(f"task {number}")

    with pytest.raises(ValueError, match="task 0"):
        list(threaded(task, range(4), 2))


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_failure_ends_the_work_that_was_begun(error):
    begun, ran_out, n_threads = threading.Event(), [], threading.active_count()

    def task(number):
        if number == 0:
            begun.wait(WAIT)
            raise error
        begun.set()
        deadline = time.monotonic() + WAIT
        while time.monotonic() < deadline:
            checkpoint()
            time.sleep(0.001)
        ran_out.append(number)

    with pytest.raises(error):
        list(threaded(task, range(30), 2))
    assert not ran_out
    assert threading.active_count() <= n_threads


def test_calls_that_overlap_give_blas_its_threads_back():
    def blas_threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    entered, first_has_left = threading.Event(), threading.Event()

    def second():
        with computing():
            entered.set()
            first_has_left.wait(WAIT)

    before = blas_threads()
    with computing():
        (thread := threading.Thread(target=second)).start()
        entered.wait(WAIT)
    meanwhile = blas_threads()
    first_has_left.set()
    thread.join()
    assert (meanwhile, blas_threads()) == ({1}, before)
