"""What in the CO₂ record is trend, and what is season? A smooth rise, a cycle whose shape drifts, and irregularities.

The data are weekly measurements at Mauna Loa, from 1958 to 2001.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp

YEAR = 365.25  # dates count in days


def build(dates, co2):
    # Decades, not years: left free, the trend could take over the work of the irregularities.
    trend = gp.SquaredExponential(gp.Prior("LogNormal", mu=np.log(50 * YEAR), sigma=0.4), name="trend")
    # The period is known. The record shows that the shape lasts, but cannot tell a century from for ever.
    season = gp.LocallyPeriodic(
        period="1y", decay=gp.Prior("LogNormal", mu=np.log(90 * YEAR), sigma=0.4), name="season"
    )
    # Weather and El Niño: rough, and over within a year or two.
    irregular = gp.Matern32(gp.Prior("LogNormal", mu=np.log(0.5 * YEAR), sigma=0.7), name="irregular")
    return gp.build(dates, co2, trend + season + irregular)


def main(report="co2.html", rows=None, **sampling):
    table = gp.example_data("mauna_loa_co2")[:rows]
    fit = build(table["date"], table["co2"]).sample(seed=1, **sampling)
    fit.report(report)
    return fit


def check(fit):
    """The intervals should hold their share of the weeks, with little pattern left from one week to the next."""
    checks = fit.check()
    return {"inside their 95% intervals": checks.coverage[0.95], "correlation of residuals": checks.autocorrelation}


if __name__ == "__main__":
    fit = main()
    print(fit, *fit.describe().values(), pd.Series(check(fit)), sep="\n")
