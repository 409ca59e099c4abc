"""Ctrl-C raises KeyboardInterrupt, or gives an incomplete fit. It never takes the interpreter with it."""

import os
import signal
import subprocess
import sys

import pytest

from gp_ppl.native.interrupts import uninterrupted

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals between processes")
PROGRAM = """
import os, signal, sys, threading, time, warnings
import numpy as np, pandas as pd
import gp_ppl as gp

signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
x = np.sort(rng.uniform(0, 10, 300))
y = np.sin(x) + rng.normal(0, 0.2, 300)
months = pd.date_range("2000-01-01", periods=300, freq="MS")
model = gp.build(x, y, method="exact")
job = {
    "likelihood": lambda: [model.log_marginal_likelihood(lengthscale=1, amplitude=1, noise=0.2) for _ in range(50)],
    "fit": lambda: gp.fit(x, y, method="exact", seed=1, progress=False).incomplete,
    "forecast": lambda: not gp.forecast(months, y, seed=1, progress=False).ok,
}[sys.argv[1]]
expected = job()
began = time.perf_counter()
job()
seconds = time.perf_counter() - began
for delay in rng.uniform(0, seconds, int(sys.argv[2])):
    timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
    try:
        timer.start()
        job()
        timer.join()
        time.sleep(0.01)
    except KeyboardInterrupt:
        pass
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
assert job() == expected
"""


@pytest.mark.slow
@pytest.mark.parametrize(("job", "signals"), [("likelihood", 40), ("fit", 12), ("forecast", 12)])
def test_signals_at_random_moments(job, signals):
    command = [sys.executable, "-X", "faulthandler", "-c", PROGRAM, job, str(signals)]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert finished.returncode == 0, finished.stderr[-3000:]


def test_a_signal_waits_for_the_call_and_then_reaches_the_users_handler():
    order = []

    def call():
        signal.raise_signal(signal.SIGINT)
        order.append("call")

    before = signal.signal(signal.SIGINT, lambda *_: order.append("handler"))
    try:
        uninterrupted(call)
    finally:
        signal.signal(signal.SIGINT, before)
    assert order == ["call", "handler"]
