"""Predictive distributions at many points, each an equal mixture over posterior draws."""

import functools
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints, Mask, chunks
from gp_ppl.likelihoods.base import LINKS, LikelihoodFamily, Rows, Support, normal_quadrature
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.likelihoods.quadrature import Term, log_integral
from gp_ppl.likelihoods.stable import log_expected_logistic
from gp_ppl.native.jit import compiled
from gp_ppl.native.threads import parallel_map
from gp_ppl.posterior.mixing import Mixing
from gp_ppl.posterior.quantiles import averaged_probability, invert
from gp_ppl.solvers.base import Moments

SUMMARY_COLUMNS = ["mean", "sd", "lower", "upper"]
_NODES = 1000  # at which a likelihood is averaged over all draws of its GPs
_BRACKETING_SAMPLES = 64  # between whose extremes the search for a quantile starts
_QUADRATURE_CELLS = 2000  # draws times points, whose nodes then stay in the processor's cache
_FAR_TAIL = 0.95  # a mean above this quantile describes hardly any outcome


class Mixture(ABC):
    """A distribution at each of several points."""

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def quantile(self, level: float) -> Floats: ...

    @abstractmethod
    def cdf(self, values: Floats) -> Floats: ...

    @abstractmethod
    def sample(self, count: int) -> Floats:
        """Return (count, points) values, the same at every call. Points are not drawn jointly."""

    def summary(self, prob: float, median: bool = False) -> Floats:
        """Return a row for each point: the mean, the sd, the central interval and, if asked for, the median."""
        with np.errstate(over="ignore", invalid="ignore"):
            mean, variance = self.moments()
            levels = [(1 - prob) / 2, (1 + prob) / 2, *[0.5] * median]
            sd = np.where(np.isnan(variance), np.inf, np.sqrt(variance))
            return np.column_stack([mean, sd, *map(self.quantile, levels)]) + 0.0  # which turns −0.0 into 0.0

    @property
    def atoms(self) -> Floats | None:
        """The sorted values that it can take, if those are few."""
        return None

    def far_tailed(self) -> Mask:
        """Mark the points whose mean is set by outcomes too rare to matter."""
        return np.zeros(1, dtype=bool)


class Outcomes(Mixture):
    """A mixture for observations, which can score them."""

    @abstractmethod
    def log_densities(self, y: Floats) -> Floats:
        """Return the (draws, points) log densities of y under each draw."""

    @abstractmethod
    def transforms(self, y: Floats) -> Floats:
        """Return the (draws, points) probabilities of a smaller value, with ties broken at random."""


def _mixed(mean: Floats, variance: Floats) -> Moments:
    """Return the moments of an equal mixture, from the (draws, points) moments of its parts."""
    return Moments(mean.mean(axis=0), variance.mean(axis=0) + mean.var(axis=0))


def tie_breakers(y: Floats) -> Floats:
    """Return a uniform value for each observation, the same at every call.

    The data are the seed. Under a fixed one, data that were simulated from that seed would be tied to these values.
    """
    digest = hashlib.sha256(np.ascontiguousarray(y, dtype=float).tobytes()).digest()
    return np.random.default_rng(int.from_bytes(digest)).uniform(size=len(y))


def _stratified(count: int, stream: int = 0) -> Floats:
    """Return evenly spread standard normal values in a fixed random order."""
    return np.random.default_rng(stream).permutation(special.ndtri((np.arange(count) + 0.5) / count))


@compiled
def _normal_quantiles(mean: Floats, sd: Floats, level: float, score: float) -> Floats:
    """Solve for a quantile of each row's mixture, by Halley's method inside a shrinking bracket.

    `mean` and `sd` are (points, draws), and `score` is the standard normal quantile at `level`.
    """
    out = np.empty(len(mean))
    for i in range(len(mean)):
        lower = np.inf
        upper = -np.inf
        guess = 0.0
        count = mean.shape[1]
        for s in range(count):
            of_draw = mean[i, s] + score * sd[i, s]
            lower = min(lower, of_draw)
            upper = max(upper, of_draw)
            guess += of_draw / count
        width = upper - lower
        for _ in range(100 if width > 0.0 else 0):
            excess = -level * count
            slope = 0.0
            bend = 0.0
            for s in range(count):
                inverse = 1.0 / max(sd[i, s], 1e-12 * width)
                z = (guess - mean[i, s]) * inverse
                density = math.exp(-0.5 * z * z) * inverse / math.sqrt(2.0 * math.pi)
                excess += 0.5 * math.erfc(-z / math.sqrt(2.0))
                slope += density
                bend -= z * inverse * density
            lower, upper = (lower, guess) if excess > 0.0 else (guess, upper)
            step = guess - excess / (slope - 0.5 * excess * bend / slope)
            accepted = lower <= step <= upper
            guess = step if accepted else 0.5 * (lower + upper)
            # Halley's method cubes the error, so the step just taken leaves about 1e-9.
            if (accepted and abs(excess) < 1e-3 * count * min(level, 1.0 - level)) or upper - lower < 1e-10 * width:
                break
        out[i] = guess
    return out


