"""What a `Fit` says of the whole distribution of y: centiles, survival curves and median times."""

from collections.abc import Sequence

import pandas as pd
from numpy.typing import ArrayLike

from gp_ppl.arrays import Table
from gp_ppl.errors import probability
from gp_ppl.posterior import centiles, survival
from gp_ppl.posterior.posterior import Posterior


class Distributions:
    """The methods of `Fit` that describe more of a new observation than its mean and one interval."""

    _posterior: Posterior

    def centiles(
        self, X_new: Table, levels: float | Sequence[float] = centiles.USUAL_LEVELS, **per_row: Table
    ) -> pd.DataFrame:
        """Predict quantiles of new observations, as for a growth chart. They include the fit's own uncertainty.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        levels : float or list
            Each is the share of observations that lie below, between 0 and 1.
        **per_row : number or array
            As in `predict`.

        Returns
        -------
        DataFrame
            A row for each point, and a column for each level.

        Examples
        --------
        >>> nile = gp.example_data("nile")
        >>> fit = gp.build(nile["year"], nile["volume"]).optimize(progress=False)
        >>> list(fit.centiles([1971, 1980], [0.1, 0.5, 0.9]))
        [0.1, 0.5, 0.9]
        """
        posterior = self._posterior
        request = posterior.request(X_new, True, "response", per_row)
        return centiles.centile_table(posterior, request, levels, posterior.draws.subsets.mixing(None))

    def survival(self, X_new: Table, times: ArrayLike, prob: float = 0.95, **per_row: Table) -> pd.DataFrame:
        """Predict the probability that y exceeds each time: the survival curve of each point, with its band.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        times : number or array
            In the units of y.
        prob : float
            The probability of the band, which holds at each time by itself.
        **per_row : number or array
            As in `predict`. If the model has late entry, `entry` gives the curve of those who have lasted so long.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper`, by point and then by time.
        """
        return centiles.survival_table(self._posterior, X_new, times, probability("prob", prob), per_row)

    def median_time(self, X_new: Table, prob: float = 0.95, *, level: float = 0.5, **per_row: Table) -> pd.DataFrame:
        """Estimate the time by which half of the subjects at each point have had their event.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        prob : float
            The probability of the central interval.
        level : float
            Another share than a half. Under any likelihood, this gives that centile of y with its uncertainty.
        **per_row : number or array
            As in `survival`.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper` for each point.
        """
        levels = probability("level", level), probability("prob", prob)
        return centiles.quantile_table(self._posterior, X_new, *levels, per_row)

    def kaplan_meier(self, by: str | int | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Set the data's Kaplan-Meier curve beside the curve that the model expects for the same subjects.

        Parameters
        ----------
        by : str or int, optional
            A column of X with a few values, each of which gets its own curves.
        prob : float
            The probability of the interval of the Kaplan-Meier curve.

        Returns
        -------
        DataFrame
            At up to 100 times of events: `at_risk`, the `observed` curve with its `se`, `lower` and `upper`, and
            the `model`'s curve.
        """
        return survival.kaplan_meier_by(self._posterior.draws, by, probability("prob", prob))
