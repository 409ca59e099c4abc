"""Counts whose zeros have a cause of their own."""

from gp_ppl.likelihoods.hurdle import Hurdle
from gp_ppl.likelihoods.poisson import Poisson
from gp_ppl.likelihoods.positive_counts import PositiveCounts
from gp_ppl.priors.hyperparameter import Setting


class HurdlePoisson(Hurdle):
    """Zeros, and Poisson counts that cannot be zero. The GP is the log rate of those counts before that cut.

    Parameters
    ----------
    zero_probability : float or Prior, optional
        The chance of a zero. A formula for it lets it vary.
    """

    keyword = "hurdle_poisson"
    extra = "exposure"

    def __init__(self, zero_probability: Setting = None) -> None:
        super().__init__(PositiveCounts(Poisson()), zero_probability)
