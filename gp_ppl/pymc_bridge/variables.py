"""The pieces that put a GP into the current PyMC model. Ready-made and hand-written models share them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats, Mask
from gp_ppl.model.regression import Regression
from gp_ppl.priors.hyperparameter import Hyperparameter, Hyperparameters
from gp_ppl.priors.joint import typical_theta
from gp_ppl.priors.prior import Prior, pymc_variable, stacked
from gp_ppl.pymc_bridge.ops import Colour, Gram, LogLikelihood, OfTheta
from gp_ppl.solvers.base import Solver, SquareRoot

_STEP = 1e-6  # of a central difference


def hyperparameter_vector(hyperparameters: Hyperparameters, start: Floats | None, prefix: str = "") -> TensorVariable:
    """θ as a tensor, with a variable for each prior and each derived quantity. `start` gives the initial values."""
    parts = [pt.atleast_1d(hyperparameter_variable(p, start, prefix)).astype("float64") for p in hyperparameters.all]
    theta = pt.specify_shape(pt.concatenate(parts), hyperparameters.size) if parts else pt.zeros(0)
    logged = hyperparameters.logged()
    for name, labels, function in hyperparameters.derived:
        size = len(function(typical_theta(hyperparameters)))
        dims = f"{prefix}{name}_input" if labels else None
        if dims:
            pm.modelcontext(None).add_coord(dims, labels)
        values = OfTheta(function, size, logged, partial(_differenced, function, logged))(theta)
        pm.Deterministic(prefix + name, values if labels else values[0], dims=dims)
    return theta


def _differenced(function: Callable[[Floats], Floats], logged: Mask, theta: Floats, weights: Floats) -> Floats:
    steps = _STEP * np.diag(np.where(logged, theta, 1.0))
    return (function(theta + steps) - function(theta - steps)) @ weights / (2 * _STEP)


def hyperparameter_variable(parameter: Hyperparameter, start: Floats | None, prefix: str) -> TensorVariable:
    """Return a scalar, or a vector if it has labels, after adding a variable for each prior to the current model."""
    settings = parameter.settings
    name = prefix + (parameter.square_name if parameter.squared else parameter.name)
    has_prior = any(isinstance(setting, Prior) for setting in settings)
    dims = prefix + parameter.dimension if parameter.labels and has_prior else None
    if dims:
        pm.modelcontext(None).add_coord(dims, parameter.labels)
    initial = np.full(len(settings), None) if start is None else start[parameter.slots] ** (1 + parameter.squared)
    joint = stacked(settings)
    if joint is not None:
        initval = None if start is None else initial.squeeze()
        value = pymc_variable(joint, parameter.support, name, dims=dims, initval=initval)
    else:
        names = [f"{name}[{label}]" for label in parameter.labels]
        elements = [
            pymc_variable(setting, parameter.support, names[i], initval=initial[i])
            if isinstance(setting, Prior)
            else _tensor(setting)
            for i, setting in enumerate(settings)
        ]
        value = pt.stack(elements) if parameter.labels else elements[0]
    if parameter.squared:
        value = pt.sqrt(value)
    if has_prior and (parameter.squared or joint is None):
        value = pm.Deterministic(prefix + parameter.name, value, dims=dims)
    return value


def _tensor(value: TensorVariable | Floats | float) -> TensorVariable:
    return pt.as_tensor(np.float64(value) if isinstance(value, float) else value).astype("float64")


def latent_mean(regression: Regression, theta: TensorVariable) -> TensorVariable | Floats:
    """At the training rows, with the parameters of a `gp.Mean`."""
    known = regression.mean(regression.x)
    design = regression.observations.design
    if (term := regression.mean_term) is None:
        return known

    def pullback(theta: Floats, weights: Floats) -> Floats:
        term.pullback(theta, design, weights, gradient := np.zeros(len(theta)))
        return gradient

    logged = regression.covariance.hyperparameters.logged()
    return known + OfTheta(partial(regression.mean_shift, design=design), len(known), logged, pullback)(theta)


class _Marginal:
    """The log density and the sampler of y. A class, so that models can be sent to other processes."""

    def __init__(self, solver: Solver, y: Floats | None) -> None:
        """`y` is given if the solver holds it, less a known mean."""
        self.solver = solver
        self.y = y
        self._ops: dict[bool, LogLikelihood] = {}

    def logp(self, value: TensorVariable, theta: TensorVariable, mean: TensorVariable) -> TensorVariable:
        held = self.y is not None and isinstance(value, Constant) and np.array_equal(value.data, self.y)
        if held not in self._ops:
            self._ops[held] = LogLikelihood(self.solver, any_y=not held)
        density = self._ops[held](theta, self.solver.read_y() if held else value - mean)[0]
        # A user's expression may leave the support. Noise, and what is fixed, may sit on its edge.
        elements = [(p, setting) for p in self.solver.covariance.hyperparameters.all for setting in p.settings]
        lower, upper = np.array([parameter.support for parameter, _ in elements]).T
        closed = [parameter.role == "noise" or isinstance(setting, float) for parameter, setting in elements]
        inside = (theta >= np.where(closed, lower, np.nextafter(lower, np.inf))) & (theta <= upper)
        return pt.switch(pt.all(inside), density, -np.inf)

    def random(self, theta: Floats, mean: Floats, rng: np.random.Generator, size: tuple[int, ...] | None) -> Floats:
        batch = tuple(size) if size is not None else np.broadcast_shapes(theta.shape[:-1], mean.shape[:-1])
        thetas = np.broadcast_to(theta, (*batch, theta.shape[-1])).reshape(-1, theta.shape[-1])
        return mean + np.reshape([self.solver.simulate(np.array(row), rng) for row in thetas], (*batch, -1))


def marginal_variable(
    name: str,
    solver: Solver,
    theta: TensorVariable,
    mean: TensorVariable | Floats,
    y: TensorVariable | Floats,
    dims: str | None = None,
) -> TensorVariable:
    """Observed y with the GP integrated out. If `mean` and y are arrays, the solver holds their difference."""
    rows = len(solver.observations)
    known = isinstance(mean, np.ndarray) and isinstance(y, np.ndarray)
    marginal = _Marginal(solver, y if known else None)
    means = pt.as_tensor(np.full(rows, mean)) if known else pt.broadcast_to(_tensor(mean).squeeze(), (rows,))
    return pm.CustomDist(
        name, theta, means, logp=marginal.logp, random=marginal.random, signature="(p),(n)->(n)", observed=y, dims=dims
    )


def uneven_noise_variable(
    name: str,
    solver: Solver,
    theta: TensorVariable,
    mean: TensorVariable | Floats,
    variance: TensorVariable,
    y: TensorVariable | Floats,
    dims: str | None,
) -> TensorVariable:
    """The same for noise that is an expression with a value for each row, by PyMC's own multivariate normal."""
    means = pt.broadcast_to(_tensor(mean).squeeze(), (len(solver.observations),))
    return pm.MvNormal(name, mu=means, cov=Gram(solver)(theta) + pt.diag(variance), observed=y, dims=dims)


