"""The empirical semivariogram, beside what the fitted kernel expects of the same pairs of rows."""

from numbers import Real

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, evenly_spaced, random_rows, take_columns
from gp_ppl.errors import InputError, unknown_name, whole_number
from gp_ppl.kernels import sphere
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.kernels.factors import Pairs
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.maps import Plane

_MOST_ROWS = 3000  # 4.5 million pairs
# The fitted curve averages so many pairs and draws.
_PAIRS_PER_BIN = 1000
_DRAWS = 60
_TOLERANCE = 22.5  # degrees on each side of an azimuth, so that four directions cover the compass


def variogram_obstacle(draws: Draws) -> str | None:
    if draws.marginal_solver is not None:
        return None
    return "A variogram compares squared differences of y with normal noise. For other likelihoods use Fit.check."


def variogram(
    draws: Draws,
    plane: Plane,
    bins: int = 15,
    max_distance: float | None = None,
    azimuth: float | None = None,
    output: str | None = None,
) -> pd.DataFrame:
    if obstacle := variogram_obstacle(draws):
        raise InputError(obstacle)
    data = draws.specification.data
    bins = whole_number("bins", bins, 1, 1000)
    if not (max_distance is None or (isinstance(max_distance, Real) and 0 < float(max_distance) < np.inf)):
        raise InputError(f"max_distance is {max_distance!r}. Give a positive number.")
    if not (azimuth is None or (isinstance(azimuth, Real) and np.isfinite(float(azimuth)) and len(plane.x) == 2)):
        raise InputError(f"azimuth is {azimuth!r}. For a map of two inputs, give degrees clockwise from north.")
    if output is not None and output not in data.inputs.outputs:
        raise unknown_name("output", output, data.inputs.outputs)
    rows = np.flatnonzero(data.output_rows[data.inputs.outputs.index(output) if output else 0])
    rows = rows[random_rows(len(rows), _MOST_ROWS)]
    first, second = (rows[side] for side in np.triu_indices(len(rows), 1))
    places = sphere.in_space(*plane.x) if plane.on_sphere else plane.x
    distance = np.sqrt(sum((values[first] - values[second]) ** 2 for values in places))
    # Beyond half the longest distance, the pairs come only from the edges of the map.
    limit = max_distance or np.max(distance, initial=0.0) / 2
    kept = distance <= limit
    if azimuth is not None:
        east, north = plane.x[:, first] - plane.x[:, second]
        if plane.on_sphere:
            east = ((east + 180) % 360 - 180) * np.cos(np.radians(plane.x[1, first] + plane.x[1, second]) / 2)
        kept &= np.abs((np.degrees(np.arctan2(east, north)) - azimuth + 90) % 180 - 90) <= _TOLERANCE
    if not (limit and kept.any()):
        raise InputError("No two different places are that close in that direction. Raise max_distance.")
    pairs = pd.DataFrame({"first": first[kept], "second": second[kept], "distance": distance[kept]})
    pairs["bin"] = np.minimum(pairs["distance"] * bins // limit, bins - 1)
    residual = _residuals(draws)
    pairs["empirical"] = 0.5 * (residual[pairs["first"]] - residual[pairs["second"]]) ** 2
    table = pairs.groupby("bin").agg(
        distance=("distance", "mean"), pairs=("bin", "size"), empirical=("empirical", "mean")
    )
    some = pairs.iloc[np.random.default_rng(0).permutation(len(pairs))].groupby("bin").head(_PAIRS_PER_BIN)
    curves = pd.DataFrame(_expected(draws, some["first"].to_numpy(), some["second"].to_numpy()).T)
    curves = curves.groupby(some["bin"].to_numpy()).mean()
    bands = {"lower": curves.quantile(0.025, axis=1), "upper": curves.quantile(0.975, axis=1)}
    return table.assign(fitted=curves.mean(axis=1), **bands).reset_index(drop=True)


def _residuals(draws: Draws) -> Floats:
    """Return y on the scale of the GP, less its mean."""
    regression = draws.specification.regression()
    trend = draws.latent().marginals(regression.x, evenly_spaced(len(draws), 4), MEAN).mean.mean(axis=0)
    return regression.observations.y + regression.mean(regression.x) - trend


def _expected(draws: Draws, first: Floats, second: Floats) -> Floats:
    """Return half the variance of each difference, with shape (draws, pairs)."""
    regression = draws.specification.regression()
    solver = draws.solvers[0]
    covariance = regression.covariance
    observations = regression.observations
    kernel = covariance.only([t for t, term in enumerate(covariance.terms) if term.component != MEAN])
    pairs = Pairs(take_columns(observations.design, first), take_columns(observations.design, second), paired=True)

    def at(theta: Floats) -> Floats:
        known = regression.held_at(theta).observations.known_variance
        noise = solver.noise_variance(theta) + (known[first] + known[second]) / 2
        sill = (kernel.variance(theta, pairs.left) + kernel.variance(theta, pairs.right)) / 2
        return noise + sill - kernel.values(theta, pairs)

    return np.array([at(theta) for theta in draws.flat(0)[evenly_spaced(len(draws), _DRAWS)]])
