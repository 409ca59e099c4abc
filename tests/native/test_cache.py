"""The disk cache of compiled code, as containers and clusters use it."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow
PROGRAM = """
import numpy as np
from gp_ppl.native import lapack
read_only = np.frombuffer(np.ones(3).tobytes())
print(lapack.dot(np.arange(4.0), np.arange(4.0)), lapack.dot(read_only, read_only))
print(len(lapack.dot.stats.cache_hits))
"""


def run(folder, processes=1, before="", **environment):
    """What each process prints: two results, and how many of their two functions came from the cache."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)} | environment
    started = [
        subprocess.Popen([sys.executable, "-c", before + PROGRAM], env=environment, stdout=subprocess.PIPE, text=True)
        for _ in range(processes)
    ]
    return [process.communicate()[0].split() for process in started]


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()  # not even root can make a folder inside it
    blocked = str(tmp_path / "file" / "cache")
    assert run(blocked, HOME=blocked, XDG_CACHE_HOME=blocked) == [["14.0", "3.0", "0"]]


def test_processes_that_compile_at_once_leave_a_sound_cache(tmp_path):
    assert [printed[:2] for printed in run(tmp_path, 3)] == [["14.0", "3.0"]] * 3
    assert run(tmp_path) == [["14.0", "3.0", "2"]] and not list(tmp_path.glob("*.part"))
    for path in tmp_path.iterdir():  # as after a crash, or on a full disk
        path.write_bytes(path.read_bytes()[:1000])
    assert run(tmp_path) == [["14.0", "3.0", "0"]]
    assert run(tmp_path) == [["14.0", "3.0", "2"]]


def test_a_change_to_numbas_private_parts_costs_only_time(tmp_path):
    assert run(tmp_path) == [["14.0", "3.0", "0"]]
    for removed in ("_rebuild", "_reduce"):
        change = f"from numba.core.compiler import CompileResult\ndel CompileResult.{removed}\n"
        assert run(tmp_path if removed == "_rebuild" else tmp_path / "empty", before=change) == [["14.0", "3.0", "0"]]
