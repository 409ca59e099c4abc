"""What will CO₂ be in each month of the next three years? A forecast with nothing to choose.

The data are the monthly means at Mauna Loa from 1985. The last three years are held back to check it.
"""

import pandas as pd

import gp_ppl as gp

HELD_BACK = 36


def monthly():
    return gp.example_data("mauna_loa_co2").set_index("date")["co2"].resample("MS").mean()["1985":]


def build(dates, values):
    """The model that `gp.forecast` chooses, to sample again or to extend."""
    return gp.forecast(dates, values, horizon=1, seed=1, progress=False).fit.model


def main(report="forecast.html", rows=None, progress=True):
    seen = monthly()[:-HELD_BACK][-(rows or 0) :]
    # The dates show a monthly series with room for a yearly season. The kernel is then a line, a slow trend, a season
    # whose shape drifts, and short departures, under priors firm enough for a short record.
    result = gp.forecast(seen.index, seen, horizon=HELD_BACK, seed=1, progress=progress)
    result.report(report)
    return result


def check(result):
    """The months that were held back."""
    truth, table = monthly()[-HELD_BACK:], result.table
    return {
        "error in ppm": (table["median"] - truth).abs().mean(),
        "inside their 95% intervals": truth.between(table["lower"], table["upper"]).mean(),
    }


if __name__ == "__main__":
    result = main()
    print(result, pd.Series(check(result)), sep="\n")
