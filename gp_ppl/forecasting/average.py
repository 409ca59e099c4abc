"""One series' fits on several scales, and the forecast that averages them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gp_ppl.api.fit import Fit, posterior_of
from gp_ppl.arrays import Floats
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.likelihoods.base import Support
from gp_ppl.posterior.latent import point_chunks
from gp_ppl.posterior.mixtures import Mixture, WeightedMixture
from gp_ppl.posterior.posterior import Posterior

Scale = str | float | None  # It is a value of `transform=`.
FOURTH_ROOT = 0.25


def mixed(parts: Sequence[Mixture], weights: Iterable[float]) -> Mixture:
    """Return the average of forecasts on several scales. Only continuous values have more than one."""
    return parts[0] if len(parts) == 1 else WeightedMixture(parts, np.fromiter(weights, float), Support())


@dataclass(frozen=True)
class Average:
    """Both dicts have the heaviest scale first, and the weights add up to 1."""

    fits: dict[Scale, Fit]
    weights: dict[Scale, float]

    @property
    def fit(self) -> Fit:
        """The fit with the most weight."""
        return next(iter(self.fits.values()))

    @property
    def posteriors(self) -> list[Posterior]:
        return [posterior_of(fit) for fit in self.fits.values()]

    def mixtures(self, future: pd.DataFrame) -> Iterator[Mixture]:
        """Yield new observations at consecutive chunks of the `future`."""
        asked = [
            (fit, fit.request(future, True, "response", {}), fit.draws.subsets.mixing(None)) for fit in self.posteriors
        ]
        for chunk, _ in point_chunks(asked[0][1].x, sum(mixing.width for *_, mixing in asked)):
            parts = [fit.mixture(request.within(chunk), mixing) for fit, request, mixing in asked]
            yield mixed(parts, self.weights.values())

    def paths(self, future: pd.DataFrame, count: int, rng: np.random.Generator) -> Floats:
        """Return (count, times) joint draws of new observations, each from a scale that is drawn by its weight."""
        scales = rng.choice(len(self.fits), count, p=list(self.weights.values()))
        paths = np.empty((count, len(future)))
        for place, fit in enumerate(self.posteriors):
            if share := int(np.sum(scales == place)):
                paths[scales == place] = _paths(fit, future, share, rng)
        return paths

    def problems(self) -> list[str]:
        """Return the checks that failed. Where several fits are averaged, each says whose it is."""
        return [
            problem if len(self.fits) == 1 else f"For {self._modelled(scale)}: {problem}"
            for scale, fit in self.fits.items()
            for problem in fit.diagnose().problems
        ]

    def _modelled(self, scale: Scale) -> str:
        fit = posterior_of(self.fits[scale])
        name = fit.data.y_name
        transform = fit.observation.transform
        if scale == FOURTH_ROOT:
            return f"the fourth root of {name}"
        return transform.of_name(name) if transform else name

    def in_words(self) -> str:
        """Say what is modelled, and by which terms."""
        fit = posterior_of(self.fit)
        keyword = fit.specification.likelihood.keyword
        terms = ", ".join(term for term in fit.component_names if term != MEAN)
        terms += "" if keyword == "normal" else f", and a {keyword} likelihood"
        if len(self.fits) == 1:
            return f"The model of {self._modelled(next(iter(self.fits)))} has the terms {terms}."
        *others, last = (f"{self._modelled(scale)} ({weight:.0%})" for scale, weight in self.weights.items())
        return f"It averages models of {', '.join(others)} and {last}. Each has the terms {terms}."


def _paths(fit: Posterior, future: pd.DataFrame, count: int, rng: np.random.Generator) -> Floats:
    x, index = fit.data.inputs.encode(future)
    draws = fit.draws
    chosen = draws.subsets.for_functions(count, rng)
    functions = [gp.sample(x, chosen, rng) for gp in draws.gps]
    parameters = draws.predictive.parameters_at(x, chosen)
    values = fit.specification.likelihood.random(np.array(functions), parameters, fit.per_row({}, index), rng)
    return fit.observation.in_user_units(values)
