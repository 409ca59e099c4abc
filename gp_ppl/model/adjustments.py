"""Observations that depend on θ: y less a mean with parameters, and a noise for each level of a column."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from gp_ppl.arrays import Floats, Ints, Mask, random_rows
from gp_ppl.errors import InputError
from gp_ppl.inputs.columns import places_among
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.model.mean import Mean, mean_values
from gp_ppl.priors.forms import REAL
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting
from gp_ppl.priors.joint import JointPrior, quartiles
from gp_ppl.priors.prior import Prior, own_support
from gp_ppl.solvers.base import Evaluation, FactorisingSolver, Moments, Solver
from gp_ppl.solvers.factorisation import Factorisation, Query
from gp_ppl.solvers.observations import Observations

# So many prior draws of a mean's parameters are tried, on so many rows, and the best few start the search.
_TRIED = 500
_TRIAL_ROWS = 2000
_KEPT = 4
_STEP = 1e-6  # of a central difference, as a share of the prior's width
_MOST_NOISE_LEVELS = 200


def register_mean(mean: Mean, hyperparameters: Hyperparameters) -> tuple[int, ...]:
    first = hyperparameters.size
    for name, setting in mean.parameters.items():
        support = own_support(setting) if isinstance(setting, Prior) else REAL
        hyperparameters.add(name, "location", setting, lambda _: Prior(""), support=support)
    return tuple(range(first, hyperparameters.size))


def likely_values(mean: Mean, X: Floats, y: Floats) -> Floats:
    """Return the prior draws of the mean's parameters that fit y best, as rows with the best first."""
    register_mean(mean, hyperparameters := Hyperparameters())
    draws = JointPrior(hyperparameters).draw(np.random.default_rng(0), _TRIED)
    rows = random_rows(len(y), _TRIAL_ROWS)
    with np.errstate(all="ignore"):
        misfits = [np.sum((y[rows] - mean_values(with_values(mean, v), X[rows], False)) ** 2) for v in draws]
    return draws[np.argsort(misfits, kind="stable")[:_KEPT]]


def with_values(mean: Mean, values: Floats) -> Callable[[Floats], ArrayLike]:
    return partial(mean.function, **dict(zip(mean.parameters, values.tolist(), strict=True)))


