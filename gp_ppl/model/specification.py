"""A model as the user stated it, bound to the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats, Mask, random_rows
from gp_ppl.errors import InputError, warn
from gp_ppl.inputs.dataset import OUTPUT, Dataset
from gp_ppl.kernels.base import ColumnChoice, Kernel, checked_columns, level_columns
from gp_ppl.kernels.context import Design
from gp_ppl.kernels.covariance import bind
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.normal import Normal
from gp_ppl.model import box_cox
from gp_ppl.model.adjustments import Adjustment, MeanTerm, NoiseLevels, likely_values, with_values
from gp_ppl.model.censoring import filled
from gp_ppl.model.mean import KnownMean, Mean
from gp_ppl.model.regression import Regression
from gp_ppl.model.structure import across_outputs, default_kernel, how_used, warn_of_unused_levels
from gp_ppl.model.transforms import Transform
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, checked_setting
from gp_ppl.priors.joint import JointPrior, typical_theta
from gp_ppl.solvers.observations import Observations, SampledObservations, Statistics

ESTIMATED_MEANS = ("constant", "linear")
NO_NOISE = "no_noise"  # the last slot of a latent GP's θ
_SIMILAR_SPREADS = 2.0


class Specification:
    """With normal noise there is one `Regression`, whose θ ends in the noise.

    Otherwise there is one for each latent GP, with no noise and with placeholder observations, and the
    likelihood has hyperparameters of its own. `settings` replaces priors by name, as a saved file does.
    `sampled` keeps the GP latent even under normal noise.

    `data.y` is in the user's units. The likelihood sees `y`, which is that after the `transform`. A `kernel` of
    None is the default, and `power` is a Box-Cox power that was found before.
    """

    def __init__(
        self,
        data: Dataset,
        kernel: Kernel | None,
        likelihood: LikelihoodFamily,
        mean: Any,
        noise: Any = None,
        noise_variance: Any = None,
        settings: Mapping[str, tuple[Any, ...]] | None = None,
        sampled: bool = False,
        noise_by: str | int | None = None,
        mean_by: ColumnChoice = None,
        transform: str | float | None = None,
        power: float | None = None,
    ) -> None:
        self.mean_by, noise_columns = checked_columns("mean_by", mean_by), checked_columns("noise_by", noise_by) or []
        if len(noise_columns) > 1:
            raise InputError("noise_by takes one column. To cross two, join them into one column of X.")
        data = data.with_levels(named_levels(kernel, likelihood, self.mean_by, noise_by))
        self._fixed = [data.inputs.position(column) for column in self.mean_by or []]
        data = replace(data, inputs=replace(data.inputs, fixed=tuple(self._fixed)))
        kernel = across_outputs(kernel or default_kernel(data, self._fixed), data.inputs)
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
        noise_by = noise_columns[0] if noise_columns else None
        if data.inputs.outputs and noise_by not in (None, OUTPUT):
            raise InputError("Several outputs have a noise each, and take no further noise_by. Drop it.")
        if data.inputs.outputs and isinstance(mean, Mean):
            raise InputError(
                'Several outputs take no gp.Mean. Use mean="constant" or "linear", which each has its own of.'
            )
        if isinstance(mean, Mean) and likelihood.separable and likelihood.further_kernels:
            raise InputError('A categorical likelihood takes no gp.Mean. Use mean="constant" or "linear".')
        if self.mean_by and not isinstance(self.mean, str):
            raise InputError('mean_by adds to an estimated mean. Use mean="constant" or "linear".')
        self.noise_by = OUTPUT if data.inputs.outputs and self.conjugate else noise_by
        if noise_by is not None and not self.conjugate:
            raise InputError('noise_by needs likelihood="normal". Drop one of them.')
        if data.total_rows and (noise_by is not None or isinstance(mean, Mean)):
            raise InputError("Data on disk take neither noise_by nor a mean with parameters. Load them into memory.")
        self.noise = checked_setting("noise", noise, zero_allowed=self.conjugate)
        self.noise_variance = checked_setting("noise_variance", noise_variance, zero_allowed=self.conjugate)
        self.per_row = data.extras.get(likelihood.extra, np.full(len(data), likelihood.default_per_row))
        likelihood.check_per_row(self.per_row, data.rows)
        self.transform = None if transform is None else self._transform(transform, power)
        self.transform_choice = float(transform) if isinstance(transform, Real) else transform
        self.y = data.y if self.transform is None else self.transform.forward(data.y)
        likelihood.check(replace(data, y=self.y))
        likelihood.check_training(replace(data, y=self.y))
        self.likelihood_hyperparameters = Hyperparameters()
        self._settings = settings or {}
        likelihood.register(self.likelihood_hyperparameters)
        working = likelihood.working(self.y, self.per_row)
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

    @property
    def log_jacobian(self) -> float:
        """What turns a log density of all of `y` into one in the user's units."""
        if self.transform is None:
            return 0.0
        return float(np.sum(self.is_exact(self.per_row) * self.transform.log_slope(self.data.y)))

    @property
    def notes(self) -> list[str]:
        """What a reader of the summary has to know: how levels were used, and what the GP is of."""
        data, terms = self.data, self.regressions[0].covariance.terms
        noisy = None if self.noise_by is None else data.inputs.position(self.noise_by)
        notes = [how_used(data.inputs, c, terms, c in self._fixed, c == noisy) for c in data.inputs.grouping]
        if self.transform is not None:
            notes.append(
                f"The hyperparameters describe {self.transform.of_name(data.y_name)}. Predictions and scores are in "
                "your units."
            )
        return notes

    def warn_of_doubts(self) -> None:
        """About what the statement may have overlooked in the data."""
        data, terms = self.data, [term for regression in self.regressions for term in regression.covariance.terms]
        if isinstance(self.mean, str | float):  # a user's mean function may use any column
            noisy = [] if self.noise_by is None else [data.inputs.position(self.noise_by)]
            warn_of_unused_levels(data.inputs, terms, noisy)
        spreads = [np.std(part) for part in _by_output(data, self.y)]
        if self.likelihood.takes_noise and not self.conjugate and max(spreads) > _SIMILAR_SPREADS * min(spreads):
            warn(
                f"Under a {self.likelihood.keyword} likelihood all outputs share one noise, but their spreads differ "
                f"{max(spreads) / min(spreads):.2g}-fold. Divide each by its sd, or use the normal likelihood."
            )

    def is_exact(self, per_row: Floats) -> Mask | bool:
        """Whether each observation is a value, and not a bound."""
        return per_row == 0 if self.likelihood.extra == "censored" else True

    def on(self, data: Dataset) -> "Specification":
        """The same statement for other data, with default priors set from those."""
        parts = self.kernel, self.likelihood, self.mean, self.noise, self.noise_variance
        return Specification(
            data.with_idle_columns(),
            *parts,
            noise_by=self.noise_by,
            mean_by=self.mean_by,
            transform=self.transform_choice,
        )

    def _transform(self, choice: str | float, power: float | None) -> Transform:
        data, likelihood = self.data, self.likelihood
        if likelihood.discrete or likelihood.link != "identity":
            raise InputError(f"A {likelihood.keyword} likelihood models y as it is. Drop transform.")
        if "y_error" in data.extras:
            raise InputError("y_error is in the units of y, which a transform changes. Transform both yourself.")
        if data.total_rows:
            raise InputError("Data on disk take no transform. Transform y in the table, or load it into memory.")
        transform = Transform.of(choice, data.y, data.rows, data.y_name)
        if choice != "boxcox":
            return transform
        if power is None:
            some = data.subset(random_rows(len(data), box_cox.ROWS))
            even = replace(some, y=box_cox.standardised(some.y, transform.power, some.output_rows), extras={})
            mean = self.mean if isinstance(self.mean, str) else "constant"
            pilot = Specification(even, self.kernel, Normal(), mean, noise_by=self.noise_by, mean_by=self.mean_by)
            power = box_cox.likeliest_power(pilot.regressions[0], some.y, some.output_rows)
        return replace(transform, power=power)

    def _regression(self, latent: int, working: Floats) -> Regression:
        data = self.data
        stated: Any = self.mean if latent == 0 or self.likelihood.separable else "constant"
        estimated = stated if isinstance(stated, str) else None
        starts = likely_values(stated, data.inputs.as_given(data.x), working) if isinstance(stated, Mean) else None
        known = _average(data, working) if estimated else stated if starts is None else with_values(stated, starts[0])
        mean = KnownMean(data.inputs, known)
        residual, fixed = working - mean(data.x), self._fixed if latent == 0 or self.likelihood.separable else []
        is_censored = self.likelihood.extra == "censored" and latent == 0 and self.per_row.any()
        uncensored = residual.copy()
        for rows in data.output_rows if is_censored else []:  # Limits spread far less than the values behind them.
            uncensored[rows] = filled(working[rows], self.per_row[rows]) - mean(data.x)[rows]
        between = [self.likelihood.scale(latent, part) for part in _by_output(data, uncensored)]
        if is_censored:  # The mean's prior is centred among the limits, and has to reach from there.
            between = [replace(scale, spread=scale.spread and scale.size) for scale in between]
        # Offsets between instruments can dwarf the signal, so the default priors are set within levels.
        within = _within_levels(data, uncensored, fixed)
        output = self.likelihood.scale(latent, within)
        outputs = [self.likelihood.scale(latent, part) for part in _by_output(data, within) if data.inputs.outputs]
        for name in (name for name, own in zip(data.inputs.outputs, outputs, strict=True) if not own.spread):
            raise InputError(f"Column {name!r} of y is constant, or has one value, so it has no spread. Drop it.")
        covariance = bind(
            (self.kernel, *(across_outputs(k, data.inputs) for k in self.likelihood.further_kernels))[latent],
            data.inputs,
            data.x,
            output,
            estimated,
            self.likelihood.prefixes[latent],
            outputs=outputs,
            mean_by=fixed,
            between=between,
        )
        term = None if starts is None else MeanTerm.added_to(covariance, stated, data.inputs, starts)
        levels = None
        if self.noise_by is not None:
            setting, squared = self._noise_setting()
            if outputs and setting is None:
                setting = [outputs[int(code)].noise() for code in np.unique(data.x[-1])]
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
        reference = typical_theta(covariance.hyperparameters)
        if term is not None:
            reference[list(term.slots)] = term.starts[0]
        noiseless = np.where(np.isin(np.arange(len(reference)), levels.slots if levels else ()), 0.0, reference)
        return replace(regression, adjustment=Adjustment(term, levels, noiseless)).held_at(reference)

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


