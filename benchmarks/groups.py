"""Groups and several outputs: published values, and cost against the number of groups and against plain PyMC."""

import time

import numpy as np
import pandas as pd

import gp_ppl as gp
from benchmarks.common import in_process, published, timed
from benchmarks.gradients import ONE_THREAD

QUIET = {"seed": 1, "progress": False}
LME4 = {"intercept": 251.405, "slope": 10.467, "sd[intercept]": 24.741, "sd[Days]": 5.922, "noise": 25.592}


def sleepstudy():
    data = published("sleepstudy.csv")
    model = gp.build(
        data[["Days", "Subject"]], data["Reaction"], "linear(by=Subject, correlated, center=0)", mean="linear"
    )
    best = model.optimize(progress=False)
    first, second = best.predict({"Days": [0, 1]}, population=True)["mean"]
    found = {"intercept": first, "slope": second - first} | best.summary()["estimate"].to_dict()
    fit, seconds = timed(lambda: model.sample(**QUIET))
    worst = max(abs(found[name] / value - 1) for name, value in LME4.items())
    return {"largest_difference_from_lme4": worst, "posterior_seconds": seconds, "ok": fit.diagnose().ok}


def _against_the_shared_curve(data, inputs, group, y, **options):
    fit, seconds = timed(
        lambda: gp.fit(data[[*inputs, group]], data[y], f"matern52 + matern52(by={group})", **options, **QUIET)
    )
    shared = gp.fit(data[inputs], data[y], **options, **QUIET)
    behind = gp.Comparison({"groups": fit, "shared": shared}, rank_by="loo").table["elpd_diff"]
    gain = abs(behind["shared"]) - abs(behind["groups"])
    return {"seconds": seconds, "ok": fit.diagnose().ok, "method": fit.approximation.method, "elpd_gain": gain}


def chickweight():
    return _against_the_shared_curve(published("chickweight.csv"), ["Time"], "Chick", "weight")


def bird_move():
    data = published("bird_move.csv")
    return _against_the_shared_curve(data, ["latitude", "week"], "species", "count", likelihood="poisson")


def jura(kernel=None, transform=None, correlated_noise=False):
    data = published("jura.csv")
    test = data["split"] == "test"
    metals = data[["Cd", "Ni", "Zn"]].assign(Cd=data["Cd"].mask(test))
    model = gp.build(data[["Xloc", "Yloc"]], metals, kernel, transform=transform, correlated_noise=correlated_noise)
    fit, seconds = timed(lambda: model.sample(**QUIET))
    # The noise in the other metals of a site tells only of a measurement there, and not of the function.
    predicted = fit.predict(data[test], noise=correlated_noise, median=True).loc["Cd", "median"]
    error = (predicted - data["Cd"][test]).abs().mean()
    return {"mae": error, "seconds": seconds, "ok": fit.diagnose().ok, "method": fit.approximation.method}