@dataclass(frozen=True)
class MeanTerm:
    mean: Mean
    slots: tuple[int, ...]
    rows: tuple[int, ...]  # of the design, with the inputs as the user gave them
    starts: Floats  # from `likely_values`. The known mean is the function at the first.

    @classmethod
    def added_to(cls, covariance: Covariance, mean: Mean, inputs: Inputs, starts: Floats) -> "MeanTerm":
        rows = covariance.design.add(partial(_as_given, inputs), centred=False)
        return cls(mean, register_mean(mean, covariance.hyperparameters), rows, starts)

    def at(self, values: Floats, design: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return mean_values(with_values(self.mean, values), design[list(self.rows)].T, finite=False)

    def pullback(self, theta: Floats, design: Floats, by_mean: Floats, gradient: Floats) -> None:
        values = theta[list(self.slots)]
        for i, (slot, prior) in enumerate(zip(self.slots, self.mean.parameters.values(), strict=True)):
            if isinstance(prior, Prior):
                support = own_support(prior)
                shift = np.zeros(len(values))
                width = np.ptp(quartiles(prior, support))
                # A large value, such as a date, must still change by many units in its last place.
                shift[i] = max(
                    _STEP * min(width, values[i] if support.lower >= 0 else width), 1e3 * np.spacing(abs(values[i]))
                )
                up = values + shift
                down = values - shift
                slope = by_mean @ (self.at(up, design) - self.at(down, design)) / (up[i] - down[i])
                gradient[slot] += slope * (values[i] if support.lower >= 0 else 1.0)


def _as_given(inputs: Inputs, x: Floats) -> Floats:
    return inputs.as_given(x).T


@dataclass(frozen=True)
class NoiseLevels:
    row: int  # of the design
    levels: Floats  # its values in the training data, sorted
    slots: tuple[int, ...]

    @classmethod
    def added_to(
        cls, covariance: Covariance, inputs: Inputs, column: str | int, setting: Setting, default: Prior, squared: bool
    ) -> "NoiseLevels":
        position = inputs.position(column)
        levels, first = np.unique(covariance.design.training[position], return_index=True)
        if len(levels) > _MOST_NOISE_LEVELS:
            raise InputError(
                f"noise_by={column!r} has {len(levels):,} levels, and the limit is {_MOST_NOISE_LEVELS}. "
                'For noise that changes smoothly, use likelihood="heteroscedastic".'
            )
        labels = list(map(str, inputs.columns[position].decode(covariance.design.x[position, first])))
        slots = covariance.hyperparameters.add("noise", "noise", setting, lambda _: default, labels, squared=squared)
        return cls(position, levels, tuple(slots))

    def places(self, design: Floats) -> Ints:
        """Return the place of each point's level, which is one past the last for a level that was not seen."""
        return places_among(self.levels, design[self.row])

    def at(self, theta: Floats, design: Floats) -> Floats:
        """Return the variance at each point. A level that was not seen gets the average of the others."""
        variances = theta[list(self.slots)] ** 2
        return np.append(variances, variances.mean())[self.places(design)]


@dataclass(frozen=True)
class Adjustment:
    """Observations are held as they are at the θ `reference`, so that a method can be planned on fixed ones."""

    mean: MeanTerm | None
    noise: NoiseLevels | None
    reference: Floats

    def shift(self, theta: Floats, design: Floats) -> Floats:
        """Return the mean at θ, less that at the reference."""
        if self.mean is None:
            return np.zeros(design.shape[1])
        slots = list(self.mean.slots)
        return self.mean.at(theta[slots], design) - self.mean.at(self.reference[slots], design)

    def variance(self, theta: Floats, design: Floats) -> Floats:
        return np.zeros(design.shape[1]) if self.noise is None else self.noise.at(theta, design)

    def moved(self, observations: Observations, theta: Floats) -> Observations:
        design = observations.design
        given = np.maximum(observations.known_variance - self.variance(self.reference, design), 0.0)
        return Observations(design, observations.y - self.shift(theta, design), given + self.variance(theta, design))

    def held_at(self, theta: Floats) -> "Adjustment":
        return replace(self, reference=theta)


class AdjustedSolver(FactorisingSolver):
    """Any solver, on the observations that each θ implies. Its predictions are of the GP alone."""

    def __init__(self, inner: Solver, adjustment: Adjustment) -> None:
        super().__init__(inner.covariance, inner.observations)
        self.inner = inner
        self.adjustment = adjustment
        self.is_bound = inner.is_bound
        self.depends_on_region = inner.depends_on_region

    def at(self, theta: Floats) -> Solver:
        return self.inner.on(self.adjustment.moved(self.observations, theta))

    @property
    def is_compiled(self) -> bool:
        return False

    @property
    def cost(self) -> float:
        return 2 * self.inner.cost + 100

    def on(self, observations: Observations) -> Solver:
        return AdjustedSolver(self.inner.on(observations), self.adjustment)

    def compiled(self) -> Solver:
        return AdjustedSolver(self.inner.compiled(), self.adjustment)

    def serving(self, thetas: Floats, design: Floats) -> list[tuple[Mask, Solver]]:
        return [(where, AdjustedSolver(s, self.adjustment)) for where, s in self.inner.serving(thetas, design)]

    def evaluate(self, theta: Floats, with_gradient: bool = True) -> Evaluation:
        factorisation = self.factorise(theta)
        if with_gradient:
            return factorisation.gradient(by_variance=False)[0]
        return Evaluation(factorisation.log_likelihood, np.zeros(len(theta)), np.zeros(len(self.observations)))

    def factorise(self, theta: Floats) -> Factorisation:
        shift = self.adjustment.shift(theta, self.observations.design)
        if not np.isfinite(shift).all():
            return _Impossible(self, theta)
        return _Shifted(self, theta, self.at(theta).factorise(theta), shift)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        return self.at(theta).simulate(theta, rng) + self.adjustment.shift(theta, self.observations.design)


class _Impossible(Factorisation):
    """The user's mean is not finite at this θ."""

    log_likelihood = -np.inf

    def gradient(self, by_variance: bool = True) -> tuple[Evaluation, Floats]:
        by_rows = np.zeros(len(self.solver.observations))
        return Evaluation(-np.inf, np.zeros(len(self.theta)), by_rows), by_rows

    def observing(self, y: Floats, known_variance: Floats) -> Factorisation:
        return self

    def _refuse(self, *question: object) -> NoReturn:
        raise InputError("The mean function is not finite at these values of its parameters. Narrow their priors.")

    leave_one_out = marginals = marginals_for_each = sample = _refuse  # type: ignore[assignment]


class _Shifted(Factorisation):
    """`inner` sees y less `shift`, the change in the mean since the reference."""

    solver: AdjustedSolver

    def __init__(self, solver: AdjustedSolver, theta: Floats, inner: Factorisation, shift: Floats) -> None:
        super().__init__(solver, theta)
        self.inner = inner
        self._shift = shift

    @cached_property
    def log_likelihood(self) -> float:
        return self.inner.log_likelihood

    def gradient(self, by_variance: bool = True) -> tuple[Evaluation, Floats]:
        theta = self.theta
        design = self.solver.observations.design
        mean = self.solver.adjustment.mean
        noise = self.solver.adjustment.noise
        evaluation, by_rows = self.inner.gradient(by_variance or noise is not None)
        if not np.isfinite(evaluation.value):
            return evaluation, by_rows
        if mean is not None:
            mean.pullback(theta, design, -evaluation.by_y, evaluation.by_theta)
        if noise is not None:
            by_level = np.bincount(noise.places(design), by_rows, len(noise.slots) + 1)[:-1]
            evaluation.by_theta[list(noise.slots)] += 2 * theta[list(noise.slots)] ** 2 * by_level
        return evaluation, by_rows

    def observing(self, y: Floats, known_variance: Floats) -> Factorisation:
        return _Shifted(self.solver, self.theta, self.inner.observing(y - self._shift, known_variance), self._shift)

    def leave_one_out(self, rows: Ints) -> Moments:
        mean, variance = self.inner.leave_one_out(rows)
        return Moments(mean + self._shift[rows], variance)

    def marginals(self, query: Query) -> Moments:
        return self.inner.marginals(query)

    def marginals_for_each(self, query: Query, ys: Floats) -> Moments:
        return self.inner.marginals_for_each(query, ys - self._shift)

    def sample(self, query: Query, rng: np.random.Generator, count: int) -> Floats:
        return self.inner.sample(query, rng, count)

    def sample_at_rows(self, rng: np.random.Generator, count: int) -> Floats:
        return self.inner.sample_at_rows(rng, count)
