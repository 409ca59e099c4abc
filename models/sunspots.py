"""Yearly sunspot numbers: a cycle that keeps its shape for only a few turns, on a slowly changing level."""

import numpy as np

import gp_ppl as gp


def build(years, sunspots):
    # The period takes its default prior and starts from the periodogram.
    # A cycle that forgot itself in under one turn would be no cycle, so the decay is some decades.
    cycle = gp.LocallyPeriodic(decay=gp.Prior("LogNormal", mu=np.log(30), sigma=0.5), name="cycle")
    level = gp.Matern32(gp.Prior("LogNormal", mu=np.log(50), sigma=0.5), name="level")
    # The square root makes the noise about equal at the peaks and in the troughs.
    return gp.build(years, np.sqrt(sunspots), cycle + level)


def main(report="sunspots.html", rows=None, **sampling):
    table = gp.example_data("sunspots")[:rows]
    fit = build(table["year"], table["sunspots"].rename("square root of sunspots")).sample(seed=1, **sampling)
    fit.report(report)
    return fit


if __name__ == "__main__":
    print(main())
