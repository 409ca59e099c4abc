"""An approximation has to be planned before there is a trace. For that, priors stand in for PyMC expressions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.model.specification import Specification
from gp_ppl.priors.forms import POSITIVE, REAL, Support
from gp_ppl.priors.hyperparameter import is_symbolic
from gp_ppl.priors.prior import Prior

MeanAt = Callable[[Floats | None], TensorVariable | Floats]  # at new points, or with None at the training rows
_PRIOR_DRAWS = 200
_MEAN_DRAWS = 40
_MEAN_DIRECTIONS = 10
_OUTSIDE_SHARE = 0.05  # of a prior, beyond which it is taken for a mistake


def _prior_draws(expression: TensorVariable, count: int) -> Floats | None:
    try:
        return np.asarray(pm.draw(pt.as_tensor(expression), count, random_seed=0, mode="FAST_COMPILE"), dtype=float)
    except NotImplementedError:  # a flat prior has no draws
        return None


def _matching_prior(expression: TensorVariable, support: Support) -> Prior:
    draws = _prior_draws(expression, _PRIOR_DRAWS)
    if draws is not None and draws.size != _PRIOR_DRAWS:
        raise InputError(f"The expression {expression} has shape {draws.shape[1:]}. Give one value for each input.")
    if draws is None:
        draws = np.exp([-5.0, 0.0, 5.0]) if support.lower >= 0 else np.array([-5.0, 0.0, 5.0])
    elif np.mean((draws <= support.lower) | (draws > support.upper)) > _OUTSIDE_SHARE:
        if support == POSITIVE:
            raise InputError(
                f"The prior of {expression} allows values of 0 or less, but hyperparameters are positive. "
                "Use pm.LogNormal."
            )
        raise InputError(f"The prior of {expression} allows values outside {support}. Use one within that.")
    if support not in (POSITIVE, REAL):
        lower = support.lower
        upper = min(support.upper, max(draws.max(), support.lower + 1))
        return Prior(
            "Uniform", lower=max(lower, min(draws.min(), upper - 1)) if np.isinf(lower) else lower, upper=upper
        )
    logged = support == POSITIVE or draws.min() > 0
    low, middle, high = np.quantile(np.log(draws[draws > 0]) if logged else draws, [0.16, 0.5, 0.84])
    return Prior("LogNormal" if logged else "Normal", mu=middle, sigma=max((high - low) / 2, 0.01))


def with_matching_priors(stated: Specification) -> Specification:
    """Each PyMC expression gives way to a prior that matches its prior draws."""
    settings = {
        p.name: tuple(_matching_prior(s, p.support) if is_symbolic(s) else s for s in p.settings)
        for p in stated.hyperparameters[0].all
    }
    return Specification(stated.data, replace(stated.statement, priors=settings))


def less_mean(y: Floats, mean: TensorVariable | Floats) -> Floats:
    """What is left for the GP: y less its fit by the directions in which the prior lets the mean vary."""
    draws = _prior_draws(mean, _MEAN_DRAWS) if is_symbolic(mean) else mean[None]
    if draws is None:
        return y - y.mean()
    if draws[0].size not in (1, len(y)):
        raise InputError(f"The mean has {draws[0].size} values for {len(y)} rows. Give one, or one for each row.")
    draws = np.broadcast_to(draws.reshape(len(draws), -1), (len(draws), len(y)))
    residual = y - draws.mean(axis=0)
    _, sizes, directions = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
    kept = directions[sizes > 1e-9 * sizes[0]][: min(_MEAN_DIRECTIONS, len(y) // 3)]
    return residual - kept.T @ (kept @ residual)
