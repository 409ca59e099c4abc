"""The record of how a fit was computed, and how far that is from exact."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

# A log likelihood error with sd s over the posterior moves no posterior mean by more than about s sd.
SPREAD_TOLERANCE = 0.1
MEAN_TOLERANCE = 1.0
PREDICTION_TOLERANCE = 0.1  # in sds of the function, where that error is measured by itself


class Trust(NamedTuple):
    """What an approximation is accurate enough for."""

    predictions: bool
    hyperparameters: bool
    evidence: bool


class Error(NamedTuple):
    """Approximate minus reference log likelihood, in nats, over a set of hyperparameter values."""

    spread: float
    mean: float
    reference: str

    @property
    def excess(self) -> float:
        """1 at the tolerance."""
        worst = max(self.spread / SPREAD_TOLERANCE, abs(self.mean) / MEAN_TOLERANCE)
        return worst if self.spread >= 0 else float("inf")

    def __str__(self) -> str:
        spread = f"spread {self.spread:.2g}, " if self.spread else ""  # a single θ has none
        return f"{spread}mean {self.mean:+.2g} nats against {self.reference}"


@dataclass(frozen=True)
class Approximation:
    """The method used, why, its settings and its measured error.

    `error_sd` bounds how far posterior means can be off, in posterior sds; `error_mean` is the error in the
    log evidence. Both are 0 for an exact method. `ok` says that every check passed, and `trusted` which did.
    """

    method: str
    reason: str
    error_sd: float = 0.0
    error_mean: float = 0.0
    reference: str = ""  # what the error was measured against
    advice: str = ""  # what to use instead, where the check failed
    size: int = 0  # basis functions or inducing points, in all
    rules_error_sd: float | None = None  # of the basis that the Riutort-Mayol rules alone give
    rules_error_mean: float | None = None
    sampler: str = ""  # "nuts", or "emulator" if NUTS ran on an emulator of the log posterior
    emulator_error: float | None = None  # the sd of its error at posterior draws, in nats
    integration: str = ""  # "ep" if expectation propagation integrated the likelihood out
    integration_error: float | None = None  # the sd of that error
    shortcuts: list[str] = field(default_factory=list)  # what those two did, in words
    neighbors: int = 0  # of the Vecchia method
    prediction_error: float | None = None  # in sds of the function
    axes: list[dict[str, Any]] = field(default_factory=list)
    inducing: pd.DataFrame | None = field(default=None, compare=False)  # the points, in the units of X

    @property
    def ok(self) -> bool:
        return all(self.trusted)

    @property
    def trusted(self) -> Trust:
        """Whether predictions, the posterior of the hyperparameters and the evidence can each be relied on.

        Unless predictions were checked by themselves, the three stand or fall together.
        """
        passed = self.error.excess <= 1
        if self.prediction_error is None:
            return Trust(passed, passed, passed)
        return Trust(self.prediction_error <= PREDICTION_TOLERANCE, 0 <= self.error_sd <= SPREAD_TOLERANCE, passed)

    @property
    def error(self) -> Error:
        return Error(self.error_sd, self.error_mean, self.reference)

    @property
    def basis(self) -> pd.DataFrame:
        """For each term and input, m, L and c beside what the rules gave. A periodic axis's m counts harmonics."""
        columns = ["term", "input", "kind", "m", "L", "c", "rules_m", "rules_c"]
        return pd.DataFrame(self.axes, columns=columns)

    @property
    def m(self) -> Any:
        """Inducing points, or sine functions; with several terms or inputs, a dict with one number for each."""
        return self.size if self.inducing is not None else self._per_axis("m")

    @property
    def L(self) -> Any:
        return self._per_axis("L")

    @property
    def c(self) -> Any:
        return self._per_axis("c")

    def _per_axis(self, key: str) -> Any:
        values = {f"{axis['term']}[{axis['input']}]": axis[key] for axis in self.axes if axis["kind"] == "sine"}
        return values if len(values) > 1 else next(iter(values.values()), None)

    def __repr__(self) -> str:
        lines = [f"Method: {self.method}. {self.reason}"]
        if self.inducing is not None:
            lines.append(f"{self.size} inducing points.")
        if self.neighbors:
            lines.append(f"{self.neighbors} neighbours.")
        for axis in self.axes:
            where = f"{axis['term']} on {axis['input']}"
            if axis["kind"] == "sine":
                used, rules = (
                    f"m={axis['m']}, c={axis['c']:.3g}",
                    f"m={axis['rules_m']}, c={axis['rules_c']:.3g}",
                )
            else:
                used, rules = f"{axis['m']} harmonics", str(axis["rules_m"])
            lines.append(f"{where}: {used} (the rules: {rules}).")
        if self.reference:
            lines.append(f"Log likelihood error: {self.error}: {'passed' if self.trusted.evidence else 'FAILED'}.")
        if self.prediction_error is not None:
            verdicts = ", ".join(f"{use} {'yes' if ok else 'NO'}" for use, ok in self.trusted._asdict().items())
            lines.append(f"Prediction error: {self.prediction_error:.2g} sd. Trusted: {verdicts}.")
        if self.rules_error_sd is not None:
            lines.append(
                f"By the rules alone: spread {self.rules_error_sd:.2g}, mean {self.rules_error_mean:+.2g} nats."
            )
        return "\n".join([*lines, *self.shortcuts, self.advice]).strip()