def partial_centring(root: SquareRoot, typical: Floats) -> tuple[Floats, Floats]:
    """Return how far the data determine each weight at the `typical` θ, and its posterior mean when so centred."""
    gram, projection, _ = root.products(typical)
    covariance = np.linalg.inv(gram + np.eye(root.size))
    centring = np.clip(1 - np.diag(covariance), 0.0, 1.0).round(3)
    arrays, forward, _ = root.symbolic()
    log_sd = forward(arrays, typical, np.zeros(root.size), centring)[1]
    return centring, covariance @ projection * np.exp(log_sd)


def latent_variable(
    name: str,
    solver: Solver,
    theta: TensorVariable,
    mean: TensorVariable | Floats,
    typical: Floats,
    dims: str | None = None,
) -> TensorVariable:
    """The GP at the training inputs, as a deterministic function of weights with normal priors.

    A weight is centred to the degree that the solver's observations determine it at the `typical` θ.
    """
    root = solver.square_root(typical)
    rows = len(solver.observations)
    colour = Colour(root.symbolic(), rows, root.size, solver.covariance.hyperparameters.logged())
    centring, start = partial_centring(root, typical)
    sd = pt.exp(colour(theta, np.zeros(root.size), centring)[1])
    weights = pm.Normal(f"{name}_weights", 0.0, sd, shape=root.size, initval=start)
    return pm.Deterministic(name, _tensor(mean) + colour(theta, weights, centring)[0], dims=dims)
