"""statsforecast's forecasts, as a script of its own: it needs an older pandas, and so may live in another environment.

Reads JSON [[values, season, horizon], ...], and writes for each model its means and its quantiles at `LEVELS`.
"""

import json
import sys
import time

import numpy as np

LEVELS = [0.025, *np.arange(0.05, 1, 0.1).round(2).tolist(), 0.975]


def main():
    from statsforecast.models import AutoETS, AutoTheta

    series, results = json.load(sys.stdin), {}
    widths = [round(abs(200 * level - 100)) for level in LEVELS]
    keys = [f"{'lo' if level < 0.5 else 'hi'}-{width}" for level, width in zip(LEVELS, widths, strict=True)]
    for model in (AutoETS, AutoTheta):
        began = time.process_time()
        made = [model(season).forecast(np.array(y, float), h, level=sorted(set(widths))) for y, season, h in series]
        forecasts = [[one["mean"].tolist(), [np.asarray(one[key]).tolist() for key in keys]] for one in made]
        results[model.__name__] = {"seconds": time.process_time() - began, "forecasts": forecasts}
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main()
