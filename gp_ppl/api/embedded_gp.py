"""A GP inside the user's own PyMC model, and what can be asked of it given their trace."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from gp_ppl import compat, limits
from gp_ppl.arrays import Floats, Ints, Table, evenly_spaced, take_columns
from gp_ppl.errors import InputError, probability, warn, whole_number
from gp_ppl.inference.latent import nugget
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.base import Plan
from gp_ppl.planning.prepare import Prepared
from gp_ppl.planning.starts import start_at
from gp_ppl.planning.validation_points import points_at_draws
from gp_ppl.policy import MIXING
from gp_ppl.posterior import loo
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.diagnostics import approximation_problems
from gp_ppl.posterior.latent import LatentPosterior, Sampled, WithVaryingData, in_blocks, point_chunks
from gp_ppl.posterior.mixing import Mixing, whitened
from gp_ppl.posterior.mixtures import mixed_normal
from gp_ppl.posterior.prediction import summary_table
from gp_ppl.pymc_bridge import evaluation
from gp_ppl.pymc_bridge.prior_matching import MeanAt
from gp_ppl.solvers.base import Moments
from gp_ppl.solvers.observations import Observations

_PRESSED_SHARE = 0.1  # of a posterior, in a tail that holds a hundredth of the prior


def _posterior(idata: compat.InferenceData) -> xr.Dataset:
    try:
        return compat.groups_of(idata)["posterior"]
    except (KeyError, TypeError, AttributeError):
        raise InputError("Give the trace that pm.sample returned: it needs a posterior group.") from None


def _recorded_data(model: pm.Model, idata: compat.InferenceData) -> dict[TensorVariable, Floats]:
    """Return the values that the model's `pm.Data` had when the trace was sampled."""
    groups = compat.groups_of(idata)
    named = {"constant_data": {variable.name: variable for variable in model.data_vars}}
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    named["observed_data"] = {name: value for name, value in observed.items() if not isinstance(value, Constant)}
    return {
        variable: groups[group][name].to_numpy().reshape(groups[group][name].shape if variable.ndim else ())
        for group, variables in named.items()
        for name, variable in variables.items()
        if name in groups.get(group, ())
    }


class Parts(NamedTuple):
    model: pm.Model
    regression: Regression
    plan: Plan
    reason: str
    theta: TensorVariable
    mean: MeanAt
    dimension: str | None  # of the rows


