"""The probability of a class over two inputs. The data are simulated."""

import numpy as np

import gp_ppl as gp


def build(X, labels):
    # The GP is the log odds. Past about ±5 a class is certain, so the data cannot bound the amplitude
    # from above, and the prior must. Labels carry little information each, so it also rules out tiny regions.
    lengthscale = gp.Prior("InverseGamma", alpha=5, beta=1.5 * np.ptp(X, axis=0))
    return gp.build(
        X,
        labels,
        gp.SquaredExponential(lengthscale, gp.Prior("Gamma", alpha=4, beta=1.5)),
        likelihood="bernoulli",
    )


def main(report="classification.html", rows=150, **sampling):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (rows, 2))
    labels = rng.logistic(size=rows) < 4 - 2 * (X**2).sum(axis=1)
    fit = build(X, labels).sample(seed=1, **sampling)
    fit.report(report, "Two simulated classes")
    return fit


if __name__ == "__main__":
    print(main().predict([[0, 0], [2, 2]], scale="response"))
