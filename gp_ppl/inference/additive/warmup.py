"""From the data to a surrogate that is close to the likelihood over the whole posterior."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gp_ppl.arrays import Floats
from gp_ppl.inference.additive.chains import Gibbs, Metropolised, Position
from gp_ppl.inference.additive.conditional import Conditional
from gp_ppl.inference.additive.likelihood import Likelihood, NormalLikelihood
from gp_ppl.inference.additive.normal import NormalGibbs, has_exact_surrogate
from gp_ppl.inference.additive.state import Layout
from gp_ppl.inference.additive.surrogate import Surrogate
from gp_ppl.policy import ADDITIVE, TOLERANCES

_CHAINS = 4
_SETTLING_SWEEPS = 12  # before the draws of a round
_ROUND_DRAWS = 16  # for each chain
_NEWTON_STEPS = 40
_NEWTON_GAIN = 0.3  # in nats, below which the mode is near enough to start from
_HALVINGS = 20
_GROUP_SWEEPS = 5  # that solve for all weights, where they fall into several groups


class Mode(NamedTuple):
    """The most probable state, given typical amplitudes."""

    state: Floats
    amplitudes: Floats


class WarmStart(NamedTuple):
    surrogate: Surrogate
    position: Position  # of some chains
    error: float  # the sd of the remainder over draws from the surrogate, in nats


def laplace_mode(likelihood: Likelihood, rng: np.random.Generator) -> Mode:
    """Alternate between the best weights for given amplitudes, and the amplitudes that their surrogate favours."""
    if has_exact_surrogate(likelihood):  # The joint mode would take too little noise, where the weights are many.
        start = _normal_start(likelihood, rng)
        amplitudes = np.median(start.position.amplitudes, axis=0)
        return Mode(_solved(start.surrogate, start.surrogate.centre, amplitudes), amplitudes)
    amplitudes = likelihood.layout.typical_amplitudes()
    mode = _climbed(likelihood, Mode(_first_state(likelihood, amplitudes), amplitudes))
    for _ in range(2 if len(amplitudes) else 0):
        surrogate = Surrogate.fitted(likelihood, mode.state[None], is_cautious=True)
        drawn = Gibbs(surrogate, _repeated(mode), rng).run(_SETTLING_SWEEPS).amplitudes[:, _SETTLING_SWEEPS // 2 :]
        mode = _climbed(likelihood, Mode(mode.state, np.median(drawn, axis=(0, 1))))
    return mode


def warm_start(likelihood: Likelihood, rng: np.random.Generator) -> WarmStart:
    """Fit the surrogate to its own draws in rounds. Where those are far off, exact chains give the draws."""
    if has_exact_surrogate(likelihood):
        return _normal_start(likelihood, rng)
    mode = laplace_mode(likelihood, rng)
    states = mode.state[None]
    position = _repeated(mode)
    best: WarmStart | None = None
    for _ in range(ADDITIVE.surrogate_rounds):
        tried, drawn = _tried(likelihood, Surrogate.fitted(likelihood, states), position, rng)
        if tried.error > ADDITIVE.hopeless_nats and likelihood.layout.has_coupled_parts:
            cautious = _tried(likelihood, Surrogate.fitted(likelihood, states, is_cautious=True), position, rng)
            tried, drawn = min((tried, drawn), cautious, key=lambda trial: trial[0].error)
        if tried.error > ADDITIVE.hopeless_nats:
            chains = adapted(Metropolised(tried.surrogate, likelihood, position, rng))
            drawn = chains.run(_ROUND_DRAWS).flat().states
            tried = tried._replace(position=chains.position)
        states = drawn
        position = tried.position
        # Exact draws give a better surrogate in every round, whatever its own rare wild draws make of the error.
        if best is None or tried.error < best.error or best.error > ADDITIVE.hopeless_nats:
            best = tried
        if tried.error <= TOLERANCES.spread_nats:
            break
    assert best is not None
    return best


def _normal_start(likelihood: Likelihood, rng: np.random.Generator) -> WarmStart:
    """Run Gibbs sampling in rounds, each with the grids for the noise that the one before has reached."""
    amplitudes = likelihood.layout.typical_amplitudes()
    chains = NormalGibbs(likelihood, _repeated(Mode(_first_state(likelihood, amplitudes), amplitudes)), rng)
    for _ in range(ADDITIVE.surrogate_rounds):
        chains.run(_SETTLING_SWEEPS // 2)
        chains = NormalGibbs(likelihood, chains.position, rng)
    return WarmStart(chains.surrogate, chains.position, 0.0)


def _tried(
    likelihood: Likelihood, surrogate: Surrogate, start: Position, rng: np.random.Generator
) -> tuple[WarmStart, Floats]:
    """Return a surrogate with its error, and the (draws, size) states at which that was measured."""
    chains = Gibbs(surrogate, start, rng)
    chains.run(_SETTLING_SWEEPS)
    states = chains.run(_ROUND_DRAWS).flat().states
    return WarmStart(surrogate, chains.position, remainder_sd(likelihood, surrogate, states)), states


def remainders(likelihood: Likelihood, surrogate: Surrogate, states: Floats) -> Floats:
    return likelihood(states, with_gradient=False)[0] - surrogate(states)[0]


def remainder_sd(likelihood: Likelihood, surrogate: Surrogate, states: Floats) -> float:
    values = remainders(likelihood, surrogate, states)
    return float(np.std(np.maximum(values, -1e100))) if np.isfinite(values).all() else np.inf


def adapted(chains: Metropolised) -> Metropolised:
    """Return the chains after they have run until their steps are small enough."""
    is_changing = True
    while is_changing:
        chains.run(_SETTLING_SWEEPS // 2)
        is_changing = chains.adapt()
    return chains


def _repeated(mode: Mode) -> Position:
    return Position(*(np.tile(values, (_CHAINS, 1)) for values in mode))


def _first_state(likelihood: Likelihood, amplitudes: Floats) -> Floats:
    """Return the weights that best give each row's rough value, at typical hyperparameters."""
    layout = likelihood.layout
    state = np.zeros(layout.size)
    state[layout.of_likelihood] = layout.likelihood_prior.unconstrain(layout.likelihood_prior.typical)
    if isinstance(likelihood, NormalLikelihood):
        return state
    observation = layout.specification.observation
    working = observation.likelihood.working(observation.y, observation.per_row)
    information = observation.likelihood.information(
        observation.y, working, layout.likelihood_prior.typical, observation.per_row
    )
    grams = []
    slope = np.zeros(layout.size)
    for solver, part, precisions in zip(layout.solvers, layout.parts, information, strict=True):
        # One precision for all rows keeps the rows whose rough values are largest from deciding the start.
        precisions = np.full(len(observation.y), np.mean(precisions))
        grams.append(solver.matrix.gram(precisions))
        slope[part] = solver.matrix.pull((precisions * solver.observations.y)[None])[0]
    curvature = sparse.block_diag([*grams, sparse.eye_array(len(layout.likelihood_prior))], format="csr")
    fitted = _solved(Surrogate(layout, state, slope, sparse.csr_array(curvature)), state, amplitudes)
    fitted[layout.of_likelihood] = state[layout.of_likelihood]
    return fitted


