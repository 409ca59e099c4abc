"""Where does the land rise above 700 m? A map from scattered spot heights.

The heights are a random sample of the elevation model of the Jacksboro fault, Tennessee, which Matplotlib ships.
The rest of that model is the truth to check against.
"""

import numpy as np
import pandas as pd
from matplotlib import cbook

import gp_ppl as gp

THRESHOLD = 700.0


def survey(rows, seed=0):
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1]
    north, east = np.indices(heights.shape).reshape(2, -1)
    # A cell is 3 seconds of arc: about 75 m by 93 m at this latitude.
    table = pd.DataFrame({"east": 74.5 * east, "north": 92.6 * north, "height": heights.ravel().astype(float)})
    return table.sample(rows, random_state=seed)


def build(coordinates, values):
    # Land has slopes but also creases, which is what a Matérn 3/2 draws. Both inputs are in metres, so they share a
    # lengthscale. Valleys lie a kilometre or so apart: 98% of this prior is between about 200 m and 3 km.
    kernel = gp.Matern32(gp.Prior("InverseGamma", alpha=3.5, beta=1800), isotropic=True)
    # A linear mean takes the regional gradient, which would otherwise stretch the lengthscale.
    return gp.build(coordinates, values, kernel, mean="linear")


def main(report="spatial.html", rows=3000, **sampling):
    data = survey(rows)
    fit = build(data[["east", "north"]], data["height"]).sample(seed=1, **sampling)
    fit.report(report, "Heights around the Jacksboro fault")
    return fit


def check(fit):
    """At other places, a height that is given a chance of p to exceed the threshold should do so about that often."""
    truth = survey(5000, seed=1)
    chance, happened = fit.exceedance(truth, THRESHOLD, noise=True), truth["height"] > THRESHOLD
    doubtful = chance.between(0.1, 0.9)
    return {
        "share of the land above it, expected": chance.mean(),
        "share of the land above it, in truth": happened.mean(),
        "among doubtful places, expected": chance[doubtful].mean(),
        "among doubtful places, in truth": happened[doubtful].mean(),
    }


if __name__ == "__main__":
    fit = main()
    print(fit, fit.approximation, pd.Series(check(fit)), sep="\n")