class NormalMixture(Outcomes):
    """An equal mixture of normals, given by their (draws, points) moments."""

    def __init__(self, parts: Moments) -> None:
        self.mean, self.variance = parts

    def moments(self) -> Moments:
        return _mixed(self.mean, self.variance)

    def quantile(self, level: float) -> Floats:
        def solve(chunk: slice) -> Floats:
            mean = self.mean[:, chunk].T.copy()
            if not self.variance[:, chunk].any():  # The draws are then whole functions.
                return np.quantile(mean, level, axis=1, overwrite_input=True)
            sd = np.sqrt(self.variance[:, chunk]).T.copy()
            return _normal_quantiles(mean, sd, level, float(special.ndtri(level)))

        return np.concatenate(parallel_map(solve, chunks(self.mean.shape[1], 512)))

    def cdf(self, values: Floats) -> Floats:
        return self.transforms(values).mean(axis=0)

    def sample(self, count: int) -> Floats:
        draws = np.arange(count) * len(self.mean) // count
        return self.mean[draws] + np.sqrt(self.variance[draws]) * _stratified(count)[:, None]

    def log_densities(self, y: Floats) -> Floats:
        return normal_log_density(y, self.mean, self.variance)

    def transforms(self, y: Floats) -> Floats:
        return special.ndtr((y - self.mean) / np.sqrt(np.maximum(self.variance, 1e-300)))


class LinkedMixture(Mixture):
    """A latent GP through an increasing function."""

    def __init__(self, parts: Moments, link: str) -> None:
        self.latent = NormalMixture(parts)
        self.link, self.response = LINKS[link]

    def far_tailed(self) -> Mask:
        if self.response is not np.exp:
            return super().far_tailed()
        log_mean = special.logsumexp(self.latent.mean + self.latent.variance / 2, axis=0, b=1 / len(self.latent.mean))
        return self.latent.cdf(log_mean) > _FAR_TAIL

    def moments(self) -> Moments:
        if self.response is np.exp:
            mean = np.exp(self.latent.mean + self.latent.variance / 2)
            return _mixed(mean, mean**2 * np.expm1(self.latent.variance))
        mean = self.latent.mean
        sd = np.sqrt(self.latent.variance)
        if not sd.any():
            return _mixed(self.response(mean), sd)
        if self.response is special.expit:  # Gauss-Hermite misses a step in a wide normal
            chance = np.exp(log_expected_logistic(mean, self.latent.variance))
            # σ(1 − σ) is the slope of σ, and so its mean is the slope of the mean.
            step = 1e-3 * np.maximum(sd, 1.0)
            up, down = (np.exp(log_expected_logistic(mean + sign * step, self.latent.variance)) for sign in (1, -1))
            return _mixed(chance, np.maximum(chance * (1 - chance) - (up - down) / (2 * step), 0.0))
        return self.latent.moments()

    def quantile(self, level: float) -> Floats:
        return self.response(self.latent.quantile(level))

    def cdf(self, values: Floats) -> Floats:
        return self.latent.cdf(self.link(values))

    def sample(self, count: int) -> Floats:
        return self.response(self.latent.sample(count))


