"""CO₂ at Mauna Loa: a smooth trend, a yearly cycle whose shape drifts, and irregularities."""

import numpy as np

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


if __name__ == "__main__":
    print(main())