def named_levels(kernel: Kernel | None, likelihood: LikelihoodFamily, *options: ColumnChoice) -> list[str | int]:
    """The columns that a model's statement makes levels, whatever they hold."""
    kernels = [*([kernel] if kernel else []), *likelihood.further_kernels]
    named = [column for option in options for column in checked_columns("A column of levels", option) or []]
    return [column for each in kernels for column in level_columns(each)] + named


def _by_output(data: Dataset, values: Floats) -> list[Floats]:
    """A fold may hold no row of an output, and all rows then stand in."""
    return [values[rows] if rows.any() else values for rows in data.output_rows]


def _average(data: Dataset, values: Floats) -> float | Callable[[Floats], Floats]:
    """Of all rows, or of each output."""
    if not data.inputs.outputs:
        return float(values.mean())
    return partial(_of_each_output, np.array([part.mean() for part in _by_output(data, values)]))


def _of_each_output(values: Floats, X: Floats) -> Floats:
    return values[X[:, -1].astype(int)]


def _within_levels(data: Dataset, residual: Floats, columns: Sequence[int]) -> Floats:
    within = residual
    for column in columns:
        cells = data.x[[column, -1] if data.inputs.outputs else [column]]
        places = np.unique(cells, axis=1, return_inverse=True)[1].ravel()
        within = within - (np.bincount(places, within) / np.bincount(places))[places]
    return within if np.ptp(within) > 1e-12 * np.ptp(residual) else residual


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
