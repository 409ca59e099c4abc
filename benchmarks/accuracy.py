"""Is any approximate posterior silently wrong? And which placement of inducing points is best?"""

import itertools
import warnings

import numpy as np

from benchmarks.common import published, wave

ROWS = 260  # enough for "auto" to prefer an approximation, and few enough for an exact reference


def _simulate(kernel, lengthscale, noise, inputs, seed):
    import gp_ppl as gp

    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 1, (ROWS, inputs))
    truth = gp.build(X, X[:, 0], f"{kernel}(lengthscale={lengthscale}, amplitude=1)", mean=0)
    return X, truth.sample_prior(X, 1, seed)[0] + noise * rng.standard_normal(len(X))


def _gap(fit, exact):
    """The largest difference between posterior means of the logs, in sds, beyond three Monte Carlo errors."""
    errors = np.sqrt(1 / fit.summary()["ess_bulk"] + 1 / exact.summary()["ess_bulk"])
    ours, theirs = (
        {name: np.log(v) for name, v in f._posterior.draws.variables.scalars().items()} for f in (fit, exact)
    )
    return max(abs(ours[name].mean() - theirs[name].mean()) / theirs[name].std() - 3 * errors[name] for name in ours)


def grid():
    """HSGP and "auto" against the exact posterior.

    A fit whose check has already failed at the mode is flagged whatever its draws, so it is not sampled.
    """
    import gp_ppl as gp

    cases, run = [], {"draws": 600, "chains": 2, "progress": False}
    settings = itertools.product((1, 2), ("se", "matern52", "matern32"), (0.3, 0.1, 0.02), (0.02, 0.2, 1.0))
    for seed, (inputs, kernel, noise, lengthscale) in enumerate(settings):
        X, y = _simulate(kernel, lengthscale, noise, inputs, seed)
        case = {"inputs": inputs, "kernel": kernel, "noise": noise, "lengthscale": lengthscale}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gp.FitWarning)
            exact = gp.fit(X, y, kernel, method="exact", seed=1, target_accept=0.9, **run)
            for method in ("hsgp", "auto"):
                model = gp.build(X, y, kernel, method=method)
                plan = model._inference.prepared.plan
                if plan.exhausted and plan.excess > 1:
                    case[method] = "flagged"
                elif plan.method.keyword == "exact":
                    case[method] = "right"
                else:
                    fit = model.sample(seed=2, target_accept=0.9, **run)
                    case[method] = (
                        "flagged" if not fit.approximation.ok else "right" if _gap(fit, exact) < 0.1 else "wrong"
                    )
        print(case, flush=True)
        cases.append(case)
    counts = {
        m: {v: sum(case[m] == v for case in cases) for v in ("right", "flagged", "wrong")} for m in ("hsgp", "auto")
    }
    return counts | {"not_right": [case for case in cases if (case["hsgp"], case["auto"]) != ("right", "right")]}


def inducing():
    """How far the maximised VFE bound stays below the maximised exact value, in nats."""
    import gp_ppl as gp

    snelson, plant = published("snelson.csv"), published("power_plant.csv")[:1000]
    problems = {
        "Snelson, 10 points": (snelson["x"], snelson["y"], "se", 10),
        "simulated, 2 inputs, 50 points": (*wave(1000, 2), "se", 50),
        "power plant, 1,000 rows, 30 points": (plant.iloc[:, :4], plant["power"], "matern52", 30),
    }
    results = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)
        for name, (X, y, kernel, count) in problems.items():
            methods = {s: gp.VFE(count, selection=s) for s in ("optimize", "greedy", "kmeans", "random")} | {
                "exact": "exact"
            }
            bounds = {
                s: gp.build(X, y, kernel, method=m).optimize(progress=False).optima["objective"][0]
                for s, m in methods.items()
            }
            results[name] = {
                selection: bounds["exact"] - bound for selection, bound in bounds.items() if selection != "exact"
            }
    return results
