"""Does a richer diet make animals grow faster? A curve for all, one for each diet, and one for each animal.

The data are simulated: animals on two diets, weighed on the same days, of which some leave the study early.
"""

import numpy as np
import pandas as pd

import gp_ppl as gp

DAYS = np.arange(0, 22, 3.0)
GAIN = 0.25  # the rich diet's true advantage on the last day, in log weight


def simulated(rows, seed=0):
    rng = np.random.default_rng(seed)
    animal, step = np.divmod(np.arange(rows), len(DAYS))
    day, rich, count = DAYS[step], animal % 2, animal.max() + 1
    size, pace = rng.normal(0, 0.06, (2, count))[:, animal]
    growth = 1.8 * (1 - np.exp(-day / 14)) + GAIN * rich * (day / DAYS[-1]) ** 2 + size + pace * np.sin(day / 7)
    table = pd.DataFrame(
        {
            "day": day,
            "animal": [f"a{i:02}" for i in animal],
            "diet": np.where(rich, "rich", "plain"),
            "weight": 40 * np.exp(growth + rng.normal(0, 0.02, rows)),
        }
    )
    return table[day <= rng.choice([12, 21], count, p=[0.15, 0.85])[animal]]


def build(table):
    # Growth is smooth, and takes weeks to change course: 98% of this prior lies between 5 and 60 days.
    weeks = gp.Prior("InverseGamma", alpha=4, beta=50)
    kernel = (
        gp.Matern52(weeks, name="all")
        + gp.Matern52(weeks, by="diet", name="diet")
        # Without this term, eight weighings of one animal would count as eight independent animals.
        + gp.Matern52(weeks, by="animal", name="animal")
    )
    # Animals differ by a share of their weight, not by so many grams, so the terms add on the log scale.
    return gp.build(table[["day", "animal", "diet"]], table["weight"], kernel, transform="log")


def advantage(fit):
    """Draws of the ratio of the two diets' typical weights on the last day."""
    last = {"day": [DAYS[-1]] * 2, "diet": ["plain", "rich"]}
    plain, rich = fit.draw(last, 1000, population="animal", seed=1).T
    return rich / plain


def main(report="growth_curves.html", rows=320, **sampling):
    fit = build(simulated(rows)).sample(seed=1, **sampling)
    fit.report(report, "Growth on two diets (simulated)")
    return fit


def check(fit):
    """The true advantage should lie in its interval, and so should 95% of the weights of animals never seen."""
    lower, upper = np.quantile(advantage(fit), [0.025, 0.975])
    others = simulated(800, seed=1).assign(animal=lambda table: "new " + table["animal"])
    predicted = fit.predict(others, noise=True)
    return {
        "rich over plain, from": lower,
        "rich over plain, to": upper,
        "in truth": np.exp(GAIN),
        "inside their 95% intervals": others["weight"].between(predicted["lower"], predicted["upper"]).mean(),
    }


if __name__ == "__main__":
    fit = main()
    print(fit, pd.Series(check(fit)), sep="\n")
