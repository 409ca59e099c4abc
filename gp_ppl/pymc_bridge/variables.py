"""The pieces that put a GP into the current PyMC model. Ready-made and hand-written models share them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from gp_ppl.arrays import Floats
from gp_ppl.priors.hyperparameter import Hyperparameter, Hyperparameters
from gp_ppl.priors.prior import Prior, pymc_variable, stacked
from gp_ppl.pymc_bridge.ops import Colour, Gram, LogLikelihood
from gp_ppl.solvers.base import Solver


def hyperparameter_vector(hyperparameters: Hyperparameters, start: Floats | None, prefix: str = "") -> Any:
    """θ as a tensor, with a variable for each prior. `start` gives the initial values."""
    parts = [pt.atleast_1d(_variable(p, start, prefix)).astype("float64") for p in hyperparameters.all]
    return pt.specify_shape(pt.concatenate(parts), hyperparameters.size) if parts else pt.zeros(0)


def _variable(parameter: Hyperparameter, start: Floats | None, prefix: str) -> Any:
    settings, name = (
        parameter.settings,
        prefix + (parameter.square_name if parameter.squared else parameter.name),
    )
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


def _tensor(value: Any) -> Any:
    return pt.as_tensor(np.float64(value) if isinstance(value, float) else value).astype("float64")


class _Marginal:
    """The log density and the sampler of y. A class, so that models can be sent to other processes."""

    def __init__(self, solver: Solver, y: Floats, known_mean: Floats | None) -> None:
        self.solver, self.y, self.known_mean = solver, y, known_mean
        self._ops: dict[bool, LogLikelihood] = {}

    def logp(self, value: Any, theta: Any, mean: Any) -> Any:
        observed = self.known_mean is not None and isinstance(value, Constant) and np.array_equal(value.data, self.y)
        solver = self.solver if observed else self.solver.for_any_y()
        residual = solver.read_y() if observed else value - mean
        if observed not in self._ops:
            self._ops[observed] = LogLikelihood(solver, len(solver.read_y()))
        density = self._ops[observed](theta, residual)[0]
        return pt.switch(pt.all(theta[:-1] > 0) & (theta[-1] >= 0), density, -np.inf)

    def random(self, theta: Floats, mean: Floats, rng: np.random.Generator, size: Any) -> Floats:
        batch = tuple(size) if size is not None else np.broadcast_shapes(theta.shape[:-1], mean.shape[:-1])
        thetas = np.broadcast_to(theta, (*batch, theta.shape[-1])).reshape(-1, theta.shape[-1])
        return mean + np.reshape([self.solver.simulate(np.array(row), rng) for row in thetas], (*batch, -1))


def marginal_variable(name: str, solver: Solver, theta: Any, mean: Any, y: Floats) -> Any:
    """Observed y with the GP integrated out. If `mean` is an array, the solver holds y less that mean."""
    known = isinstance(mean, np.ndarray)
    marginal = _Marginal(solver, y, mean if known else None)
    means = pt.as_tensor(np.full(len(y), mean)) if known else pt.broadcast_to(_tensor(mean).squeeze(), (len(y),))
    return pm.CustomDist(
        name, theta, means, logp=marginal.logp, random=marginal.random, signature="(p),(n)->(n)", observed=y
    )


def uneven_noise_variable(name: str, solver: Solver, theta: Any, mean: Any, variance: Any, y: Floats) -> Any:
    """The same for noise that is an expression with a value for each row, by PyMC's own multivariate normal."""
    means = pt.broadcast_to(_tensor(mean).squeeze(), (len(y),))
    return pm.MvNormal(name, mu=means, cov=Gram(solver)(theta) + pt.diag(variance), observed=y)


def latent_variable(name: str, solver: Solver, theta: Any, mean: Any, typical: Floats, informed: bool) -> Any:
    """The GP at the training inputs, as a deterministic function of weights with normal priors.

    A weight is centred to the degree that the solver's observations determine it at the `typical` θ;
    without `informed`, none is.
    """
    root, rows = solver.square_root(typical), len(solver.observations)
    colour = Colour(root.symbolic(), rows, root.size, len(typical))
    centring, start = np.zeros(root.size), np.zeros(root.size)
    if informed:
        gram, projection, _ = root.products(typical)
        covariance = np.linalg.inv(gram + np.eye(root.size))
        centring = np.clip(1 - np.diag(covariance), 0.0, 1.0).round(3)
        start = covariance @ projection * np.exp(colour.call(typical, start, centring)[1])
    sd = pt.exp(colour(theta, np.zeros(root.size), centring)[1]) if informed else 1.0
    weights = pm.Normal(f"{name}_weights", 0.0, sd, shape=root.size, initval=start if informed else None)
    return pm.Deterministic(name, _tensor(mean) + colour(theta, weights, centring)[0])
