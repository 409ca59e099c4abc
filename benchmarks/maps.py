"""Maps and large tables by the Vecchia method, beside GPBoost."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import gp_ppl as gp
from benchmarks.common import MissingData, in_process, published, race, timed
from gp_ppl.api.fit import posterior_of
from gp_ppl.api.model import inference_of
from gp_ppl.planning.modes import covariance_root, maximise
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.vecchia.layout import Layout
from gp_ppl.solvers.vecchia.solver import VecchiaSolver

PLACE = ["lon", "lat"]


def peer_model(X, smoothness):
    try:
        import gpboost
    except ImportError:
        raise MissingData("needs GPBoost: pip install gpboost") from None
    return gpboost.GPModel(
        gp_coords=np.asarray(X), cov_function="matern", cov_fct_shape=smoothness, gp_approx="vecchia", num_neighbors=20
    )


def scores(mean, sd, y):
    z = (np.asarray(y) - np.asarray(mean)) / np.asarray(sd)
    return {
        "mae": np.mean(np.abs(z * sd)),
        "rmse": np.sqrt(np.mean((z * sd) ** 2)),
        "crps": np.mean(sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)),
        "coverage": np.mean(np.abs(z) < stats.norm.ppf(0.975)),
        "log_density": np.mean(stats.norm.logpdf(z) - np.log(sd)),
    }


def by_gpboost(X, y, X_new, y_new, smoothness=1.5, trend=False):
    def design(points):
        return np.column_stack([np.ones(len(points)), *(np.asarray(points - X.mean()).T if trend else [])])

    def job():
        model = peer_model(X, smoothness).fit(np.asarray(y), design(X))
        return model.predict(gp_coords_pred=np.asarray(X_new), X_pred=design(X_new), predict_var=True)

    found, seconds = timed(job)
    return scores(found["mu"], np.sqrt(found["var"]), y_new) | {"seconds": seconds}


def by_us(X, y, X_new, y_new, **options):
    def job():
        warnings.simplefilter("ignore", gp.FitWarning)  # `ok` and `trusted` say the same
        fit = gp.fit(X, y, seed=1, progress=False, **options)
        return fit, fit.predict(X_new, noise=True)

    (fit, found), seconds = timed(job)
    used = fit.approximation
    record = {"seconds": seconds, "ok": fit.diagnose().ok, "method": used.method, "neighbors": used.neighbors}
    record["kernel"] = str(fit.model.kernel)
    errors = {"error_sd": used.error_sd, "error_mean": used.error_mean, "prediction_error": used.prediction_error}
    return fit, scores(found["mean"], found["sd"], y_new) | record | errors | {"trusted": used.trusted._asdict()}


def satellite_rows():
    table = published("heaton_satellite.csv")
    return table[table["split"] == "train"], table[table["split"] == "test"]


def terrain():
    """The elevation model that Matplotlib ships."""
    from matplotlib import cbook

    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    lat, lon = np.indices(heights.shape).reshape(2, -1) / 1200
    return pd.DataFrame({"lon": lon, "lat": lat, "y": heights.ravel().astype(float)})


def run():
    """A few thousand rows of two maps, and 2,000 more to predict; and one gradient at 10⁵ rows."""
    temperatures = satellite_rows()[0].rename(columns={"temperature": "y"})
    maps = {"satellite 3,000": (temperatures, 3000), "satellite 5,000": (temperatures, 5000)}
    results = {}
    for name, (table, rows) in (maps | {"terrain 4,000": (terrain(), 4000)}).items():
        table = table.sample(rows + 2000, random_state=0)
        data = table[PLACE][:rows], table["y"][:rows], table[PLACE][rows:], table["y"][rows:]
        if not results:
            by_us(*(part[:2600] for part in data)), by_gpboost(*(part[:500] for part in data))  # loads the libraries
        ours, theirs = by_us(*data)[1], by_gpboost(*data)
        results[name] = {"gp_ppl": ours, "gpboost": theirs, "ratio": ours["seconds"] / theirs["seconds"]}
    return results | {"gradient": gradient()}


def simulated_solver(rows):
    """With the same density of points whatever their number."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, np.sqrt(rows / 1e5), (rows, 2))
    y = np.sin(40 * X).sum(axis=1) + 0.3 * rng.standard_normal(rows)
    regression = inference_of(gp.build(X, y, "matern32(isotropic=true)", mean=0)).specification.regression()
    theta, observations = np.array([0.05, 1.0, 0.3]), regression.observations
    layout = Layout(regression.covariance, observations.design, theta)
    return X, y, theta, VecchiaSolver(observations, layout, 20, 120)


