"""A GP inside the user's own PyMC model, and what can be asked of it given their trace."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from gp_ppl import compat
from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.errors import InputError, probability, warn, whole_number
from gp_ppl.inference.latent import nugget
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.base import Plan
from gp_ppl.planning.modes import posterior_cloud
from gp_ppl.planning.prepare import Prepared
from gp_ppl.planning.starts import start_at
from gp_ppl.posterior import loo
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.conditional import ConditionalGP, point_chunks
from gp_ppl.posterior.diagnostics import approximation_problems
from gp_ppl.posterior.mixtures import SUMMARY_COLUMNS, NormalMixture
from gp_ppl.solvers.base import Moments
from gp_ppl.solvers.observations import Observations


def _posterior(idata: Any) -> Any:
    try:
        return compat.groups_of(idata)["posterior"]
    except (KeyError, TypeError, AttributeError):
        raise InputError("Give the trace that pm.sample returned: it needs a posterior group.") from None


@dataclass(frozen=True, repr=False)
class EmbeddedGP:
    name: str
    _model: Any
    _regression: Regression
    _plan: Plan
    _reason: str
    _theta: Any
    _mean: Callable[[Floats | None], Any]  # an expression at new centred points, or with None at the training rows

    def __repr__(self) -> str:
        return f"GP {self.name!r} on {', '.join(self._regression.inputs.names)}, by {self._plan.method.keyword}"

    def _draws(self, idata: Any, most: int | None) -> Ints:
        sizes = _posterior(idata).sizes
        return evenly_spaced(sizes["chain"] * sizes["draw"], most or sizes["chain"] * sizes["draw"])

    def _evaluate(self, idata: Any, draws: Ints, outputs: Sequence[Any], given: Sequence[Any] = ()) -> list[Floats]:
        """Expressions of the model at each draw. The Deterministics `given` are read from the trace."""
        posterior, outputs = _posterior(idata), [pt.as_tensor(output) for output in outputs]
        needed = set(ancestors(outputs, blockers=[*self._model.free_RVs, *given]))
        inputs = [variable for variable in (*self._model.free_RVs, *given) if variable in needed]
        for variable in inputs:
            if variable.name not in posterior:
                raise InputError(f"The trace has no variable {variable.name!r}. Give the trace of this model, whole.")
        function = pytensor.function(inputs, outputs, mode="FAST_COMPILE")
        arrays = [posterior[variable.name].transpose("chain", "draw", ...).to_numpy() for variable in inputs]
        results = [function(*(a[divmod(draw, a.shape[1])] for a in arrays)) for draw in draws]
        return [np.array(values, dtype=float) for values in zip(*results, strict=True)]

    def _conditional(self, idata: Any, draws: Ints) -> ConditionalGP:
        raise NotImplementedError

    def _means_at(self, idata: Any, draws: Ints, x: Floats, include_mean: bool) -> Floats:
        return (
            self._evaluate(idata, draws, [self._mean(x)])[0].reshape(len(draws), -1)
            if include_mean
            else np.zeros((1, 1))
        )

    def _predict(self, idata: Any, X_new: Any, prob: float, include_mean: bool, noise: bool, most: int) -> pd.DataFrame:
        (x, index), prob = self._regression.inputs.encode(X_new), probability("prob", prob)
        draws, parts = self._draws(idata, most), [np.empty((0, 4))]
        gp = self._conditional(idata, draws)
        for _, points in point_chunks(x, len(draws)):
            offsets = self._means_at(idata, draws, points, include_mean)
            mean, variance = gp.marginals(points, np.arange(len(draws)))
            parts.append(
                NormalMixture(Moments(mean + offsets, variance + noise * gp.thetas[:, -1:] ** 2)).summary(prob)
            )
        return pd.DataFrame(np.vstack(parts), index, SUMMARY_COLUMNS)

    def draw(
        self, idata: Any, X_new: Any, draws: int = 100, *, seed: int | None = None, include_mean: bool = True
    ) -> Floats:
        """A (draws, points) array of joint draws of the function."""
        x, used, rng = self._regression.inputs.encode(X_new)[0], self._draws(idata, 1000), np.random.default_rng(seed)
        chosen = np.resize(rng.permutation(len(used)), whole_number("draws", draws, 1))
        return self._conditional(idata, used).draw(x, chosen, rng) + self._means_at(
            idata, used[chosen], x, include_mean
        )

    def _typical_data(self, idata: Any) -> tuple[Floats, Floats]:
        """The y and the known variances of a problem with normal noise that stands for this GP's."""
        raise NotImplementedError

    def check(self, idata: Any) -> Approximation:
        """Measure the approximation at these draws. A failure raises a `FitWarning`."""
        thetas = self._evaluate(idata, self._draws(idata, 1000), [self._theta])[0]
        regression = self._regression if self._plan.exact else self._regression.observing(*self._typical_data(idata))
        plan = replace(self._plan, solver=self._plan.solver.on(regression.observations))
        mode = start_at(regression, np.median(thetas, axis=0))
        cloud = posterior_cloud(thetas, np.flatnonzero(np.ptp(thetas, axis=0)), mode)
        with single_blas_thread():
            approximation = Prepared(regression, plan, [mode], cloud, self._reason).measured(cloud).approximation()
        for text in approximation_problems(approximation):
            warn(f"{self.name}: {text}")
        return approximation

    def _log_likelihood(self, idata: Any, draws: Ints) -> Floats:
        raise NotImplementedError

    def log_likelihood(self, idata: Any) -> xr.DataArray:
        """The (chain, draw, row) terms that PSIS-LOO needs."""
        posterior, terms = _posterior(idata), self._log_likelihood(idata, self._draws(idata, None))
        coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")} | {"row": np.arange(terms.shape[1])}
        return xr.DataArray(
            terms.reshape(len(coords["chain"]), len(coords["draw"]), -1), coords, list(coords), self.name
        )

    def loo(self, idata: Any) -> Any:
        """ArviZ's `ELPDData` for the observations that this GP explains."""
        result = loo.from_terms(self._log_likelihood(idata, self._draws(idata, 1000)))
        for problem in result.problems():
            warn(problem)
        return result.elpd_data()


