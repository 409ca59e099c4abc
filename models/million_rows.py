"""A million rows. After one pass over them, a gradient costs what it would for a hundred. The data are simulated."""

import numpy as np

import gp_ppl as gp


def build(x, y):
    # So many rows leave the default priors no say. A smooth kernel keeps the basis small.
    return gp.build(x, y, "se", method="hsgp")


def main(report="million_rows.html", rows=1_000_000, **sampling):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, rows)
    fit = build(x, np.sin(x / 3) + 0.3 * np.sin(x) + 0.5 * rng.standard_normal(rows)).sample(seed=1, **sampling)
    fit.report(report, "A simulated series")
    return fit


if __name__ == "__main__":
    print(main().approximation)
