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
from gp_ppl.model.regression import Mean, Regression
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, checked_setting
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.observations import Observations, SampledObservations, Statistics

ESTIMATED_MEANS = ("constant", "linear")
NO_NOISE = "no_noise"  # the last slot of a latent GP's θ


class Specification:
    """With normal noise there is one `Problem`, whose θ ends in the noise.

    Otherwise there is one for each latent GP, with no noise and with placeholder observations, and `own`
    holds the hyperparameters of the likelihood. `settings` replaces priors by name, as a saved file does.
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
        return Specification(data, self.kernel, self.likelihood, self.mean, self.noise, self.noise_variance)

    def _regression(self, latent: int, working: Floats) -> Regression:
        data = self.data
        stated: Any = self.mean if latent == 0 else "constant"
        estimated = stated if isinstance(stated, str) else None
        mean = Mean(data.inputs, float(working.mean()) if estimated else stated)
        residual = working - mean(data.x)
        output = self.likelihood.scale(latent, residual)
        kernel = (self.kernel, *self.likelihood.further_kernels)[latent]
        covariance = bind(kernel, data.inputs, data.x, output, estimated, "noise_" if latent else "")

        if self.conjugate:
            self._add_noise(covariance.hyperparameters, output)
        else:
            covariance.hyperparameters.add(f"{NO_NOISE}_{latent}", "noise", 0.0, lambda _: output.noise())
            if self.likelihood.takes_noise:
                self._add_noise(self.likelihood_hyperparameters, output)
        known_variance = self.per_row**2 if self.conjugate else np.full(len(data), (0.3 * output.spread) ** 2)
        observations = Observations(covariance.design.training, residual, known_variance)
        if data.total_rows:
            reduce = data.source and partial(_reduce_source, data.source, covariance.design, mean)
            observations = SampledObservations(
                observations.design, residual, known_variance, {}, data.total_rows, reduce
            )
        return Regression(data.inputs, covariance, mean, observations, self._prior(covariance.hyperparameters))

    def _add_noise(self, hyperparameters: Hyperparameters, output: OutputScale) -> None:
        squared = self.noise_variance is not None
        setting = self.noise_variance if squared else self.noise
        if isinstance(setting, list):
            raise InputError("noise is one value for all rows. For a known error in each row, use y_error.")
        hyperparameters.add("noise", "noise", setting, lambda _: output.noise(), squared=squared)

    def _prior(self, hyperparameters: Hyperparameters) -> JointPrior:
        hyperparameters.all = [replace(p, settings=self._settings.get(p.name, p.settings)) for p in hyperparameters.all]
        return JointPrior(hyperparameters)


def _checked_mean(mean: Any) -> Any:
    if isinstance(mean, Real) and np.isfinite(float(mean)):
        return float(mean)
    if callable(mean) or (isinstance(mean, str) and mean in ESTIMATED_MEANS):
        return mean
    raise InputError(f'mean is {mean!r}. Give "constant", "linear", a number, or a function of X.')


def _reduce_source(source: Any, design: Design, mean: Mean, statistics: Statistics) -> tuple[Any, ...]:
    return tuple(source.summed(partial(_of_part, design, mean, statistics)))


def _of_part(design: Design, mean: Mean, statistics: Statistics, x: Floats, y: Floats) -> tuple[Any, ...]:
    with single_blas_thread():
        return statistics(Observations(design.at(x), y - mean(x), np.zeros(len(y))))
