"""Timing, child processes, data and the record of results."""

import json
import os
import resource
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results.json"
PUBLISHED = ROOT.parent / "shared" / "data"


class MissingData(Exception):
    """A published data set, which the project may not redistribute, is not beside the checkout."""


def published(name, **options):
    if not (PUBLISHED / name).exists():
        raise MissingData(f"needs ../shared/data/{name}")
    return pd.read_csv(PUBLISHED / name, **options)


def wave(n, inputs=1, noise=0.3, seed=0):
    """Simulated: smooth waves on [−1, 1] with normal noise."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, inputs))
    signal = np.sin(6 * X[:, 0]) + 0.5 * np.sin(15 * X[:, 0] + 1) + np.cos(2 * X[:, 1:]).sum(axis=1)
    return X, signal + noise * rng.standard_normal(n)


def timed(function):
    began = time.perf_counter()
    result = function()
    return result, time.perf_counter() - began


def race(functions, rounds=15):
    """Each function's least time in ms. They take turns, so that a slow spell of the machine hits all alike."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            function()
            times[name].append(timed(function)[1])
    return {name: 1e3 * min(values) for name, values in times.items()}


def in_process(function, *arguments, environment=None, one_core=False):
    """`function(*arguments)` in a new process, with the whole process's seconds and peak memory added."""
    call = json.dumps([function.__module__, function.__name__, arguments, one_core])
    command = [sys.executable, "-m", "benchmarks.common", call]
    done, seconds = timed(
        lambda: subprocess.run(command, cwd=ROOT, env=os.environ | (environment or {}), capture_output=True, text=True)
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    return json.loads(done.stdout.splitlines()[-1]) | {"process_seconds": seconds}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    module, name, arguments, one_core = json.loads(sys.argv[1])
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    result = getattr(import_module(module), name)(*arguments)
    print(json.dumps(result | {"peak_mb": peak_megabytes()}))
