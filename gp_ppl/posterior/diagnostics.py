"""R-hat, ESS, divergences and the approximation check, as sentences with remedies."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gp_ppl import compat
from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.errors import unknown_name
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.approximation import Approximation, Trust
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.shrinkage import separation_problems, shrinkage_problems

_LATENT_ROWS_CHECKED = 12


@dataclass(frozen=True)
class Diagnosis:
    """Whether the computation of a fit can be trusted. `Fit.diagnose` gives it.

    Attributes
    ----------
    problems : list of str
        Reasons not to trust the fit, each with its remedy.
    notes : list of str
        Remarks that only inform.
    """

    problems: list[str]
    notes: list[str]
    by_use: dict[str, list[str]] = field(default_factory=dict)

    def problems_for(self, use: str) -> list[str]:
        """List the problems that bear on one use of the fit.

        Parameters
        ----------
        use : {"predictions", "hyperparameters", "evidence"}
            What you want from the fit.

        Returns
        -------
        list of str
            Each with its remedy.
        """
        if use not in Trust._fields:
            raise unknown_name("use", use, Trust._fields)
        return self.by_use.get(use, self.problems)

    def ok_for(self, use: str) -> bool:
        """Say whether the fit can be trusted for one use.

        Parameters
        ----------
        use : {"predictions", "hyperparameters", "evidence"}
            What you want from the fit.

        Returns
        -------
        bool
            True if no problem bears on it.
        """
        return not self.problems_for(use)

    @property
    def ok(self) -> bool:
        """Whether there is no problem."""
        return not self.problems

    def __repr__(self) -> str:
        verdict = "All checks passed." if self.ok else f"{len(self.problems)} problem(s):"
        return "\n".join([verdict, *(f"- {problem}" for problem in self.problems), *self.notes])


def convergence_table(series: dict[str, Floats]) -> pd.DataFrame:
    rows = [compat.convergence(values) for values in series.values()]
    return pd.DataFrame(rows, index=list(series), columns=["r_hat", "ess_bulk", "ess_tail"], dtype=float)


def summary_table(draws: Draws, prob: float) -> pd.DataFrame:
    scalars = draws.variables.quantities()
    if draws.run.is_point_estimate:
        return pd.DataFrame(
            {"estimate": {name: values.item() for name, values in scalars.items()}}, dtype=float
        ).rename_axis("hyperparameter")
    levels = [(1 - prob) / 2, 0.5, (1 + prob) / 2]
    rows = [[values.mean(), values.std(), *np.quantile(values, levels)] for values in scalars.values()]
    table = pd.DataFrame(rows, index=list(scalars), columns=["mean", "sd", "lower", "median", "upper"], dtype=float)
    return table.join(convergence_table(scalars)).rename_axis("hyperparameter")


def checked_rows(rows: int) -> Ints:
    """Return the rows at which the draws of a GP have to mix."""
    return evenly_spaced(rows, _LATENT_ROWS_CHECKED)


def mixing_problems(series: dict[str, Floats], diverging: Floats) -> list[str]:
    """Return a sentence for each check that some (chains, draws) `series` fail: R-hat, ESS or divergences."""
    table = convergence_table(series)
    problems = []
    r_hat = table["r_hat"].fillna(np.inf)
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    if (r_hat > TOLERANCES.r_hat).any():
        problems.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {TOLERANCES.r_hat}. "
            "Raise draws and tune; if it stays high, terms compete for the same structure, so drop one or "
            "give it a firmer prior."
        )
    if (ess < TOLERANCES.least_ess).any():
        problems.append(
            f"The effective sample size (ESS) is {ess.min():.0f} for {ess.idxmin()}, below {TOLERANCES.least_ess}, "
            "so its intervals are imprecise. Raise draws."
        )
    if diverging.any():
        problems.append(
            f"{diverging.sum()} of {diverging.size} draws had a divergence, so part of the posterior may be missed. "
            "Raise target_accept towards 1, or give firmer priors to what the data do not determine."
        )
    return problems


def approximation_problems(approximation: Approximation, use: str | None = None) -> list[str]:
    """Return the problems for one of the uses in `Trust`, or by default for predictions and hyperparameters."""
    uses = [use] if use else ["predictions", "hyperparameters"]
    return [*_solver_problems(approximation, uses), *_emulator_problems(approximation, uses)]


def _emulator_problems(approximation: Approximation, uses: list[str]) -> list[str]:
    trusted = approximation.trusted
    if approximation.emulator_shift is None or all(getattr(trusted, use) for use in uses):
        return []
    shift = f"{approximation.emulator_shift:.2g} sd"
    if trusted.predictions:
        verdict = f"can be trusted: they move by about {shift}"
    elif (approximation.emulator_error or 0.0) > TOLERANCES.uncorrected_nats:
        verdict = f"cannot be trusted either: above {TOLERANCES.uncorrected_nats:g} nat, their error cannot be measured"
    else:
        verdict = f"cannot be trusted either: this alone moves them by about {shift}"
    return [
        "Exact values are too slow here to correct the emulator, whose error has sd "
        f"{approximation.emulator_error:.2g} nats. So do not rely on the hyperparameters or the evidence. Predictions "
        f'among the data {verdict}. To wait for the correction, give sampler="emulator". For a table, '
        'kernel="additive" takes seconds.'
    ]


def _solver_problems(approximation: Approximation, uses: list[str]) -> list[str]:
    failed = [use for use in uses if not getattr(approximation.solver_trusted, use)]
    if not failed:
        return []
    if approximation.prediction_error is not None:
        return [_shortfall(approximation, failed)]
    return [
        f"The {approximation.method.upper()} approximation is not accurate enough: its log likelihood error has "
        f"{approximation.error}, and the limits are {TOLERANCES.spread_nats} and ±{TOLERANCES.mean_nats:g}. "
        f"{approximation.advice}"
    ]


def _shortfall(approximation: Approximation, failed: list[str]) -> str:
    sizes = {
        "predictions": f"predictions, which are off by about {approximation.prediction_error:.2g} sd "
        f"(the limit is {TOLERANCES.prediction_sds})",
        "hyperparameters": f"the hyperparameters, whose posterior may be off by {approximation.error_sd:.2g} sd "
        f"(the limit is {TOLERANCES.spread_nats})",
        "evidence": f"the evidence: its log likelihood error has {approximation.error}, and the limits are "
        f"{TOLERANCES.spread_nats} and ±{TOLERANCES.mean_nats:g}",
    }
    sound = " and ".join(use for use, ok in approximation.trusted._asdict().items() if ok)
    method = "Vecchia" if approximation.neighbors else approximation.method.upper()
    return (
        f"The {method} approximation is not accurate enough for "
        f"{', or for '.join(sizes[use] for use in failed)}. {f'Its {sound} can be trusted. ' if sound else ''}"
        f"{approximation.advice}"
    )


def skew_doubts(draws: Draws) -> list[str]:
    """Say so if predictions take a skewed GP as normal."""
    error = max(approximation.skew_error for approximation in draws.approximations)
    if error <= TOLERANCES.skew_sds:
        return []
    return [
        "Where the data are all zeros or all of one class the GP is skewed, and at this size predictions take it as "
        f"normal. There the ends of intervals can be {error:.1g} sd off, and mean rates too high. For those, fit that "
        'region by itself with method="exact".'
    ]


def carrying_doubts(draws: Draws) -> list[str]:
    """Say so if the GP's values in `idata` go only loosely with their own draw's hyperparameters."""
    error = max(approximation.carrying_error or 0.0 for approximation in draws.approximations)
    if error <= TOLERANCES.carrying_sds:
        return []
    return [
        f"In idata, the GP's values match their own draw's hyperparameters only to {error:.1g} sd, and on large data "
        'so does the log likelihood. Predictions and Fit.loo are not affected. For joint draws, use sampler="nuts".'
    ]


def diagnose(draws: Draws) -> Diagnosis:
    problems = []
    notes = list(draws.specification.notes)
    if draws.run.incomplete:
        problems.append(f"Sampling was interrupted, so this fit is incomplete: {len(draws)} draws. Run it again.")
    if draws.run.kind == "nuts":
        added = draws.groups.get("posterior", {})  # a constant among these has no R-hat
        series = {
            k: v for k, v in draws.variables.quantities().items() if np.ptp(v) > 0 or k.partition("[")[0] not in added
        }
        for name, f in zip(draws.specification.likelihood.latent_names, draws.latents, strict=False):
            series |= {f"{name}[{row}]": f[..., row] for row in checked_rows(f.shape[-1])}
        problems += mixing_problems(series, draws.statistics["diverging"])

    shrunk = [*shrinkage_problems(draws), *separation_problems(draws)]

    def problems_for(use: str | None) -> list[str]:
        of_solvers = [
            text for approximation in draws.approximations for text in approximation_problems(approximation, use)
        ]
        return [*problems, *of_solvers, *draws.run.problems, *(shrunk if use in (None, "hyperparameters") else [])]

    for approximation in draws.approximations:
        notes += [] if approximation_problems(approximation) else approximation_problems(approximation, "evidence")
    notes += [*skew_doubts(draws), *carrying_doubts(draws)]
    if draws.run.is_point_estimate:
        estimate = "maximum a posteriori" if draws.run.kind == "map" else "type-II maximum likelihood"
        notes.append(f"This is a point estimate ({estimate}): intervals ignore uncertainty in the hyperparameters.")
    return Diagnosis(problems_for(None), notes, {use: problems_for(use) for use in Trust._fields})
