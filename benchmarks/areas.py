"""Disease mapping: a Poisson BYM2 model on many areas, against the same model with `pm.ICAR` under nutpie."""

import time

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import gp_ppl as gp
from benchmarks.common import in_process
from benchmarks.gradients import ONE_THREAD

AREAS = 2000


def districts(count):
    """Simulated: the edges between random places, and counts with a smooth, an independent and a linear part."""
    rng = np.random.default_rng(0)
    places = rng.uniform(size=(count, 2))
    corners = Delaunay(places).simplices
    edges = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=1), axis=0)
    table = pd.DataFrame({"area": range(count), "x": rng.normal(size=count), "expected": rng.gamma(4, 4, count)})
    smooth = 0.3 * np.sin(7 * places[:, 0]) + 0.3 * np.cos(9 * places[:, 1] + 4 * places[:, 0])
    risk = np.exp(0.2 * table["x"] + smooth + rng.normal(0, 0.2, count))
    return pd.DataFrame(edges), table.assign(cases=rng.poisson(table["expected"] * risk))


def _record(means, sds, effective, seconds):
    least = float(min(effective))
    return {"processor_seconds": seconds, "ess": least, "ess_a_second": least / seconds, "mean": means, "sd": sds}


def _fit(count):
    edges, table = districts(count)
    began = time.process_time()
    kernel = gp.BYM2(edges, columns="area", amplitude=gp.Prior("HalfNormal", sigma=1))
    fit = gp.fit(
        "cases ~ x + offset(log(expected))", table, kernel=kernel, likelihood="poisson", seed=1, progress=False
    )
    summary = fit.summary()
    seconds = time.process_time() - began
    record = _record(list(summary["mean"]), list(summary["sd"]), summary["ess_bulk"], seconds)
    return record | {"names": list(summary.index), "ok": fit.diagnose().ok}


def ours(count):
    _fit(400)  # loads compiled code
    return _fit(count)


def by_hand(count, centred, draws=1500):
    """The independent part is `centred` or not, as either may mix better. Compiling and scaling are not counted."""
    import arviz as az
    import nutpie
    import pymc as pm

    edges, table = districts(count)
    adjacency = np.zeros((count, count), dtype=int)
    adjacency[edges[0], edges[1]] = adjacency[edges[1], edges[0]] = 1
    inverse = np.linalg.inv(np.diag(adjacency.sum(axis=1)) - adjacency + 1 / count) - 1 / count
    scale = np.exp(np.log(np.diag(inverse)).mean())
    with pm.Model() as model:
        amplitude = pm.HalfNormal("amplitude", 1)
        share = pm.Beta("spatial_share", 1, 1)
        spatial = pm.ICAR("spatial", W=adjacency, zero_sum_stdev=0.001)
        mean = pm.Normal("Intercept", 0, 5) + pm.Normal("x", 0, 5) * table["x"].to_numpy()
        mean += amplitude * pm.math.sqrt(share / scale) * spatial
        sd = amplitude * pm.math.sqrt(1 - share)
        risk = pm.Normal("risk", mean, sd) if centred else mean + sd * pm.Normal("own", shape=count)
        pm.Poisson("cases", table["expected"].to_numpy() * pm.math.exp(risk), observed=table["cases"])
    names = ["Intercept", "x", "amplitude", "spatial_share"]
    compiled = nutpie.compile_pymc_model(model)
    began = time.process_time()
    trace = nutpie.sample(compiled, draws=draws, tune=300, chains=2, seed=1, progress_bar=False, save_warmup=False)
    seconds = time.process_time() - began
    effective = az.ess(trace, var_names=names)
    means, sds = ([float(summary(trace.posterior[name].to_numpy())) for name in names] for summary in (np.mean, np.std))
    return _record(means, sds, [float(effective[name]) for name in names], seconds)


def run():
    own = in_process(ours, AREAS, environment=ONE_THREAD)
    forms = {"centred": True, "non_centred": False}
    peers = {name: in_process(by_hand, AREAS, centred, environment=ONE_THREAD) for name, centred in forms.items()}
    return {"ours": own, **peers, "ratio": own["ess_a_second"] / max(peer["ess_a_second"] for peer in peers.values())}