class LikelihoodMixture(Outcomes):
    """Observations given normal latent GPs, integrated by quadrature for one draw and across draws for many."""

    def __init__(
        self, likelihood: LikelihoodFamily, latents: Sequence[Moments], thetas: Floats, per_row: Floats
    ) -> None:
        self.likelihood = likelihood
        self.latents = latents
        self.first = latents[0]
        self.parameters = thetas.T[:, :, None]
        self.per_row = per_row
        draws = len(thetas)
        spread = any(variance.any() for _, variance in latents)
        self._is_grid = draws == 1 and len(latents) <= 2
        if self._is_grid:
            nodes, self.weights = normal_quadrature(len(latents))
            self._nodes = nodes[:, :, None]
        else:
            count = max(_NODES // draws, 1) if spread else 1
            self._nodes = np.array([_stratified(count * draws, g).reshape(count, draws) for g in range(len(latents))])
            self.weights = np.full(count, 1 / count)

    def _at(self, nodes: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the likelihood's arguments at these nodes, with f as (latents, nodes, draws, points)."""
        f = [mean + np.sqrt(variance) * z[..., None] for (mean, variance), z in zip(self.latents, nodes, strict=True)]
        return np.array(f), self.parameters, self.per_row

    @functools.cached_property
    def arguments(self) -> tuple[Floats, Floats, Floats]:
        return self._at(self._nodes)

    def far_tailed(self) -> Mask:
        return LinkedMixture(self.first, self.likelihood.link).far_tailed()

    def _expectations(self) -> tuple[Moments, Floats]:
        """Return for each draw the moments of E[y | f], and the average variance of y around that."""
        # Evenly spread nodes stop short of the tail that sets the mean behind a log link.
        nodes, weights = (
            normal_quadrature(1, self.likelihood.moment_nodes)
            if len(self.latents) == 1 and self.first.variance.any()
            else (self._nodes, self.weights)
        )
        first, second, noise = np.zeros((3, *self.first.mean.shape))
        centre = self.likelihood.moments([mean for mean, _ in self.latents], self.parameters, self.per_row)[0]
        centre = np.nan_to_num(centre, posinf=0.0)  # An infinite mean must stay so.
        for node, weight in zip(np.swapaxes(nodes, 0, 1), weights, strict=True):
            mean, variance = self.likelihood.moments(*self._at(node))
            first += weight * (mean - centre)
            second += weight * (mean - centre) ** 2
            noise += weight * variance
        return Moments(centre + first, second - first**2), noise

    def moments(self) -> Moments:
        expected, noise = self._expectations()
        return _mixed(expected.mean, expected.variance + noise)

    def without_noise(self) -> Moments:
        """Return the mean and the variance of E[y | f]."""
        return _mixed(*self._expectations()[0])

    def _averaged(self, probability: Callable[[Rows, Floats], Floats]) -> Floats:
        """Return the (draws, points) averages over the GPs of a `probability` of their values and the parameters."""
        means = [mean for mean, _ in self.latents]
        if not any(variance.any() for _, variance in self.latents):
            return np.broadcast_to(probability(means, self.parameters), means[0].shape)
        others = self.arguments[0][1:] if len(means) > 1 else ()
        typical_others = [mean.mean(axis=0) for mean in means[1:]]
        typical_parameters = np.median(self.parameters, axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            return averaged_probability(
                lambda f: probability(np.broadcast_arrays(f, *others), self.parameters),
                lambda f: probability(np.broadcast_arrays(f, *typical_others), typical_parameters),
                self.first,
                self._nodes[0],
                self.weights,
            )

    def cdf(self, values: Floats) -> Floats:
        by_draw = self._averaged(lambda f, parameters: self.likelihood.cdf(values, f, parameters, self.per_row))
        return by_draw.mean(axis=0)

    def quantile(self, level: float) -> Floats:
        values = self.sample(_BRACKETING_SAMPLES)
        return invert(self.cdf, level, values.min(axis=0), values.max(axis=0), self.likelihood.support)

    def sample(self, count: int) -> Floats:
        levels = special.ndtr(_stratified(count, len(self.latents)))[:, None]
        draws = np.arange(count) * len(self.first.mean) // count
        f = [
            mean[draws] + np.sqrt(variance[draws]) * _stratified(count, g)[:, None]
            for g, (mean, variance) in enumerate(self.latents)
        ]
        return self.likelihood.quantile(levels, f, self.parameters[:, draws], self.per_row)

    def log_densities(self, y: Floats) -> Floats:
        likelihood = self.likelihood
        mean, variance = self.first
        if not variance.any():
            return likelihood.log_density(y, [m for m, _ in self.latents], self.parameters, self.per_row)
        # Nodes of the grid that differ only in the first GP share one integral over it.
        count = round(len(self.weights) ** (1 - 1 / len(self.latents))) if self._is_grid else len(self.weights)
        weights = self.weights.reshape(-1, count if len(self.latents) > 1 else 1).sum(axis=0)

        def given(node: int) -> Floats:
            others = self.arguments[0][1:, node] if len(self.latents) > 1 else np.empty((0, *mean.shape))
            per_row = np.broadcast_to(self.per_row, y.shape)
            return integrated(
                lambda c: Term.of(likelihood, y[c], self.parameters, per_row[c], others[..., c]), self.first
            )

        return special.logsumexp([given(node) for node in range(len(weights))], axis=0, b=weights[:, None, None])

    def transforms(self, y: Floats) -> Floats:
        shares = tie_breakers(y)

        def transform(f: Rows, parameters: Floats) -> Floats:
            below, up_to = self.likelihood.probability_range(y, f, parameters, self.per_row)
            return below + shares * (up_to - below)

        return self._averaged(transform)


def integrated(term_at: Callable[[slice], Term], latent: Moments) -> Floats:
    """Compute log ∫ p(y | f) N(f) df for (draws, points) normals, a few points at a time."""
    mean = latent.mean
    variance = np.maximum(latent.variance, 1e-14 * (latent.mean**2 + latent.variance.max()))

    def part(chunk: slice) -> Floats:
        with np.errstate(all="ignore"):
            return log_integral(term_at(chunk), Moments(mean[:, chunk], variance[:, chunk]))

    return np.hstack(parallel_map(part, chunks(mean.shape[1], _QUADRATURE_CELLS // len(mean))))


class WeightedMixture(Mixture):
    """Several models' predictions, averaged."""

    def __init__(self, parts: Sequence[Mixture], weights: Floats, support: Support) -> None:
        self.parts = parts
        self.weights = weights / weights.sum()
        self.support = support

    def moments(self) -> Moments:
        means, variances = np.swapaxes([part.moments() for part in self.parts], 0, 1)
        mean = self.weights @ means
        return Moments(mean, self.weights @ (variances + (means - mean) ** 2))

    def far_tailed(self) -> Mask:
        return functools.reduce(np.logical_or, [part.far_tailed() for part in self.parts])

    def cdf(self, values: Floats) -> Floats:
        return self.weights @ np.array([part.cdf(values) for part in self.parts])

    def quantile(self, level: float) -> Floats:
        quantiles = np.array([part.quantile(level) for part in self.parts])
        if (atoms := self.parts[0].atoms) is not None:
            return atoms[sum(self.cdf(np.full(quantiles.shape[1], atom)) < level for atom in atoms[:-1])]
        if len(quantiles) == 1:
            return quantiles[0]
        return invert(self.cdf, level, quantiles.min(axis=0), quantiles.max(axis=0), self.support)

    def sample(self, count: int) -> Floats:
        counts = np.diff(np.round(count * np.cumsum(self.weights)).astype(int), prepend=0)
        return np.vstack([part.sample(share) for part, share in zip(self.parts, counts, strict=True) if share])


class Stitched(Mixture):
    """Mixtures for different sets of points, as one."""

    def __init__(self, parts: Sequence[tuple[Ints, Mixture]]) -> None:
        self._parts = parts
        self._order = np.argsort(np.concatenate([points for points, _ in parts]))

    @classmethod
    def of(cls, parts: Sequence[tuple[Ints, Mixture]]) -> Mixture:
        """Return one mixture from pairs of the positions of some points and their mixture."""
        return parts[0][1] if len(parts) == 1 else cls(parts)

    def _joined(self, ask: Callable[[Ints, Mixture], Floats]) -> Floats:
        return np.concatenate([ask(points, part) for points, part in self._parts], axis=-1)[..., self._order]

    @property
    def atoms(self) -> Floats | None:
        return self._parts[0][1].atoms

    def moments(self) -> Moments:
        return Moments(*self._joined(lambda _, part: np.array(part.moments())))

    def quantile(self, level: float) -> Floats:
        return self._joined(lambda _, part: part.quantile(level))

    def cdf(self, values: Floats) -> Floats:
        return self._joined(lambda points, part: part.cdf(values[points]))

    def sample(self, count: int) -> Floats:
        return self._joined(lambda _, part: part.sample(count))

    def far_tailed(self) -> Mask:
        return self._joined(lambda points, part: np.broadcast_to(part.far_tailed(), len(points)))


def mixed_normal(mixing: Mixing, moments_at: Callable[[Ints, Ints], Moments], count: int) -> Mixture:
    """Return a mixture at `count` points, given their moments as a function of their positions and of some draws."""
    groups = mixing.groups(lambda points, draws: [moments_at(points, draws)], count)
    return Stitched.of([(group.points, NormalMixture(group.moments[0])) for group in groups])
