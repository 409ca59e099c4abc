"""Binding a checked statement to the data: a `Regression` for each latent GP, with its default priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.formula.fixed_effects import FixedEffects
from gp_ppl.formula.predictor import LinearPredictor
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.context import Design
from gp_ppl.kernels.covariance import Covariance, bind
from gp_ppl.model.adjustments import Adjustment, MeanTerm, NoiseLevels, likely_values, with_values
from gp_ppl.model.censoring import filled
from gp_ppl.model.mean import KnownMean, Mean
from gp_ppl.model.named_priors import with_named_priors
from gp_ppl.model.observation import ObservationModel
from gp_ppl.model.regression import Regression
from gp_ppl.model.row_noise import RowNoise, noise_term
from gp_ppl.model.statement import Statement
from gp_ppl.model.structure import across_outputs
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting
from gp_ppl.priors.joint import JointPrior, typical_theta
from gp_ppl.solvers.observations import Observations, SampledObservations, Statistics

NO_NOISE = "no_noise"  # A solver's θ ends in a noise, so a GP without one has this slot fixed at zero.
_PLACEHOLDER_NOISE = 0.3  # Until a latent GP has sites, its observations have this share of their spread as noise.


class _Spreads(NamedTuple):
    """How much a GP has to explain, which sets its default priors."""

    within: OutputScale  # within the levels of fixed effects, since offsets between instruments can dwarf the signal
    of_outputs: list[OutputScale]  # the same for each of several outputs
    between: list[OutputScale]  # for each output, with those offsets left in


@dataclass
class Binder:
    """Makes the regressions in order, and adds any noise to `likelihood_hyperparameters` as it does."""

    statement: Statement
    observation: ObservationModel
    likelihood_hyperparameters: Hyperparameters
    predictors: dict[int, LinearPredictor] = field(default_factory=dict)  # of the GPs so far that have a formula

    @property
    def data(self) -> Dataset:
        return self.observation.data

    def regression(self, gp: int, working: Floats) -> Regression:
        """Return one GP, given a rough value of it at each row."""
        data = self.data
        likelihood = self.statement.likelihood
        # The user's mean is that of the first GP, or of every class's. Other parameters get a constant.
        has_stated_mean = gp == 0 or likelihood.separable
        stated: Any = self.statement.mean if has_stated_mean else "constant"
        fixed_effects = list(data.inputs.fixed) if has_stated_mean else []
        effects: FixedEffects | None = None
        first_terms = None
        if predictor := self._predictor(gp, has_stated_mean):
            scale = likelihood.scale(gp, working - predictor.offset())
            effects = predictor.fixed_effects(working, scale, self.statement.named_priors)
            first_terms = partial(predictor.terms, effects)
            function, priors = predictor.mean(effects)
            stated = Mean(function, **priors) if priors else function
        starts = likely_values(stated, data.inputs.as_given(data.x), working) if isinstance(stated, Mean) else None
        if isinstance(stated, str):
            mean = KnownMean(data.inputs, _average(data, working))
        else:
            mean = KnownMean(data.inputs, stated if starts is None else with_values(stated, starts[0]))

        spreads = self._spreads(gp, working, mean(data.x), fixed_effects)
        kernel = across_outputs(likelihood.further_kernels[gp - 1], data.inputs) if gp else self.statement.kernel
        assert kernel is not None
        is_correlated = self.statement.correlated_noise
        covariance = bind(
            kernel,
            data.inputs,
            data.x,
            spreads.within,
            stated if isinstance(stated, str) else None,
            likelihood.prefixes[gp],
            outputs=spreads.of_outputs,
            mean_by=fixed_effects,
            between=spreads.between,
            first_terms=first_terms,
            noise_term=partial(noise_term, *self._noise_setting) if is_correlated else None,
        )
        mean_term = None if starts is None else MeanTerm.added_to(covariance, stated, data.inputs, starts)
        noise_levels = self._add_noise(gp, covariance, spreads)
        observations = self._observations(covariance.design, mean, working, spreads.within)
        row_noise = RowNoise(covariance.terms[-1], data) if is_correlated else None
        if row_noise is not None:
            observations = replace(observations, design=row_noise.of_data(observations.design))
        prior = self.prior(covariance.hyperparameters)
        regression = Regression(data.inputs, covariance, mean, observations, prior, None, effects, row_noise)
        return _with_adjustment(regression, mean_term, noise_levels)

    def _predictor(self, gp: int, is_of_y: bool) -> LinearPredictor | None:
        """Return the formula of one GP on the data, if it has one."""
        formulas = self.statement.formulas
        if formulas is None:
            return None
        names = [name for name, scale in self.observation.scales.items() if scale.gp == gp]
        formula = formulas.of_parameter(None if is_of_y else next(iter(names), ""))
        if formula is None:
            return None
        predictor = LinearPredictor(formula, self.data.inputs, self.data.x, self.statement.likelihood.prefixes[gp])
        self.predictors[gp] = predictor
        return predictor

    def prior(self, hyperparameters: Hyperparameters) -> JointPrior:
        """Return their joint prior, with the statement's own priors in the place of the defaults."""
        given = self.statement.priors
        hyperparameters.all = [with_named_priors(p, self.statement.named_priors) for p in hyperparameters.all]
        hyperparameters.all = [replace(p, settings=given.get(p.name, p.settings)) for p in hyperparameters.all]
        return JointPrior(hyperparameters)

    def _spreads(self, gp: int, working: Floats, mean: Floats, fixed_effects: Sequence[int]) -> _Spreads:
        data = self.data
        scale_of = partial(self.statement.likelihood.scale, gp)
        sides = self.observation.censoring(self.observation.per_row)
        is_censored = gp == 0 and sides.any()
        residual = working - mean
        if is_censored:  # Limits spread far less than the values behind them.
            for rows in data.output_rows:
                residual[rows] = filled(working[rows], sides[rows]) - mean[rows]
        between = [scale_of(part) for part in by_output(data, residual)]
        if is_censored:  # The mean's prior is centred among the limits, and has to reach from there.
            between = [replace(scale, spread=scale.spread and scale.size) for scale in between]
        within = _within_levels(data, residual, fixed_effects)
        of_outputs = [scale_of(part) for part in by_output(data, within)] if data.inputs.outputs else []
        for name, scale in zip(data.inputs.outputs, of_outputs, strict=True):
            if not scale.spread:
                raise InputError(f"Column {name!r} of y is constant, or has one value, so it has no spread. Drop it.")
        return _Spreads(scale_of(within), of_outputs, between)

    @property
    def _noise_setting(self) -> tuple[Setting, bool]:
        """What the user said of the noise, and whether that is of its square."""
        squared = self.statement.noise_variance is not None
        return self.statement.noise_variance if squared else self.statement.noise, squared

    def _add_noise(self, gp: int, covariance: Covariance, spreads: _Spreads) -> NoiseLevels | None:
        """Register the noise where it belongs: with the GP, with each level, or with the likelihood."""
        statement = self.statement
        setting, squared = self._noise_setting

        def add_one(hyperparameters: Hyperparameters) -> None:
            if isinstance(setting, list):
                raise InputError("noise is one value for all rows. See noise_by and y_error for noise that differs.")
            hyperparameters.add("noise", "noise", setting, lambda _: spreads.within.noise(), squared=squared)

        if statement.is_conjugate and statement.noise_by is None:
            add_one(covariance.hyperparameters)
            return None
        levels = None
        if statement.noise_by is not None and not statement.correlated_noise:
            if spreads.of_outputs and setting is None:
                setting = [spreads.of_outputs[int(code)].noise() for code in np.unique(self.data.x[-1])]
            default = spreads.within.noise()
            levels = NoiseLevels.added_to(covariance, self.data.inputs, statement.noise_by, setting, default, squared)
        elif not statement.is_conjugate and statement.likelihood.takes_noise and gp == 0:
            add_one(self.likelihood_hyperparameters)
        covariance.hyperparameters.add(f"{NO_NOISE}_{gp}", "noise", 0.0, lambda _: spreads.within.noise())
        return levels

    def _observations(self, design: Design, mean: KnownMean, working: Floats, scale: OutputScale) -> Observations:
        data = self.data
        residual = working - mean(data.x)
        if not self.statement.is_conjugate:
            return Observations(design.training, residual, np.full(len(data), (_PLACEHOLDER_NOISE * scale.spread) ** 2))
        known_variance = self.observation.per_row**2
        if not data.total_rows:
            return Observations(design.training, residual, known_variance)
        reduce = data.source and partial(_reduce_source, data.source, design, mean)
        return SampledObservations(design.training, residual, known_variance, {}, data.total_rows, reduce)


