"""Whole jobs, as a user meets them."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import PUBLISHED, ROOT, in_process, published, timed

DEMO_FORMULAS = [
    "mass ~ flipper_length + bill_depth + species",
    "mass ~ flipper_length + bill_depth + species + sex",
    "mass ~ s(flipper_length) + s(bill_depth) + species + sex",
]
SIX_KERNELS = ["se", "matern52", "matern32", "matern12", "rq", "se + linear"]
GRID = np.linspace(0, 6, 500)


def snelson_ours():
    import gp_ppl as gp

    table = published("snelson.csv")
    return {"mean_at_3": gp.fit(table["x"], table["y"], seed=1, progress=False).predict(GRID)["mean"][250]}


def snelson_pymc(priors):
    """Our default model, with PyMC's defaults and nutpie; then the marginals at as many draws as we mix."""
    import pymc as pm

    table = published("snelson.csv")
    X, y = table[["x"]].to_numpy(), table["y"].to_numpy()
    with pm.Model():
        lengthscale, amplitude, noise = (
            getattr(pm, family)(name, **values) for name, (family, values) in priors.items()
        )
        covariance = amplitude**2 * pm.gp.cov.Matern52(1, ls=lengthscale) + pm.gp.cov.Constant(4 * y.var())
        process = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(y.mean()), cov_func=covariance)
        process.marginal_likelihood("y", X, y, sigma=noise)
        trace = pm.sample(chains=4, cores=2, nuts_sampler="nutpie", random_seed=1, progressbar=False)
        predict = pm.compile([lengthscale, amplitude, noise], process._predict_at(GRID[:, None], diag=True))
    draws = np.array([trace["posterior"][name].to_numpy().ravel()[::16] for name in priors]).T
    return {"mean_at_3": float(np.mean([predict(*draw)[0][250] for draw in draws]))}


def _empty_caches(folder):
    return {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}


def snelson():
    import gp_ppl as gp

    table = published("snelson.csv")
    prior = gp.build(table["x"], table["y"])._inference.specification.regression().prior
    priors = {name: (p.distribution, p.parameters) for name, p in zip(prior.names, prior.priors, strict=True)}
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for state in ("cold", "warm"):
            caches = _empty_caches(folder)
            results[f"gp_ppl, {state}"] = in_process(snelson_ours, environment=caches)
            results[f"PyMC, {state}"] = in_process(
                snelson_pymc, priors, environment=caches | {"OPENBLAS_NUM_THREADS": "1"}
            )
            results[f"ratio, {state}"] = (
                results[f"PyMC, {state}"]["process_seconds"] / results[f"gp_ppl, {state}"]["process_seconds"]
            )
    return results


def _command(*arguments, environment=None):
    command = [Path(sys.executable).with_name("gp-ppl"), *arguments]
    return timed(
        lambda: subprocess.run(command, cwd=ROOT, env=os.environ | (environment or {}), check=True, capture_output=True)
    )[1]


def _kernels(texts):
    return [part for text in texts for part in ("--kernel", text)]


def commands():
    results = {"help_seconds": min(_command("--help") for _ in range(5))}
    with tempfile.TemporaryDirectory() as folder:
        demo = ["compare", "data/penguins.csv", "--seed", "1", "--strict"]
        demo += [f"--formula={formula}" for formula in DEMO_FORMULAS]
        for state in ("cold", "warm"):
            results[f"demo_{state}_seconds"] = _command(
                *demo, "--report", f"{folder}/report.html", environment=_empty_caches(folder)
            )
    return results


def six_kernels():
    """Whole commands: `compare` of six kernels over `fit` of the default one, each the better of two runs."""
    published("snelson.csv")
    results = {}
    for path, x, y in ((PUBLISHED / "snelson.csv", "x", "y"), (ROOT / "data" / "nile.csv", "year", "volume")):
        data = [path, "--x", x, "--y", y, "--seed", "1"]
        runs = [(_command("fit", *data), _command("compare", *data, *_kernels(SIX_KERNELS))) for _ in range(2)]
        one, six = np.min(runs, axis=0)
        results[path.stem] = {"one_fit_seconds": one, "six_kernels_seconds": six, "ratio": six / one}
    return results


def _outcome(fit):
    return {
        "method": fit.approximation.method,
        "size": fit.approximation.size,
        "ok": fit.diagnose().ok,
        "runs": fit._posterior.draws.run.settings.get("runs"),
    }


def births():
    import gp_ppl as gp

    table = published("births_usa_1969.csv")
    dates = pd.to_datetime(table[["year", "month", "day"]])
    kernel = "se(name=trend) + periodic(period=1y, name=year) + periodic(period=7d, name=week)"
    fit, seconds = timed(lambda: gp.fit(dates, table["births"], kernel, seed=1, progress=False))
    parts = fit.components(dates)
    weekdays = table["births"].groupby(dates.dt.day_of_week).transform("mean")
    spreads = {name: float(part["mean"].std()) for name, part in parts.items()}
    return _outcome(fit) | {
        "fit_seconds": seconds,
        "component_sd": spreads,
        "week_correlation": float(parts["week"]["mean"].corr(weekdays)),
    }


def outliers():
    import gp_ppl as gp

    rng = np.random.default_rng(0)
    x = np.linspace(0, 10, 200)
    y = np.sin(x) + 0.1 * rng.standard_normal(200) + 4 * (np.arange(200) % 20 == 7)
    fit = gp.fit(x, y, likelihood="student_t", seed=1, progress=False)
    return _outcome(fit) | {"largest_error": float(np.abs(fit.predict(x)["mean"] - np.sin(x)).max())}


def real_data():
    published("births_usa_1969.csv")
    return {job.__name__: in_process(job) for job in (births, outliers)}


def searched(name):
    import gp_ppl as gp

    table = published("airline-passengers.csv") if name == "airline" else gp.example_data(name)
    comparison = gp.search(table.iloc[:, 0], table.iloc[:, 1], seed=1, progress=False)
    return {
        "verdict": comparison.verdict,
        "ok": comparison.table["ok"].tolist(),
        "terms": comparison.best.describe(),
    }


def search():
    published("airline-passengers.csv")
    return {name: in_process(searched, name) for name in ("mauna_loa_co2", "airline", "sunspots")}