def related_curves(count, rows):
    """Simulated: each output mixes two shared Matérn 5/2 curves, and has a smaller one of its own."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 10, rows))
    distance = np.sqrt(5) * np.abs(t[:, None] - t) / 2
    root = np.linalg.cholesky((1 + distance + distance**2 / 3) * np.exp(-distance) + 1e-9 * np.eye(rows))
    shared = root @ rng.standard_normal((rows, 2)) @ rng.normal(0, 0.7, (2, count))
    y = shared + 0.4 * root @ rng.standard_normal((rows, count)) + rng.normal(0, 0.2, (rows, count))
    return t, pd.DataFrame(y).add_prefix("y")


def _fit_outputs(t, y):
    began = time.process_time()
    fit = gp.fit(t, y, **QUIET)
    seconds = time.process_time() - began
    return {"processor_seconds": seconds, "ess": fit.summary()["ess_bulk"].min(), "ok": fit.diagnose().ok}


def _beside_one_output(count, rows):
    t, Y = related_curves(count, rows)
    _fit_outputs(t, Y["y0"])  # loads compiled code
    one, many = _fit_outputs(t, Y["y0"]), _fit_outputs(t, Y)
    return {"one": one, "all": many, "time_ratio": many["processor_seconds"] / one["processor_seconds"]}


def many_outputs():
    _fit_outputs(*related_curves(3, 30))  # loads compiled code
    return {"5_of_30": _beside_one_output(5, 30), "20_of_200": _beside_one_output(20, 200)}


def panel(groups, regular, rows=20):
    """Simulated: a shared wave, and a smooth deviation for each group, at the same times or at times of its own."""
    rng = np.random.default_rng(0)
    t = np.tile(np.linspace(0, 10, rows), (groups, 1)) if regular else rng.uniform(0, 10, (groups, rows))
    own = 0.25 * np.exp(-0.5 * (t[:, :, None] - t[:, None, :]) ** 2 / 2**2) + 0.2**2 * np.eye(rows)
    y = np.sin(t) + (np.linalg.cholesky(own) @ rng.standard_normal((groups, rows, 1)))[..., 0]
    return pd.DataFrame({"t": t.ravel(), "group": np.repeat(np.arange(groups), rows), "y": y.ravel()})


def _fit_panel(data):
    lengthscale, amplitude = gp.Prior("InverseGamma", alpha=5, beta=10), gp.Prior("HalfNormal", sigma=1)
    kernel = gp.SquaredExponential(lengthscale, amplitude) + gp.SquaredExponential(lengthscale, amplitude, by="group")
    fit, seconds = timed(lambda: gp.fit(data[["t", "group"]], data["y"], kernel, mean=0, noise=amplitude, **QUIET))
    return {"seconds": seconds, "ess": fit.summary()["ess_bulk"].min(), "ok": fit.diagnose().ok}


def scaling(regular=False):
    _fit_panel(panel(30, regular))  # loads compiled code
    few, many = (_fit_panel(panel(groups, regular)) for groups in (100, 1000))
    return {"100": few, "1000": many, "time_ratio": many["seconds"] / few["seconds"]}


def by_hand(regular, groups=1000, draws=400):
    """The same model as a careful PyMC user writes it: each group's curve integrated out, and the shared one sampled.

    The shared curve is sampled at 20 knots, centred, which mixes far better here than HSGP in either form.
    With the same times in every group, they are the knots, and one covariance serves all. Compiling is not counted.
    """
    import arviz as az
    import nutpie
    import pymc as pm
    from pytensor.tensor.linalg import solve

    data = panel(groups, regular)
    t, y = (data[name].to_numpy().reshape(groups, -1) for name in ("t", "y"))
    knots = np.linspace(0, 10, 20)[:, None]
    times = t[0] if regular else t
    with pm.Model() as model:
        lengthscale, amplitude = pm.InverseGamma("lengthscale", 5, 10, shape=2), pm.HalfNormal("amplitude", 1, shape=2)
        noise, shared = pm.HalfNormal("noise", 1), amplitude[0] ** 2 * pm.gp.cov.ExpQuad(1, lengthscale[0])
        among = shared(knots) + 1e-6 * np.eye(len(knots))
        curve = pm.MvNormal("f", np.zeros(len(knots)), among)
        if not regular:
            curve = shared(times.reshape(-1, 1), knots) @ solve(among, curve, assume_a="pos")
        squares = (times[..., :, None] - times[..., None, :]) ** 2
        own = amplitude[1] ** 2 * pm.math.exp(-0.5 * squares / lengthscale[1] ** 2) + noise**2 * np.eye(t.shape[1])
        pm.MvNormal("y", curve.reshape(times.shape), own, observed=y)
    compiled = nutpie.compile_pymc_model(model)
    began = time.perf_counter()
    trace = nutpie.sample(
        compiled, draws=draws, tune=draws, chains=2, seed=1, progress_bar=False, adaptation="low_rank"
    )
    seconds, names = time.perf_counter() - began, ["lengthscale", "amplitude", "noise"]
    effective = az.ess(trace, var_names=names)
    return {"seconds": seconds, "ess": min(float(effective[name].min()) for name in names)}


def _beside_pymc(regular):
    _fit_panel(panel(30, regular))  # loads compiled code
    ours, theirs = _fit_panel(panel(1000, regular)), in_process(by_hand, regular, environment=ONE_THREAD)
    return {"ours": ours, "pymc": theirs, "ratio": ours["ess"] / ours["seconds"] / (theirs["ess"] / theirs["seconds"])}


def against_pymc():
    return {"own_times": _beside_pymc(False), "same_times": _beside_pymc(True)}


def run():
    return {
        "sleepstudy": sleepstudy(),
        "chickweight": chickweight(),
        "bird_move": bird_move(),
        "jura": jura(),
        "jura_logs": jura(transform="log"),
        "jura_correlated_noise": jura(correlated_noise=True),
        "jura_two_terms": jura("matern52 + matern52"),
        "scaling_own_times": scaling(),
        "scaling_same_times": scaling(regular=True),
    }
