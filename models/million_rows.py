"""What curve lies under a million noisy readings? After one pass over the rows, HSGP no longer depends on their number.

The data are simulated.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp


def curve(x):
    return np.sin(x / 3) + 0.3 * np.sin(x)


def build(x, y):
    # So many rows leave the default priors no say. A smooth kernel keeps the basis small.
    return gp.build(x, y, "se", method="hsgp")


def main(report="million_rows.html", rows=1_000_000, **sampling):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, rows)
    fit = build(x, curve(x) + 0.5 * rng.standard_normal(rows)).sample(seed=1, **sampling)
    fit.report(report, "A simulated series")
    return fit


def check(fit):
    """The noise has an sd of 0.5, and so many rows should pin the curve down a hundred times more closely."""
    x = np.linspace(0, 100, 500)
    return {"error of the curve": np.std(fit.predict(x)["mean"] - curve(x))}


if __name__ == "__main__":
    fit = main()
    print(fit.approximation, pd.Series(check(fit)), sep="\n")
