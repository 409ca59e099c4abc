"""Gibbs sampling under normal noise, where the surrogate is exact once it is scaled to each chain's noise."""

import numpy as np
from scipy import sparse

from gp_ppl.arrays import Floats
from gp_ppl.inference.additive.chains import Gibbs, Position
from gp_ppl.inference.additive.conditional import Conditional
from gp_ppl.inference.additive.likelihood import Likelihood, NormalLikelihood
from gp_ppl.inference.additive.surrogate import Surrogate
from gp_ppl.priors.forms import POSITIVE
from gp_ppl.priors.prior import Prior, own_support


def has_exact_surrogate(likelihood: Likelihood) -> bool:
    """Return whether `NormalGibbs` can serve. Its grids slide with the noise, and would slide past a prior's bound."""
    settings = [scaled.amplitude.all[0].settings[0] for scaled in likelihood.layout.scaled]
    priors = [setting for setting in settings if isinstance(setting, Prior)]
    is_unbounded = all(own_support(prior).within(POSITIVE) == POSITIVE for prior in priors)
    return isinstance(likelihood, NormalLikelihood) and is_unbounded


class NormalGibbs(Gibbs):
    """The surrogate is the likelihood of the weights at a reference noise: that of the starting chains."""

    def __init__(self, likelihood: Likelihood, start: Position, rng: np.random.Generator) -> None:
        assert isinstance(likelihood, NormalLikelihood)
        self._likelihood = likelihood
        layout = likelihood.layout
        centre = np.median(start.states, axis=0)
        slope = likelihood(centre[None])[1][0]
        curvature = sparse.csr_array(likelihood.curvature(centre[None], is_cautious=True))
        super().__init__(Surrogate(layout, centre, slope, curvature), start, rng)
        self._reference = likelihood.noise(centre[None])

    def grid_units(self, states: Floats) -> Floats:
        flat = states.reshape(-1, states.shape[-1])
        return (self._likelihood.noise(flat) / self._reference).reshape(states.shape[:-1])

    def sweep(self) -> None:
        layout = self.surrogate.layout
        units = self.grid_units(self.states)
        self._move_amplitudes(units)
        # Scaling the data's precision is the same as scaling the prior's the other way.
        precision = layout.precision(self.amplitudes) * units[:, None] ** 2
        log_noise = self.states[:, layout.of_likelihood].copy()
        for group in self.surrogate.groups:
            conditional = Conditional(group, precision)
            means = self.surrogate.means(conditional, self.states, precision)
            self.states = means + conditional.deviations(self.rng) * units[:, None]
        self.states[:, layout.of_likelihood] = log_noise
        if log_noise.size:
            self._move_noise()

    def _move_amplitudes(self, units: Floats) -> None:
        """Draw the amplitudes. That also scales the fixed effects' prior, which a Metropolis test undoes."""
        states, amplitudes = self.position
        steps = self.surrogate.steps
        for place in self.rng.permutation(len(steps)):
            amplitudes[:, place] = steps[place](states, amplitudes[:, place], self.rng, units)
        changes = (states**2 - self.states**2) @ self.surrogate.layout.fixed_precision / 2
        accepted = self.rng.exponential(size=len(units)) > (1 - units**-2) * changes
        self.states[accepted] = states[accepted]
        self.amplitudes[accepted] = amplitudes[accepted]

    def _move_noise(self) -> None:
        """Propose from the likelihood alone. A step of a random walk follows, for a prior that is narrower."""
        layout = self.surrogate.layout
        prior = layout.likelihood_prior
        misfits = self._likelihood.misfits(self.states)[0]
        points = self.states[:, layout.of_likelihood]

        def log_densities(points: Floats) -> tuple[Floats, Floats, Floats]:
            """Return the noise, the prior's log density in its log, and the posterior's in the sampler's coordinate."""
            noise, log_prior, _, stretch = prior.evaluate_each(points)
            log_likelihood = self._likelihood.log_density(misfits, noise[:, 0])
            return noise[:, 0], log_prior - np.log(stretch[:, 0]), log_prior + log_likelihood

        wanted = np.sqrt(misfits / self.rng.chisquare(self._likelihood.rows, len(misfits)))
        proposed = prior.unconstrain(wanted[:, None])
        noise, log_prior, _ = log_densities(proposed)
        is_allowed = np.abs(noise / wanted - 1) < 1e-6  # A value beyond a bound of the prior has been moved inside.
        accepted = is_allowed & (self.rng.exponential(size=len(noise)) > log_densities(points)[1] - log_prior)
        points[accepted] = proposed[accepted]

        noise_place = layout.of_likelihood.start
        proposed = points + 2 * self.rng.standard_normal(points.shape) / np.sqrt(
            self.surrogate.curvature[noise_place, noise_place] + 1
        )
        accepted = self.rng.exponential(size=len(noise)) > log_densities(points)[2] - log_densities(proposed)[2]
        points[accepted] = proposed[accepted]
