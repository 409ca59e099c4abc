"""The processor time that Numba's compiler takes in the first fit by each method."""

import tempfile
import time
import warnings

import numpy as np
import pandas as pd
from numba.core import event

import gp_ppl as gp
from benchmarks.common import in_process

# A method compiles the same code at any size above 250 rows, so the table is small.
KERNELS = {
    "additive": None,
    "areas": gp.BYM2([(area, area + 1) for area in range(299)], columns="t"),
    "exact": "matern52(columns=t)",
    "statespace": "matern52(columns=t)",
    "toeplitz": "matern52(columns=t)",
    "kronecker": "se(columns=[x, g])",
    "grouped": "matern52(columns=x) + matern52(columns=x, by=g)",
    "hsgp": "matern52(columns=t)",
    "vecchia": "matern52(columns=t)",
    "vfe": "se(columns=t)",
    "svgp": "se(columns=t)",
}


class CompilerClock(event.Listener):
    """One function compiles its callees, so only the outermost is timed."""

    def __init__(self):
        self.seconds = 0.0
        self.starts = []

    def on_start(self, _):
        self.starts.append(time.thread_time())

    def on_end(self, _):
        began = self.starts.pop()
        if not self.starts:
            self.seconds += time.thread_time() - began


def first_fit(method):
    t = np.arange(300)
    table = pd.DataFrame({"t": t, "x": t % 20, "g": t // 20})
    y = np.sin(t / 30) + np.random.default_rng(0).normal(0, 0.3, len(t))
    clock = CompilerClock()
    with event.install_listener("numba:compile", clock), warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)  # The run is short.
        if method == "additive":
            model = gp.build("y ~ s(t)", table.assign(y=y))
        else:
            model = gp.build(table, y, KERNELS[method], method=method)
        model.sample(200, chains=1, seed=1, progress=False).predict(table[:5])
    return {"compiling_seconds": clock.seconds}


def run():
    results = {}
    for method in KERNELS:
        with tempfile.TemporaryDirectory() as folder:
            measured = in_process(first_fit, method, environment={"NUMBA_CACHE_DIR": folder})
        results[method] = measured["compiling_seconds"]
    return results
