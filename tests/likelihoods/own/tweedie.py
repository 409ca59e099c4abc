"""A Tweedie likelihood, written as a user would: amounts that are often exactly zero."""

import numpy as np
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.extending import LikelihoodFamily

TERMS = np.arange(1.0, 41.0)  # enough where y is the sum of up to about 20 amounts


class OwnTweedie(LikelihoodFamily):
    """A Poisson number of gamma amounts, with mean e^f and variance dispersion × mean^power."""

    keyword, link, atoms = "own_tweedie", "log", (0.0,)

    def register(self, hyperparameters):
        hyperparameters.add("dispersion", "shape", None, lambda _: gp.Prior("LogNormal", mu=0.0, sigma=1.0))
        hyperparameters.add("gamma_shape", "shape", None, lambda _: gp.Prior("LogNormal", mu=0.0, sigma=0.5))

    def working(self, y, per_row):
        return [np.log(y + 0.2 * (y.mean() or 1.0))]

    def parts(self, f, parameters):
        """The Poisson rate, and the shape and the scale of each amount. The power is (shape + 2)/(shape + 1)."""
        (dispersion, shape), log_mean = parameters, np.clip(f[0], -300, 300)
        rate = np.exp(log_mean * shape / (shape + 1)) * (shape + 1) / (dispersion * shape)
        return rate, shape, np.exp(log_mean) / (rate * shape)

    def log_density(self, y, f, parameters, per_row):
        rate, shape, scale = self.parts(f, parameters)
        # The series does not depend on the mean, so it is summed at a mean of 1.
        unit_rate, _, unit_scale = self.parts([0.0], parameters)
        positive = np.where(y > 0, y, 1.0)
        each = np.log(unit_rate) + shape * np.log(positive / unit_scale)
        terms = [j * each - special.gammaln(j + 1) - special.gammaln(j * shape) for j in TERMS]
        return -rate - y / scale + np.where(y > 0, special.logsumexp(terms, axis=0) - np.log(positive), 0.0)

    def information(self, y, f, parameters, per_row):
        rate, shape, _ = self.parts(f, parameters)
        return [rate * shape / (shape + 1)]

    def moments(self, f, parameters, per_row):
        rate, shape, scale = self.parts(f, parameters)
        return rate * shape * scale, rate * shape * (shape + 1) * scale**2

    def cdf(self, y, f, parameters, per_row):
        rate, shape, scale = self.parts(f, parameters)
        chance = total = np.exp(-rate)
        for j in TERMS[:20]:
            chance = chance * rate / j
            total = total + chance * special.gammainc(j * shape, np.maximum(y, 0) / scale)
        return np.where(y < 0, 0.0, total)

    def quantile(self, level, f, parameters, per_row):
        mean, variance = self.moments(f, parameters, per_row)
        low, high = np.broadcast_arrays(0.0, mean + np.sqrt(variance * level / (1 - level)))  # by Cantelli's bound
        for _ in range(20):
            middle = (low + high) / 2
            is_above = self.cdf(middle, f, parameters, per_row) >= level
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return np.where(level <= np.exp(-self.parts(f, parameters)[0]), 0.0, high)

    def simulate(self, f, parameters, rng):
        rate, shape, scale = self.parts(f, parameters)
        return rng.gamma(stats.poisson.rvs(rate, random_state=rng) * shape, scale)

    def in_pymc(self, pm, f, parameters, per_row, y):
        raise gp.InputError("PyMC has no Tweedie distribution.")
