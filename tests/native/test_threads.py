import subprocess
import sys
import threading

from gp_ppl.native import accelerate, threads
from gp_ppl.native.threads import one_thread, parallel_map

# In a process of its own, because the setting and its owner are global.
OVERLAPPING_USERS = """
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from gp_ppl.native.threads import single_blas_thread


def show():
    print(*{library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"})


threadpool_limits(2, "blas")
with single_blas_thread():
    show()
show()
with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
    first, second = single_blas_thread(), single_blas_thread()
    one.submit(first.__enter__).result()
    one.submit(show).result()
    other.submit(second.__enter__).result()
    one.submit(first.__exit__, None, None, None).result()
    other.submit(show).result()
    other.submit(second.__exit__, None, None, None).result()
    show()
"""


def test_blas_has_one_thread_until_its_last_user_leaves():
    done = subprocess.run([sys.executable, "-c", OVERLAPPING_USERS], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["1", "2", "1", "1", "2"]


def test_one_thread_keeps_tasks_on_the_caller_and_then_lets_go():
    def threads():
        return set(parallel_map(lambda _: threading.get_ident(), range(8)))

    before = threads() == {threading.get_ident()}
    with one_thread():
        assert threads() == {threading.get_ident()}
    assert (threads() == {threading.get_ident()}) == before


def test_accelerate_is_limited_on_each_thread_and_restored(monkeypatch):
    class Accelerate(threading.local):
        setting = 0

        def BLASGetThreading(self):
            return self.setting

        def BLASSetThreading(self, setting):
            self.setting = setting

    library = Accelerate()
    monkeypatch.setattr(accelerate, "_library", lambda: library)
    monkeypatch.setattr(threads, "available_cores", lambda: 2)
    with threads.single_blas_thread():
        assert library.setting == 1
    assert threads.parallel_map(lambda _: library.setting, range(4)) == [1] * 4
    assert library.setting == 0
