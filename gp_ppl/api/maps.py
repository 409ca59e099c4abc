"""What a `Fit` offers for maps."""

from gp_ppl.posterior.posterior import Posterior


class Maps:
    _posterior: Posterior
