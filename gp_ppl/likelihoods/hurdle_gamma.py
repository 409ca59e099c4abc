"""Amounts that are zero, or else gamma."""

from gp_ppl.likelihoods.gamma import Gamma
from gp_ppl.likelihoods.hurdle import Hurdle
from gp_ppl.priors.hyperparameter import Setting


class HurdleGamma(Hurdle):
    """Zeros, and positive amounts from a gamma distribution. The GP is the log of the mean of those amounts.

    Parameters
    ----------
    zero_probability : float or Prior, optional
        The chance of a zero. A formula for it lets it vary.
    shape : float or Prior, optional
        As in `Gamma`.
    """

    keyword = "hurdle_gamma"

    def __init__(self, zero_probability: Setting = None, shape: Setting = None) -> None:
        super().__init__(Gamma(shape), zero_probability)
