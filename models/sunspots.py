"""How long is the solar cycle? A cycle of unknown period that keeps its shape for only a few turns.

The data are yearly sunspot numbers from 1700 to 2008.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp


def build(years, sunspots):
    # The period takes its default prior and starts from the periodogram.
    # A cycle that forgot itself in under one turn would be no cycle, so the decay is some decades.
    cycle = gp.LocallyPeriodic(decay=gp.Prior("LogNormal", mu=np.log(30), sigma=0.5), name="cycle")
    level = gp.Matern32(gp.Prior("LogNormal", mu=np.log(50), sigma=0.5), name="level")
    # The square root makes the noise about equal at the peaks and in the troughs. Predictions stay in sunspots.
    return gp.build(years, sunspots, cycle + level, transform="sqrt")


def main(report="sunspots.html", rows=None, **sampling):
    table = gp.example_data("sunspots")[:rows]
    fit = build(table["year"], table["sunspots"]).sample(seed=1, **sampling)
    fit.report(report)
    return fit


def check(fit):
    """The cycle is known to last about 11 years."""
    period = fit.summary().loc["cycle_period"]
    return {"period from": period["lower"], "period to": period["upper"]}


if __name__ == "__main__":
    fit = main()
    print(fit, pd.Series(check(fit)), sep="\n")