def _with_adjustment(regression: Regression, mean: MeanTerm | None, noise: NoiseLevels | None) -> Regression:
    """Return the regression with observations that follow θ, if they do."""
    if mean is None and noise is None:
        return regression
    typical = typical_theta(regression.covariance.hyperparameters)
    if mean is not None:
        typical[list(mean.slots)] = mean.starts[0]
    # So far the observations are those at the mean's first start, with no noise.
    noiseless = typical.copy()
    if noise is not None:
        noiseless[list(noise.slots)] = 0.0
    return replace(regression, adjustment=Adjustment(mean, noise, noiseless)).held_at(typical)


def by_output(data: Dataset, values: Floats) -> list[Floats]:
    """Return the values of each output. A fold may hold no row of an output, and all rows then stand in."""
    return [values[rows] if rows.any() else values for rows in data.output_rows]


def _average(data: Dataset, values: Floats) -> float | Callable[[Floats], Floats]:
    """Return the average of all rows, or a function that gives that of each output."""
    if not data.inputs.outputs:
        return float(values.mean())
    return partial(_of_each_output, np.array([part.mean() for part in by_output(data, values)]))


def _of_each_output(values: Floats, X: Floats) -> Floats:
    return values[X[:, -1].astype(int)]


def _within_levels(data: Dataset, residual: Floats, columns: Sequence[int]) -> Floats:
    """Return the residuals less the average of each level, unless that leaves nothing."""
    within = residual
    for column in columns:
        cells = data.x[[column, -1] if data.inputs.outputs else [column]]
        places = np.unique(cells, axis=1, return_inverse=True)[1].ravel()
        within = within - (np.bincount(places, within) / np.bincount(places))[places]
    return within if np.ptp(within) > 1e-12 * np.ptp(residual) else residual


def _reduce_source(source: Any, design: Design, mean: KnownMean, statistics: Statistics) -> tuple[Any, ...]:
    """Return a solver's statistics, summed over all partitions of data on disk."""
    return tuple(source.summed(partial(_of_partition, design, mean, statistics)))


def _of_partition(design: Design, mean: KnownMean, statistics: Statistics, x: Floats, y: Floats) -> tuple[Any, ...]:
    with single_blas_thread():
        return statistics(Observations(design.at(x), y - mean(x), np.zeros(len(y))))
