"""Which inputs drive a simulator's output? An emulator from a few runs, and Sobol's shares with their intervals.

The runs are simulated from the function of Ishigami and Homma (1990), whose shares are known exactly.
"""

import numpy as np
import pandas as pd
from scipy.stats import qmc

import gp_ppl as gp

RANGES = dict.fromkeys(["a", "b", "c"], (-np.pi, np.pi))
FIRST_ORDER = pd.Series({"a": 0.3139, "b": 0.4424, "c": 0.0})


def simulated(runs):
    X = pd.DataFrame(np.pi * (2 * qmc.LatinHypercube(3, seed=0).random(runs) - 1), columns=list(RANGES))
    output = np.sin(X["a"]) * (1 + 0.1 * X["c"] ** 4) + 7 * np.sin(X["b"]) ** 2
    return X, output.rename("output")


def build(X, y):
    # A simulator is very smooth, so the squared exponential learns it from fewer runs than the default kernel.
    return gp.build(X, y, "se")


def main(report="simulator.html", rows=200, **sampling):
    fit = build(*simulated(rows)).sample(seed=1, **sampling)
    fit.report(report, "An emulator of Ishigami's function")
    return fit


def check(fit):
    """Input c does nothing alone, and acts only together with a."""
    shares = fit.importance(RANGES)
    return {
        "largest error of a first-order share": (shares["first_order"] - FIRST_ORDER).abs().max(),
        "total share of c": shares.loc["c", "total"],
    }


if __name__ == "__main__":
    fit = main()
    print(fit, fit.importance(RANGES), pd.Series(check(fit)), sep="\n")