def _solved(surrogate: Surrogate, state: Floats, amplitudes: Floats) -> Floats:
    """Return the mean of the surrogate's posterior, given the amplitudes."""
    precision = surrogate.layout.precision(amplitudes[None])
    conditionals = [Conditional(group, precision) for group in surrogate.groups]
    states = state[None]
    for conditional in conditionals * (_GROUP_SWEEPS if len(conditionals) > 1 else 1):
        states = surrogate.means(conditional, states, precision)
    return states[0]


def _climbed(likelihood: Likelihood, start: Mode) -> Mode:
    """Return the mode by Fisher scoring, with steps halved until they gain."""
    layout: Layout = likelihood.layout
    precision = layout.precision(start.amplitudes[None])[0]

    def height(state: Floats) -> float:
        return float(likelihood(state[None], with_gradient=False)[0][0] - precision @ state**2 / 2)

    state = start.state
    reached = height(state)
    for _ in range(_NEWTON_STEPS):
        step = _solved(Surrogate.fitted(likelihood, state[None], is_cautious=True), state, start.amplitudes) - state
        # Far from the mode, the curvature in a log scale says little.
        step[layout.of_likelihood] = np.clip(step[layout.of_likelihood], -1.0, 1.0)
        for _ in range(_HALVINGS):
            if (gain := height(state + step) - reached) > 0:
                break
            step /= 2
        if not gain > 0:
            break
        state = state + step
        reached += gain
        if gain < _NEWTON_GAIN:
            break
    return Mode(state, start.amplitudes)
