"""The record of how a fit was computed, and how far that is from exact."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from gp_ppl.policy import TOLERANCES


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
        worst = max(self.spread / TOLERANCES.spread_nats, abs(self.mean) / TOLERANCES.mean_nats)
        return worst if self.spread >= 0 else float("inf")

    def __str__(self) -> str:
        spread = f"spread {self.spread:.2g}, " if self.spread else ""  # a single θ has none
        return f"{spread}mean {self.mean:+.2g} nats against {self.reference}"


@dataclass(frozen=True)
class Approximation:
    """How a fit was computed, and how far that is from exact. `Fit.approximation` gives it.

    Attributes
    ----------
    method, reason : str
        The solver, and why it was chosen.
    error_sd : float
        About how far a posterior mean can be off, in posterior sds. It is 0 for an exact method.
    error_mean : float
        The error in the log evidence, in nats.
    sampler : str
        "nuts"; "emulator" if NUTS ran on an emulator of the log posterior; "importance" for a short forecast,
        and for a period with aliases; "gibbs" for a formula or Student-t noise; or "weighted" for draws on fixed sites.
    emulator_error, integration_error : float or None
        The sd of the error of the emulator, and of expectation propagation, in nats.
    emulator_shift : float or None
        If there was no time to correct the emulator's error: how far that moves predictions, in sds of the function.
    carrying_error : float or None
        How far the GP's values in `idata` are from going with their own draw's hyperparameters, in sds.
    skew_error : float
        How far the ends of intervals can be off, in sds, where predictions do not follow the skew of the GP.
    steps : list of str
        Each time that sampling was repeated, refined or handed to another sampler, and why.
    neighbors : int
        Of the Vecchia method.
    prediction_error : float or None
        The error in predictions, in sds of the function. It is measured for the Vecchia method, and where a basis or
        inducing points fail their check narrowly on over 2,500 rows.
    inducing : DataFrame or None
        The inducing points, in the units of X.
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
    carrying_error: float | None = None
    skew_error: float = 0.0
    steps: list[str] = field(default_factory=list)
    emulator_shift: float | None = None

    @property
    def ok(self) -> bool:
        """Whether every check passed; `trusted` says which did."""
        return all(self.trusted)

    @property
    def trusted(self) -> Trust:
        """Whether predictions, the posterior of the hyperparameters and the evidence can each be relied on.

        Unless predictions were checked by themselves, the three stand or fall together.
        """
        if self.emulator_shift is None:
            return self.solver_trusted
        shift = math.hypot(self.emulator_shift, self.prediction_error or 0.0)
        is_small = shift <= TOLERANCES.prediction_sds and (self.emulator_error or 0.0) <= TOLERANCES.uncorrected_nats
        return Trust(self.solver_trusted.predictions and is_small, False, False)

    @property
    def solver_trusted(self) -> Trust:
        """The same for the solver alone, whatever the sampler added."""
        passed = self.error.excess <= 1
        if self.prediction_error is None:
            return Trust(passed, passed, passed)
        return Trust(
            self.prediction_error <= TOLERANCES.prediction_sds, 0 <= self.error_sd <= TOLERANCES.spread_nats, passed
        )

    @property
    def error(self) -> Error:
        """`error_sd` and `error_mean`, with what they were measured against."""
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
        """The half-width of HSGP's domain; with several terms or inputs, a dict with one number for each."""
        return self._per_axis("L")

    @property
    def c(self) -> Any:
        """`L` over the half-range of the data, in the same form."""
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
                used = f"m={axis['m']}, c={axis['c']:.3g}"
                rules = f"m={axis['rules_m']}, c={axis['rules_c']:.3g}"
            else:
                used = f"{axis['m']} harmonics"
                rules = str(axis["rules_m"])
            lines.append(f"{where}: {used} (by the Riutort-Mayol rules: {rules}).")
        if self.reference:
            lines.append(
                f"Log likelihood error: {self.error}: {'passed' if self.solver_trusted.evidence else 'FAILED'}."
            )
        if self.prediction_error is not None:
            verdicts = ", ".join(f"{use} {'yes' if ok else 'NO'}" for use, ok in self.trusted._asdict().items())
            lines.append(f"Prediction error: {self.prediction_error:.2g} sd. Trusted: {verdicts}.")
        if self.rules_error_sd is not None:
            lines.append(
                f"By those rules alone: spread {self.rules_error_sd:.2g}, mean {self.rules_error_mean:+.2g} nats."
            )
        return "\n".join([*lines, *self.shortcuts, self.advice]).strip()
