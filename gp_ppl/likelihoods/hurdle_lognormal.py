"""Amounts that are zero, or else log-normal."""

from gp_ppl.likelihoods.hurdle import Hurdle
from gp_ppl.likelihoods.lognormal import LogNormal
from gp_ppl.priors.hyperparameter import Setting


class HurdleLogNormal(Hurdle):
    """Zeros, and positive amounts whose log is normal with sd `noise`. The GP is the log of their median.

    Parameters
    ----------
    zero_probability : float or Prior, optional
        The chance of a zero. A formula for it lets it vary.
    """

    keyword = "hurdle_lognormal"

    def __init__(self, zero_probability: Setting = None) -> None:
        super().__init__(LogNormal(), zero_probability)
