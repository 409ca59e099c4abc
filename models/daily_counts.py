"""How much of a daily count is trend, season and day of the week?

Give the path of a table with columns year, month, day and births; without one, the data are simulated.
"""

import sys

import numpy as np
import pandas as pd

import gp_ppl as gp


def build(dates, counts):
    # The trend is for what lasts longer than a season.
    trend = gp.SquaredExponential(gp.Prior("InverseGamma", alpha=5, beta="4y"), name="trend")
    # Both periods are known. The default priors let the data say how sharp each cycle is.
    year, week = gp.Periodic(period="1y", name="year"), gp.Periodic(period="7d", name="week")
    # Counts in the thousands are as good as normal, and with normal noise the GP integrates out.
    return gp.build(dates, counts, trend + year + week)


def simulated(days):
    dates, t = pd.Series(pd.date_range("2015-01-01", periods=days), name="date"), np.arange(days)
    level = 9000 + 400 * np.sin(t / 500) + 350 * np.sin(2 * np.pi * t / 365.25) - 1200 * (dates.dt.day_of_week >= 5)
    return dates, pd.Series(np.random.default_rng(0).poisson(level), name="simulated counts")


def main(report="daily_counts.html", rows=1460, path=None, **sampling):
    if path is None:
        dates, counts = simulated(rows)
    else:
        table = gp.read_table(path)
        dates, counts = pd.to_datetime(table[["year", "month", "day"]]).rename("date"), table["births"]
    fit = build(dates, counts).sample(seed=1, **sampling)
    fit.report(report)
    return fit


def check(fit):
    """In the simulated data, a Saturday has 1,200 fewer than a Wednesday."""
    wednesday, saturday = fit.components(pd.to_datetime(["2015-01-07", "2015-01-10"]))["week"]["mean"]
    return {"Saturday less Wednesday": saturday - wednesday}


if __name__ == "__main__":
    fit = main(path=sys.argv[1] if len(sys.argv) > 1 else None)
    print(fit, pd.Series(check(fit)), sep="\n")
