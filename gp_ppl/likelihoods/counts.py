"""Likelihoods for counts and classes."""

import math
from typing import Any

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.likelihoods.base import Likelihood
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, checked_setting
from gp_ppl.priors.prior import Prior


class _Counts(Likelihood):
    discrete = True

    def check(self, data: Dataset) -> None:
        require(
            data.y,
            data.rows,
            (data.y >= 0) & (data.y % 1 == 0),
            "y",
            f"A {self.keyword} likelihood takes whole counts, 0 or more",
        )

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        # A link has its own unit, and sparse counts understate how far the GP moves in it.
        return OutputScale(*np.maximum([np.std(residual), np.sqrt(np.mean(residual**2))], 1.0).tolist())


class Poisson(_Counts):
    keyword, extra, link = "poisson", "exposure", "log"

    def check_per_row(self, size: Floats, rows: Ints) -> None:
        require(size, rows, size > 0, "exposure", "It must be positive")

    def working(self, y: Floats, size: Floats) -> list[Floats]:
        prior_count = min(0.5, (y.sum() + 0.5) / len(y))
        return [np.log((y + prior_count * size / size.mean()) / size)]

    def log_density(self, y: Floats, f: Floats, own: Any, size: Floats) -> Floats:
        return y * (f[0] + np.log(size)) - size * np.exp(f[0]) - special.gammaln(y + 1)

    def scores(self, y: Floats, f: Floats, own: Any, size: Floats) -> tuple[list[Floats], list[Floats]]:
        return [y - size * np.exp(f[0])], []

    def information(self, y: Floats, f: Floats, own: Any, size: Floats) -> list[Floats]:
        return [size * np.exp(f[0])]

    def in_scipy(self, f: Floats, own: Any, size: Floats) -> tuple[str, tuple[Any, ...]]:
        return "poisson", (size * np.exp(f[0]),)

    def in_pymc(self, pm: Any, f: Any, own: Any, size: Floats) -> tuple[Any, dict[str, Any]]:
        return pm.Poisson, {"mu": size * np.exp(f[0])}


class NegativeBinomial(Poisson):
    """Counts with mean μ and variance μ + μ²/`dispersion`."""

    keyword = "negative_binomial"

    def __init__(self, dispersion: Any = None) -> None:
        self.setting = checked_setting("dispersion", dispersion)

    def register(self, own: Hyperparameters) -> None:
        own.add("dispersion", "shape", self.setting, lambda _: Prior("LogNormal", mu=math.log(10), sigma=2))

    def log_density(self, y: Floats, f: Floats, own: Any, size: Floats) -> Floats:
        odds = f[0] + np.log(size / own[0])
        return y * odds - (y + own[0]) * np.logaddexp(0, odds) - special.betaln(own[0], y + 1) - np.log(own[0] + y)

    def scores(self, y: Floats, f: Floats, own: Any, size: Floats) -> tuple[list[Floats], list[Floats]]:
        mean, alpha = size * np.exp(f[0]), own[0]
        by_f = alpha * (y - mean) / (alpha + mean)
        return [by_f], [alpha * (special.digamma(y + alpha) - special.digamma(alpha) - np.log1p(mean / alpha)) - by_f]

    def information(self, y: Floats, f: Floats, own: Any, size: Floats) -> list[Floats]:
        return [1 / (np.exp(-f[0]) / size + 1 / own[0])]

    def in_scipy(self, f: Floats, own: Any, size: Floats) -> tuple[str, tuple[Any, ...]]:
        return "nbinom", (own[0], own[0] / (own[0] + size * np.exp(f[0])))

    def in_pymc(self, pm: Any, f: Any, own: Any, size: Floats) -> tuple[Any, dict[str, Any]]:
        return pm.NegativeBinomial, {"mu": size * np.exp(f[0]), "alpha": own[0]}


class Binomial(_Counts):
    keyword, extra, link = "binomial", "trials", "logit"

    def check(self, data: Dataset) -> None:
        if "trials" not in data.extras:
            raise InputError('A binomial likelihood needs trials=, the number tried in each row. Or use "bernoulli".')
        super().check(data)
        require(data.y, data.rows, data.y <= data.extras["trials"], "y", "That is more successes than trials")

    def check_per_row(self, size: Floats, rows: Ints) -> None:
        require(size, rows, (size >= 1) & (size % 1 == 0), "trials", "Give whole numbers, 1 or more")

    def working(self, y: Floats, size: Floats) -> list[Floats]:
        overall = (y.sum() + 0.5) / (size.sum() + 1)
        return [special.logit((y + overall) / (size + 1))]

    def log_density(self, y: Floats, f: Floats, own: Any, size: Floats) -> Floats:
        return y * f[0] - size * np.logaddexp(0, f[0]) + self._log_choices(y, size)

    def _log_choices(self, y: Floats, size: Floats) -> Any:
        return -special.betaln(y + 1, size - y + 1) - np.log1p(size)

    def scores(self, y: Floats, f: Floats, own: Any, size: Floats) -> tuple[list[Floats], list[Floats]]:
        return [y - size * special.expit(f[0])], []

    def information(self, y: Floats, f: Floats, own: Any, size: Floats) -> list[Floats]:
        return [size * special.expit(f[0]) * special.expit(-f[0])]

    def in_scipy(self, f: Floats, own: Any, size: Floats) -> tuple[str, tuple[Any, ...]]:
        return "binom", (np.asarray(size, dtype=np.int64), special.expit(f[0]))

    def in_pymc(self, pm: Any, f: Any, own: Any, size: Floats) -> tuple[Any, dict[str, Any]]:
        return pm.Binomial, {"n": size.astype(np.int64), "logit_p": f[0]}


class Bernoulli(Binomial):
    keyword, extra = "bernoulli", ""

    def check(self, data: Dataset) -> None:
        require(
            data.y,
            data.rows,
            (data.y == 0) | (data.y == 1),
            "y",
            "A bernoulli likelihood takes two classes, 0 and 1",
        )

    def _log_choices(self, y: Floats, size: Floats) -> Any:
        return 0.0
