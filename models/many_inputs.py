"""Which measurements tell a penguin's weight? Regression on many inputs, some of which do not matter.

The data are from Palmer Station. Two columns of random numbers are added as decoys, which the fit should ignore.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp

INPUTS = ["bill_length", "bill_depth", "flipper_length", "year", "decoy_1", "decoy_2"]


def birds():
    table = gp.example_data("penguins").sample(frac=1, random_state=0)
    table[["decoy_1", "decoy_2"]] = np.random.default_rng(0).uniform(size=(len(table), 2))
    return table


def build(X, y):
    # Each input has its own lengthscale, in its own units, so nothing needs scaling. With over three inputs the
    # default prior has a long upper tail, which lets the lengthscale of a useless input grow until it drops out.
    return gp.build(X, y, "matern52")


def main(report="many_inputs.html", rows=240, **sampling):
    seen = birds()[:rows]
    fit = build(seen[INPUTS], seen["mass"]).sample(seed=1, **sampling)
    fit.report(report, "The weight of penguins")
    return fit


def check(fit):
    """Birds that the model has not seen."""
    unseen = birds()[240:]
    predicted = fit.predict(unseen, noise=True)
    return {
        "error in g": np.sqrt(np.mean((predicted["mean"] - unseen["mass"]) ** 2)),
        "inside their 95% intervals": unseen["mass"].between(predicted["lower"], predicted["upper"]).mean(),
    }


if __name__ == "__main__":
    fit = main()
    print(fit, fit.describe()["matern52"], pd.Series(check(fit)), sep="\n")
