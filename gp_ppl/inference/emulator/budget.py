"""What exact evaluations cost, and how many of them one fit may take."""

from typing import NamedTuple

import numpy as np

from gp_ppl.inference import nuts
from gp_ppl.policy import EMULATOR

VALUES_PER_GRADIENT = 3  # So many values take as long as one gradient.


class Budget(NamedTuple):
    """Training spends `gradients`, and all checks and corrections together spend `values`."""

    gradient_us: float
    gradients: float
    values: float

    @classmethod
    def of(cls, gradient_us: float, settings: nuts.Settings) -> "Budget":
        """Who asks for the emulator by name, or lends it an executor, will wait. More draws get more values."""
        is_patient = settings.sampler == "emulator" or settings.executor is not None
        gradients = np.inf if is_patient else EMULATOR.most_exact_us / gradient_us
        more_draws = max(settings.draws * settings.chains / nuts.DEFAULT_DRAWS, 1.0)
        return cls(gradient_us, gradients, VALUES_PER_GRADIENT * gradients * more_draws)

    @property
    def is_cheap(self) -> bool:
        """Whether weighing every draw costs hardly more than asking if that is needed."""
        return self.gradient_us < EMULATOR.cheap_gradient_us

    @property
    def is_slow(self) -> bool:
        """Whether exact values cost more than the network's fitting and sampling."""
        return self.gradient_us > EMULATOR.slow_gradient_us

    @property
    def is_very_slow(self) -> bool:
        """Whether any further training costs less than weighing every draw."""
        return self.gradient_us > EMULATOR.very_slow_gradient_us
