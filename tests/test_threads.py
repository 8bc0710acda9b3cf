import threading
from concurrent.futures import ThreadPoolExecutor

import torch

from robustasr._threads import one_thread, side_by_side


def test_one_thread_concerns_only_the_thread_that_asks():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        settings = torch.__config__.parallel_info()
        with one_thread(), ThreadPoolExecutor(1) as pool:
            torch.ones(100_000).sum()
            assert (torch.get_num_threads(), pool.submit(torch.get_num_threads).result()) == (1, 3)
            assert "max_threads() : 3" not in torch.__config__.parallel_info()
        assert torch.__config__.parallel_info() == settings
    finally:
        torch.set_num_threads(before)


def test_jobs_run_side_by_side_each_on_one_thread_and_answer_in_order():
    before, together = torch.get_num_threads(), threading.Barrier(2, timeout=60)

    def work(job):
        together.wait()
        return job, torch.get_num_threads()

    torch.set_num_threads(2)
    try:
        with one_thread():
            assert list(side_by_side(work, range(20))) == [(job, 1) for job in range(20)]
    finally:
        torch.set_num_threads(before)
