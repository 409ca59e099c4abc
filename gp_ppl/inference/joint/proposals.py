"""A Student-t distribution around a mode, which proposes hyperparameters for weights or for Metropolis steps."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats

_DEGREES = 8  # of freedom, which give tails that cover a skewed posterior at little loss for a normal one


class Ellipsoid(NamedTuple):
    """The distribution of `centre` + `root` @ u, where u is a standard multivariate Student-t."""

    centre: Floats
    root: Floats

    def _standardised(self, point: Floats) -> Floats:
        return np.linalg.solve(self.root, point - self.centre)

    def log_density(self, point: Floats) -> float:
        size = len(point)
        standard = self._standardised(point)
        constant = special.gammaln((_DEGREES + size) / 2) - special.gammaln(_DEGREES / 2)
        constant -= size / 2 * math.log(_DEGREES * math.pi) + np.linalg.slogdet(self.root)[1]
        return float(constant - (_DEGREES + size) / 2 * math.log1p(standard @ standard / _DEGREES))

    def draw(self, rng: np.random.Generator) -> Floats:
        scale = math.sqrt(_DEGREES / rng.chisquare(_DEGREES))
        return self.centre + self.root @ (scale * rng.standard_normal(len(self.centre)))

    def step(self, point: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        """Return a proposal from `point`, and the log of the factor that it adds to the Metropolis ratio.

        This is a Crank-Nicolson step that leaves the distribution as it is (Kamatani 2018). Its angle is random, so
        that some steps are small enough in any dimension, and nothing needs tuning.
        """
        standard = self._standardised(point)
        scale = math.sqrt((_DEGREES + standard @ standard) / rng.chisquare(_DEGREES + len(point)))
        angle = math.pi / 2 * rng.uniform(1 / (len(point) + 1), 1)
        turned = math.cos(angle) * standard + math.sin(angle) * scale * rng.standard_normal(len(point))
        log_ratio = math.log((_DEGREES + turned @ turned) / (_DEGREES + standard @ standard))
        return self.centre + self.root @ turned, (_DEGREES + len(point)) / 2 * log_ratio
