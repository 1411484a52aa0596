import threading

import numba
from threadpoolctl import threadpool_info, threadpool_limits

from uavlab.kernels.threads import map_items, parallel_blas, serial_blas


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_work_that_is_spread_already_stays_on_its_thread(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)

    def threads_of_inner_work(_):
        return threading.get_ident(), set(map_items(lambda _: threading.get_ident(), range(4)))

    for outer, inner in map_items(threads_of_inner_work, range(6)):
        assert inner == {outer} != {threading.get_ident()}


def test_the_last_of_two_overlapping_jobs_restores_blas():
    with serial_blas(), threadpool_limits(2, "blas"):
        usual = blas_threads()
    with threadpool_limits(2, "blas"):
        first, second = serial_blas(), serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        with parallel_blas():
            assert blas_threads() == usual
        second.__exit__(None, None, None)
        assert blas_threads() == usual
