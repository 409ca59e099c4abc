"""Distributions of y given latent GPs.

`f` has one leading row per latent GP, `own` holds the likelihood's own hyperparameters, and `size` is the
exposure or the number of trials. Everything broadcasts.
"""

import functools
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.base import Kernel
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters

# Each link with its inverse.
LINKS: dict[str, tuple[Any, Any]] = {
    "identity": (np.positive, np.positive),
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
}


class Likelihood(ABC):
    keyword: ClassVar[str]
    discrete: ClassVar[bool] = False
    takes_noise: ClassVar[bool] = False
    extra: ClassVar[str] = ""  # the per-row argument that it accepts
    default_per_row: ClassVar[float] = 1.0  # its default
    link: ClassVar[str] = "identity"
    # Whether y is normal around the first GP with the second as its log sd.
    noise_is_latent: ClassVar[bool] = False
    setting: Any = None  # the argument of its constructor
    further_kernels: tuple[Kernel, ...] = ()  # of further latent GPs

    def __repr__(self) -> str:
        return self.keyword if self.setting is None else f"{self.keyword}({self.setting})"

    def check(self, data: Dataset) -> None:  # noqa: B027
        """Raise an error if y cannot come from this distribution."""

    def check_per_row(self, size: Floats, rows: Ints) -> None:  # noqa: B027
        """The same for the per-row argument."""

    def register(self, own: Hyperparameters) -> None:  # noqa: B027
        """Add hyperparameters other than the noise."""

    def working(self, y: Floats, size: Floats) -> list[Floats]:
        """A rough value of each latent GP at each row."""
        return [y]

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        return OutputScale.of(residual)

    @abstractmethod
    def log_density(self, y: Floats, f: Floats, own: Any, size: Floats) -> Floats: ...

    @abstractmethod
    def scores(self, y: Floats, f: Floats, own: Any, size: Floats) -> tuple[list[Floats], list[Floats]]:
        """Derivatives of the log density by each latent GP, and by the log of each own hyperparameter."""

    @abstractmethod
    def information(self, y: Floats, f: Floats, own: Any, size: Floats) -> list[Floats]:
        """A positive stand-in for minus the second derivative by each latent GP."""

    @abstractmethod
    def in_scipy(self, f: Floats, own: Any, size: Floats) -> tuple[str, tuple[Any, ...]]:
        """The name and arguments of the same distribution in `scipy.stats`."""

    @abstractmethod
    def in_pymc(self, pm: Any, f: Any, own: Any, size: Floats) -> tuple[Any, dict[str, Any]]:
        """The class and arguments of the same distribution in PyMC."""


@functools.cache
def normal_quadrature(latents: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite (latents, count) nodes and their weights, for independent standard normals."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32 if latents == 1 else 9)
    grid = np.indices((len(nodes),) * latents).reshape(latents, -1)
    return nodes[grid], (weights / weights.sum())[grid].prod(axis=0)
