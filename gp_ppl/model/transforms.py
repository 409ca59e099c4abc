"""A change of y before the GP sees it: its logarithm, its square root, or a Box-Cox power."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import InputError, unknown_name

NAMES = ("log", "sqrt", "boxcox")
# Below 0 the inverse has a pole, and predictions no mean.
POWERS = (0.0, 2.0)
_ROWS_NAMED = 8
_LOWEST_STEPS = 9  # between distinct values: their median shrugs off a few stray ones


@dataclass(frozen=True)
class Transform:
    """((y / unit)^power − 1) / power, which is the logarithm at power 0. The square root is left plain."""

    name: str
    power: float
    unit: float = 1.0
    # The slope of a square root is infinite at 0, so a value near 0 counts as one that is known to lie below this.
    resolution: float = 1.0

    @classmethod
    def of(cls, choice: str | float, y: Floats, rows: Ints, y_name: str) -> "Transform":
        """Return the transform of a name, or of a Box-Cox power. For "boxcox" the power is only a first guess."""
        if isinstance(choice, str) and choice not in NAMES:
            raise unknown_name("transform", choice, NAMES)
        if not isinstance(choice, str) and (
            isinstance(choice, bool) or not isinstance(choice, Real) or not POWERS[0] <= choice <= POWERS[1]
        ):
            raise InputError(f'transform is {choice!r}. Give "log", "sqrt", "boxcox", or a Box-Cox power from 0 to 2.')
        name, power = (choice, 0.5 * (choice != "log")) if isinstance(choice, str) else ("boxcox", float(choice))
        cls(name, power).check(y, rows, y_name)
        unit = float(np.exp(np.log(y).mean())) if name == "boxcox" else 1.0
        return cls(name, power, unit, _step_near_zero(y) / 2)

    def check(self, y: Floats, rows: Ints, y_name: str) -> None:
        outside = np.flatnonzero(y < 0 if self.name == "sqrt" else y <= 0)
        if len(outside):
            listed = ", ".join(f"{rows[i]} ({y[i]:g})" for i in outside[:_ROWS_NAMED])
            more = f" and {len(outside) - _ROWS_NAMED:,} more" if len(outside) > _ROWS_NAMED else ""
            wanted = "values of 0 or more" if self.name == "sqrt" else "positive values"
            remedy = 'For zeros use "sqrt", or a likelihood for counts' if y.min() == 0 else "Correct or drop them"
            raise InputError(
                f'transform="{self.name}" needs {wanted}, but {y_name} has others in '
                f"row{'s' * (len(outside) > 1)} {listed}{more}. {remedy}."
            )

    def forward(self, y: Floats) -> Floats:
        """Return the transformed values, which are −∞ below the domain."""
        inside = np.maximum(y, 0.0)
        return np.where(y < 0, -np.inf, np.sqrt(inside) if self.name == "sqrt" else self._box_cox(inside))

    def _box_cox(self, y: Floats) -> Floats:
        return special.boxcox(y / self.unit, self.power)

    def inverse(self, z: Floats) -> Floats:
        """Return values of y, which are 0 below the range."""
        if self.name == "sqrt":
            return np.maximum(z, 0.0) ** 2
        return self.unit * np.where(z * self.power <= -1, 0.0, special.inv_boxcox(z, self.power))

    def log_slope(self, y: Floats) -> Floats:
        """Return the log derivative, which turns a density of the transformed value into one of y."""
        if self.name == "sqrt":
            return -np.log(2 * np.sqrt(np.maximum(y, self.resolution / 4)))
        return (self.power - 1) * np.log(y / self.unit) - np.log(self.unit)

    def of_name(self, y_name: str) -> str:
        if self.name == "boxcox":
            return f"the Box-Cox transform of {y_name} (power {self.power:.2g})"
        return f"the {'log' if self.name == 'log' else 'square root'} of {y_name}"


def _step_near_zero(y: Floats) -> float:
    """Return how finely small values were recorded: 1 for counts, or 0.1 for rainfall to a tenth."""
    lowest = np.unique(np.append(y[y > 1e-12 * y.max()], 0.0))[: _LOWEST_STEPS + 1]
    return float(np.quantile(np.diff(lowest), 0.5, method="lower")) if len(lowest) > 1 else 1.0
