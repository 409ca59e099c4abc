"""Markov chains over the amplitudes and the state u. All chains move together, as the rows of one array."""

from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Mask
from gp_ppl.inference.additive.conditional import Conditional, Group
from gp_ppl.inference.additive.likelihood import Likelihood
from gp_ppl.inference.additive.surrogate import Surrogate
from gp_ppl.policy import ADDITIVE

_AMPLITUDE_STEP_US = 45.0  # for all chains
_TURNS = 0.35 * np.pi, 0.6 * np.pi  # A trajectory turns by an angle between these. A quarter turn forgets its start.


class Position(NamedTuple):
    """The last axis runs over the elements, and the ones before it over chains and perhaps draws."""

    states: Floats
    amplitudes: Floats

    def flat(self) -> "Position":
        count = int(np.prod(self.states.shape[:-1]))
        return Position(*(values.reshape(count, values.shape[-1]) for values in self))


class Gibbs:
    """Chains on the surrogate. Each sweep draws every amplitude, and then the weights."""

    def __init__(self, surrogate: Surrogate, start: Position, rng: np.random.Generator) -> None:
        self.surrogate = surrogate
        self.states = start.states.copy()
        self.amplitudes = start.amplitudes.copy()
        self.rng = rng

    @property
    def position(self) -> Position:
        return Position(self.states.copy(), self.amplitudes.copy())

    @property
    def cost(self) -> float:
        """The estimated time of one sweep, in microseconds."""
        steps = sum(
            _AMPLITUDE_STEP_US + len(s.curvatures) * len(s.grid.amplitudes) / 1000 for s in self.surrogate.steps
        )
        return steps + len(self.states) * sum(group.cost for group in self.surrogate.groups)

    def grid_units(self, states: Floats) -> Floats:
        """Return for each state what its amplitudes are multiples of on their grids."""
        return np.ones(states.shape[:-1])

    def sweep(self) -> None:
        for place, step in enumerate(self.surrogate.steps):
            self.amplitudes[:, place] = step(self.states, self.amplitudes[:, place], self.rng)
        precision = self.surrogate.layout.precision(self.amplitudes)
        for group in self.surrogate.groups:
            conditional = Conditional(group, precision)
            self.states = self.surrogate.means(conditional, self.states, precision) + conditional.deviations(self.rng)

    def run(self, draws: int, thinning: int = 1) -> Position:
        """Return (chains, draws, ...) positions."""
        kept = Position(*(np.empty((len(values), draws, values.shape[1])) for values in self.position))
        for draw in range(draws):
            for _ in range(thinning):
                self.sweep()
            kept.states[:, draw] = self.states
            kept.amplitudes[:, draw] = self.amplitudes
        return kept


class Metropolised(Gibbs):
    """Chains on the exact posterior, for which the surrogate only makes the proposals.

    The amplitudes' Gibbs steps are accepted by the change in the remainder. The weights move by split Hamiltonian Monte
    Carlo (Shahbaba and others 2014): the surrogate's part of a trajectory is a rotation, and the remainder kicks it.
    """

    def __init__(self, surrogate: Surrogate, likelihood: Likelihood, start: Position, rng: np.random.Generator) -> None:
        super().__init__(surrogate, start, rng)
        self._likelihood = likelihood
        self.rotations = 1  # in a trajectory
        self.batches = 1  # of amplitudes, each of which is accepted by itself
        self._remainders, self._forces = self._remainder(self.states)
        self._amplitude_rates: list[float] = []
        self._weight_rates: list[float] = []

    @property
    def cost(self) -> float:
        gradients = self.batches + self.rotations * len(self.surrogate.groups)
        return super().cost + gradients * (100 + len(self.states) * (self._likelihood.cost + 15))

    def _remainder(self, states: Floats) -> tuple[Floats, Floats]:
        exact, exact_gradients = self._likelihood(states)
        normal, normal_gradients = self.surrogate(states)
        return exact - normal, exact_gradients - normal_gradients

    def _accept(
        self, states: Floats, remainder: tuple[Floats, Floats], energy: Floats | float, rates: list[float]
    ) -> Mask:
        """Move the chains whose proposals are accepted, and return which. `energy` is what the kicks added."""
        with np.errstate(invalid="ignore"):
            chances = np.nan_to_num(np.exp(np.minimum(remainder[0] - self._remainders - energy, 0.0)))
        rates.append(chances.mean())
        accepted = self.rng.random(len(chances)) < chances
        self.states[accepted] = states[accepted]
        self._remainders[accepted] = remainder[0][accepted]
        self._forces[accepted] = remainder[1][accepted]
        return accepted

    def sweep(self) -> None:
        steps = self.surrogate.steps
        # A random order makes a batch of reversible steps reversible too.
        for batch in np.array_split(self.rng.permutation(len(steps)), self.batches) if steps else []:
            states, amplitudes = self.position
            for place in batch:
                amplitudes[:, place] = steps[place](states, amplitudes[:, place], self.rng)
            accepted = self._accept(states, self._remainder(states), 0.0, self._amplitude_rates)
            self.amplitudes[accepted] = amplitudes[accepted]
        # These small steps lead out of a tail that the surrogate underrates, from which its proposals are refused.
        for place, step in enumerate(steps):
            self.amplitudes[:, place] = step.given_weights(self.states, self.rng)
        precision = self.surrogate.layout.precision(self.amplitudes)
        for group in self.surrogate.groups:
            self._move_weights(group, precision)

    def _move_weights(self, group: Group, precision: Floats) -> None:
        conditional = Conditional(group, precision)
        means = self.surrogate.means(conditional, self.states, precision)
        offsets = self.states - means
        velocities = conditional.deviations(self.rng)
        angles = self.rng.uniform(*_TURNS, (len(means), 1)) / self.rotations
        remainder = self._remainders, self._forces
        energy = np.zeros(len(means))
        with np.errstate(all="ignore"):
            for kick in range(self.rotations + 1):
                if kick:
                    turned = np.cos(angles) * offsets + np.sin(angles) * velocities
                    velocities = np.cos(angles) * velocities - np.sin(angles) * offsets
                    offsets = turned
                    remainder = self._remainder(means + offsets)
                impulses = remainder[1] * angles * (0.5 if kick in (0, self.rotations) else 1.0)
                changes = conditional.solve(impulses)
                # Rotations keep the surrogate's energy, so only the kicks change it.
                energy += np.sum(impulses * (velocities + changes / 2), axis=1)
                velocities += changes
        self._accept(means + offsets, remainder, energy, self._weight_rates)

    def adapt(self) -> bool:
        """Take smaller steps if too few were accepted since the last call. Return whether anything changed."""
        before = self.rotations, self.batches
        if np.mean(self._weight_rates) < ADDITIVE.least_acceptance:
            self.rotations = min(self.rotations + max(self.rotations // 2, 1), ADDITIVE.most_rotations)
        if self._amplitude_rates and np.mean(self._amplitude_rates) < ADDITIVE.least_amplitude_acceptance:
            self.batches = min(2 * self.batches, len(self.surrogate.steps))
        self._amplitude_rates.clear()
        self._weight_rates.clear()
        return (self.rotations, self.batches) != before
