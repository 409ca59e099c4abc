"""Damped oscillators driven by noise (Foreman-Mackey, Agol, Ambikasaran and Angus 2017)."""

import math

from gp_ppl.arrays import Floats
from gp_ppl.kernels.base import Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.dynamics import Block, Markov, only_column
from gp_ppl.kernels.factors import Wording
from gp_ppl.priors.prior import Prior

# From overdamped to a resonance that rings for tens of cycles.
_QUALITY = Prior("LogNormal", mu=1.0, sigma=1.5)


class Swing(Markov):
    sizes: tuple[int, ...] = (2,)
    unit_diagonal = True
    is_stationary = True
    smoothness = 1

    def __init__(self, kernel: Kernel, context: Context) -> None:
        super().__init__(only_column(context, kernel.keyword), kernel.keyword)
        self.periods = context.periods("period", kernel.settings["period"])
        self.shapes = tuple(
            context.scalar(name, "shape", kernel.settings[name], lambda prior=prior: prior, kernel.support_of(name))  # type: ignore[misc]
            for name, prior in kernel.hyperparameters.items()
            if name != "period"
        )

    def blocks(self, theta: Floats) -> list[Block]:
        frequency = 2 * math.pi / theta[self.periods[0]]
        quality = theta[self.shapes[0]]
        decay = frequency / (2 * quality)
        return [Block(decay, (frequency - decay) * (frequency + decay), 1.0, decay)]

    def phrase(self, theta: Floats, wording: Wording) -> str:
        first = self.blocks(theta)[0]
        period = wording.distances(self.columns, theta[list(self.periods)], 3)
        if first.stiffness <= 0:
            return f"variation that is too damped to oscillate, with a natural period of {period}"
        memory = wording.distances(self.columns, theta[list(self.periods)] * 0 + 1 / first.decay, 2)
        return f"{'modulated by ' if wording.follows else ''}an oscillation of {period} that keeps step for {memory}"


class Rotating(Swing):
    sizes = (2, 2)

    def blocks(self, theta: Floats) -> list[Block]:
        quality, extra, harmonic = theta[list(self.shapes)]
        blocks = []
        for cycles, excess, share in ((1, quality + extra, 1.0), (2, quality, harmonic)):
            frequency = 2 * math.pi * cycles / theta[self.periods[0]]
            variance = share / (1 + harmonic)
            decay = frequency / (2 * math.sqrt(excess * (1 + excess)))  # as Q is ½ + excess
            blocks.append(Block(decay, frequency * frequency, variance, variance * decay))
        return blocks


class Oscillator(Kernel):
    """A damped oscillator driven by noise: a cycle that loses step, such as sunspots. Its text is `sho`.

    This is celerite's `SHOTerm(sigma=amplitude, rho=period, Q=quality)`, and costs O(n) in one input.

    Parameters
    ----------
    period : float, duration or Prior, optional
        The period that it would have with no damping.
    quality : float or Prior, optional
        Q. It keeps step for about Q/π cycles. At ½ it is a Matérn 3/2, and below that it does not oscillate.
    amplitude, variance, columns, name, by, separate
        As in `Kernel`.

    References
    ----------
    Foreman-Mackey, Agol, Ambikasaran and Angus (2017), Fast and scalable Gaussian process modeling with applications
    to astronomical time series.

    Examples
    --------
    >>> gp.Oscillator(period=11, quality=4) + gp.Matern12()
    sho(period=11, quality=4) + matern12
    """

    keyword = "sho"
    hyperparameters = {"period": "period", "quality": _QUALITY}

    def expand(self, context: Context) -> Products:
        return {"": (Swing(self, context),)}


class Rotation(Kernel):
    """The light or velocity of a spotted, rotating star: oscillators at the period and at half of it.

    This is celerite2's `RotationTerm(sigma=amplitude, period=period, Q0=quality, dQ=extra_quality, f=harmonic)`.

    Parameters
    ----------
    period : float, duration or Prior, optional
        Of the rotation.
    quality : float or Prior, optional
        Q − ½ of the oscillator at half the period.
    extra_quality : float or Prior, optional
        How much higher Q is at the period itself.
    harmonic : float or Prior, optional
        The variance at half the period, as a share of that at the period: up to 1.
    amplitude, variance, columns, name, by, separate
        As in `Kernel`.
    """

    keyword = "rotation"
    hyperparameters = {
        "period": "period",
        "quality": _QUALITY,
        "extra_quality": Prior("LogNormal", mu=0.0, sigma=1.5),
        "harmonic": Prior("Beta", alpha=2.0, beta=2.0),
    }

    def expand(self, context: Context) -> Products:
        return {"": (Rotating(self, context),)}
