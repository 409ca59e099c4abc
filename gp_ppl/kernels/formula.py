"""The factor behind a kernel that is written as a formula in NumPy."""

from collections.abc import Callable, Hashable

import numpy as np

from gp_ppl.arrays import Floats, chunks
from gp_ppl.errors import InputError
from gp_ppl.kernels.context import Context, Slots
from gp_ppl.kernels.factors import Expansion, Factor, Pairs

_CHUNK_VALUES = 2**18  # a formula's temporaries then stay in the processor's cache


class Formula(Factor):
    """A stationary formula reads the centred inputs, and any other the values that the user gave."""

    def __init__(
        self,
        context: Context,
        family: str,
        slots: dict[str, Slots],
        covariance: Callable[..., Floats],
        spectrum: Callable[..., Floats] | None,
        smoothness: float = 0.0,
    ) -> None:
        columns = tuple(context.columns)
        super().__init__(columns if spectrum else context.rows_as_given(), columns, family)
        self.named_slots = slots
        self.covariance = covariance
        self.spectrum = spectrum
        self.smoothness = smoothness
        self.expansion = Expansion.SINES if spectrum else None
        self.shapes = tuple(int(slot) for group in slots.values() for slot in np.atleast_1d(group))
        logged = context.hyperparameters.logged()
        self.real = tuple(slot for slot in self.shapes if not logged[slot])
        self._steps = {slot: context.step_size(slot) for slot in self.shapes}

    @property
    def identity(self) -> Hashable:
        return self.family, self.columns, getattr(self.covariance, "__func__", self.covariance)

    def step_size(self, theta: Floats, slot: int) -> float:
        return self._steps[slot]

    def named(self, theta: Floats) -> dict[str, Floats]:
        return {name: theta[np.array(slots)] for name, slots in self.named_slots.items()}

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        left, right = (np.moveaxis(side, 0, -1) for side in pairs.sides())
        out = np.empty(np.broadcast_shapes(left.shape, right.shape)[:-1])
        named = self.named(theta)
        for chunk in chunks(len(out), _CHUNK_VALUES * len(out) // max(out.size * len(self.rows), 1)):
            found = self.covariance(left[chunk], right[chunk] if pairs.paired else right, **named)
            if np.shape(found) != out[chunk].shape:
                raise InputError(
                    f"The covariance of {self.family} returned shape {np.shape(found)} for pairs of shape "
                    f"{out[chunk].shape}. Broadcast x1 against x2, and sum over the last axis, which holds the columns."
                )
            out[chunk] = found
        return out

    def log_spectral_density(self, theta: Floats, frequencies: Floats) -> Floats:
        assert self.spectrum is not None
        return np.log(np.maximum(self.spectrum(frequencies.T, **self.named(theta)), np.finfo(float).tiny))