@dataclass(frozen=True, repr=False)
class EmbeddedGP:
    name: str
    _parts: Parts

    def __repr__(self) -> str:
        inputs = ", ".join(self._parts.regression.inputs.names)
        return f"GP {self.name!r} on {inputs}, by {self._parts.plan.method.keyword}"

    def _draws(self, idata: compat.InferenceData, most: int | None) -> Ints:
        sizes = _posterior(idata).sizes
        return evenly_spaced(sizes["chain"] * sizes["draw"], most or sizes["chain"] * sizes["draw"])

    def _evaluate(
        self,
        idata: compat.InferenceData,
        draws: Ints,
        outputs: Sequence[TensorVariable | Floats],
        given: Sequence[TensorVariable] = (),
        as_fitted: bool = True,
    ) -> list[Floats]:
        """Evaluate expressions of the model at each draw. The Deterministics `given` are read from the trace.

        With `as_fitted`, so is any `pm.Data` that it records, whatever `pm.set_data` has done since.
        """
        model = self._parts.model
        posterior = _posterior(idata)
        tensors = [pt.as_tensor(output) for output in outputs]
        values = _recorded_data(model, idata) if as_fitted else {}
        values = {variable: np.broadcast_to(data, (len(draws), *data.shape)) for variable, data in values.items()}
        for variable in evaluation.needed(tensors, [*model.free_RVs, *given]):
            if variable.name not in posterior:
                raise InputError(f"The trace has no variable {variable.name!r}. Give the trace of this model, whole.")
            array = posterior[variable.name].transpose("chain", "draw", ...).to_numpy()
            values[variable] = array[divmod(draws, array.shape[1])]
        return [result.astype(float) for result in evaluation.at_draws(tensors, values, len(draws))]

    def _conditional(self, idata: compat.InferenceData, draws: Ints) -> LatentPosterior:
        raise NotImplementedError

    def _means_at(self, idata: compat.InferenceData, draws: Ints, x: Floats, include_mean: bool) -> Floats:
        return (
            self._evaluate(idata, draws, [self._parts.mean(x)], as_fitted=False)[0].reshape(len(draws), -1)
            if include_mean
            else np.zeros((1, 1))
        )

    def _predict(
        self, idata: compat.InferenceData, X_new: Table, prob: float, include_mean: bool, noise: bool, first: int
    ) -> pd.DataFrame:
        x, index = self._parts.regression.inputs.encode(X_new)
        prob = probability("prob", prob)
        draws = self._draws(idata, MIXING.population)
        gp = self._conditional(idata, draws)
        # The rest of the user's model moves a prediction too, and counts towards the measured error.
        mixing = Mixing(whitened(gp.thetas, gp.thetas), evenly_spaced(len(draws), first), len(draws))

        def moments_at(chunk: Floats, some: Ints, used: Ints) -> Moments:
            points = take_columns(chunk, some)
            mean, variance = gp.marginals(points, used)
            offsets = self._means_at(idata, draws[used], points, include_mean)
            return Moments(mean + offsets, variance + noise * gp.thetas[used, -1:] ** 2)

        chunks = (chunk for _, chunk in point_chunks(x, mixing.width))
        mixtures = (mixed_normal(mixing, partial(moments_at, chunk), chunk.shape[1]) for chunk in chunks)
        return summary_table(mixtures, index, prob, median=False)

    def draw(
        self,
        idata: compat.InferenceData,
        X_new: Table,
        draws: int = 100,
        *,
        seed: int | None = None,
        include_mean: bool = True,
    ) -> Floats:
        """Draw whole functions from the posterior.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What `pm.sample` gave for your model.
        X_new : array, DataFrame or list
            Points in the form of X.
        draws : int
            How many functions.
        seed : int, optional
            Without one, each call gives new draws.
        include_mean : bool
            Whether to add the mean. Without it, the result is the GP alone.

        Returns
        -------
        ndarray
            Of shape (draws, points).
        """
        x = self._parts.regression.inputs.encode(X_new)[0]
        used = self._draws(idata, 1000)
        rng = np.random.default_rng(seed)
        chosen = np.resize(rng.permutation(len(used)), whole_number("draws", draws, 1, limits.most_draws(x.shape[1])))
        gp = self._conditional(idata, used)
        means = np.broadcast_to(self._means_at(idata, used, x, include_mean), (len(used), x.shape[1]))
        return in_blocks(lambda some: gp.sample(x, some, rng) + means[some], chosen, x.shape[1])

    def _typical_data(self, idata: compat.InferenceData) -> tuple[Floats, Floats]:
        """Return the y and the known variances of a problem with normal noise that stands for this GP's."""
        raise NotImplementedError

    def check(self, idata: compat.InferenceData) -> Approximation:
        """Measure the approximation at these draws. A failure raises a `FitWarning`.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What `pm.sample` gave for your model.

        Returns
        -------
        Approximation
            The method, and its error.
        """
        thetas = self._evaluate(idata, self._draws(idata, 1000), [self._parts.theta])[0]
        regression = (
            self._parts.regression
            if self._parts.plan.exact
            else self._parts.regression.observing(*self._typical_data(idata))
        )
        plan = replace(self._parts.plan, solver=self._parts.plan.solver.on(regression.observations))
        mode = start_at(regression, np.median(thetas, axis=0))
        validation_points = points_at_draws(thetas, np.flatnonzero(np.ptp(thetas, axis=0)), mode)
        with single_blas_thread():
            approximation = (
                Prepared(regression, plan, [mode], validation_points, self._parts.reason)
                .measured(validation_points)
                .approximation()
            )
        for text in approximation_problems(approximation):
            warn(f"{self.name}: {text}")
        self._warn_of_short_lengthscales(thetas)
        return approximation

    def _warn_of_short_lengthscales(self, thetas: Floats) -> None:
        """Warn where a prior that was narrowed for the sake of the basis has held a lengthscale back."""

    def _log_likelihood(self, idata: compat.InferenceData, draws: Ints) -> Floats:
        raise NotImplementedError

    def log_likelihood(self, idata: compat.InferenceData) -> xr.DataArray:
        """Compute each observation's term for leave-one-out cross-validation.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What `pm.sample` gave for your model.

        Returns
        -------
        DataArray
            By chain, draw and row.
        """
        posterior = _posterior(idata)
        terms = self._log_likelihood(idata, self._draws(idata, None))
        coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
        labels = self._parts.model.coords.get(self._parts.dimension)
        fits = labels is not None and len(labels) == terms.shape[1]
        coords[self._parts.dimension or "row"] = list(labels) if fits else np.arange(terms.shape[1])
        return xr.DataArray(
            terms.reshape(len(coords["chain"]), len(coords["draw"]), -1), coords, list(coords), self.name
        )

    def loo(self, idata: compat.InferenceData) -> compat.ELPDData:
        """Estimate how well each observation of this GP is predicted from the others.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What `pm.sample` gave for your model.

        Returns
        -------
        ELPDData
            ArviZ's result, for `az.compare`.
        """
        result = loo.from_terms(self._log_likelihood(idata, self._draws(idata, 1000)))
        for problem in result.problems():
            warn(problem)
        return result.elpd_data()


