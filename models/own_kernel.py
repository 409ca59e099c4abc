"""How long does the Nile remember a wet year? A kernel of your own, whose correlation falls as a power of time.

The data are the yearly flow at Aswan, from 1871 to 1970.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp


class LongMemory(gp.Kernel):
    """The generalised Cauchy kernel. Below a `decay` of 1 its correlations fall too slowly to have a finite sum."""

    # The prior puts even odds on long memory.
    hyperparameters = {"lengthscale": "lengthscale", "decay": gp.Prior("LogNormal", mu=0, sigma=0.7)}

    def covariance(self, x1, x2, lengthscale, decay):
        return (1 + np.linalg.norm((x1 - x2) / lengthscale, axis=-1)) ** -decay


def build(times, values):
    # A long lengthscale and a quick decay trade off, so the lengthscale is held to a few steps of the series.
    steps = gp.Prior("LogNormal", mu=np.log(4 * np.median(np.diff(times))), sigma=0.6)
    # So rough a kernel can pass for noise, so the noise needs a prior of its own: a third to a whole sd of the series.
    noise = gp.Prior("LogNormal", mu=np.log(0.6 * np.std(values)), sigma=0.25)
    return gp.build(times, values, LongMemory(lengthscale=steps), noise=noise)


def main(report="own_kernel.html", rows=None, **sampling):
    nile = gp.example_data("nile")[:rows]
    fit = build(nile["year"], nile["volume"]).sample(seed=1, **sampling)
    fit.report(report, "The memory of the Nile")
    return fit


def check(fit):
    """A posterior probability near the prior's one half says that a century is too short to tell."""
    return {
        "probability of long memory": float((fit.idata["posterior"]["decay"] < 1).mean()),
        "inside their 95% intervals": fit.check().coverage[0.95],
    }


if __name__ == "__main__":
    fit = main()
    print(fit, pd.Series(check(fit)), sep="\n")