@dataclass(frozen=True, repr=False)
class MarginalGP(EmbeddedGP):
    """From `gp.marginal_likelihood`. `observed` is its PyMC variable."""

    observed: Any
    _y: Floats
    _row_variance: Any  # an expression, where the noise differs between rows

    def _data(self, idata: Any, draws: Ints) -> tuple[Floats, Floats, Floats]:
        known = self._regression.observations.known_variance
        outputs = [self._theta, self._mean(None), known if self._row_variance is None else self._row_variance]
        thetas, means, variances = self._evaluate(idata, draws, outputs)
        return thetas, self._y - means.reshape(len(draws), -1), variances

    def _conditional(self, idata: Any, draws: Ints) -> ConditionalGP:
        thetas, residuals, variances = self._data(idata, draws)
        design = self._regression.observations.design
        return ConditionalGP(
            self._regression,
            self._plan.solver,
            thetas,
            lambda i: Observations(design, residuals[i], variances[i]),
        )

    def _typical_data(self, idata: Any) -> tuple[Floats, Floats]:
        _, residuals, variances = self._data(idata, self._draws(idata, 50))
        return residuals.mean(axis=0), variances.mean(axis=0)

    def predict(
        self, idata: Any, X_new: Any, noise: bool = False, prob: float = 0.95, *, include_mean: bool = True
    ) -> pd.DataFrame:
        """As `Fit.predict`. With `include_mean=False` it is the GP alone."""
        if noise and self._row_variance is not None:
            raise InputError("The noise differs between rows, and is unknown at new ones. Predict with noise=False.")
        return self._predict(idata, X_new, prob, include_mean, noise, 250)

    def _log_likelihood(self, idata: Any, draws: Ints) -> Floats:
        gp, order = self._conditional(idata, draws), np.arange(len(draws))
        residuals = self._data(idata, draws)[1]
        return normal_log_density(residuals, *gp.leave_one_out(order, np.arange(len(self._y))))


@dataclass(frozen=True, repr=False)
class LatentGP(EmbeddedGP):
    """From `gp.latent`. `f` is the function at the training rows, for use in the rest of the model."""

    f: Any
    _weights: int

    def _conditional(self, idata: Any, draws: Ints) -> ConditionalGP:
        thetas, f, means = self._evaluate(idata, draws, [self._theta, self.f, self._mean(None)], [self.f])
        f = f - means.reshape(len(draws), -1)
        design, variance = self._regression.observations.design, nugget(f, self._weights)
        solver = self._plan.solver.on(Observations(design, f[0], variance))
        return ConditionalGP(self._regression, solver, thetas, lambda i: Observations(design, f[i], variance))

    def predict(self, idata: Any, X_new: Any, prob: float = 0.95, *, include_mean: bool = True) -> pd.DataFrame:
        """The latent function, as from `Fit.predict`. With `include_mean=False` it is the GP alone."""
        return self._predict(idata, X_new, prob, include_mean, False, 1000)

    def _log_densities(self) -> list[Any]:
        """Of the observed variables that depend on this GP."""
        # PyMC 5 lists a variable twice once it has drawn from the posterior predictive.
        observed = [rv for rv in dict.fromkeys(self._model.observed_RVs) if self.f in set(ancestors([rv]))]
        if not observed:
            raise InputError(f"No observed variable depends on {self.name!r}. Use its .f in a likelihood.")
        return [pm.logp(rv, self._model.rvs_to_values[rv], warn_rvs=False) for rv in observed]

    def _log_likelihood(self, idata: Any, draws: Ints) -> Floats:
        terms = pt.concatenate([density.ravel() for density in self._log_densities()])
        return self._evaluate(idata, draws, [terms], [self.f])[0]

    def _typical_data(self, idata: Any) -> tuple[Floats, Floats]:
        """Sites from the user's own likelihood: its score and curvature in f, averaged over the draws."""
        score = pytensor.grad(sum(density.sum() for density in self._log_densities()), self.f)
        outputs = [self.f - self._mean(None), score, -pytensor.grad(score.sum(), self.f)]
        f, scores, curvatures = (
            v.mean(axis=0) for v in self._evaluate(idata, self._draws(idata, 100), outputs, [self.f])
        )
        precision = np.maximum(curvatures, 0.01 * np.abs(curvatures).mean())
        return f + scores / precision, 1 / precision
