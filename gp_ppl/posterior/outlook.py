"""What a fit with one input expects past the end of its data."""

import numpy as np

from gp_ppl.kernels.covariance import MEAN
from gp_ppl.posterior.draws import Draws

_DRAWS = 12
_POINTS = 48
_KEPT = 0.5  # of its distance from the mean, below which a forecast has collapsed
_FORGOTTEN = 0.6  # of the function's own spread, above which the forecast's sd shows that the data no longer matter


def collapses(draws: Draws, horizon: float) -> bool:
    """Return whether the forecast has fallen back to a constant mean by the last quarter of the horizon."""
    time = draws.specification.data.x[0]
    mean = draws.specification.statement.mean
    if not (isinstance(mean, float) or (isinstance(mean, str) and mean == "constant")):
        return False
    gp = draws.latent()
    used = draws.subsets.cheap(_DRAWS)
    end = time.max()
    stretches = [(time.min(), end), (max(end - horizon, time.min()), end), (end + 0.75 * horizon, end + horizon)]
    x = np.concatenate([np.linspace(*stretch, _POINTS) for stretch in stretches])[None]
    function = gp.marginals(x, used)
    departure = (function.mean - gp.marginals(x[:, :1], used, MEAN).mean).mean(axis=0)
    whole, recent, ahead = np.sqrt(np.mean(departure.reshape(3, -1) ** 2, axis=1))
    sd = np.sqrt(function.variance[:, -1].mean() + function.mean[:, -1].var())
    return bool(ahead < _KEPT * recent and sd > _FORGOTTEN * whole)
