"""What a kernel sees when it meets the data: its columns, and where to put its hyperparameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.inputs.durations import Duration
from gp_ppl.priors.defaults import InputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, Role
from gp_ppl.priors.prior import Prior

FeatureMap = Callable[[Floats], Floats]  # from centred (columns, points) to (features, points)


class Design:
    """The rows that factors read: the centred inputs, then the features of each map."""

    def __init__(self, x: Floats) -> None:
        self.training = x
        self.inputs = len(x)
        self.half_ranges = np.abs(x).max(axis=1)
        self._maps: list[FeatureMap] = []

    def add(self, features: FeatureMap) -> tuple[int, ...]:
        first = len(self.training)
        self.training = np.vstack([self.training, features(self.training[: self.inputs])])
        self._maps.append(features)
        return tuple(range(first, len(self.training)))

    def at(self, x: Floats) -> Floats:
        return np.ascontiguousarray(np.vstack([x, *(features(x) for features in self._maps)]))

    def pullback(self, x: Floats, by_design: Floats) -> Floats:
        """Derivatives by the design as derivatives by x. A user's features can only be differenced."""
        by_x = by_design[: self.inputs].copy()
        for column in range(self.inputs if self._maps else 0):
            step = np.zeros((self.inputs, 1))
            step[column] = 1e-6 * (self.half_ranges[column] or 1.0)
            slopes = (self.at(x + step) - self.at(x - step))[self.inputs :] / (2 * step[column])
            by_x[column] += np.sum(slopes * by_design[self.inputs :], axis=0)
        return by_x


@dataclass
class Context:
    prefix: str
    columns: list[int]
    inputs: Inputs
    design: Design
    hyperparameters: Hyperparameters
    scale: Callable[[int], InputScale]

    def scalar(self, name: str, role: Role, setting: Any, default: Callable[[], Prior]) -> int:
        return self.hyperparameters.add(self.prefix + name, role, setting, lambda _: default())[0]

    def per_input(self, name: str, role: Role, setting: Any, default: Callable[[int], Prior]) -> tuple[int, ...]:
        """Slots for a hyperparameter with an element for each column; `default` takes the column."""
        self._check_durations(name, setting)
        slots = self.hyperparameters.add(
            self.prefix + name,
            role,
            setting,
            lambda i: default(self.columns[i]),
            [self.inputs.names[column] for column in self.columns],
            columns=self.columns,
        )
        return tuple(slots)

    def lengthscales(self, name: str, setting: Any, isotropic: bool = False) -> tuple[int, ...]:
        def default(column: int) -> Prior:
            return self.scale(column).lengthscale(len(self.columns))

        if not isotropic:
            return self.per_input(name, "lengthscale", setting, default)
        self._check_durations(name, setting)
        widest = max(self.columns, key=lambda column: self.design.half_ranges[column])
        shared = self.hyperparameters.add(
            self.prefix + name, "lengthscale", setting, lambda _: default(widest), columns=[widest]
        )
        return (shared[0],) * len(self.columns)

    def _check_durations(self, name: str, setting: Any) -> None:
        settings: Sequence[Any] = setting if isinstance(setting, list) else [setting] * len(self.columns)
        for item, position in zip(settings, self.columns, strict=False):
            column = self.inputs.columns[position]
            values = item.parameters.values() if isinstance(item, Prior) else [item]
            if not column.in_days and any(isinstance(value, Duration) for value in values):
                raise InputError(
                    f"{name}={item!r} is a duration, but column {column.name!r} holds numbers, not dates. "
                    "Give a number in that column's units, or choose the date column with columns=."
                )
