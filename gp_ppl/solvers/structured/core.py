"""What the structured solver asks of B: the covariance of the noise and of the terms that are not shared."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats


class Cross(NamedTuple):
    """For the covariance k, of shape (rows, points), of some of the core's terms."""

    mean: Floats  # kᵀα
    onto_shared: Floats  # WᵀB⁻¹k
    explained: Floats  # kᵀB⁻¹k, or its diagonal


class Factorised(ABC):
    """B at one θ."""

    log_determinant: float
    gram: Floats  # WᵀB⁻¹W

    @abstractmethod
    def solve(self, vector: Floats) -> Floats:
        """B⁻¹ times it."""

    @abstractmethod
    def precisions(self, alpha: Floats, root: Floats, gradient: Floats | None) -> Floats:
        """The diagonal of C⁻¹ = B⁻¹ − B⁻¹W root rootᵀ WᵀB⁻¹. With α = C⁻¹y, it adds its terms' part to `gradient`."""

    @abstractmethod
    def cross(self, alpha: Floats, design: Floats, terms: Sequence[int], joint: bool) -> Cross: ...

    def draw_at_rows(self, residual: Floats, root: Floats, rng: np.random.Generator, count: int) -> Floats | None:
        """(count, rows) draws of all terms, less the shared ones' mean, if the core has a quick way to them.

        `residual` is y less that mean, and `root` is as in `precisions`.
        """
        return None

    @abstractmethod
    def simulate(self, rng: np.random.Generator) -> Floats:
        """A draw from N(0, B)."""


# From each row's noise variance. It raises `LinAlgError` if B is not positive definite.
Factoriser = Callable[[Floats], Factorised]


class Core(ABC):
    terms: list[int]

    @abstractmethod
    def suited_to(self, known_variance: Floats | None) -> "Core | None":
        """The form of this core that can take these variances (None stands for any), if there is one."""

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @property
    @abstractmethod
    def width(self) -> int:
        """How many values a prediction holds for each point."""

    @abstractmethod
    def at(self, theta: Floats, with_gradient: bool) -> Factoriser:
        """Evaluate the kernel, which is all that does not depend on the noise."""
