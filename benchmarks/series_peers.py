"""The peers' forecasts, as a script of its own: they need an older pandas, and so may live in another environment.

Its argument names a function below, whose input it reads as JSON, and whose result it writes as JSON.
"""

import json
import os
import sys
import time

import numpy as np

LEVELS = [0.025, *np.arange(0.05, 1, 0.1).round(2).tolist(), 0.975]


def statsforecast(series):
    """Give each model's means, and its quantiles at `LEVELS`, for [[values, season, horizon], ...]."""
    from statsforecast.models import AutoETS, AutoTheta, SeasonalNaive

    results = {}
    widths = [round(abs(200 * level - 100)) for level in LEVELS]
    keys = [f"{'lo' if level < 0.5 else 'hi'}-{width}" for level, width in zip(LEVELS, widths, strict=True)]
    for model in (AutoETS, AutoTheta, SeasonalNaive):
        began = time.process_time()
        made = [model(season).forecast(np.array(y, float), h, level=sorted(set(widths))) for y, season, h in series]
        forecasts = [[one["mean"].tolist(), [np.asarray(one[key]).tolist() for key in keys]] for one in made]
        results[model.__name__] = {"seconds": time.process_time() - began, "forecasts": forecasts}
    return results


def prophet(question):
    """Give Prophet's forecast of a daily series, and its 95% interval. Its time includes that of Stan's process."""
    import pandas as pd
    from prophet import Prophet

    dates, values, horizon, country = question
    began = sum(os.times()[:4])
    model = Prophet(interval_width=0.95).add_country_holidays(country)
    model.fit(pd.DataFrame({"ds": dates, "y": values}))
    np.random.seed(1)
    table = model.predict(model.make_future_dataframe(horizon, include_history=False))
    forecast = table[["yhat", "yhat_lower", "yhat_upper"]].T.to_numpy().tolist()
    return {"seconds": sum(os.times()[:4]) - began, "forecast": forecast}


if __name__ == "__main__":
    json.dump({"statsforecast": statsforecast, "prophet": prophet}[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
