"""The accuracy of Sobol's shares, and the time of functions, contrasts and predictions beside that of the fit."""

import argparse
import time
import tracemalloc

import numpy as np
import pandas as pd

import gp_ppl as gp

# Of Ishigami's function with a = 7 and b = 0.1, in closed form.
ISHIGAMI = np.array([[0.3139, 0.5576], [0.4424, 0.4424], [0.0, 0.2437]])


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def fitted(*arguments, **options):
    return timed(gp.fit, *arguments, seed=1, progress=False, **options)


def ishigami():
    X = np.random.default_rng(0).uniform(-np.pi, np.pi, (300, 3))
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    for kernel in ("se", "matern52"):
        table = fitted(X, y, kernel)[0].importance(dict.fromkeys(range(3), (-np.pi, np.pi)))
        error = np.abs(table[["first_order", "total"]].to_numpy() - ISHIGAMI).max()
        print(f"Ishigami, {kernel}: the worst share is off by {error:.3f}")


def map_functions():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (1000, 2))
    fit, fitting = fitted(X, np.sin(X[:, 0]) * np.cos(X[:, 1]) + rng.normal(0, 0.3, len(X)))
    grid = rng.uniform(0, 10, (100_000, 2))
    functions, making = timed(fit.functions, 1000, seed=1)
    tracemalloc.start()
    seconds = making + timed(functions, grid)[1]
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    print(f"{functions} at 100,000 points: {seconds:.1f} s and {peak:.2f} GB, and the fit {fitting:.1f} s")


def contrasts():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 6, (10_000, 2)), columns=["u", "v"]).assign(arm=rng.choice(["a", "b"], 10_000))
    f = np.sin(X["u"]) + np.cos(X["v"]) + 0.3 * (X["arm"] == "b")
    y = f + rng.normal(0, 0.5, len(X))
    fits = {"a formula": fitted("y ~ s(u) + s(v) + arm", X.assign(y=y)), "a kernel": fitted(X, y, "se", mean_by="arm")}
    for name, (fit, fitting) in fits.items():
        print(
            f"A contrast over 10,000 rows of {name}: {timed(fit.contrast, 'arm')[1]:.1f} s, and the fit {fitting:.1f} s"
        )


def predictions():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 200)
    fit = fitted(x, np.sin(x) + rng.normal(0, 0.3, len(x)))[0]
    few, many = (timed(fit.predict, rng.uniform(0, 10, rows))[1] for rows in (5_000, 100_000))
    print(
        f"Predictions: 5,000 rows in {few:.2f} s and 100,000 in {many:.2f} s, or {20 * few / many:.0f} times the rate"
    )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (ishigami, map_functions, contrasts, predictions)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(jobs)}; by default all")
    for name in parser.parse_args().jobs or jobs:
        jobs[name]()
