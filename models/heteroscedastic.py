"""Noise that grows and shrinks along x. The data are simulated."""

import numpy as np

import gp_ppl as gp


def build(x, y):
    # A second GP describes the log of the noise sd. An amplitude near 1 lets the noise change about
    # tenfold; it takes many points to see a change of spread, so its lengthscale is a good part of the range.
    noise = gp.SquaredExponential(
        gp.Prior("LogNormal", mu=np.log(np.ptp(x) / 4), sigma=0.4), gp.Prior("LogNormal", mu=0, sigma=0.4)
    )
    return gp.build(x, y, "se", likelihood=gp.Heteroscedastic(noise))


def main(report="heteroscedastic.html", rows=200, **sampling):
    x = np.linspace(0, 10, rows)
    y = np.sin(x) + (0.05 + 0.5 * np.exp(-((x - 6) ** 2) / 4)) * np.random.default_rng(0).standard_normal(rows)
    fit = build(x, y).sample(seed=1, **sampling)
    fit.report(report, "Simulated data with changing noise")
    return fit


if __name__ == "__main__":
    print(main())
