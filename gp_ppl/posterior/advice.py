"""Which other likelihood, or which further formula, would describe the observations better.

One posterior draw of the GPs is held fixed, and each candidate fits only its own few parameters to what that leaves.
If the model is right, the observations follow its likelihood around such a draw, so no candidate gains beyond chance.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from gp_ppl.arrays import Floats, Ints, random_rows
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.base import Sum
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LINKS, LikelihoodFamily
from gp_ppl.likelihoods.distributional import NOISE, parameter_names, registered
from gp_ppl.likelihoods.limited import with_limits
from gp_ppl.likelihoods.weighted import with_weights_and_offsets
from gp_ppl.optimise import minimise
from gp_ppl.posterior.draws import Draws
from gp_ppl.priors.joint import JointPrior
from gp_ppl.priors.prior import Prior

_CANDIDATES = (
    "normal", "student_t", "sinh_arcsinh", "lognormal", "gamma", "weibull", "loglogistic", "tweedie", "hurdle_gamma",
    "hurdle_lognormal", "poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial",
    "hurdle_poisson", "hurdle_negative_binomial", "binomial", "beta_binomial",
)  # fmt: skip
_ROWS = 2000  # So many rows show any departure that is large enough to matter.
_BINS = 5  # of an input, within each of which a parameter takes one value
_MOST_LEVELS = 20  # A column with more leaves too few rows to each.
_STEPS = 60  # of the optimiser
_SIGNIFICANCE = 0.002
_MATTERS = 0.05  # nats for each row: what a noise gains that doubles from one end of the data to the other


class Advice(NamedTuple):
    """A change to the model, and the nats that it gains once its further parameters are paid for, as in BIC."""

    text: str
    gain: float


class Varying(NamedTuple):
    """A parameter of the likelihood that is not the same along an input."""

    parameter: str
    column: str
    advice: Advice


class _Fitted(NamedTuple):
    score: float  # the log likelihood, less the price of the parameters
    scores: dict[str, Floats]  # of each row, by each parameter that has no GP


@dataclass(frozen=True)
class Adviser:
    """`data` holds some rows with y as the likelihood sees it, and `latents` a draw of each GP there, by parameter."""

    draws: Draws
    data: Dataset
    latents: Mapping[str, Floats]

    @classmethod
    def of(cls, draws: Draws) -> "Adviser | None":
        """Return None for models that no other likelihood can simply stand in for."""
        specification = draws.specification
        likelihood = specification.likelihood
        has_several_noises = specification.statement.noise_by is not None or specification.data.inputs.outputs
        if likelihood.takes_labels or has_several_noises or specification.statement.keeps_gp:
            return None
        rows = random_rows(len(specification.data), _ROWS)
        data = specification.data.subset(rows)
        rng = np.random.default_rng(0)
        marginals = [gp.marginals(data.x, draws.subsets.cheap(1)) for gp in draws.gps]
        values = [rng.normal(mean[0], np.sqrt(np.maximum(variance[0], 0.0))) for mean, variance in marginals]
        names = ["", *likelihood.parameter_links]
        if len(names) != len(values):
            return None
        return cls(draws, replace(data, y=specification.observation.y[rows]), dict(zip(names, values, strict=True)))

    @property
    def _likelihood(self) -> LikelihoodFamily:
        return self.draws.specification.likelihood

    def _bound(self, family: LikelihoodFamily) -> LikelihoodFamily:
        """Return a family on these rows, or raise an error if it cannot describe them."""
        extras = self.data.extras
        family = with_weights_and_offsets(with_limits(family.bound(self.data, Sum()), extras), extras)
        family.check(self.data)
        differs = family.support.is_probability(self.data.y) != self._likelihood.support.is_probability(self.data.y)
        if extras.keys() - family.row_data.keys() or differs.any():
            raise InputError("It takes other row data, or its scores are of another kind.")
        return family

    def _first_gp(self, family: LikelihoodFamily) -> Floats:
        """Return the draw of the first GP behind the link of another family."""
        if family.link == self._likelihood.link:
            return self.latents[""]
        is_plain = self.draws.specification.observation.transform is None and "offset" not in self.data.extras
        if (self._likelihood.link, family.link) != ("identity", "log") or not is_plain or self.data.y.min() <= 0:
            raise InputError("The draw means nothing behind its link.")
        return LINKS["log"].forward(np.maximum(self.latents[""], self.data.y.min()))

    def _fitted(self, family: LikelihoodFamily, groups: Mapping[str, Ints]) -> _Fitted:
        """Fit the hyperparameters and a shift of each GP. The GP of a parameter in `groups` has one for each group."""
        y = self.data.y
        per_row = family.packed(self.data.extras, len(y))
        working = family.working(y, per_row)
        starts = {**dict(zip(["", *family.parameter_links], working, strict=True)), **self.latents}
        starts[""] = self._first_gp(family)
        spread = float(np.std(working[0] - starts[""])) or 1.0
        if NOISE in groups:
            starts[NOISE] = np.full(len(y), math.log(spread))
        names = ["", *family.parameter_links]
        places = [groups.get(name, np.zeros(len(y), dtype=np.int64)) for name in names]
        units = [spread if family.link == "identity" else 1.0, *[1.0] * (len(names) - 1)]
        hyperparameters = registered(family)
        if family.takes_noise:
            hyperparameters.add(NOISE, "noise", None, lambda _: Prior("LogNormal", mu=math.log(spread), sigma=3))
        prior = JointPrior(hyperparameters)
        edges = np.cumsum([len(prior), *(place.max() + 1 for place in places)])

        def arguments(point: Floats) -> tuple[Floats, list[Floats], Floats, Floats]:
            z, *shifts = np.split(point, edges[:-1])
            parts = zip(names, shifts, places, units, strict=True)
            f = [starts[name] + unit * shift[place] for name, shift, place, unit in parts]
            return y, f, prior.evaluate(z)[0], per_row

        def loss(point: Floats) -> tuple[float, Floats]:
            _, log_prior, by_prior, stretch = prior.evaluate(point[: len(prior)].copy())
            value = family.log_density(*arguments(point)).sum() + log_prior
            by_f, by_parameters = family.scores(*arguments(point))
            by_z = by_prior + stretch * np.array([by_parameters[slot].sum() for slot in prior.slots])
            by_shifts = [
                unit * np.bincount(place, score) for place, score, unit in zip(places, by_f, units, strict=True)
            ]
            gradient = np.concatenate([by_z, *by_shifts])
            return (-value / len(y), -gradient / len(y)) if np.isfinite(value + gradient.sum()) else (1e10, 0 * point)

        start = np.append(prior.unconstrain(prior.typical), np.zeros(edges[-1] - len(prior)))
        with np.errstate(all="ignore"):
            best = minimise(loss, start, gradient_tolerance=1e-5, relative_tolerance=2e-9, steps=_STEPS).point
            value = family.log_density(*arguments(best)).sum()
            by_parameters = family.scores(*arguments(best)).by_parameters
        scores = {
            p.name: by_parameters[p.slots.start] for p in hyperparameters.free if p.name in parameter_names(family)
        }
        return _Fitted(float(np.nan_to_num(value, nan=-np.inf)) - len(best) * math.log(len(y)) / 2, scores)

    @cached_property
    def _present(self) -> _Fitted:
        return self._fitted(self._likelihood, {})

    def _other_likelihoods(self) -> Iterator[Advice]:
        for keyword in _CANDIDATES:
            family = as_likelihood(keyword)
            if keyword == self._likelihood.keyword or (family.atoms and self.data.y.all()):
                continue
            with suppress(InputError):  # It cannot describe these data.
                kept = [name for name in self._likelihood.parameter_links if name in parameter_names(family)]
                fitted = self._fitted(self._bound(family.with_gps(dict.fromkeys(kept, Sum()))), {})
                keeping = f", with a formula for {' and '.join(kept)}" if kept else ""
                yield Advice(f'Try likelihood="{keyword}"{keeping}.', fitted.score - self._present.score)

    def _groups(self, position: int) -> Ints | None:
        """Return the level or the bin of each row along one input."""
        values = self.data.x[position]
        is_level = bool(self.data.inputs.columns[position].levels)
        if not is_level and len(np.unique(values)) > _BINS:
            values = np.searchsorted(np.quantile(values, np.arange(1, _BINS) / _BINS), values).astype(float)
        distinct, groups = np.unique(values, return_inverse=True)
        return groups if 1 < len(distinct) <= _MOST_LEVELS else None

    @cached_property
    def varying(self) -> Varying | None:
        """The parameter and the input along which it changes most surely, if that is beyond chance."""
        grouped = {place: self._groups(place) for place in range(len(self.data.x))}
        chances = {
            (parameter, place): _chance_of_differences(scores, groups)
            for parameter, scores in self._present.scores.items()
            for place, groups in grouped.items()
            if groups is not None
        }
        for parameter, place in sorted(chances, key=chances.__getitem__):
            groups = grouped[place]
            if groups is None or chances[parameter, place] * len(chances) > _SIGNIFICANCE:
                break
            with suppress(InputError):  # The parameter takes no formula, as the noise does not beside y_error.
                family = self._bound(self._likelihood.with_gps({parameter: Sum()}))
                gain = self._fitted(family, {parameter: groups}).score - self._present.score
                advice = Advice(self._formula_advice(parameter, place), gain)
                return Varying(parameter, self.data.inputs.names[place], advice)
        return None

    def _formula_advice(self, parameter: str, position: int) -> str:
        specification = self.draws.specification
        column = self.data.inputs.columns[position]
        name = column.name if column.name.isidentifier() else f"`{column.name}`"
        is_smooth = not column.levels and len(np.unique(self.data.x[position])) > _BINS
        term = f"s({name})" if is_smooth else name
        formula = f'"{parameter} ~ {term}"'
        if specification.statement.formulas is not None:
            return f"Add the formula {formula}."
        if parameter == NOISE and self._likelihood.keyword == "normal" and not self.data.extras:
            return f'Try likelihood="heteroscedastic", or state the model by formulas and add {formula}.'
        return f"State the model by formulas, and add {formula}."

    @cached_property
    def best(self) -> Advice | None:
        """The change that gains most, if any gains."""
        candidates = [*self._other_likelihoods(), *([self.varying.advice] if self.varying else [])]
        return max((advice for advice in candidates if advice.gain > 0), key=lambda advice: advice.gain, default=None)

    def finding(self) -> str | None:
        """Describe a departure that the calibration can miss, if it is beyond chance and large enough to matter."""
        least_gain = _MATTERS * len(self.data)
        if (varying := self.varying) and varying.advice.gain > least_gain:
            return f"The {varying.parameter} changes with {varying.column}, but the model holds it constant."
        # A censored row is spread evenly over its tail by the calibration, which hides a wrong shape.
        is_censored = np.any(self.data.extras.get("censored", 0.0))
        if is_censored and self.best and self.best.gain > max(least_gain / 2, -math.log(_SIGNIFICANCE)):
            return "Another distribution describes these censored values clearly better."
        return None


def _chance_of_differences(scores: Floats, groups: Ints) -> float:
    """Return the p-value of a score test that the groups share a parameter. Its variances come from the scores."""
    centred = scores - scores.mean()
    statistic = np.sum(np.bincount(groups, centred) ** 2 / np.maximum(np.bincount(groups, centred**2), 1e-300))
    return float(np.nan_to_num(stats.chi2.sf(statistic, groups.max()), nan=1.0))
