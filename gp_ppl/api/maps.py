"""What a `Fit` offers for maps."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from gp_ppl.arrays import Table
from gp_ppl.errors import probability, whole_number
from gp_ppl.inputs.alignment import in_order_of, row_labels
from gp_ppl.posterior import maps
from gp_ppl.posterior.maps import ColumnPair, Plane
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.posterior.variogram import variogram


class Maps:
    _posterior: Posterior

    def predict_grid(
        self,
        resolution: int = 100,
        *,
        coords: Mapping[str, Table] | xr.Dataset | xr.DataArray | None = None,
        columns: ColumnPair = None,
        boundary: Table = None,
        threshold: float | None = None,
        noise: bool = False,
        prob: float = 0.95,
        scale: str = "response",
        draws: int | None = None,
        **per_row: float,
    ) -> xr.Dataset:
        """Predict on a grid that covers the data.

        Parameters
        ----------
        resolution : int
            The number of points along the longer side.
        coords : dict, Dataset or DataArray, optional
            Values for any input, by name. A list becomes a dimension, and a single value holds the input there.
            An xarray object lends its own. Other inputs that do not span the map stand at their medians.
        columns : list, optional
            The inputs that span the map. By default, those of a kernel with a geometry, or else the first two.
        boundary : polygons, array or float, optional
            The grid then covers this region, and holds NaN outside it. Give polygons from Shapely, GeoPandas or
            GeoJSON, or the vertices of one. A number keeps what lies within that distance of the data,
            on a sphere in km.
        threshold : float, optional
            Adds `exceedance`, the probability of a value above it.
        noise, prob, scale, draws, **per_row
            As in `predict`, but by default on the scale of the response, such as a rate or a probability.

        Returns
        -------
        Dataset
            xarray's, with `mean`, `sd`, `lower`, `upper` and `median`. The map's first input is the last dimension.

        Examples
        --------
        >>> X = np.random.default_rng(0).uniform(0, 1, (40, 2))
        >>> fit = gp.build(X, np.sin(4 * X).sum(axis=1), noise=0.1).optimize(progress=False)
        >>> list(fit.predict_grid(20, threshold=1.5))
        ['mean', 'sd', 'lower', 'upper', 'median', 'exceedance']
        """
        posterior = self._posterior
        prob = probability("prob", prob)
        plane = Plane.of(posterior.draws, columns, boundary)
        axes = maps.grid_axes(posterior.draws, plane, resolution, coords)
        request = posterior.request(maps.grid_points(posterior.draws, axes), noise, scale, per_row)
        mixing = posterior.draws.subsets.mixing(_checked_draws(draws))
        grid = maps.on_grid(posterior, axes, request, prob, mixing, threshold)
        return maps.within_region(grid, posterior.draws, plane)

    def exceedance(
        self,
        X_new: Table,
        threshold: Table,
        noise: bool = False,
        *,
        scale: str = "response",
        draws: int | None = None,
        **per_row: Table,
    ) -> pd.Series:
        """Give the probability of a value above a threshold, at each point by itself.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        threshold : float or array
            One for all points, or one for each. A Series is matched by its index.
        noise, scale, draws, **per_row
            As in `predict`, but by default on the scale of the response, such as a rate or a probability.

        Returns
        -------
        Series
            A probability for each point. For the chance that any point of a region exceeds it, use `draw`.
        """
        request = self._posterior.request(X_new, noise, scale, per_row)
        by_prediction = isinstance(threshold, pd.Series) and threshold.index.nlevels == request.labels.nlevels > 1
        threshold = in_order_of(request.labels if by_prediction else row_labels(X_new), threshold, "threshold")
        limits = maps.checked_threshold(threshold, request.labels)
        chances = [np.empty(0)]
        done = 0
        for mixture in self._posterior.mixtures(request, self._posterior.draws.subsets.mixing(_checked_draws(draws))):
            chances.append(maps.exceedance(mixture, limits[done : done + len(mixture.moments().mean)]))
            done += len(chances[-1])
        return pd.Series(np.concatenate(chances), request.labels, name="exceedance")

    def variogram(
        self,
        bins: int = 15,
        *,
        max_distance: float | None = None,
        azimuth: float | None = None,
        columns: ColumnPair = None,
        output: str | None = None,
    ) -> pd.DataFrame:
        """Compare the empirical semivariogram with the fitted one.

        It is of y less its mean, after any `transform`, from the pairs among at most 3,000 rows.

        Parameters
        ----------
        bins : int
            How many classes of distance. Empty ones are left out.
        max_distance : float, optional
            In the units of the inputs, or in km on a sphere. By default half the longest distance.
        azimuth : float, optional
            Keeps the pairs within 22.5° of this direction, in degrees clockwise from north (the second input).
        columns : list, optional
            As in `predict_grid`.
        output : str, optional
            Which of several outputs. By default the first.

        Returns
        -------
        DataFrame
            For each class its average `distance`, its number of `pairs`, half their mean squared difference
            (`empirical`), and what the model expects of that (`fitted`), with `lower` and `upper` for 95% of the
            hyperparameters' posterior. One map strays further than that by chance, above all at long distances.
        """
        draws = self._posterior.draws
        return variogram(draws, Plane.of(draws, columns), bins, max_distance, azimuth, output)


def _checked_draws(draws: int | None) -> int | None:
    return None if draws is None else whole_number("draws", draws, 1)
