"""Classes without an order."""

import re
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Self

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.labels import listed
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.base import Rows, Scores, Tensor
from gp_ppl.likelihoods.bernoulli import Bernoulli
from gp_ppl.likelihoods.classes import SeveralClasses
from gp_ppl.likelihoods.stable import logistic, softplus

_NO_INFORMATION = 1e-8


class StickBreaking(SeveralClasses):
    """Each class but the last has a GP: its log odds against all later classes (Linderman, Johnson and Adams 2015).

    Unlike under a softmax, the GPs are then independent a posteriori, and each is a two-class problem.
    """

    keyword = "categorical"
    separable = True

    def __repr__(self) -> str:
        return f"categorical({listed(self.classes)})" if self.classes else self.keyword

    def bound(self, data: Dataset, kernel: Kernel) -> Self:
        family = super().bound(data, kernel)
        gps = range(max(len(family.classes) - 1, 1))
        family.further_kernels = (kernel,) * (len(gps) - 1)
        family.latent_names = tuple(f"f_{g + 1}" if g else "f" for g in gps)
        names = [re.sub(r"\W+", "_", str(family.classes[g])) for g in gps]
        names = names if len(set(names)) == len(names) else [str(g) for g in gps]
        family.prefixes = tuple(f"{name}_" if name[:1].isalpha() else f"class_{name}_" for name in names)
        return family

    def part(self, latent: int, y: Floats) -> Floats:
        return np.where(y < latent, np.nan, y == latent)

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        """Rows of earlier classes say nothing to a GP, and get the average of the others."""
        found = []
        for g in range(len(self.latent_names)):
            reached = y >= g
            own = Bernoulli().working(self.part(g, y[reached]), np.ones(reached.sum()))[0]
            found.append(np.full(len(y), own.mean() if len(own) else 0.0))
            found[g][reached] = own
        return found

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return np.sum([(y == g) * own - (y >= g) * softplus(own) for g, own in enumerate(f)], axis=0)

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        return Scores([(y == g) - (y >= g) * logistic(own) for g, own in enumerate(f)], [])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [np.where(y >= g, logistic(own) * logistic(-own), _NO_INFORMATION) for g, own in enumerate(f)]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        beyond = np.prod([np.where(y >= g, logistic(-own), 1.0) for g, own in enumerate(f)], axis=0)
        return np.where(y >= len(f), 1.0, 1 - beyond)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        own = pm.math.stack(list(f), axis=-1)
        passed = -pm.math.log1pexp(own).cumsum(axis=-1)
        return pm.Categorical, {"logit_p": pm.math.concatenate([own + passed, passed[..., -1:]], axis=-1)}
