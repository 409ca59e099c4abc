"""`gp.marginal_likelihood` and `gp.latent`: the library's solvers inside the user's own PyMC model.

An approximation has to be planned before there is a trace. So a stand-in model is fitted first, in which
each PyMC expression is replaced by a log-normal prior that matches its prior draws.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gp_ppl.api.embedded_gp import LatentGP, MarginalGP
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inference.base import Inference
from gp_ppl.inference.choice import inference_for
from gp_ppl.inference.conjugate import ConjugateInference
from gp_ppl.inference.latent import LatentInference
from gp_ppl.inputs.dataset import Dataset, make_dataset
from gp_ppl.inputs.frames import as_frame
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.normal import Normal
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.auto import as_method
from gp_ppl.planning.methods.base import Method, Plan
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.modes import Cloud
from gp_ppl.planning.starts import start_at
from gp_ppl.priors.hyperparameter import is_symbolic
from gp_ppl.priors.prior import Prior
from gp_ppl.pymc_bridge import variables
from gp_ppl.solvers.basis.solver import basis_cost

_PRIOR_DRAWS = 200
_MEAN_DIRECTIONS = 10
_UNINFORMED_FUNCTIONS = 300


def _current_model(name: Any) -> Any:
    if not isinstance(name, str):
        raise InputError(f"The first argument is the GP's name, as for any PyMC variable, not {type(name).__name__}.")
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError("There is no PyMC model here. Call this inside `with pm.Model():`, or use gp.fit.")
    return model


def _prior_draws(expression: Any, count: int = _PRIOR_DRAWS) -> Floats | None:
    try:
        return np.asarray(pm.draw(pt.as_tensor(expression), count, random_seed=0, mode="FAST_COMPILE"), dtype=float)
    except NotImplementedError:  # a flat prior has no draws
        return None


def _stand_in_prior(expression: Any) -> Prior:
    draws = _prior_draws(expression)
    if draws is None:
        return Prior("LogNormal", mu=0, sigma=5)
    if draws.size != _PRIOR_DRAWS:
        raise InputError(f"The expression {expression} has shape {draws.shape[1:]}. Give one value for each input.")
    if np.mean(draws <= 0) > 0.05:
        raise InputError(
            f"The prior of {expression} allows values of 0 or less, but hyperparameters are positive. Use pm.LogNormal."
        )
    low, middle, high = np.log(np.quantile(draws[draws > 0], [0.16, 0.5, 0.84]))
    return Prior("LogNormal", mu=middle, sigma=max((high - low) / 2, 0.01))


def _stand_in(stated: Specification) -> Specification:
    settings = {
        parameter.name: tuple(_stand_in_prior(s) if is_symbolic(s) else s for s in parameter.settings)
        for parameter in stated.hyperparameters[0].all
    }
    parts = stated.data, stated.kernel, stated.likelihood, stated.mean, stated.noise, stated.noise_variance
    return Specification(*parts, settings, sampled=not stated.conjugate)


def _mean_function(mean: Any, data: Dataset) -> Callable[[Floats | None], Any]:
    if isinstance(mean, str):
        raise InputError("Inside your own model, give mean as a number, a PyMC expression or a function of X.")

    def at(x: Floats | None) -> Any:
        is_function = callable(mean) and not is_symbolic(mean)
        value = mean(data.inputs.as_given(data.x if x is None else x)) if is_function else mean
        value = value.squeeze() if is_symbolic(value) else np.squeeze(np.asarray(value, dtype=float))
        if value.ndim and x is not None and not is_function:
            raise InputError(
                "The mean was given row by row, so it is unknown at new points. "
                "Give it as a function of X, or predict with include_mean=False."
            )
        return value

    return at


def _less_mean(y: Floats, mean: Any) -> Floats:
    """What is left for the GP: y less its fit by the directions in which the prior lets the mean vary."""
    draws = _prior_draws(mean, 40) if is_symbolic(mean) else mean[None]
    if draws is None:
        return y - y.mean()
    if draws[0].size not in (1, len(y)):
        raise InputError(f"The mean has {draws[0].size} values for {len(y)} rows. Give one, or one for each row.")
    draws = np.broadcast_to(draws.reshape(len(draws), -1), (len(draws), len(y)))
    residual = y - draws.mean(axis=0)
    _, sizes, directions = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
    kept = directions[sizes > 1e-9 * sizes[0]][: min(_MEAN_DIRECTIONS, len(y) // 3)]
    return residual - kept.T @ (kept @ residual)


def _whole(data: Dataset) -> Dataset:
    if len(data) < data.given_rows:
        raise InputError("Some rows have missing values, and dropping them would misalign your model. Drop them first.")
    return data


def _plan(inference: Inference) -> tuple[Regression, Plan, str]:
    """Exact methods need no stand-in fit."""
    regression, options = inference.specification.regressions[0], inference.candidates[0]
    if not isinstance(inference, ConjugateInference):
        raise InputError('SVGP cannot be part of a PyMC model. Use method="hsgp", or "vfe" with normal noise.')
    if len(options) == 1 and isinstance(options[0], Exact):
        return regression, options[0].plan(regression), "It was asked for, or the rows are few."
    return regression, inference.prepared.plan, inference.prepared.reason


def marginal_likelihood(
    name: str,
    X: Any,
    y: Any,
    kernel: Kernel | str = "matern52",
    noise: Any = None,
    method: Method | str = "auto",
    *,
    mean: Any = 0.0,
    y_error: Any = None,
) -> MarginalGP:
    """Observe y as a GP plus normal noise in the current model, with the GP integrated out.

    Hyperparameters, `noise` (an sd) and `mean` may be PyMC expressions, and `mean` a function of X that returns
    one. Whatever is left as None or a `Prior` becomes a variable `<name>_lengthscale` and so on.
    """
    model, data = _current_model(name), _whole(make_dataset(X, y, y_error=y_error))
    mean_at, chosen, row_variance = _mean_function(mean, data), as_method(method), None
    if np.ndim(noise) if not is_symbolic(noise) else noise.ndim:
        if not isinstance(chosen, Exact | None):
            raise InputError('Noise with a value for each row needs method="exact". For known errors, use y_error.')
        row_variance, noise, chosen = (
            pt.as_tensor(noise) ** 2 + data.extras.get("y_error", 0.0) ** 2,
            0.0,
            Exact(),
        )
    stated = Specification(replace(data, y=_less_mean(data.y, mean_at(None))), as_kernel(kernel), Normal(), 0.0, noise)
    regression, plan, reason = _plan(inference_for(_stand_in(stated), chosen))

    theta = variables.hyperparameter_vector(stated.hyperparameters[0], None, f"{name}_")
    if row_variance is None:
        observed = variables.marginal_variable(name, plan.solver, theta, mean_at(None), data.y)
    else:
        observed = variables.uneven_noise_variable(name, plan.solver, theta, mean_at(None), row_variance, data.y)
    return MarginalGP(name, model, regression, plan, reason, theta, mean_at, observed, data.y, row_variance)


def latent(
    name: str,
    X: Any,
    kernel: Kernel | str = "matern52",
    method: Method | str = "auto",
    *,
    mean: Any = 0.0,
    y: Any = None,
    likelihood: Any = "normal",
    **per_row: Any,
) -> LatentGP:
    """A GP in the current model; its `.f` holds the values at X. The method is "exact" or HSGP.

    `y` and `likelihood` (with `exposure` or `trials`) observe nothing. They are a hint at how much the data will
    say, by which the basis is sized and each weight is centred. Without them the GP is non-centred, its basis
    suits the prior, and default priors take it to be of order 1.
    """
    model, chosen, informed = _current_model(name), as_method(method), y is not None
    if chosen is not None and not chosen.takes_latent:
        raise InputError(f'A latent GP takes method="exact" or "hsgp", not "{chosen.keyword}".')
    family = as_likelihood(likelihood)
    if family.further_kernels:
        raise InputError('For a GP of the log noise, give no y; for the other, give likelihood="normal".')
    data = _whole(make_dataset(X, y if informed else np.resize([-1.0, 1.0], len(as_frame(X, "X").table)), **per_row))
    level = float(family.working(data.y, data.extras.get(family.extra, np.ones(len(data))))[0].mean())
    stated = Specification(data, as_kernel(kernel), family, level, sampled=True)
    inference = inference_for(_stand_in(stated), chosen)
    if not isinstance(inference, LatentInference):
        raise InputError('This GP has too many rows and inputs to sample. Give method="exact" to do so anyway.')
    if informed:
        gp, typical = inference.latent_plan.gps[0], inference.latent_plan.typical(inference.specification)[0]
        regression, plan, reason = gp.regression, gp.plan, gp.reason
    else:
        regression, plan, typical = _plan_from_prior(inference)
        reason = "It was planned from the prior."
    regression = replace(regression, mean=replace(regression.mean, known=0.0))

    theta, mean_at = (
        variables.hyperparameter_vector(stated.hyperparameters[0], None, f"{name}_"),
        _mean_function(mean, data),
    )
    f = variables.latent_variable(name, plan.solver, theta, mean_at(None), typical, informed)
    return LatentGP(name, model, regression, plan, reason, theta, mean_at, f, plan.solver.square_root(typical).size)


def _plan_from_prior(inference: Inference) -> tuple[Regression, Plan, Floats]:
    regression = inference.specification.regressions[0]
    thetas = np.quantile(regression.prior.draw(np.random.default_rng(0), 2000), [0.03, 0.5, 0.97], axis=0)
    amplitudes = regression.covariance.hyperparameters.slots_of("amplitude")
    thetas[:, amplitudes] = thetas[1, amplitudes]
    variance = 0.3**2 * regression.covariance.variance(thetas[1], regression.observations.design).mean()
    regression = regression.observing(np.zeros(regression.rows), np.full(regression.rows, variance))
    cloud, budget = (
        Cloud.of(thetas, start_at(regression, thetas[1])),
        basis_cost(_UNINFORMED_FUNCTIONS, _UNINFORMED_FUNCTIONS),
    )
    return regression, inference.candidates[0][0].sketch(regression, cloud, budget), thetas[1]
