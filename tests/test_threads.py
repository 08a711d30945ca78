import threading
import time

import pytest
from threadpoolctl import threadpool_info

from sc_droplasso._threads import checkpoint, computing, started, thread_memory, threaded

WAIT = 20  # Seconds. Only a failing test waits so long.


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
def test_results_come_in_order(n_jobs):
    def task(number):
        time.sleep(0.001 * (number % 3))
        return number**2

    assert list(threaded(task, range(60), n_jobs)) == [number**2 for number in range(60)]


def test_all_threads_work_at_once_and_each_has_its_own_memory():
    barrier = threading.Barrier(3, timeout=WAIT)

    def task(_):
        barrier.wait()
        return threading.get_ident(), id(thread_memory())

    threads, memories = zip(*threaded(task, range(3), 3), strict=True)
    assert len(set(threads)) == len(set(memories)) == 3
    assert threading.get_ident() in threads


def test_work_that_is_begun_early_goes_on_meanwhile_and_takes_no_more_threads():
    begun, go_on, threads = threading.Event(), threading.Event(), set()

    def early(_):
        threads.add(threading.get_ident())
        begun.set()
        return go_on.wait(WAIT)

    with computing(), started(early, range(3), 2) as results:
        assert begun.wait(WAIT)
        threads.update(threaded(lambda _: threading.get_ident(), range(20), 2))
        go_on.set()
        assert list(results) == [True] * 3
    assert len(threads) == 2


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
    begun, began, ran_out, n_threads = threading.Event(), [], [], threading.active_count()

    def endless(number):
        began.append(number)
        begun.set()
        deadline = time.monotonic() + WAIT
        while time.monotonic() < deadline:
            checkpoint()
            time.sleep(0.001)
        ran_out.append(number)

    def fail_meanwhile():
        with computing(), started(endless, range(3), 2):
            begun.wait(WAIT)
            raise error

    with pytest.raises(error):
        fail_meanwhile()
    assert (began, ran_out) == ([0], [])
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
