"""Which counties have a raised risk of sudden infant death? Counts by area, where neighbours inform each other.

The data are North Carolina's 100 counties from 1974 to 1978, and from 1979 to 1984, from Cressie (1993). The package
`libpysal` ships them, and `geopandas` reads them.
"""

from importlib import metadata

import geopandas
import pandas as pd
from scipy import stats

import gp_ppl as gp


def counties():
    shapes = geopandas.read_file(metadata.distribution("libpysal").locate_file("libpysal/examples/sids2/sids2.shp"))
    shapes["expected"] = shapes["BIR74"] * shapes["SID74"].sum() / shapes["BIR74"].sum()
    return shapes.rename(columns={"NAME": "county", "SID74": "deaths"})


def build(table, shapes):
    # Shapes that touch are neighbours. BYM2 splits each county's risk into a part that they share, and its own.
    kernel = gp.BYM2(shapes, columns="county")
    # With the expected deaths as the exposure, a prediction is a risk relative to the whole state's.
    return gp.build("deaths ~ 1", table, kernel=kernel, likelihood="poisson", exposure="expected")


def main(report="disease_map.html", rows=100, **sampling):
    shapes = counties()
    fit = build(pd.DataFrame(shapes[["county", "deaths", "expected"]])[:rows], shapes).sample(seed=1, **sampling)
    fit.report(report, "Sudden infant deaths in North Carolina")
    return fit


def check(fit):
    """The next five years, which the model has not seen. Higher is better."""
    shapes = counties()
    risk = fit.predict({"county": shapes["county"]}, scale="response")["mean"].to_numpy()
    raw = (shapes["deaths"] + 0.5) / (shapes["expected"] + 0.5)

    def score(risks):
        shares = risks * shapes["BIR79"]
        return stats.poisson.logpmf(shapes["SID79"], shapes["SID79"].sum() * shares / shares.sum()).sum()

    return {"log probability under our risks": score(risk), "under the raw ratios": score(raw)}


if __name__ == "__main__":
    fit = main()
    print(fit, pd.Series(check(fit)), sep="\n")
