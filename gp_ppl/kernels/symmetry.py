"""Terms that can swap places, as in `se + se`. Their labels mean nothing until they are put in order."""

import math
from collections import Counter, defaultdict

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.table import Term
from gp_ppl.priors.prior import Prior


def _slots(term: Term) -> list[int]:
    periods = [slot for factor in term.factors for slot in factor.periods]
    lengthscales = [slot for factor in term.factors for slot in factor.lengthscales]
    shapes = [slot for factor in term.factors for slot in factor.shapes]
    return list(dict.fromkeys([*periods, *lengthscales, *shapes, term.amplitude]))


class Symmetry:
    def __init__(self, covariance: Covariance) -> None:
        settings = [(s, p.squared) for p in covariance.hyperparameters.all for s in p.settings]
        uses = Counter(slot for term in covariance.terms for slot in _slots(term))
        alike = defaultdict(list)
        for term in covariance.terms:
            slots = _slots(term)
            free = [slot for slot in slots if isinstance(settings[slot][0], Prior)]
            if free and all(uses[slot] == 1 for slot in slots):
                shape = tuple(f.identity for f in term.factors)
                alike[shape, tuple(settings[slot] for slot in slots)].append(free)
        self._groups: list[Ints] = [np.array(group) for group in alike.values() if len(group) > 1]

    @property
    def log_orderings(self) -> float:
        return sum(math.lgamma(len(group) + 1) for group in self._groups)

    def ordered(self, thetas: Floats) -> Floats:
        """Rows of θ with the longest period, or else lengthscale, first in each group."""
        thetas = thetas.copy()
        for group in self._groups:
            values = thetas[:, group]
            rank = np.argsort(-values[:, :, :1], axis=1, kind="stable")
            thetas[:, group] = np.take_along_axis(values, rank, axis=1)
        return thetas