@dataclass(frozen=True, repr=False)
class MarginalGP(EmbeddedGP):
    """From `gp.marginal_likelihood`. `observed` is its PyMC variable."""

    observed: TensorVariable
    _row_variance: TensorVariable | None  # an expression, where the noise differs between rows

    def _data(self, idata: compat.InferenceData, draws: Ints) -> tuple[Floats, Floats, Floats]:
        known = self._parts.regression.observations.known_variance
        outputs = [
            self._parts.theta,
            self._parts.mean(None),
            known if self._row_variance is None else self._row_variance,
        ]
        y = self._parts.model.rvs_to_values[self.observed]
        thetas, means, variances, ys = self._evaluate(idata, draws, [*outputs, y])
        return thetas, ys - means.reshape(len(draws), -1), variances

    def _conditional(self, idata: compat.InferenceData, draws: Ints) -> LatentPosterior:
        return WithVaryingData(self._parts.regression, self._parts.plan.solver, *self._data(idata, draws))

    def _typical_data(self, idata: compat.InferenceData) -> tuple[Floats, Floats]:
        _, residuals, variances = self._data(idata, self._draws(idata, 50))
        return residuals.mean(axis=0), variances.mean(axis=0)

    def predict(
        self,
        idata: compat.InferenceData,
        X_new: Table,
        noise: bool = False,
        prob: float = 0.95,
        *,
        include_mean: bool = True,
    ) -> pd.DataFrame:
        """Predict at new points, with the uncertainty of your whole model mixed in.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What `pm.sample` gave for your model.
        X_new : array, DataFrame or list
            Points in the form of X.
        noise : bool
            Whether to predict a new observation, and not the function.
        prob : float
            The probability of the central interval.
        include_mean : bool
            Whether to add the mean. Without it, the result is the GP alone.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper` for each point.
        """
        if noise and self._row_variance is not None:
            raise InputError("The noise differs between rows, and is unknown at new ones. Predict with noise=False.")
        return self._predict(idata, X_new, prob, include_mean, noise, 250)

    def _log_likelihood(self, idata: compat.InferenceData, draws: Ints) -> Floats:
        gp = self._conditional(idata, draws)
        order = np.arange(len(draws))
        residuals = self._data(idata, draws)[1]
        return normal_log_density(residuals, *gp.leave_one_out(order, np.arange(residuals.shape[1])))


@dataclass(frozen=True, repr=False)
class LatentGP(EmbeddedGP):
    """From `gp.latent`. `f` is the function at the training rows, for use in the rest of the model."""

    f: TensorVariable
    _weights: int
    _shortest: dict[int, float]  # by slot: where a narrowed prior has 1% of its mass below

    def _warn_of_short_lengthscales(self, thetas: Floats) -> None:
        for slot, shortest in self._shortest.items():
            if np.mean(thetas[:, slot] < shortest) > _PRESSED_SHARE:
                warn(
                    f"{self.name}: the data want a lengthscale below {shortest:.3g}, where its default prior ends, so "
                    "the function may be too smooth. Give y= as a hint, or give the lengthscale a prior."
                )

    def _conditional(self, idata: compat.InferenceData, draws: Ints) -> LatentPosterior:
        thetas, f, means = self._evaluate(idata, draws, [self._parts.theta, self.f, self._parts.mean(None)], [self.f])
        f = f - means.reshape(len(draws), -1)
        regression = self._parts.regression
        solver = self._parts.plan.solver.on(
            Observations(regression.observations.design, f[0], nugget(f, self._weights))
        )
        return Sampled(regression, solver, thetas, f + regression.mean(regression.x))

    def predict(
        self, idata: compat.InferenceData, X_new: Table, prob: float = 0.95, *, include_mean: bool = True
    ) -> pd.DataFrame:
        """Predict the function at new points, before any link.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What `pm.sample` gave for your model.
        X_new : array, DataFrame or list
            Points in the form of X.
        prob : float
            The probability of the central interval.
        include_mean : bool
            Whether to add the mean. Without it, the result is the GP alone.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper` for each point.
        """
        return self._predict(idata, X_new, prob, include_mean, False, 1000)

    def _log_densities(self) -> list[TensorVariable]:
        """Return the log densities of the observed variables that depend on this GP."""
        # PyMC 5 lists a variable twice once it has drawn from the posterior predictive.
        observed = [rv for rv in dict.fromkeys(self._parts.model.observed_RVs) if self.f in set(ancestors([rv]))]
        if not observed:
            raise InputError(f"No observed variable depends on {self.name!r}. Use its .f in a likelihood.")
        return [pm.logp(rv, self._parts.model.rvs_to_values[rv], warn_rvs=False) for rv in observed]

    def _log_likelihood(self, idata: compat.InferenceData, draws: Ints) -> Floats:
        terms = pt.concatenate([density.ravel() for density in self._log_densities()])
        return self._evaluate(idata, draws, [terms], [self.f])[0]

    def _typical_data(self, idata: compat.InferenceData) -> tuple[Floats, Floats]:
        """Return sites from the score and curvature in f of the user's likelihood, averaged over the draws."""
        score = pytensor.grad(sum(density.sum() for density in self._log_densities()), self.f)
        outputs = [self.f - self._parts.mean(None), score, -pytensor.grad(score.sum(), self.f)]
        f, scores, curvatures = (
            v.mean(axis=0) for v in self._evaluate(idata, self._draws(idata, 100), outputs, [self.f])
        )
        precision = np.maximum(curvatures, 0.01 * np.abs(curvatures).mean())
        return f + scores / precision, 1 / precision
