"""Ordinary tables with every default: our full posterior beside a peer's point estimate, and beside plain NUTS."""

import tempfile
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import in_process, published, timed


def _split(name, target):
    table = published(name)
    train, test = (table[table["split"] == part].drop(columns="split") for part in ("train", "test"))
    return train.drop(columns=target), train[target], test.drop(columns=target), test[target]


def _diabetes():
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True)
    return X[:400], y[:400], X[400:], y[400:]


def _friedman():
    """Simulated: ten inputs, of which five matter."""
    from sklearn.datasets import make_friedman1

    X, y = make_friedman1(1400, 10, noise=1, random_state=0)
    return X[:900], y[:900], X[900:], y[900:]


TABLES = {
    "yacht": lambda: _split("uci_yacht.csv", "y"),
    "energy": lambda: _split("uci_energy.csv", "y"),
    "diabetes": _diabetes,
    "friedman": _friedman,
    "pima": lambda: _split("pima.csv", "type"),
}


def model_of(job):
    import gp_ppl as gp

    if job in TABLES:
        return gp.build(*TABLES[job]()[:2], likelihood="bernoulli" if job == "pima" else "normal")
    if job.startswith("finland"):
        table = published(f"{job}.csv")
        return gp.build(table[["x1", "x2"]], table["deaths"], likelihood="poisson", exposure=table["expected"])
    if job == "coal":
        counts = np.histogram(published("coal.txt", header=None)[0], np.arange(1851, 1964))[0]
        return gp.build(np.arange(1851, 1963), counts, likelihood="poisson")
    if job == "long_counts":  # simulated
        x = np.arange(1900.0)
        rate = np.exp(1 + np.sin(x / 60) + 0.5 * np.sin(x / 23))
        return gp.build(x, np.random.default_rng(0).poisson(rate), likelihood="poisson")
    if job == "separable":
        return gp.build(np.linspace(-1, 1, 40), np.arange(40) >= 20, likelihood="bernoulli")
    if job == "motorcycle":
        table = published("mcycle.csv")
        return gp.build(table["times"], table["accel"], likelihood="heteroscedastic")
    table = gp.example_data("mauna_loa_co2")
    return gp.build(table["date"], table["co2"], "se + locally_periodic(period=1y) + matern32")


def _scikit_learn(job):
    """One optimisation on standardised data; its seconds, and the log density of each test row."""
    from sklearn import gaussian_process
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    X, y, X_test, y_test = TABLES[job]()
    kernel = ConstantKernel() * Matern(np.ones(X.shape[1]), nu=2.5)
    if job == "pima":
        peer, seconds = timed(
            lambda: make_pipeline(StandardScaler(), gaussian_process.GaussianProcessClassifier(kernel)).fit(X, y)
        )
        return seconds, np.log(peer.predict_proba(X_test)[np.arange(len(y_test)), (y_test == "Yes").astype(int)])
    regressor = gaussian_process.GaussianProcessRegressor(kernel + WhiteKernel(0.1), normalize_y=True)
    peer, seconds = timed(lambda: make_pipeline(StandardScaler(), regressor).fit(X, y))
    return seconds, stats.norm.logpdf(y_test, *peer.predict(X_test, return_std=True))


def _gpboost_seconds():
    import gpboost

    table = published("finland_911.csv")
    options = {"cov_function": "matern", "cov_fct_shape": 1.5, "likelihood": "poisson"}
    peer = gpboost.GPModel(gp_coords=table[["x1", "x2"]].to_numpy(float), **options)
    data = {"y": table["deaths"].to_numpy(float), "X": np.ones((len(table), 1))}
    return timed(lambda: peer.fit(**data, offset=np.log(table["expected"].to_numpy())))[1]


def one(job):
    warnings.simplefilter("ignore")  # the peers' convergence notes; our own are recorded as `ok`
    model_of("coal").sample(100, chains=2, seed=0, progress=False)  # loads the libraries, as the peers' imports do
    fit, seconds = timed(lambda: model_of(job).sample(seed=1, progress=False))
    result = {"seconds": seconds, "ok": fit.diagnose().ok, "least_ess": fit.summary()["ess_bulk"].min()}
    result |= {"method": fit.approximation.method, "loo_seconds": timed(fit.loo)[1]}
    with tempfile.TemporaryDirectory() as folder:
        result["report_seconds"] = timed(lambda: fit.report(f"{folder}/report.html"))[1]
    if job in TABLES:
        (ours, result["predict_seconds"]), (peer_seconds, theirs) = (
            timed(lambda: fit.log_density(*TABLES[job]()[2:])),
            _scikit_learn(job),
        )
        result |= {"peer_seconds": peer_seconds, "log_density": ours.mean(), "peer_log_density": theirs.mean()}
        result["difference_se"] = stats.sem(ours - theirs)
    if job == "finland_911":
        result["peer_seconds"] = _gpboost_seconds()
    return result | ({"ratio": seconds / result["peer_seconds"]} if "peer_seconds" in result else {})


def snelson_fit():
    import gp_ppl as gp

    table = published("snelson.csv")
    gp.fit(table["x"], table["y"], seed=1, progress=False).predict(np.linspace(0, 6, 100))
    return {}


def run():
    published("pima.csv")
    jobs = [*TABLES, "finland_911", "finland_100", "coal", "long_counts", "separable", "motorcycle", "co2"]
    results = {job: in_process(one, job) for job in jobs}
    with tempfile.TemporaryDirectory() as empty:
        first, later = (
            in_process(snelson_fit, environment={"NUMBA_CACHE_DIR": empty})["process_seconds"] for _ in range(2)
        )
    return results | {"first_fit": {"seconds": first, "later_seconds": later, "ratio": first / later}}


SLOW_UNDER_NUTS = ("motorcycle", "co2")  # energy and Finland's 911 rows are slower still, and are left out


def against_nuts(job):
    """The largest gaps, with hyperparameters as logs, since the heavy tails of their priors leave them no mean."""
    model = model_of(job)
    run = {"draws": 1500, "chains": 2} if job in SLOW_UNDER_NUTS else {"draws": 2500}
    quick, plain = model.sample(seed=1, progress=False), model.sample(**run, seed=2, progress=False, sampler="nuts")
    ours, theirs = (
        np.log([v.ravel() for v in fit._posterior.draws.variables.scalars().values()]) for fit in (quick, plain)
    )
    data = quick._posterior.data
    points = data.inputs.decode(data.x[:, :: max(len(data) // 50, 1)])
    found, expected = quick.predict(points, scale="response"), plain.predict(points, scale="response", draws=10_000)
    return {
        "mean_gap_in_sds": np.max(np.abs(ours.mean(axis=1) - theirs.mean(axis=1)) / theirs.std(axis=1)),
        "sd_gap": np.max(np.abs(ours.std(axis=1) / theirs.std(axis=1) - 1)),
        "prediction_gap_in_sds": ((found["mean"] - expected["mean"]).abs() / expected["sd"]).max(),
        "reference_ess": pd.Series(plain.summary()["ess_bulk"]).min(),
    }


def agreement():
    published("pima.csv")
    jobs = ("yacht", "finland_100", "coal", "long_counts", "pima", *SLOW_UNDER_NUTS)
    return {job: in_process(against_nuts, job) for job in jobs}
