"""Time and memory as the rows grow."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import sampling
from benchmarks.common import in_process, peak_megabytes, timed, wave

PART_ROWS = 2_000_000


def in_memory(n, kernel):
    import gp_ppl as gp

    gp.fit(*wave(5000, seed=1), kernel, seed=1, progress=False)  # loads the compiled code
    X, y = wave(n)
    fit, seconds = timed(lambda: gp.fit(X, y, kernel, seed=1, progress=False))
    result = {
        "seconds": seconds,
        "method": fit.approximation.method,
        "ok": fit.diagnose().ok,
        "fit_peak_mb": peak_megabytes(),
    }
    with tempfile.TemporaryDirectory() as folder:
        result["loo_seconds"] = timed(fit.loo)[1]
        fit.report(Path(folder, "report.html"))
        return result | {"report_mb": Path(folder, "report.html").stat().st_size / 1e6}


def scikit_learn(n):
    """Type-II maximum likelihood from one start: a point estimate, not a posterior."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    model, data = GaussianProcessRegressor(1.0 * kernels.RBF(0.3) + kernels.WhiteKernel(0.1)), wave(n)
    return {"seconds": timed(lambda: model.fit(*data))[1]}


def rows():
    ours = {n: in_process(in_memory, n, "se") for n in (1000, 10_000, 100_000, 1_000_000)}
    one_thread = {"OPENBLAS_NUM_THREADS": "1"}
    return {
        "gp_ppl": ours,
        # Centred, half of its draws diverge: most weights of an SE kernel have almost no prior variance.
        "pm.gp.HSGP, m = 30": {
            n: in_process(sampling.pymc, "noncentered", n, "ExpQuad", 30, environment=one_thread)
            for n in (1000, 10_000)
        },
        "scikit-learn (point estimate)": {n: in_process(scikit_learn, n) for n in (1000, 2000)},
        "million_over_ten_thousand": ours[1_000_000]["seconds"] / ours[10_000]["seconds"],
    }


def parquet():
    from distributed import Client, LocalCluster

    import gp_ppl as gp

    results = {}
    gp.fit(*wave(5000, seed=1), "se", seed=1, progress=False)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        for n in (1_000_000, 1_000_000, 10_000_000, 100_000_000):  # the first only loads the workers' libraries
            with tempfile.TemporaryDirectory() as folder:
                for part in range(max(n // PART_ROWS, 2)):
                    X, y = wave(min(PART_ROWS, n // 2), seed=part)
                    pd.DataFrame({"x": X[:, 0], "y": y}).to_parquet(
                        Path(folder, f"{part}.parquet"), use_dictionary=False
                    )
                fit, seconds = timed(lambda folder=folder: gp.fit(folder, "y", "se", seed=1, progress=False))
                results[n] = {
                    "seconds": seconds,
                    "ok": fit.diagnose().ok,
                    "worker_peak_mb": max(client.run(peak_megabytes).values()),
                }
                if n == 1_000_000:
                    table = pd.read_parquet(folder)
                    expected = gp.fit(table["x"], table["y"], "se", seed=2, progress=False).summary()
                    results[n]["largest_gap_in_sd"] = (
                        (fit.summary()["mean"] - expected["mean"]).abs() / expected["sd"]
                    ).max()
    return results


def svgp_fit():
    import gp_ppl as gp

    (X, y), (X_test, y_test) = wave(1_000_000, 8), wave(5000, 8, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)  # they are recorded below
        fit, seconds = timed(lambda: gp.fit(X, y, "se", method="svgp", seed=1, progress=False))
    rmse = float(np.sqrt(np.mean((fit.predict(X_test)["mean"] - y_test) ** 2)))
    return {
        "seconds": seconds,
        "steps": fit._posterior.draws.run.settings["steps"],
        "rmse": rmse,
        "true_noise": 0.3,
        "problems": fit.diagnose().problems,
    }


def svgp():
    return in_process(svgp_fit)
