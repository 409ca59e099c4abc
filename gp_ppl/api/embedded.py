"""`gp.marginal_likelihood` and `gp.latent`: the library's solvers inside the user's own PyMC model."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from gp_ppl.api.embedded_gp import LatentGP, MarginalGP, Parts
from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError
from gp_ppl.inference.base import Inference
from gp_ppl.inference.choice import inference_for
from gp_ppl.inference.conjugate import ConjugateInference
from gp_ppl.inference.latent import LatentInference
from gp_ppl.inputs.dataset import Dataset, make_dataset
from gp_ppl.inputs.frames import as_frame
from gp_ppl.kernels.base import Kernel, level_columns
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.normal import Normal
from gp_ppl.model.mean import Mean
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.model.statement import Statement
from gp_ppl.planning.methods.auto import as_method
from gp_ppl.planning.methods.base import Method, Plan
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.starts import start_at
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.priors.defaults import inverse_gamma_between
from gp_ppl.priors.hyperparameter import Setting, is_symbolic
from gp_ppl.pymc_bridge import variables
from gp_ppl.pymc_bridge.prior_matching import MeanAt, less_mean, with_matching_priors
from gp_ppl.pymc_bridge.shared_data import Guard, present_value, row_dimension
from gp_ppl.solvers.basis.solver import basis_cost

_UNINFORMED_FUNCTIONS = 300
# The usual prior reaches down to the spacing of the rows, which takes hundreds of functions. Without a hint, a default
# lengthscale starts at this share of its input's range instead, and the basis's boundary suits the second share.
_SHORTEST = 1 / 25
_LONGEST = 1 / 4
_WEAK_ROW = 10.0  # A row's variance, in variances of the GP: about that of a yes or no.
_TO_PREDICT = "To predict at new points, give them to its predict or draw."


def _current_model(name: str) -> pm.Model:
    if not isinstance(name, str):
        raise InputError(f"The first argument is the GP's name, as for any PyMC variable, not {type(name).__name__}.")
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError("There is no PyMC model here. Call this inside `with pm.Model():`, or use gp.fit.")
    return model


def _mean_function(mean: Setting, data: Dataset) -> MeanAt:
    if isinstance(mean, str | Mean):
        raise InputError("Inside your own model, give mean as a number, a PyMC expression or a function of X.")

    def at(x: Floats | None) -> TensorVariable | Floats:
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


def _dataset(X: Table, y: Table, kernel: Kernel, labelled: bool, **per_row: Table) -> Dataset:
    known = {name: present_value(name, values) for name, values in per_row.items()}
    data = make_dataset(present_value("X", X), present_value("y", y), labelled, level_columns(kernel), **known)
    if data.inputs.outputs:
        raise InputError("Inside your own model y is one column. Stack the outputs, with a column of X to say which.")
    if len(data) < data.given_rows:
        raise InputError("Some rows have missing values, and dropping them would misalign your model. Drop them first.")
    return data


def _plan(inference: Inference) -> tuple[Regression, Plan, str]:
    """Return the regression, its plan and the reason for that. The exact method needs no pilot fit."""
    regression = inference.specification.regression()
    options = inference.candidates[0]
    if not isinstance(inference, ConjugateInference):
        raise InputError('SVGP cannot be part of a PyMC model. Use method="hsgp", or "vfe" with normal noise.')
    if len(options) == 1 and isinstance(options[0], Exact):
        return regression, options[0].plan(regression), "It was asked for, or the rows are few."
    return regression, inference.prepared.plan, inference.prepared.reason


def marginal_likelihood(
    name: str,
    X: Table,
    y: Table,
    kernel: Kernel | str = "matern52",
    noise: Setting = None,
    method: Method | str = "auto",
    *,
    mean: Setting = 0.0,
    y_error: Table = None,
    dims: str | tuple[str] | None = None,
) -> MarginalGP:
    """Observe y as a GP plus normal noise in the current PyMC model, with the GP integrated out.

    Parameters
    ----------
    name : str
        Of the observed variable. Whatever is left as None or a `Prior` becomes `<name>_lengthscale` and so on.
    X : array, DataFrame or pm.Data
        The inputs. The solver holds them, so the model raises an error once `pm.set_data` changes them.
    y : array, Series or pm.Data
        The response. Under an exact method `pm.set_data` may give it new values.
    kernel : Kernel or str
        Its hyperparameters may be PyMC expressions.
    noise : float, Prior, expression or None
        The sd of the noise. With the exact method, an expression may have a value for each row.
    method : str or a method such as gp.HSGP()
        How to solve the GP. An approximation is sized by a pilot fit; measure it afterwards with `check`.
    mean : float, expression or callable
        A function takes X as an array (rows, columns), and may return an expression.
    y_error : number, array or pm.Data, optional
        Known sds of the measurements, which add to the noise.
    dims : str, optional
        The model's dimension for the rows.

    Returns
    -------
    MarginalGP
        With `observed`, and for a trace `predict`, `draw`, `loo`, `log_likelihood` and `check`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     kernel = gp.Matern32(lengthscale=pm.LogNormal("lengthscale"))
    ...     gp.marginal_likelihood("y", [1, 2, 3, 4], [0.3, 0.9, 0.7, 0.1], kernel)
    GP 'y' on x, by exact
    """
    model = _current_model(name)
    kernel = as_kernel(kernel)
    data = _dataset(X, y, kernel, False, y_error=y_error)
    mean_at = _mean_function(mean, data)
    chosen = as_method(method)
    row_variance = None
    dimension = row_dimension(model, dims, len(data))
    if np.ndim(noise) if not is_symbolic(noise) else noise.ndim:
        if not isinstance(chosen, Exact | None):
            raise InputError('Noise with a value for each row needs method="exact". For known errors, use y_error.')
        row_variance = pt.as_tensor(noise) ** 2 + data.extras.get("y_error", 0.0) ** 2
        noise = 0.0
        chosen = Exact()
    stated = Specification(replace(data, y=less_mean(data.y, mean_at(None))), Statement(kernel, Normal(), 0.0, noise))
    regression, plan, reason = _plan(inference_for(with_matching_priors(stated), chosen))

    guard = Guard(name)
    guard.keep("X", X, _TO_PREDICT)
    guard.keep("y_error", y_error)
    guard.keep("y", y, only_shape=plan.exact)  # an approximation was sized for these values
    theta = variables.hyperparameter_vector(stated.hyperparameters[0], None, f"{name}_")
    arguments = name, plan.solver, guard(theta), mean_at(None)
    values = (y if y.ndim == 1 else y.ravel()) if is_symbolic(y) else data.y
    if row_variance is None:
        observed = variables.marginal_variable(*arguments, values, dimension)
    else:
        observed = variables.uneven_noise_variable(*arguments, row_variance, values, dimension)
    parts = Parts(model, regression, plan, reason, theta, mean_at, dimension)
    return MarginalGP(name, parts, observed, row_variance)


def latent(
    name: str,
    X: Table,
    kernel: Kernel | str = "matern52",
    method: Method | str = "auto",
    *,
    mean: Setting = 0.0,
    y: Table = None,
    likelihood: LikelihoodFamily | str = "normal",
    dims: str | tuple[str] | None = None,
    **per_row: Table,
) -> LatentGP:
    """Add a GP to the current PyMC model. Its `f` holds the values at X, for use in the rest of the model.

    Parameters
    ----------
    name : str
        Of f. Whatever is left as None or a `Prior` becomes `<name>_lengthscale` and so on.
    X : array, DataFrame or pm.Data
        The inputs. The solver holds them, so the model raises an error once `pm.set_data` changes them.
    kernel : Kernel or str
        Its hyperparameters may be PyMC expressions.
    method : {"auto", "exact", "hsgp"} or gp.HSGP()
        Measure an approximation afterwards with `check`.
    mean : float, expression or callable
        A function takes X as an array (rows, columns), and may return an expression.
    y, likelihood, **per_row
        These observe nothing. They hint at how much the data will say, by which the basis is sized and each weight
        is centred. Without them each row is taken to say little, and default priors take the GP to be of order 1.
        With a basis, default lengthscales then start at 1/25 of their input's range.
    dims : str, optional
        The model's dimension for the rows.

    Returns
    -------
    LatentGP
        With `f`, and for a trace `predict`, `draw`, `loo`, `log_likelihood` and `check`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     rate = gp.latent("rate", [1, 2, 3, 4], gp.Matern32(lengthscale=2, amplitude=1), "exact")
    ...     counts = pm.Poisson("counts", pm.math.exp(rate.f), observed=[0, 2, 3, 1])
    >>> rate.f.ndim
    1
    """
    model = _current_model(name)
    kernel = as_kernel(kernel)
    chosen = as_method(method)
    informed = y is not None
    if chosen is not None and not chosen.takes_latent:
        raise InputError(f'A latent GP takes method="exact" or "hsgp", not "{chosen.keyword}".')
    family = as_likelihood(likelihood)
    if family.further_kernels or len(family.latent_names) > 1:
        raise InputError('For a GP of the log noise, give no y; for the other, give likelihood="normal".')
    hint = y if informed else np.resize([-1.0, 1.0], len(as_frame(present_value("X", X), "X").table))
    data = _dataset(X, hint, kernel, informed and family.takes_labels, **per_row)
    dimension = row_dimension(model, dims, len(data))
    family = family.bound(data, kernel)
    level = float(family.working(data.y, family.packed(data.extras, len(data)))[0].mean())
    stated = Specification(data, Statement(kernel, family, level, keeps_gp=True))
    inference = LatentInference.for_methods(with_matching_priors(stated), chosen)
    if obstacle := inference.candidates[0][0].obstacle(inference.specification.regression()):
        raise InputError(obstacle)
    ranges: dict[int, float] = {}
    first = inference.candidates[0][0]
    if not (informed or first.is_exact or first.settings()):
        stated, ranges = _as_a_smooth(stated)
        inference = LatentInference.for_methods(with_matching_priors(stated), chosen)
    if informed:
        gp = inference.latent_plan.gps[0]
        typical = inference.latent_plan.typical(inference.specification)[0]
        regression = gp.regression
        plan = gp.plan
        reason = gp.reason
    else:
        regression, plan, typical = _plan_from_prior(inference, ranges)
        reason = "It was planned from the prior."
    regression = replace(regression, mean=replace(regression.mean, known=0.0))

    guard = Guard(name)
    mean_at = _mean_function(mean, data)
    guard.keep("X", X, _TO_PREDICT)
    theta = variables.hyperparameter_vector(stated.hyperparameters[0], None, f"{name}_")
    f = variables.latent_variable(name, plan.solver, theta, guard(mean_at(None)), typical, dimension)
    parts = Parts(model, regression, plan, reason, theta, mean_at, dimension)
    shortest = {slot: _SHORTEST * span for slot, span in ranges.items()}
    return LatentGP(name, parts, f, plan.solver.square_root(typical).size, shortest)


def _plan_from_prior(inference: Inference, ranges: dict[int, float]) -> tuple[Regression, Plan, Floats]:
    """Plan for data that say little in each row. `ranges` are those of `_as_a_smooth`."""
    regression = inference.specification.regression()
    hyperparameters = regression.covariance.hyperparameters
    thetas = np.quantile(regression.prior.draw(np.random.default_rng(0), 2000), [0.03, 0.5, 0.97], axis=0)
    amplitudes = hyperparameters.slots_of("amplitude")
    thetas[:, amplitudes] = thetas[1, amplitudes]
    for slot, span in ranges.items():
        thetas[[0, 2], slot] = _SHORTEST * span, _LONGEST * span
    variance = _WEAK_ROW * regression.covariance.variance(thetas[1], regression.observations.design).mean()
    regression = regression.observing(np.zeros(regression.rows), np.full(regression.rows, variance))
    validation_points = ValidationPoints.of(thetas, start_at(regression, thetas[1]))
    budget = basis_cost(_UNINFORMED_FUNCTIONS, _UNINFORMED_FUNCTIONS)
    return regression, inference.candidates[0][0].sketch(regression, validation_points, budget), thetas[1]


def _as_a_smooth(stated: Specification) -> tuple[Specification, dict[int, float]]:
    """Return it with default lengthscales that a small basis can serve, and the range of the input for each slot."""
    if any(leaf.settings.get(name) is not None for leaf in stated.kernel.leaves() for name in ("lengthscale", "decay")):
        return stated, {}
    spans = 2 * stated.regression().covariance.design.half_ranges
    priors = {}
    ranges: dict[int, float] = {}
    for each in (each for each in stated.hyperparameters[0].free if each.role == "lengthscale" and each.columns):
        ranges |= dict(zip(each.slots, spans[list(each.columns)].tolist(), strict=True))
        priors[each.name] = tuple(inverse_gamma_between(_SHORTEST * ranges[s], 2 * ranges[s]) for s in each.slots)
    return Specification(stated.data, replace(stated.statement, priors=priors)), ranges
