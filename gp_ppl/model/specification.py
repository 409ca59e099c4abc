"""A model as the user stated it, bound to the data."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.context import Design
from gp_ppl.kernels.covariance import bind
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.normal import Normal
from gp_ppl.model.adjustments import Adjustment, MeanTerm, NoiseLevels, likely_values, with_values
from gp_ppl.model.mean import KnownMean, Mean
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, checked_setting
from gp_ppl.priors.joint import JointPrior, typical_theta
from gp_ppl.solvers.observations import Observations, SampledObservations, Statistics

ESTIMATED_MEANS = ("constant", "linear")
NO_NOISE = "no_noise"  # the last slot of a latent GP's θ


class Specification:
    """With normal noise there is one `Regression`, whose θ ends in the noise.

    Otherwise there is one for each latent GP, with no noise and with placeholder observations, and the
    likelihood has hyperparameters of its own. `settings` replaces priors by name, as a saved file does.
    `sampled` keeps the GP latent even under normal noise.
    """

    def __init__(
        self,
        data: Dataset,
        kernel: Kernel,
        likelihood: LikelihoodFamily,
        mean: Any,
        noise: Any = None,
        noise_variance: Any = None,
        settings: Mapping[str, tuple[Any, ...]] | None = None,
        sampled: bool = False,
        noise_by: str | int | None = None,
    ) -> None:
        likelihood = likelihood.bound(data, kernel)
        if noise is not None and noise_variance is not None:
            raise InputError("Give noise or noise_variance (its square), not both.")
        if (noise is not None or noise_variance is not None) and not likelihood.takes_noise:
            raise InputError(f"A {likelihood.keyword} likelihood has no single noise level. Drop noise.")
        if data.total_rows and type(likelihood) is not Normal:
            raise InputError('Data on disk take the normal likelihood. Load them into memory and use method="svgp".')
        for name in data.extras.keys() - {likelihood.extra}:
            raise InputError(f"A {likelihood.keyword} likelihood takes no {name}. Drop it, or change the likelihood.")
        self.data, self.kernel, self.likelihood, self.mean = data, kernel, likelihood, _checked_mean(mean)
        self.conjugate = type(likelihood) is Normal and not sampled
        self.noise_by = noise_by
        if noise_by is not None and not self.conjugate:
            raise InputError('noise_by needs likelihood="normal". Drop one of them.')
        if data.total_rows and (noise_by is not None or isinstance(mean, Mean)):
            raise InputError("Data on disk take neither noise_by nor a mean with parameters. Load them into memory.")
        self.noise = checked_setting("noise", noise, zero_allowed=self.conjugate)
        self.noise_variance = checked_setting("noise_variance", noise_variance, zero_allowed=self.conjugate)
        self.per_row = data.extras.get(likelihood.extra, np.full(len(data), likelihood.default_per_row))
        likelihood.check_per_row(self.per_row, data.rows)
        likelihood.check(data)
        likelihood.check_training(data)
        self.likelihood_hyperparameters = Hyperparameters()
        self._settings = settings or {}
        likelihood.register(self.likelihood_hyperparameters)
        working = likelihood.working(data.y, self.per_row)
        self.regressions = [self._regression(latent, values) for latent, values in enumerate(working)]
        self.likelihood_prior = self._prior(self.likelihood_hyperparameters)
        names = [parameter.name for group in self.hyperparameters for parameter in group.free]
        if len(set(names)) < len(names):
            raise InputError("A kernel's name clashes with the likelihood's hyperparameters. Rename the kernel.")

    @property
    def hyperparameters(self) -> list[Hyperparameters]:
        """Of each GP, then of the likelihood."""
        return [
            *(regression.covariance.hyperparameters for regression in self.regressions),
            self.likelihood_hyperparameters,
        ]

    @property
    def priors(self) -> list[JointPrior]:
        return [*(regression.prior for regression in self.regressions), self.likelihood_prior]

    def on(self, data: Dataset) -> "Specification":
        """The same statement for other data, with default priors set from those."""
        return Specification(
            data, self.kernel, self.likelihood, self.mean, self.noise, self.noise_variance, noise_by=self.noise_by
        )

    def _regression(self, latent: int, working: Floats) -> Regression:
        data = self.data
        stated: Any = self.mean if latent == 0 else "constant"
        estimated = stated if isinstance(stated, str) else None
        starts = likely_values(stated, data.inputs.as_given(data.x), working) if isinstance(stated, Mean) else None
        known = float(working.mean()) if estimated else stated if starts is None else with_values(stated, starts[0])
        mean = KnownMean(data.inputs, known)
        residual = working - mean(data.x)
        output = self.likelihood.scale(latent, residual)
        kernel = (self.kernel, *self.likelihood.further_kernels)[latent]
        covariance = bind(kernel, data.inputs, data.x, output, estimated, "noise_" if latent else "")
        term = None if starts is None else MeanTerm.added_to(covariance, stated, data.inputs, starts)
        levels = None
        if self.noise_by is not None:
            setting, squared = self._noise_setting()
            levels = NoiseLevels.added_to(covariance, data.inputs, self.noise_by, setting, output.noise(), squared)
        if self.conjugate and levels is None:
            self._add_noise(covariance.hyperparameters, output)
        else:
            covariance.hyperparameters.add(f"{NO_NOISE}_{latent}", "noise", 0.0, lambda _: output.noise())
            if self.likelihood.takes_noise and not self.conjugate:
                self._add_noise(self.likelihood_hyperparameters, output)
        known_variance = self.per_row**2 if self.conjugate else np.full(len(data), (0.3 * output.spread) ** 2)
        observations = Observations(covariance.design.training, residual, known_variance)
        if data.total_rows:
            reduce = data.source and partial(_reduce_source, data.source, covariance.design, mean)
            observations = SampledObservations(
                observations.design, residual, known_variance, {}, data.total_rows, reduce
            )
        regression = Regression(data.inputs, covariance, mean, observations, self._prior(covariance.hyperparameters))
        if term is None and levels is None:
            return regression
        # So far the observations are those at the mean's first start, with no noise.
        anchor = typical_theta(covariance.hyperparameters)
        if term is not None:
            anchor[list(term.slots)] = term.starts[0]
        noiseless = np.where(np.isin(np.arange(len(anchor)), levels.slots if levels else ()), 0.0, anchor)
        return replace(regression, adjustment=Adjustment(term, levels, noiseless)).anchored_at(anchor)

    def _noise_setting(self) -> tuple[Any, bool]:
        squared = self.noise_variance is not None
        return self.noise_variance if squared else self.noise, squared

    def _add_noise(self, hyperparameters: Hyperparameters, output: OutputScale) -> None:
        setting, squared = self._noise_setting()
        if isinstance(setting, list):
            raise InputError("noise is one value for all rows. See noise_by and y_error for noise that differs.")
        hyperparameters.add("noise", "noise", setting, lambda _: output.noise(), squared=squared)

    def _prior(self, hyperparameters: Hyperparameters) -> JointPrior:
        hyperparameters.all = [replace(p, settings=self._settings.get(p.name, p.settings)) for p in hyperparameters.all]
        return JointPrior(hyperparameters)


def _checked_mean(mean: Any) -> Any:
    if isinstance(mean, Real) and np.isfinite(float(mean)):
        return float(mean)
    if callable(mean) or isinstance(mean, Mean) or (isinstance(mean, str) and mean in ESTIMATED_MEANS):
        return mean
    raise InputError(f'mean is {mean!r}. Give "constant", "linear", a number, a function of X, or a gp.Mean.')


def _reduce_source(source: Any, design: Design, mean: KnownMean, statistics: Statistics) -> tuple[Any, ...]:
    return tuple(source.summed(partial(_of_part, design, mean, statistics)))


def _of_part(design: Design, mean: KnownMean, statistics: Statistics, x: Floats, y: Floats) -> tuple[Any, ...]:
    with single_blas_thread():
        return statistics(Observations(design.at(x), y - mean(x), np.zeros(len(y))))
