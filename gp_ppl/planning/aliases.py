"""Aliases: other periods that fit the same rows about as well.

Rows that come in bursts, such as nights or seasons of observing, cannot count the cycles in the gaps. A frequency then
has rivals at the peaks of the spectral window to each side of it (Dawson and Fabrycky 2010). A periodic kernel also
explains a cycle by any multiple of its period. No optimiser and no chain crosses from one such mode to the next.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, signal

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.model.regression import Density, Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.modes import Mode, distinct_modes, heaviest_first
from gp_ppl.policy import PLANNING
from gp_ppl.priors.joint import JointPrior

_PEAKS = 8  # of the spectral window, and of the data's own spectrum
_LEAST_WINDOW = 0.3  # A lower peak explains under a tenth of a cycle's variance.
_MULTIPLES = (2, 3)
_OVERSAMPLING = 16  # of the spectrum's frequencies, and of the rows' grid within the shortest period
_MOST_CELLS = 2**18
_ROWS = 200_000
_PRIOR_TAIL = 1e-4  # Periods beyond these quantiles of their prior are not sought.
_PROMISING = 2.5 * PLANNING.negligible_nats  # nats below the best mode, before the other hyperparameters have adapted
_MOST_MODES = 40  # Importance sampling finds any lighter ones by itself.
_SAME = 0.1  # cycles over the whole record, within which two frequencies lead to one mode
_LEAST_SHARE = 0.005  # of the posterior, by the Laplace approximation, from which aliases are sampled


def _peaks(x: Floats, values: Floats, lowest: float, highest: float) -> tuple[Floats, Floats]:
    """Return the frequencies in a range at which Σ values·exp(2πi·frequency·x) peaks highest, and its size there."""
    span = np.ptp(x)
    cells = int(np.clip(_OVERSAMPLING * span * highest, _OVERSAMPLING, _MOST_CELLS))
    grid = np.bincount(np.round((x - x.min()) / span * cells).astype(np.int64), values)
    length = fft.next_fast_len(_OVERSAMPLING * cells, real=True)
    sizes = np.abs(fft.rfft(grid, length))
    step = cells / length / span
    places = signal.find_peaks(sizes)[0]
    places = places[(places * step >= lowest) & (places * step <= highest)]
    places = places[np.argsort(-sizes[places], kind="stable")[:_PEAKS]]
    left = sizes[places - 1]
    top = sizes[places]
    right = sizes[places + 1]
    return (places + 0.5 * (left - right) / np.minimum(left - 2 * top + right, -1e-300)) * step, top


class _Period:
    """One free period, and what the rows' spacing says of its aliases."""

    def __init__(self, regression: Regression, slot: int, column: int) -> None:
        rows = random_rows(len(regression.observations), _ROWS)
        x = regression.observations.design[column, rows]
        y = regression.observations.y[rows]
        shortest, longest = regression.prior.quantiles(np.array([_PRIOR_TAIL, 1 - _PRIOR_TAIL]))[:, slot]
        self.slot = slot
        self.span = float(np.ptp(x))
        self._range = 1 / longest, 1 / shortest
        window, heights = _peaks(x, np.ones(len(x)), 0.0, 2 / shortest)
        self._window = window[heights > _LEAST_WINDOW * len(x)]
        self._own_peaks = _peaks(x, y - np.polynomial.Polynomial.fit(x, y, 1)(x), *self._range)[0]

    def rivals(self, frequency: float) -> list[tuple[float, float]]:
        """Return frequencies that may fit as well as this one, each with how many of its cycles their period holds."""
        alike = [*(frequency + self._window), *np.abs(frequency - self._window), *self._own_peaks]
        rivals = [(other, 1.0) for other in alike]
        rivals += [(frequency / cycles, cycles) for multiple in _MULTIPLES for cycles in (multiple, 1 / multiple)]
        return [(other, cycles) for other, cycles in rivals if self._range[0] <= other <= self._range[1]]


def _free_periods(regression: Regression) -> list[_Period]:
    return [
        _Period(regression, slot, column)
        for parameter in regression.covariance.hyperparameters.free
        if parameter.role == "period"
        for slot, column in zip(parameter.slots, parameter.columns, strict=True)
        if slot in regression.prior.slots and np.ptp(regression.observations.design[column])
    ]


def _start(regression: Regression, mode: Mode, slot: int, frequency: float, cycles: float) -> Mode:
    """Return `mode` with one period changed. A period that holds several cycles needs a finer shape."""
    prior = regression.prior
    before = prior.theta(mode.z)
    theta = before.copy()
    theta[slot] = 1 / frequency
    for factor in regression.covariance.factors:
        if slot in factor.periods:
            theta[np.intersect1d(factor.slots, prior.slots[prior.roles == "smoothness"])] /= cycles
    # All aliases are equally sharp in frequency.
    narrowing = np.where(prior.slots == slot, min(theta[slot] / before[slot], 1.0), 1.0)
    return Mode(prior.unconstrain(theta), narrowing[:, None] * mode.root)


def _promise(density: Density, start: Mode) -> float:
    """Return the height that a Newton step along the periods promises."""
    value, gradient = density(start.z)
    periods = density.prior.roles == "period"
    precisions = np.sum(np.linalg.inv(start.root)[:, periods] ** 2, axis=0)
    return float(np.nan_to_num(value + 0.5 * np.sum(gradient[periods] ** 2 / precisions), nan=-np.inf))


def with_aliases(regression: Regression, density: Density, modes: Sequence[Mode]) -> list[Mode]:
    """Return the `modes` that still matter and their aliases, the heaviest first. Aliases of aliases count too."""
    periods = _free_periods(regression)
    known = list(modes)
    waiting = list(modes)
    tried = {period.slot: [1 / regression.prior.theta(mode.z)[period.slot] for mode in modes] for period in periods}
    while periods and waiting and len(known) < _MOST_MODES:
        waiting.sort(key=lambda mode: mode.log_mass)
        mode = waiting.pop()
        starts = []
        if mode.log_mass < max(other.log_mass for other in known) - PLANNING.negligible_nats:
            break
        for period in periods:
            for frequency, cycles in period.rivals(1 / regression.prior.theta(mode.z)[period.slot]):
                if np.abs(np.array(tried[period.slot]) - frequency).min() * period.span * cycles > _SAME:
                    tried[period.slot].append(frequency)
                    starts.append(_start(regression, mode, period.slot, frequency, cycles))
        floor = max(other.value for other in known) - _PROMISING
        heights = parallel_map(lambda start: _promise(density, start), starts)
        starts = [start for start, height in zip(starts, heights, strict=True) if height > floor]
        new = distinct_modes(regression, density, starts, known=known) if starts else []
        known += new
        waiting += new
    if len(known) == len(modes):
        return known
    return heaviest_first(known)


def are_aliased(prior: JointPrior, modes: Sequence[Mode]) -> bool:
    """Return whether modes at other periods than the heaviest one's hold enough of the posterior to matter."""
    periods = prior.roles == "period"
    sds = np.linalg.norm(modes[0].root[periods], axis=1)
    others = [mode for mode in modes[1:] if (np.abs(mode.z - modes[0].z)[periods] > 3 * sds).any()]
    return sum(np.exp(mode.log_mass - modes[0].log_mass) for mode in others) > _LEAST_SHARE
