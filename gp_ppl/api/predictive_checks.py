"""Groups that a `Fit` adds to its `idata` on request."""

import numpy as np
import xarray as xr

from gp_ppl import compat, limits
from gp_ppl.errors import InputError
from gp_ppl.posterior.posterior import Posterior


class PredictiveChecks:
    _posterior: Posterior

    def compute_log_likelihood(self) -> compat.InferenceData:
        """Add each observation's leave-one-out log density at every draw to `idata`, for `az.loo` and `az.compare`.

        Returns
        -------
        InferenceData or DataTree
            `idata`, with its group `log_likelihood`.
        """
        draws, data = self._posterior.draws, self._posterior.data
        self._posterior.require_valid("loo")
        if len(draws) * len(data) > limits.STORED_VALUES:
            raise InputError(f"{len(draws):,} draws by {len(data):,} rows are too many to hold. Use Fit.loo().")
        parts = draws.left_out(np.arange(len(draws)), np.arange(len(data)))
        terms = np.hstack([outcomes.log_densities(data.y[chunk]) for chunk, outcomes in parts])
        coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1]), "row": data.rows}
        group = xr.Dataset({"y": (list(coords), terms.reshape(*draws.shape, -1))}, coords)
        self._posterior.add_group("log_likelihood", group)
        return self._posterior.idata
