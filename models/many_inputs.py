"""More inputs than a basis can carry, and more rows than the exact GP can. The data are simulated."""

import numpy as np
import pandas as pd

import gp_ppl as gp


def build(X, y):
    # Each input has its own lengthscale. The default prior's long upper tail lets that of a useless input
    # grow until the input drops out. VFE adds inducing points until its check passes.
    return gp.build(X, y, "se", method="vfe")


def main(report="many_inputs.html", rows=2500, **sampling):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (rows, 5)), columns=["heat", "load", "age", "idle_1", "idle_2"])
    y = np.sin(2 * X["heat"]) + X["load"] ** 2 + 0.5 * X["age"] + 0.3 * rng.standard_normal(rows)
    fit = build(X, y.rename("simulated output")).sample(seed=1, **sampling)
    fit.report(report)
    return fit


if __name__ == "__main__":
    print(main())
