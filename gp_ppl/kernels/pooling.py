"""Hyperparameters that differ from level to level, and are partly pooled."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.columns import NEW_LEVEL, places_among
from gp_ppl.kernels.base import Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.correlation import Correlated
from gp_ppl.kernels.factors import Factor, Pairs, Pullback, Wording
from gp_ppl.priors.forms import POSITIVE, REAL
from gp_ppl.priors.hyperparameter import Derived, Hyperparameter
from gp_ppl.priors.prior import Prior

MOST_LEVELS = 60  # each adds dimensions for the sampler
# The sd of a log hyperparameter among levels: typically a factor of 1.4, and seldom over 3.
_SPREAD = Prior("HalfNormal", sigma=0.5)
_STANDARD = Prior("Normal", mu=0.0, sigma=1.0)


class Deviations:
    """Each level multiplies a shared value by exp(spread·z). A last z, which no data touch, serves new levels."""

    def __init__(self, context: Context, name: str, labels: Sequence[str]) -> None:
        register = context.hyperparameters
        self.spread = register.add(f"{name}_spread", "shape", None, lambda _: _SPREAD)[0]
        every = [*labels, NEW_LEVEL]
        scores = register.add(f"{name}_score", "shape", None, lambda _: _STANDARD, every, support=REAL, hidden=True)
        self.scores = np.array(scores)
        register.derived.append(Derived(f"{name}_ratio", tuple(labels), partial(_seen, self)))

    def ratios(self, theta: Floats) -> Floats:
        return np.exp(theta[..., [self.spread]] * theta[..., self.scores])

    def pullback(self, theta: Floats, by_log_ratios: Floats, gradient: Floats) -> None:
        gradient[self.scores] += theta[self.spread] * by_log_ratios
        gradient[self.spread] += theta[self.spread] * (theta[self.scores] @ by_log_ratios)


def _seen(deviations: Deviations, theta: Floats) -> Floats:
    return deviations.ratios(theta)[..., :-1]


class Pooled(Factor):
    """Other factors within each level, at that level's own hyperparameters. Its first row holds the levels."""

    def __init__(
        self,
        factors: tuple[Factor, ...],
        column: int,
        codes: Floats,
        varied: Sequence[tuple[range, Deviations]],
        size: Deviations | None,
    ) -> None:
        rows = (column, *dict.fromkeys(row for factor in factors for row in factor.rows))
        super().__init__(rows, tuple(dict.fromkeys(c for factor in factors for c in factor.columns)), "pooled")
        self.factors = factors
        self.codes = codes
        self.varied = varied
        self.size = size
        self.smoothness = min((factor.smoothness for factor in factors), default=np.inf)
        own = [deviations for _, deviations in varied] + ([size] if size else [])
        scores = tuple(int(slot) for deviations in own for slot in deviations.scores)
        self.shapes = (*(s for factor in factors for s in factor.slots), *(d.spread for d in own), *scores)
        self.real = (*(slot for factor in factors for slot in factor.real), *scores)

    @property
    def identity(self) -> Hashable:
        return id(self)

    def _levels(self, theta: Floats, pairs: Pairs) -> Iterator[tuple[int, tuple[Ints, ...], Floats, list[Pairs]]]:
        """For each level: where its pairs stand, its θ, and those pairs for each factor."""
        left = places_among(self.codes, pairs.left[0])
        right = places_among(self.codes, pairs.right[0])
        ratios = [(slots, deviations.ratios(theta)) for slots, deviations in self.varied]
        for level in np.intersect1d(left, right):
            here = np.flatnonzero(left == level)
            there = np.flatnonzero(right == level)
            if pairs.paired:
                here = there = here[right[here] == level]
            own = theta.copy()
            within = Pairs(pairs.left[1:, here], pairs.right[1:, there], pairs.paired)
            for slots, by_level in ratios:
                own[slots] *= by_level[level]
            parts = [within.only(tuple(map(self.rows[1:].index, factor.rows))) for factor in self.factors]
            yield level, (here,) if pairs.paired else np.ix_(here, there), own, parts

    def _variances(self, theta: Floats) -> Floats:
        return np.ones(len(self.codes) + 1) if self.size is None else self.size.ratios(theta) ** 2

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        out = np.zeros(pairs.shape)
        variances = self._variances(theta)
        for level, where, own, parts in self._levels(theta, pairs):
            found = [factor.values(own, part) for factor, part in zip(self.factors, parts, strict=True)]
            out[where] = variances[level] * np.prod(found, axis=0)
        return out

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        out = np.zeros(pairs.shape)
        variances = self._variances(theta)
        kept = []
        for level, where, own, parts in self._levels(theta, pairs):
            found = [factor.linearised(own, part) for factor, part in zip(self.factors, parts, strict=True)]
            out[where] = variances[level] * np.prod([values for values, _ in found], axis=0)
            kept.append((level, where, found))

        def pullback(weight: Floats, gradient: Floats) -> None:
            by_level = np.zeros((len(variances), len(theta)))
            by_size = np.zeros(len(variances))
            for level, where, found in kept:
                by_size[level] = 2 * np.vdot(weight[where], out[where])
                for i, (_, inner) in enumerate(found):
                    others = np.prod([values for j, (values, _) in enumerate(found) if j != i], axis=0)
                    inner(variances[level] * weight[where] * others, by_level[level])
            gradient += by_level.sum(axis=0)
            for slots, deviations in self.varied:
                deviations.pullback(theta, by_level[:, slots].sum(axis=1), gradient)
            if self.size is not None:
                self.size.pullback(theta, by_size, gradient)

        return out, pullback

    def phrase(self, theta: Floats, wording: Wording) -> str:
        phrases = [
            f.phrase(theta, wording._replace(follows=wording.follows or i > 0)) for i, f in enumerate(self.factors)
        ]
        return f"{' '.join(phrases) or 'an offset'} (in a typical level)"


def pooled(
    products: Products, context: Context, column: int, separate: bool | list[str], own: Sequence[Hyperparameter]
) -> Products:
    """A kernel's `products` with the `separate` ones among its `own` hyperparameters, and its amplitude, by level."""
    levels = context.inputs.columns[column].levels
    name = context.inputs.names[column]
    if len(levels) > MOST_LEVELS:
        raise InputError(f"separate takes up to {MOST_LEVELS} levels, and {name!r} has {len(levels):,}. Drop separate.")
    if any(isinstance(factor, Correlated) for factors in products.values() for factor in factors):
        raise InputError("A kernel that learns correlations takes no separate. Drop it.")
    known = {p.name.removeprefix(context.prefix): p for p in own if p.support == POSITIVE and not p.hidden}
    # Levels seldom differ in their period by tens of percent, so that is only done on request.
    usual = [key for key, parameter in known.items() if parameter.free and parameter.role != "period"]
    chosen = list(dict.fromkeys(separate if isinstance(separate, list) else [*usual, "amplitude"]))
    for key in set(chosen) - {*known, "amplitude"}:
        raise unknown_name("hyperparameter in separate", key, [*known, "amplitude"])
    deviations = {key: Deviations(context, context.prefix + key, list(map(str, levels))) for key in chosen}
    size = deviations.pop("amplitude", None)
    varied = [(known[key].slots, each) for key, each in deviations.items()]
    codes = context.centred_codes(column)
    return {label: (Pooled(factors, column, codes, varied, size),) for label, factors in products.items()}
