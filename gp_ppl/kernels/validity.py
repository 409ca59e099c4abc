"""Is a formula that is not ours a covariance at all?"""

import numpy as np

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.errors import InputError
from gp_ppl.kernels.factors import Factor, Pairs
from gp_ppl.priors.hyperparameter import Hyperparameters
from gp_ppl.priors.joint import JointPrior, typical_theta

_ROWS = 100
_PRIOR_DRAWS = 6
_ROUNDING = 1e-6  # of the largest eigenvalue; PyMC's own distances are good to about the root of double precision


def require_valid(factor: Factor, hyperparameters: Hyperparameters, design: Floats) -> None:
    """At some of the rows, and at values across the priors, it must be finite, symmetric and positive semi-definite."""
    points = design[np.ix_(np.array(factor.rows, dtype=int), random_rows(design.shape[1], _ROWS))]
    typical = typical_theta(hyperparameters)
    prior = JointPrior(hyperparameters)
    draws = prior.draw(np.random.default_rng(0), _PRIOR_DRAWS)
    for theta in [typical, *np.where(np.isnan(draws), typical, draws)]:
        with np.errstate(all="ignore"):
            matrix = factor.values(theta, Pairs(points, points))
        if not np.isfinite(matrix).all():
            fault = "not finite" if theta is typical else ""  # far out in a prior it may fairly overflow
        elif np.abs(matrix - matrix.T).max() > _ROUNDING * np.abs(matrix).max():
            fault = "not symmetric"
        else:
            least, most = np.linalg.eigvalsh(matrix)[[0, -1]]
            fault = f"not positive semi-definite (eigenvalue {least:.2g})" if least < -_ROUNDING * abs(most) else ""
        if fault:
            named = zip(prior.names, prior.slots, strict=True)
            where = ", ".join(f"{name} = {theta[slot]:.3g}" for name, slot in named if slot in factor.slots)
            raise InputError(
                f"The kernel {factor.family} is {fault} on these data{where and ' at '}{where}. "
                "Check its formula, or give priors that keep to the values for which it is valid."
            )
