"""Plausible values behind the limits of censored rows, from which default priors take their scale."""

import numpy as np
from scipy import optimize, special

from gp_ppl.arrays import Floats

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly over (0, 1), however many are taken.
_WIDEST = np.log(100)  # of the sd, over that of the limits and values: few measured rows do not bound it


def filled(values: Floats, sides: Floats) -> Floats:
    """Return `values`, with each limit replaced by a value from the tail of a normal that is fitted to all rows.

    `sides` is −1 where the true value lies below the limit, 1 where above, and 0 where it was measured.
    """
    censored = sides != 0
    if censored.all() or not censored.any() or not np.ptp(values):
        return values
    centre = values.mean()
    spread = values.std()
    standard = (values - centre) / spread

    def loss(point: Floats) -> float:
        z = (standard - point[0]) * np.exp(-point[1])
        return float(np.mean(np.where(censored, -special.log_ndtr(-sides * z), z**2 / 2 + point[1])))

    mean, log_sd = optimize.minimize(loss, np.zeros(2), bounds=[(None, None), (-_WIDEST, _WIDEST)]).x
    log_tail = special.log_ndtr(-sides * (standard - mean) * np.exp(-log_sd))
    shares = (np.cumsum(censored) * _GOLDEN + 0.5) % 1
    beyond = mean - sides * np.exp(log_sd) * special.ndtri_exp(log_tail + np.log(shares))
    return np.where(censored, centre + spread * beyond, values)
