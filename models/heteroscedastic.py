"""Do richer households differ more in what they spend on food? Noise that changes with the input.

The data are Engel's 235 Belgian households of 1857.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp


def build(x, y):
    # A second GP describes the log of the noise sd. An amplitude near 1 lets the noise change about tenfold.
    # It takes many points to see a change of spread, so its lengthscale is a good part of the range.
    gradual = gp.Prior("LogNormal", mu=np.log(np.ptp(np.asarray(x)) / 2), sigma=0.3)
    noise = gp.SquaredExponential(gradual, gp.Prior("LogNormal", mu=0, sigma=0.3))
    # The curve is close to a line, which the mean takes, and bends as gradually as the noise.
    return gp.build(x, y, gp.SquaredExponential(gradual), mean="linear", likelihood=gp.Heteroscedastic(noise))


def main(report="heteroscedastic.html", rows=None, **sampling):
    # One household earns nearly twice as much as the next, and by itself says nothing about a spread.
    households = gp.example_data("engel").query("income < 3000")[:rows]
    fit = build(households["income"], households["food"]).sample(seed=1, **sampling)
    fit.report(report, "Income and spending on food")
    return fit


def check(fit):
    """Intervals should hold for the poor and for the rich alike. With one noise they fail the rich."""
    pit = fit.check().pit
    inside, poor = pit.between(0.1, 0.9), gp.example_data("engel")["income"][pit.index] < 900
    return {"poor inside their 80% intervals": inside[poor].mean(), "rich inside theirs": inside[~poor].mean()}


if __name__ == "__main__":
    fit = main()
    print(fit, fit.predict([500, 1000, 2000], scale="noise"), pd.Series(check(fit)), sep="\n")
