"""Observations that depend on θ: y less a mean with parameters, and a noise for each level of a column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gp_ppl.arrays import Floats, Ints, Mask, random_rows
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.model.mean import Mean, mean_values
from gp_ppl.priors.forms import REAL
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting
from gp_ppl.priors.joint import JointPrior, quartiles
from gp_ppl.priors.prior import Prior, own_support
from gp_ppl.solvers.base import Cavities, Evaluation, Moments, Solver
from gp_ppl.solvers.observations import Observations

_TRIED, _TRIAL_ROWS, _KEPT = 500, 2000, 4  # prior draws of a mean's parameters, of which the best start the search
_STEP = 1e-6  # of a central difference, as a share of the prior's width
_MOST_NOISE_LEVELS = 200


def register_mean(mean: Mean, hyperparameters: Hyperparameters) -> tuple[int, ...]:
    first = hyperparameters.size
    for name, setting in mean.parameters.items():
        support = own_support(setting) if isinstance(setting, Prior) else REAL
        hyperparameters.add(name, "location", setting, lambda _: Prior(""), support=support)
    return tuple(range(first, hyperparameters.size))


def likely_values(mean: Mean, X: Floats, y: Floats) -> Floats:
    """Rows of its parameters: the prior draws that fit y best, the best first."""
    register_mean(mean, hyperparameters := Hyperparameters())
    draws, rows = JointPrior(hyperparameters).draw(np.random.default_rng(0), _TRIED), random_rows(len(y), _TRIAL_ROWS)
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
                support, shift = own_support(prior), np.zeros(len(values))
                width = np.ptp(quartiles(prior, support))
                # A large value, such as a date, must still change by many units in its last place.
                shift[i] = max(
                    _STEP * min(width, values[i] if support.lower >= 0 else width), 1e3 * np.spacing(abs(values[i]))
                )
                up, down = values + shift, values - shift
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
        """Among the levels; one past the last for a level that was not seen."""
        places = np.minimum(np.searchsorted(self.levels, design[self.row]), len(self.levels) - 1)
        return np.where(self.levels[places] == design[self.row], places, len(self.levels))

    def at(self, theta: Floats, design: Floats) -> Floats:
        """The variance at each point. A level that was not seen gets the average of the others."""
        variances = theta[list(self.slots)] ** 2
        return np.append(variances, variances.mean())[self.places(design)]


@dataclass(frozen=True)
class Adjustment:
    """Observations are held as they are at the θ `reference`, so that a method can be planned on fixed ones."""

    mean: MeanTerm | None
    noise: NoiseLevels | None
    reference: Floats

    def shift(self, theta: Floats, design: Floats) -> Floats:
        """The mean at θ, less that at the reference."""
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


class AdjustedSolver(Solver):
    """Any solver, on the observations that each θ implies. Its predictions are of the GP alone."""

    def __init__(self, inner: Solver, adjustment: Adjustment) -> None:
        super().__init__(inner.covariance, inner.observations)
        self.inner, self.adjustment = inner, adjustment
        self.is_bound, self.depends_on_region = inner.is_bound, inner.depends_on_region

    def _at(self, theta: Floats) -> Solver:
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
        moved, (mean, noise) = (
            self.adjustment.moved(self.observations, theta),
            (self.adjustment.mean, self.adjustment.noise),
        )
        if not np.isfinite(moved.y).all():
            return Evaluation(-np.inf, np.zeros(len(theta)), np.zeros(len(moved)))
        solver = self.inner.on(moved)
        if with_gradient and noise is not None:
            found, by_variance = solver.with_variance_gradient(theta)
        else:
            found = (solver.for_any_y() if with_gradient else solver).evaluate(theta, with_gradient)
        if with_gradient and np.isfinite(found.value):
            if mean is not None:
                mean.pullback(theta, moved.design, -found.by_y, found.by_theta)
            if noise is not None:
                by_level = np.bincount(noise.places(moved.design), by_variance, len(noise.slots) + 1)[:-1]
                found.by_theta[list(noise.slots)] += 2 * theta[list(noise.slots)] ** 2 * by_level
        return found

    def cavities(self, theta: Floats) -> Cavities:
        inner, shift = self.inner.cavities(theta), self.adjustment.shift(theta, self.observations.design)

        def given(y: Floats, variance: Floats) -> tuple[float, Moments]:
            value, left_out = inner(y - shift, variance)
            return value, Moments(left_out.mean + shift, left_out.variance)

        return given

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        mean, variance = self._at(theta).leave_one_out(theta, rows)
        return Moments(mean + self.adjustment.shift(theta, self.observations.design)[rows], variance)

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        return self._at(theta).marginals(theta, design, terms)

    def marginals_for_each(self, theta: Floats, design: Floats, terms: Sequence[int], ys: Floats) -> Moments:
        shift = self.adjustment.shift(theta, self.observations.design)
        return self._at(theta).marginals_for_each(theta, design, terms, ys - shift)

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        return self._at(theta).draw(theta, design, terms, rng, count)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        return self._at(theta).simulate(theta, rng) + self.adjustment.shift(theta, self.observations.design)
