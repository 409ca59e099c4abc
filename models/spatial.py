"""A surface over map coordinates in metres. The data are simulated."""

import numpy as np
import pandas as pd

import gp_ppl as gp


def build(coordinates, values):
    # One lengthscale for both directions, with 98% of its prior between about 200 m and 3 km.
    kernel = gp.Matern32(gp.Prior("InverseGamma", alpha=3.5, beta=1800), isotropic=True)
    # A linear mean takes a regional gradient, which would otherwise stretch the lengthscale.
    return gp.build(coordinates, values, kernel, mean="linear")


def main(report="spatial.html", rows=200, **sampling):
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 4000, (2, rows))
    values = np.sin(east / 450) * np.cos(north / 600) + east / 4000 + 0.15 * rng.standard_normal(rows)
    fit = build(pd.DataFrame({"east": 180_000 + east, "north": 330_000 + north}), values).sample(seed=1, **sampling)
    fit.report(report, "A simulated surface")
    return fit


if __name__ == "__main__":
    fit = main()
    # Neighbours give a left-out point away, so score a map by leaving out whole regions.
    print(fit, fit.model.cross_validate(gp.KFold(5, blocked=True), seed=1), sep="\n")
