"""Groups that a `Fit` adds to its `idata` on request."""

import numpy as np
import xarray as xr

from gp_ppl import compat, limits
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, warn, whole_number
from gp_ppl.inference.base import Seed, checked_seed
from gp_ppl.posterior import replicates
from gp_ppl.posterior.export import inference_data
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.posterior.sensitivity import log_prior_group

# Where a row has this much say in its own fit on average, its residual is about a quarter too small for LOO-PIT.
_HIGH_LEVERAGE = 0.25


class PredictiveChecks:
    _posterior: Posterior

    def compute_log_likelihood(self) -> compat.InferenceData:
        """Add each observation's leave-one-out log density at every draw to `idata`, for `az.loo` and `az.compare`.

        Returns
        -------
        InferenceData or DataTree
            `idata`, with its group `log_likelihood`, and `log_prior` for `az.psense_summary`.
        """
        draws = self._posterior.draws
        data = self._posterior.data
        self._posterior.require_valid("loo")
        self._require_room("Use Fit.loo().")
        parts = draws.predictive.left_out(np.arange(len(draws)), np.arange(len(data)))
        terms = np.hstack([outcomes.log_densities(data.y[chunk]) for chunk, outcomes in parts])
        self._posterior.add_group("log_likelihood", self._by_row(terms, draws.shape))
        if len(draws) > 1 and "prior" not in draws.run.refusals:
            self._posterior.add_group("log_prior", log_prior_group(draws))
        self._warn_if_mismatched()
        return self._posterior.idata

    def sample_posterior_predictive(self, seed: Seed = None, *, leave_out: bool = False) -> compat.InferenceData:
        """Add a simulated data set for every draw to `idata`, for ArviZ's predictive checks.

        Parameters
        ----------
        seed : int, optional
            Without one, each call gives new values.
        leave_out : bool
            Whether to simulate each row from the other rows, and add the log likelihood too. ArviZ's LOO-PIT needs
            that: with the GP integrated out, its weights cannot undo a row's pull on the function.

        Returns
        -------
        InferenceData or DataTree
            `idata`, with its group `posterior_predictive`: one y for each draw and row, in your units.

        Examples
        --------
        >>> nile = gp.example_data("nile")
        >>> fit = gp.fit(nile["year"], nile["volume"], "matern32", seed=1, progress=False)
        >>> fit.sample_posterior_predictive(seed=1)["posterior_predictive"]["y"].shape
        (4, 1000, 100)
        """
        draws = self._posterior.draws
        rng = np.random.default_rng(checked_seed(seed))
        self._require_room("Lower draws, or use Fit.check().")
        if leave_out:
            self._posterior.require_valid("loo")
            y = draws.predictive.simulate_left_out(rng)
            leverage = 0.0
        else:
            functions = replicates.posterior_functions(draws, rng)
            y = draws.predictive.simulate(functions, rng)
            leverage = draws.predictive.leverage(functions)
        group = self._by_row(y, draws.shape)
        group["y"].attrs["leverage"] = leverage
        self._posterior.add_group("posterior_predictive", group)
        if leave_out and "log_likelihood" not in draws.groups:
            return self.compute_log_likelihood()
        self._warn_if_mismatched()
        return self._posterior.idata

    def sample_prior_predictive(self, draws: int = 500, seed: Seed = None) -> compat.InferenceData:
        """Add draws from the prior to `idata`, to set beside the posterior and the data.

        Parameters
        ----------
        draws : int
            How many.
        seed : int, optional
            Without one, each call gives new values.

        Returns
        -------
        InferenceData or DataTree
            `idata`, with its group `prior` and, up to 1,000 rows, `prior_predictive`.
        """
        posterior = self._posterior
        rng = np.random.default_rng(checked_seed(seed))
        posterior.require_valid("prior")
        count = whole_number("draws", draws, 1, limits.most_draws(min(len(posterior.data), replicates.PRIOR_ROWS)))
        prior, y = replicates.from_prior(posterior.draws, count, rng)
        posterior.add_group("prior", compat.groups_of(inference_data(prior))["posterior"])
        if y is not None:
            posterior.add_group("prior_predictive", self._by_row(y, prior.shape))
        return posterior.idata

    def _require_room(self, remedy: str) -> None:
        draws = len(self._posterior.draws)
        rows = len(self._posterior.data)
        if draws * rows > limits.STORED_VALUES:
            raise InputError(f"{draws:,} draws by {rows:,} rows are too many to hold. {remedy}")

    def _by_row(self, values: Floats, shape: tuple[int, int]) -> xr.Dataset:
        coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), "row": self._posterior.data.rows}
        return xr.Dataset({"y": (list(coords), values.reshape(*shape, -1))}, coords)

    def _warn_if_mismatched(self) -> None:
        groups = self._posterior.draws.groups
        both = "log_likelihood" in groups and "posterior_predictive" in groups
        if both and groups["posterior_predictive"]["y"].attrs.get("leverage", 0.0) > _HIGH_LEVERAGE:
            warn(
                "The function follows single rows closely, so ArviZ's LOO-PIT from these groups would show intervals "
                "as too wide. For that plot, call sample_posterior_predictive(leave_out=True)."
            )
