"""Simulation-based calibration: draw hyperparameters from the prior, data from the exact GP, and fit.

If a method is right, the rank of each true value among the posterior draws is uniform, and predictive
intervals cover new observations (for counts and classes, the GP) at their nominal rate.
Data come from scikit-learn's kernels, not ours.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy import special, stats

DATA_SETS, ROWS, HELD_OUT, RANKS, BINS = 200, 50, 20, 99, 10
KERNELS = {
    "exact": "matern52",
    "statespace": "matern32",
    "hsgp": "se",
    "vfe": "se",
    "poisson": "matern52",
    "bernoulli": "se",
}
LIKELIHOODS = ("poisson", "bernoulli")  # by expectation propagation and the exact method
PRIORS = {"lengthscale": (6, 1.5), "amplitude": (6, 5), "noise": (6, 1.25)}  # inverse-gamma


RUN = {"draws": 3 * RANKS, "tune": 100, "chains": 1, "target_accept": 0.8, "progress": False}


def _fit(X, y, method, seed, **options):
    """Always on an emulator, however cheap the gradient."""
    import gp_ppl as gp
    from gp_ppl.inference import effort

    effort.worth_emulating = lambda *_: True
    priors = {name: gp.Prior("InverseGamma", alpha=alpha, beta=beta) for name, (alpha, beta) in PRIORS.items()}
    kernel = f"{KERNELS[method]}(lengthscale={priors['lengthscale']}, amplitude={priors['amplitude']})"
    options |= {"likelihood": method} if method in LIKELIHOODS else {"noise": priors["noise"], "method": method}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)  # one short chain never has the ESS that is asked for
        return gp.fit(X, y, kernel, mean=0, seed=seed, **RUN, **options)


def one(method, seed):
    from sklearn.gaussian_process.kernels import Matern

    rng = np.random.default_rng([seed, list(KERNELS).index(method)])
    truth = {name: beta / rng.gamma(alpha) for name, (alpha, beta) in PRIORS.items()}
    X = rng.uniform(0, 1, (ROWS + HELD_OUT, 1))
    smoothness = {"se": np.inf, "matern52": 2.5, "matern32": 1.5}[KERNELS[method]]
    noise = 1e-4 if method in LIKELIHOODS else truth["noise"]
    covariance = truth["amplitude"] ** 2 * Matern(truth["lengthscale"], nu=smoothness)(X) + noise**2 * np.eye(len(X))
    y = hidden = np.linalg.cholesky(covariance) @ rng.standard_normal(len(X))
    if method in LIKELIHOODS:
        y = rng.poisson(np.exp(hidden)) if method == "poisson" else rng.uniform(size=len(X)) < special.expit(hidden)
        truth["noise"] = hidden[0]  # the third rank is then that of the GP at one row

    fit = _fit(X[:ROWS], y[:ROWS], method, seed)
    posterior = fit.idata["posterior"]
    draws = {name: posterior[name] if name in posterior else posterior["f"][..., 0] for name in truth}
    ranks = [int((draws[name].to_numpy()[0, ::3] < value).sum()) for name, value in truth.items()]
    bands = [fit.predict(X[ROWS:], noise=method not in LIKELIHOODS, prob=prob, draws=40) for prob in (0.5, 0.95)]
    covered = [np.mean((b["lower"] < hidden[ROWS:]) & (hidden[ROWS:] < b["upper"])) for b in bands]
    return [*ranks, *covered, not fit.approximation.ok]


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
