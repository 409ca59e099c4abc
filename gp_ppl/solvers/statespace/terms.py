"""The Markov terms of a covariance, as the filter takes them."""

from collections.abc import Sequence

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.dynamics import FIRST_BLOCK, Harmonic, Markov
from gp_ppl.kernels.factors import ABSENT, Pairs
from gp_ppl.solvers import base
from gp_ppl.solvers.statespace.kalman import Blocks, System
from gp_ppl.solvers.statespace.smoother import Target

_STEP = 1e-6  # of the range, to difference a growth that is a polynomial


def markov_terms(covariance: Covariance) -> list[int]:
    """The terms with a state-space form in one input; where several inputs have some, those of the first."""
    candidates = {
        t: term.factors[0].rows
        for t, term in enumerate(covariance.terms)
        if len(term.factors) == 1 and term.factors[0].states and len(term.factors[0].rows) == 1
    }
    return [t for t, rows in candidates.items() if rows == next(iter(candidates.values()))]


class MarkovTerms:
    def __init__(self, covariance: Covariance, markov: Sequence[int]) -> None:
        self._terms = {t: covariance.terms[t] for t in markov}
        factors = {t: term.factors[0] for t, term in self._terms.items()}
        self._stating = {t: factor for t, factor in factors.items() if isinstance(factor, Markov)}
        rows = []
        harmonics = []
        for t, factor in factors.items():
            amplitude = self._terms[t].amplitude
            if isinstance(factor, Markov):
                rows += [(t, n, amplitude, ABSENT, factor.handle, FIRST_BLOCK + b) for b, n in enumerate(factor.sizes)]
                harmonics += [factor.harmonic(b) for b in range(len(factor.sizes))]
            else:
                rows.append((t, factor.states, amplitude, factor.lengthscales[0], 0, 0))
                harmonics.append(Harmonic())
        self.term_of_block, *columns = np.ascontiguousarray(np.array(rows, dtype=np.int64).reshape(-1, 6).T)
        self.states = int(columns[0].sum())
        columns.append(np.array(harmonics, dtype=np.int64).reshape(-1, len(Harmonic._fields)))
        self.blocks = Blocks((0,) * (self.states + 1), (0,) * (1 + bool(self._stating)), *columns)
        self.is_stationary = all(factor.is_stationary for factor in factors.values())
        self.column = next((factor.rows[0] for factor in factors.values()), 0)
        self._term_of_state = np.repeat(self.term_of_block, columns[0])

    def growth(self, x: Floats) -> Floats:
        """(points, states), or no rows if Matérns are all there is."""
        growth = np.ones((len(x) if self._stating else 0, self.states))
        for t, factor in self._stating.items():
            growth[:, self._term_of_state == t] = factor.growth(x)
        return growth

    def target(self, system: System, x: Floats, terms: Sequence[int], slope: bool) -> Target:
        """The sum of `terms`, or its slope, at each of x."""
        wanted = np.isin(self._term_of_state, terms)
        h = system.h * wanted
        g = system.g * wanted * (system.growth if self._stating else np.ones((len(x), 1)))
        if not slope:
            return Target(h, g)
        coupling = np.diag(system.linked[:-1], 1) + np.diag(system.back[1:], -1) if self.states else np.empty((0, 0))
        drift = system.rate[:, None] * coupling - np.diag(system.decay)
        g = -g @ drift.T
        if self._stating:
            step = _STEP * (np.ptp(x) or 1.0)
            g += system.g * wanted * (self.growth(x + step) - self.growth(x - step)) / (2 * step)
        return Target(h @ drift, g)

    def left_out(self, theta: Floats, pairs: Pairs, terms: Sequence[int]) -> Floats:
        """The covariance, along the one input, that the state-space form lacks."""
        parts = (
            theta[self._terms[t].amplitude] ** 2 * f.left_out(pairs) for t, f in self._stating.items() if t in terms
        )
        return sum(parts, np.zeros(pairs.shape))

    def beyond(self, x: Floats) -> Floats:
        return np.any([np.zeros(len(x), dtype=bool), *(factor.beyond(x) for factor in self._stating.values())], axis=0)

    def draw_left_out(
        self, theta: Floats, x: Floats, terms: Sequence[int], rng: np.random.Generator, count: int
    ) -> Floats:
        draws = np.zeros((count, len(x)))
        outside = self.beyond(x)
        if outside.any() and (lacking := self.left_out(theta, Pairs(x[None, outside], x[None, outside]), terms)).any():
            draws[:, outside] = base.draw_normal(lacking, rng, count)
        return draws
