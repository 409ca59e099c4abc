"""Can a penguin's sex be told from its bill and its weight? The probability of a class over two inputs.

The data are three species near Palmer Station. A male of a small species weighs as much as a female of a large one, so
no straight line separates the sexes.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp

INPUTS = ["bill_depth", "mass"]


def birds():
    return gp.example_data("penguins").sample(frac=1, random_state=0)


def build(X, labels):
    # The GP is the log odds. Past about ±5 a class is certain, so the data cannot bound the amplitude
    # from above, and the prior must. Labels carry little information each, so it also rules out tiny regions.
    lengthscale = gp.Prior("InverseGamma", alpha=5, beta=1.5 * np.ptp(np.asarray(X), axis=0))
    kernel = gp.SquaredExponential(lengthscale, gp.Prior("Gamma", alpha=4, beta=1.5))
    return gp.build(X, labels, kernel, likelihood="bernoulli")


def main(report="classification.html", rows=200, **sampling):
    seen = birds()[:rows]
    fit = build(seen[INPUTS], seen["sex"]).sample(seed=1, **sampling)
    fit.report(report, "The sex of penguins")
    return fit


def check(fit):
    """Birds that the model has not seen."""
    unseen = birds()[200:]
    male = fit.predict(unseen, scale="response")["mean"] > 0.5
    return {"share of unseen birds classed rightly": (male == (unseen["sex"] == "male")).mean()}


if __name__ == "__main__":
    fit = main()
    print(fit, pd.Series(check(fit)), sep="\n")
