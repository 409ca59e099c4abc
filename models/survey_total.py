"""How many fish are in the whole bay? A survey's total, with an interval that allows for correlated errors.

The data are simulated, so the true total is known.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp


def bay():
    """Cells of one square kilometre, with the true number of fish in each."""
    east, north = (axis.ravel() for axis in np.meshgrid(np.arange(40.0), np.arange(30.0)))
    depth = 30 + 3 * east + 25 * np.sin(north / 5)
    log_density = 2.5 - ((depth - 80) / 45) ** 2 + 0.8 * np.sin(east / 7) * np.cos(north / 6)
    return pd.DataFrame({"east": east, "north": north, "depth": depth, "fish": np.exp(log_density)})


def simulated(hauls):
    table = bay().sample(hauls, random_state=0)
    table["catch"] = np.random.default_rng(0).negative_binomial(4, 4 / (4 + table.pop("fish")))
    return table


def build(table):
    # Depth explains much, and the map takes what is left. Catches vary more than Poisson counts would.
    return gp.build("catch ~ s(depth) + s(east, north, isotropic=true)", table, likelihood="negative_binomial")


def main(report="survey_total.html", rows=300, **sampling):
    fit = build(simulated(rows)).sample(seed=1, **sampling)
    fit.report(report, "A simulated survey")
    return fit


def check(fit):
    total = fit.total(bay()).iloc[0]
    return {"lower": total["lower"], "the true total": bay()["fish"].sum(), "upper": total["upper"]}


if __name__ == "__main__":
    fit = main()
    print(fit, pd.Series(check(fit)), sep="\n")
