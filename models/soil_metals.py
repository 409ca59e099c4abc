"""How much cadmium is in the soil where only cheaper metals were measured? Several outputs, with gaps.

The data are simulated: zinc and nickel at every site, and cadmium at a third of them.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp

PLACE, METALS = ["east", "north"], ["Cd", "Ni", "Zn"]
CORRELATIONS = np.array([[1, 0.5, 0.9], [0.5, 1, 0.4], [0.9, 0.4, 1]])


def simulated(rows, seed=0):
    """The survey with its gaps, and the cadmium at every site."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 5, (rows, 2))
    r = np.sqrt(3) * np.linalg.norm(places[:, None] - places, axis=2) / 0.7
    fields = (
        np.linalg.cholesky((1 + r) * np.exp(-r)) @ rng.standard_normal((rows, 3)) @ np.linalg.cholesky(CORRELATIONS).T
    )
    amounts = [1.2, 20, 70] * np.exp([0.6, 0.4, 0.4] * (fields + rng.normal(0, 0.15, fields.shape)))
    table = pd.DataFrame(np.c_[places, amounts], columns=PLACE + METALS)
    return table.assign(Cd=table["Cd"].where(np.arange(rows) % 3 == 0)), table["Cd"]


def build(places, amounts):
    # Both inputs are in km, so they share a lengthscale; 98% of its prior lies between 0.2 and 2.4 km. The metals
    # share it too, and each gets its own mean, sd and noise. No correlation matrix is favoured beforehand.
    kernel = gp.Matern32(gp.Prior("InverseGamma", alpha=4, beta=2), isotropic=True)
    # Concentrations are positive and skewed, and their logs are not.
    return gp.build(places, amounts, kernel, transform="log")


def main(report="soil_metals.html", rows=150, **sampling):
    table, _ = simulated(rows)
    fit = build(table[PLACE], table[METALS]).sample(seed=1, **sampling)
    fit.report(report, "Metals in soil (simulated)")
    return fit


def check(fit, rows=150):
    """Where cadmium was not measured, the other metals should bring its prediction closer to the truth."""
    table, truth = simulated(rows)
    known, gaps = table.dropna(), table[table["Cd"].isna()]
    alone = build(known[PLACE], known["Cd"]).sample(seed=1)
    predictions = {"alone": alone.predict(gaps), "with Ni and Zn": fit.predict(gaps).loc["Cd"]}
    return {f"error of cadmium, {name}": (found["median"] - truth).abs().mean() for name, found in predictions.items()}


if __name__ == "__main__":
    fit = main()
    print(fit, pd.Series(check(fit)), sep="\n")
