"""What a kernel sees when it meets the data: its columns, and where to put its hyperparameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.inputs.durations import Duration
from gp_ppl.priors.defaults import InputScale, OutputScale
from gp_ppl.priors.forms import POSITIVE, Support
from gp_ppl.priors.hyperparameter import Hyperparameters, Role, Setting, checked_setting
from gp_ppl.priors.joint import quartiles
from gp_ppl.priors.prior import Prior

FeatureMap = Callable[[Floats], Floats]  # from (columns, points) to (features, points)
Slots = int | tuple[int, ...]  # of θ: one for a scalar, or one for each input


class Design:
    """The rows that factors read: the centred inputs, then the features of each map."""

    def __init__(self, x: Floats, middles: Floats) -> None:
        self.x = x
        self.middles = middles
        self.inputs = len(x)
        self._parts = [x - middles]
        self.half_ranges = np.abs(self._parts[0]).max(axis=1)
        self._maps: list[tuple[FeatureMap, bool]] = []
        self._map_from: dict[int, FeatureMap] = {}  # by its first row

    @property
    def training(self) -> Floats:
        """The rows at the training points. They are joined only when needed, since each join copies them all."""
        if len(self._parts) > 1:
            self._parts = [np.vstack(self._parts)]
        return self._parts[0]

    def add(self, features: FeatureMap, centred: bool = True) -> tuple[int, ...]:
        """The rows of further features. A user's function is not `centred`: centring would round what it sees."""
        first = sum(map(len, self._parts))
        self._parts.append(np.atleast_2d(features(self._parts[0][: self.inputs] if centred else self.x)))
        self._maps.append((features, centred))
        self._map_from[first] = features
        return tuple(range(first, first + len(self._parts[-1])))

    def add_masked(self, rows: tuple[int, ...], column: int, code: float) -> tuple[int, ...]:
        """The centred features in `rows` (with none, a 1) where a column holds `code`, and 0 elsewhere."""
        return self.add(partial(_masked, self._map_from[rows[0]] if rows else None, column, code))

    def at(self, x: Floats) -> Floats:
        return self._rows(x, x - self.middles)

    def rows_at(self, x: Floats, rows: Sequence[int]) -> Floats:
        """Return some rows of `at`, each a feature of the centred inputs, without calling the other maps."""
        firsts = [max(first for first in self._map_from if first <= row) for row in rows]
        values = {first: self._map_from[first](x - self.middles) for first in set(firsts)}
        chosen = [values[first][row - first] for first, row in zip(firsts, rows, strict=True)]
        return np.reshape(chosen, (len(rows), x.shape[1]))

    def at_centred(self, centred: Floats) -> Floats:
        """For points of our own making, which keep more digits this way."""
        return self._rows(centred + self.middles, centred)

    def _rows(self, x: Floats, centred: Floats) -> Floats:
        features = [features(centred if is_centred else x) for features, is_centred in self._maps]
        return np.ascontiguousarray(np.vstack([centred, *features]))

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
    output: OutputScale
    outputs: Sequence[OutputScale] = ()  # of each, where there are several

    def centred_codes(self, column: int) -> Floats:
        """How the design holds each level of a column."""
        return np.array(self.inputs.columns[column].codes) - self.inputs.columns[column].middle

    def scalar(
        self, name: str, role: Role, setting: Setting, default: Callable[[], Setting], support: Support = POSITIVE
    ) -> int:
        self._check_durations(name, setting)
        return self.hyperparameters.add(self.prefix + name, role, setting, lambda _: default(), support=support)[0]

    def per_input(self, name: str, role: Role, setting: Setting, default: Callable[[int], Prior]) -> tuple[int, ...]:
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

    def declared(self, name: str, setting: Setting, default: str | float | Prior, support: Support) -> Slots:
        """For an entry of `Kernel.hyperparameters`."""
        if not isinstance(default, str):
            return self.scalar(name, "shape", setting, lambda: checked_setting(name, default, support=support), support)
        kinds = {"lengthscale": self.lengthscales, "period": self.periods}
        if default not in kinds:
            raise unknown_name(f"default for {name}", default, [*kinds, "a number", "a gp.Prior"])
        return kinds[default](name, setting)

    def rows_as_given(self) -> tuple[int, ...]:
        """Rows of the design with this kernel's columns, exactly as the user gave them."""
        return self.design.add(partial(_as_given, self.inputs, self.columns), centred=False)

    def step_size(self, slot: int) -> float:
        """A change in a slot, or in the log of a positive one, that is small beside its prior and beside a cycle."""
        parameter = next(parameter for parameter in self.hyperparameters.all if slot in parameter.slots)
        setting = parameter.settings[slot - parameter.slots.start]
        logged = parameter.support.lower >= 0
        if not isinstance(setting, Prior):
            return 1.0
        low, _, high = quartiles(setting, parameter.support)
        return min(np.log(high / low), 0.1 if parameter.role == "period" else 1.0) if logged else high - low

    def periods(self, name: str, setting: Setting) -> tuple[int, ...]:
        return self.per_input(name, "period", setting, lambda column: self.scale(column).period())

    def lengthscales(self, name: str, setting: Setting, isotropic: bool = False) -> tuple[int, ...]:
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

    def _check_durations(self, name: str, setting: Setting) -> None:
        settings: Sequence[Setting] = setting if isinstance(setting, list) else [setting] * len(self.columns)
        for item, position in zip(settings, self.columns, strict=False):
            column = self.inputs.columns[position]
            values = item.parameters.values() if isinstance(item, Prior) else [item]
            if not column.in_days and any(isinstance(value, Duration) for value in values):
                raise InputError(
                    f"{name}={item!r} is a duration, but column {column.name!r} holds numbers, not dates. "
                    "Give a number in that column's units, or choose the date column with columns=."
                )


def _masked(features: FeatureMap | None, column: int, code: float, x: Floats) -> Floats:
    return (x[[column]] == code) * (1.0 if features is None else features(x))


def _as_given(inputs: Inputs, columns: list[int], x: Floats) -> Floats:
    return inputs.as_given(x).T[columns]
