"""Simulation-based calibration: draw hyperparameters from the prior, data from the exact GP, and fit.

If a method is right, the rank of each true value among the posterior draws is uniform, and predictive
intervals cover new observations at their nominal rate. Data come from scikit-learn's kernels, not ours.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy import stats

DATA_SETS, ROWS, HELD_OUT, RANKS, BINS = 200, 50, 20, 99, 10
KERNELS = {"exact": "matern52", "statespace": "matern32", "hsgp": "se", "vfe": "se"}
PRIORS = {"lengthscale": (6, 1.5), "amplitude": (6, 5), "noise": (6, 1.25)}  # inverse-gamma


def one(method, seed):
    from sklearn.gaussian_process.kernels import Matern

    import gp_ppl as gp

    rng = np.random.default_rng([seed, list(KERNELS).index(method)])
    truth = {name: beta / rng.gamma(alpha) for name, (alpha, beta) in PRIORS.items()}
    X = rng.uniform(0, 1, (ROWS + HELD_OUT, 1))
    smoothness = {"se": np.inf, "matern52": 2.5, "matern32": 1.5}[KERNELS[method]]
    covariance = truth["amplitude"] ** 2 * Matern(truth["lengthscale"], nu=smoothness)(X) + truth[
        "noise"
    ] ** 2 * np.eye(len(X))
    y = np.linalg.cholesky(covariance) @ rng.standard_normal(len(X))

    priors = {name: gp.Prior("InverseGamma", alpha=alpha, beta=beta) for name, (alpha, beta) in PRIORS.items()}
    kernel = f"{KERNELS[method]}(lengthscale={priors['lengthscale']}, amplitude={priors['amplitude']})"
    run = {
        "draws": 3 * RANKS,
        "tune": 100,
        "chains": 1,
        "target_accept": 0.8,
        "seed": seed,
        "progress": False,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)  # one short chain never has the ESS that is asked for
        fit = gp.fit(X[:ROWS], y[:ROWS], kernel, mean=0, noise=priors["noise"], method=method, **run)
    ranks = [int((fit.idata["posterior"][name].to_numpy()[0, ::3] < value).sum()) for name, value in truth.items()]
    bands = [fit.predict(X[ROWS:], noise=True, prob=prob, draws=40) for prob in (0.5, 0.95)]
    return [
        *ranks,
        *(np.mean((b["lower"] < y[ROWS:]) & (y[ROWS:] < b["upper"])) for b in bands),
        not fit.approximation.ok,
    ]


def run():
    results = {}
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for method in KERNELS:
            table = np.array(list(pool.map(one, [method] * DATA_SETS, range(DATA_SETS))), dtype=float)
            counts = [np.bincount(ranks.astype(int) * BINS // (RANKS + 1), minlength=BINS) for ranks in table.T[:3]]
            results[method] = {
                "ranks": {name: " ".join(map(str, bins)) for name, bins in zip(PRIORS, counts, strict=True)},
                "uniformity_p": {name: stats.chisquare(bins).pvalue for name, bins in zip(PRIORS, counts, strict=True)},
                "coverage": {
                    level: [column.mean(), stats.sem(column)]
                    for level, column in zip(("50", "95"), table.T[3:5], strict=True)
                },
                "flagged": int(table[:, 5].sum()),
            }
    return results
