"""How does the rate of events change, when each count had a different time to accumulate?

The data are simulated, from a rate of exp(sin t).
"""

import numpy as np
import pandas as pd

import gp_ppl as gp


def build(time, counts, exposure):
    # The GP is the log of the rate, so an amplitude near 0.7 means that the rate may double or halve.
    kernel = gp.Matern52(amplitude=gp.Prior("InverseGamma", alpha=4, beta=2.5))
    return gp.build(time, counts, kernel, likelihood="poisson", exposure=exposure)


def main(report="poisson_rate.html", rows=100, **sampling):
    rng, time = np.random.default_rng(0), np.linspace(0, 10, rows)
    exposure = rng.uniform(2, 8, rows)
    fit = build(time, rng.poisson(exposure * np.exp(np.sin(time))), exposure).sample(seed=1, **sampling)
    fit.report(report, "A simulated rate")
    return fit


def check(fit):
    """The band of the rate should hold the true one at most times."""
    time = np.linspace(0, 10, 100)
    band, truth = fit.predict(time, scale="response"), np.exp(np.sin(time))
    return {"true rate inside its 95% band": np.mean((band["lower"] < truth) & (truth < band["upper"]))}


if __name__ == "__main__":
    fit = main()
    print(fit, pd.Series(check(fit)), sep="\n")
