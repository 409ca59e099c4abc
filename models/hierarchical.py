"""Do sites differ in how quickly their curves change? GPs that share a hyperprior, inside a PyMC model of your own.

The data are simulated.
"""

import numpy as np
import pandas as pd
import pymc as pm

import gp_ppl as gp


def build(groups):
    """`groups` maps a name to (x, y). Returns the model, and the GP of each group."""
    with pm.Model(coords={"group": list(groups)}) as model:
        # Lengthscales are near 1 in these units, and differ between groups by perhaps a third.
        typical, spread = pm.Normal("log_typical", 0, 0.7), pm.HalfNormal("spread", 0.3)
        offsets = pm.Normal("offsets", dims="group")
        lengthscales = pm.Deterministic("lengthscales", pm.math.exp(typical + spread * offsets), dims="group")
        # One process and one instrument: the amplitude and the noise are common.
        amplitude, noise = pm.InverseGamma("amplitude", 5, 5), pm.HalfNormal("noise", 0.5)
        curves = {
            name: gp.marginal_likelihood(name, x, y, gp.Matern52(lengthscales[i], amplitude), noise)
            for i, (name, (x, y)) in enumerate(groups.items())
        }
    return model, curves


def simulated(rows=40, groups=5):
    rng, x = np.random.default_rng(0), np.linspace(0, 8, rows)
    return {
        f"site_{g}": (x, np.sin(rng.uniform(1, 2) * x + g) + 0.2 * rng.standard_normal(rows)) for g in range(groups)
    }


def main(report="hierarchical.html", rows=40, groups=5, **sampling):
    model, curves = build(simulated(rows, groups))
    trace = pm.sample(model=model, random_seed=1, **({"nuts_sampler": "nutpie", "target_accept": 0.95} | sampling))
    summary = pm.stats.summary(trace, var_names=["lengthscales", "spread", "amplitude", "noise"])
    forecasts = [f"<h2>{name}</h2>{curve.predict(trace, [8, 9]).to_html()}" for name, curve in curves.items()]
    with open(report, "w", encoding="utf-8") as page:  # noqa: PTH123
        page.write(f"<!DOCTYPE html><meta charset=utf-8><h1>Simulated sites</h1>{summary.to_html()}")
        page.write("<p>Each curve at x = 8 and 9:</p>" + "".join(forecasts))
    return trace


def check(trace):
    """The true noise is 0.2."""
    return {"noise": float(trace["posterior"]["noise"].median())}


if __name__ == "__main__":
    print(pd.Series(check(main())))
