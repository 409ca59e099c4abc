"""Maps beside other structure: observers, counts in cells, and a field for each year."""

import warnings

import numpy as np
import pandas as pd

import gp_ppl as gp
from benchmarks.cod_by_laplace import Laplace, exact_correlation, mesh_correlation
from benchmarks.common import MissingData, published, timed

# sdmTMB's published biomass in tonnes, and the sd of its log.
BIOMASS = {
    2003: (936, 0.18),
    2004: (1832, 0.15),
    2005: (1757, 0.18),
    2007: (452, 0.16),
    2009: (723, 0.17),
    2011: (1358, 0.14),
}
COD_MODELS = {
    "fields": (
        "density ~ 0 + factor(year)",
        "matern32(columns=[X, Y], isotropic=true) * (constant + categorical(columns=year))",
    ),
    "smooths": ("density ~ 0 + factor(year) + s(X, Y) + s(X, Y, by=year)", None),
}


def _gpboost():
    try:
        import gpboost
    except ImportError:
        raise MissingData("needs GPBoost") from None
    return gpboost


def _fitted(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):  # `ok` says the same.
        fit, seconds = timed(lambda: gp.fit(*arguments, seed=1, progress=False, **options))
    return fit, {"seconds": seconds, "ok": fit.diagnose().ok, "method": fit.approximation.method}


def observers():
    """3,000 temperatures from the satellite image, each with a simulated offset from one of 40 observers."""
    rng = np.random.default_rng(0)
    table = published("heaton_satellite.csv").query("split == 'train'").sample(3000, random_state=0)
    table["observer"] = rng.integers(40, size=len(table))
    table["y"] = table["temperature"] + rng.normal(size=40)[table["observer"]]
    field = "matern32(lon, lat, isotropic=true)"
    _fitted(f"y ~ {field}", table[:1300], draws=50)  # This loads the compiled code.
    alone = _fitted(f"temperature ~ {field}", table)[1]
    both = _fitted(f"y ~ {field} + (1 | observer)", table)[1]
    options = {"gp_coords": table[["lon", "lat"]].to_numpy(), "cov_function": "matern", "cov_fct_shape": 1.5}
    data = table["y"].to_numpy(), np.ones((len(table), 1))
    # Its Vecchia approximation takes no groups, so they are given as fixed effects, which is its quickest way.
    dummies = pd.get_dummies(table["observer"]).to_numpy(float)
    peer = timed(lambda: _gpboost().GPModel(gp_approx="vecchia", **options).fit(data[0], dummies))[1]
    return {"alone": alone, "with_observers": both, "gpboost_seconds": peer}


def trees():
    table = published("bei_20m.csv")
    formula = "n ~ elev + grad + matern12(x, y, isotropic=true)"
    fit, result = _fitted(formula, table, likelihood="poisson", exposure=400)
    total = fit.total(table, weights=400).iloc[0]
    design = np.column_stack([np.ones(len(table)), table["elev"] - table["elev"].mean(), table["grad"]])
    options = {"gp_coords": table[["x", "y"]].to_numpy(), "cov_function": "exponential", "likelihood": "poisson"}
    for name in ("none", "vecchia"):
        peer = _gpboost().GPModel(gp_approx=name, **options)
        result[f"gpboost_{name}_seconds"] = timed(lambda peer=peer: peer.fit(table["n"].to_numpy(float), design))[1]
    return result | {"lower": total["lower"], "upper": total["upper"]}


def cod(name):
    formula, kernel = COD_MODELS[name]
    fit, result = _fitted(formula, published("pcod.csv"), kernel=kernel, likelihood="tweedie")
    grid = published("pcod_grid.csv").merge(pd.Series(list(BIOMASS), name="year"), how="cross")
    totals, seconds = timed(lambda: fit.total(grid, weights=4 / 1000, by="year")["mean"])
    gaps = [np.log(totals[year] / tonnes) / sd for year, (tonnes, sd) in BIOMASS.items()]
    return result | {"total_seconds": seconds, "tonnes": totals.tolist(), "gaps_in_sds": gaps}


def cod_by_laplace():
    """The gaps from the published totals, in their sds, of a separate implementation with and without a mesh."""
    hauls = published("pcod.csv")
    cells = published("pcod_grid.csv")[["X", "Y"]].to_numpy()
    tonnes, sds = np.transpose(list(BIOMASS.values()))
    gaps = {}
    for name, correlation in (("mesh", mesh_correlation(hauls[["X", "Y"]].to_numpy())), ("exact", exact_correlation)):
        for kind, totals in zip(
            ("first_order", "mean"), Laplace(hauls, correlation).totals(cells, BIOMASS), strict=True
        ):
            gaps[f"{name}_{kind}"] = (np.log(totals * 4 / 1000 / tonnes) / sds).tolist()
    return gaps


def run():
    cods = {f"cod_{name}": cod(name) for name in COD_MODELS}
    return {"observers": observers(), "trees": trees(), **cods, "cod_by_laplace": cod_by_laplace()}