def gradient():
    """In ms. GPBoost offers no gradient by itself, so its value alone stands in, which takes less."""
    X, y, theta, solver = simulated_solver(100_000)
    peer, values = peer_model(X, 1.5), np.array([theta[2] ** 2, theta[1] ** 2, theta[0]])
    jobs = {
        "gp_ppl gradient": lambda: solver.value_and_gradient(theta),
        "gp_ppl value": lambda: solver.value(theta),
        "gpboost value": lambda: peer.neg_log_likelihood(values, y),
    }
    return race(jobs, rounds=2) | {"difference in nats": solver.value(theta) + peer.neg_log_likelihood(values, y)}


def whole_satellite(who):
    train, test = satellite_rows()
    data = train[PLACE], train["temperature"], test[PLACE], test["temperature"]
    if who == "gpboost":
        return by_gpboost(*data, smoothness=0.5, trend=True)
    return by_us(*data)[1]


def satellite():
    peer_model(np.eye(30, 2) + np.arange(30)[:, None], 0.5), satellite_rows()  # so that a lack of either is a skip
    return {who: in_process(whole_satellite, who) for who in ("gp_ppl", "gpboost")}


def exact_scores(fit, X_new, y_new):
    """Of the exact GP at its own mode, to which a few steps lead from the fit's."""
    draws = posterior_of(fit).draws
    regression, solver = draws.specification.regression(), draws.solvers[0]
    dense, points = DenseSolver(solver.covariance, solver.observations), regression.prior.unconstrain(draws.flat(0))
    z = maximise(regression.density(dense), points.mean(axis=0), covariance_root(np.cov(points.T)), 4, 0.2)[0]
    theta, x = regression.prior.theta(z), regression.inputs.encode(X_new)[0]
    mean, variance = dense.marginals(theta, solver.covariance.design.at(x), range(len(solver.covariance.terms)))
    return scores(mean + regression.mean(x), np.sqrt(variance + dense.noise_variance(theta)), y_new)


def large_table(name):
    table = published(f"{name}.csv")
    train, test = (table[table["split"] == part].drop(columns="split") for part in ("train", "test"))
    fit, ours = by_us(train.iloc[:, :-1], train.iloc[:, -1], test.iloc[:, :-1], test.iloc[:, -1])
    exact = exact_scores(fit, test.iloc[:, :-1], test.iloc[:, -1])
    return {"gp_ppl": ours, "exact": exact, "rmse_ratio": ours["rmse"] / exact["rmse"]}


def large_tables():
    return {name: large_table(name) for name in ("power_plant", "uci_kin8nm")}


def at_size(rows):
    X, _, theta, solver = simulated_solver(2000)
    solver.marginals(theta, solver.observations.design, [0]), solver.evaluate(theta)  # loads the compiled code
    X, _, theta, solver = simulated_solver(rows)
    points = np.ascontiguousarray(solver.observations.design[:, : len(X) // 10])
    return {
        "neighbours_seconds": timed(lambda: solver.blocks)[1],
        "gradient_seconds": min(timed(lambda: solver.evaluate(theta))[1] for _ in range(2)),
        "prediction_seconds": timed(lambda: solver.marginals(theta, points, [0]))[1],
    }


def scaling():
    """The three things that a fit consists of, with a tenth as many points to predict as there are rows."""
    small, large = (in_process(at_size, rows) for rows in (100_000, 1_000_000))
    return {"100,000": small, "1,000,000": large, "growth": {key: large[key] / small[key] for key in small}}
