"""Overdispersed counts whose zeros have a cause of their own."""

from gp_ppl.likelihoods.hurdle import Hurdle
from gp_ppl.likelihoods.negative_binomial import NegativeBinomial
from gp_ppl.likelihoods.positive_counts import PositiveCounts
from gp_ppl.priors.hyperparameter import Setting


class HurdleNegativeBinomial(Hurdle):
    """Zeros, and overdispersed counts that cannot be zero. The GP is the log rate of those counts before that cut.

    Parameters
    ----------
    zero_probability : float or Prior, optional
        The chance of a zero. A formula for it lets it vary.
    dispersion : float or Prior, optional
        As in `NegativeBinomial`.
    """

    keyword = "hurdle_negative_binomial"
    extra = "exposure"
    log_concave = False

    def __init__(self, zero_probability: Setting = None, dispersion: Setting = None) -> None:
        super().__init__(PositiveCounts(NegativeBinomial(dispersion)), zero_probability)
