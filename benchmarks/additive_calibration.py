"""Simulation-based calibration of the sampler in weight space, by each of its routes.

If a route is right, the rank of each true value among its draws is uniform (Talts and others 2018).
"""

import warnings

import numpy as np
from scipy import special, stats

DATA_SETS, ROWS, RANKS, BINS = 200, 120, 99, 10
ROUTES = {"normal": "normal", "accepted": "bernoulli", "weighted": "poisson"}
FORMULA = "y ~ x + s(x, k=8) + (1 | g)"
SCALES = {"s(x)_amplitude": (4, 8), "g_sd": (4, 8), "noise": (6, 12)}  # gamma
COEFFICIENTS = {"Intercept": (0.5, 0.3), "x": (0.0, 0.5)}  # normal


def one(route, seed):
    import gp_ppl as gp
    from gp_ppl.formula.splines import Spline

    rng = np.random.default_rng([seed, list(ROUTES).index(route)])
    likelihood = ROUTES[route]
    scales = {name: shape for name, shape in SCALES.items() if name != "noise" or likelihood == "normal"}
    truth = {name: rng.gamma(alpha) / beta for name, (alpha, beta) in scales.items()}
    truth |= {name: rng.normal(*moments) for name, moments in COEFFICIENTS.items()}
    x = rng.uniform(-1, 1, ROWS)
    g = np.arange(ROWS) % 10
    bends = Spline.of(x[None], 8).bends(x[None])
    f = truth["Intercept"] + truth["x"] * x + rng.normal(0, truth["g_sd"], 10)[g]
    f += rng.normal(0, truth["s(x)_amplitude"], len(bends)) @ bends
    if likelihood == "normal":
        y = rng.normal(f, truth["noise"])
    else:
        y = rng.poisson(np.exp(f)) if likelihood == "poisson" else rng.random(ROWS) < special.expit(f)

    priors = {name: gp.Prior("Gamma", alpha=alpha, beta=beta) for name, (alpha, beta) in scales.items()}
    priors |= {name: gp.Prior("Normal", mu=mu, sigma=sigma) for name, (mu, sigma) in COEFFICIENTS.items()}
    model = gp.build(FORMULA, {"x": x, "g": g, "y": y}, likelihood=likelihood, priors=priors)
    posterior = model.sample(4 * RANKS, chains=1, seed=seed, progress=False).idata["posterior"]
    return {name: int((posterior[name].to_numpy()[0, ::4] < value).sum()) for name, value in truth.items()}


def run():
    import gp_ppl as gp
    from gp_ppl.policy import ADDITIVE

    warnings.simplefilter("ignore", gp.FitWarning)  # One short chain never has the ESS that is asked for.
    results = {}
    usual = ADDITIVE.cheap_gradient_us
    for route in ROUTES:
        vars(ADDITIVE)["cheap_gradient_us"] = 0.0 if route == "weighted" else usual
        ranks = [one(route, seed) for seed in range(DATA_SETS)]
        counts = {
            name: np.bincount([r[name] * BINS // (RANKS + 1) for r in ranks], minlength=BINS) for name in ranks[0]
        }
        results[route] = {name: stats.chisquare(bins).pvalue for name, bins in counts.items()}
    vars(ADDITIVE)["cheap_gradient_us"] = usual
    return results
