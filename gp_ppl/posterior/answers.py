"""The tables with which a report opens: the coefficients, and each factor's levels against its first."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.hurdle import Hurdle
from gp_ppl.likelihoods.zero_inflated import ZeroInflated
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior import averages
from gp_ppl.posterior.bands import DEFAULT_DRAWS, draws_table
from gp_ppl.posterior.coefficients import coefficient_table
from gp_ppl.posterior.functions import EXPECTED, Quantity
from gp_ppl.posterior.posterior import Posterior

COEFFICIENTS = "Coefficients"
DIFFERENCES = "Differences in the average prediction"
RATIOS = "Ratios of the average prediction"
FEW_LEVELS = 8  # A column with more is taken for subjects or sites, whose pairs answer no question.
_MOST_FACTORS = 12
_MOST_POINTS = 20_000  # of a kernel, whose average takes seconds. Beyond that it is left to Fit.contrast.


def tables(fit: Posterior, prob: float) -> dict[str, pd.DataFrame]:
    """Return those of the tables that have something to say, by heading."""
    # An intercept alone is not shown, and its draws cost a factorisation each.
    names = [name for gp in fit.draws.gps for name in gp.regression.readout.names]
    has_effects = any(not name.endswith("Intercept") for name in names)
    coefficients = fit.coefficients(prob) if has_effects else coefficient_table({}, prob)
    # Extra zeros have no part in the inverse link, which therefore describes only some of the observations.
    has_extra_zeros = isinstance(fit.specification.likelihood.plain, Hurdle | ZeroInflated)
    quantity = Quantity.of(fit.draws, EXPECTED if has_extra_zeros else "response")
    by_heading = {
        COEFFICIENTS: coefficients if has_effects else None,
        RATIOS if quantity.is_multiplicative else DIFFERENCES: _contrasts(fit, quantity, coefficients, prob),
    }
    return {heading: table for heading, table in by_heading.items() if table is not None}


def joined(by_heading: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return several tables as one, for a file."""
    if len(by_heading) == 1:
        return next(iter(by_heading.values()))
    return pd.concat(
        {name: table.set_axis(_flat(table.index)) for name, table in by_heading.items()}, names=["table", "quantity"]
    )


def _flat(index: pd.Index) -> list[str]:
    return [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index]


def _contrasts(fit: Posterior, quantity: Quantity, coefficients: pd.DataFrame, prob: float) -> pd.DataFrame | None:
    """Compare the levels of each column that has few, or that holds two numbers, as a treatment does."""
    data = fit.data

    def against_first(values: Floats) -> Floats:
        return values[..., 1:] / values[..., :1] if quantity.is_multiplicative else values[..., 1:] - values[..., :1]

    parts: list[pd.DataFrame] = []
    for position in sorted(averages.used_columns(quantity) & set(range(len(data.inputs.given)))):
        column = data.inputs.columns[position]
        most = FEW_LEVELS if column.levels else 2
        if not 1 < len(np.unique(data.x[position])) <= most or len(parts) == _MOST_FACTORS:
            continue
        setting = averages.Setting.of(fit.draws, position)
        rng = np.random.default_rng(0)
        reduced = averages.for_contrast(quantity, [setting], quantity.is_multiplicative)
        averaged = averages.Averages(fit.draws, reduced, *averages.grid_of([setting]), DEFAULT_DRAWS, rng)
        if averaged.size > _MOST_POINTS and not fit.draws.gps[0].has_free_draws:
            continue
        values = averaged.of(against_first)
        values = values.reshape(len(values), -1)
        first, *later = setting.names
        sign = "/" if quantity.is_multiplicative else "-"
        names = pd.Index([f"{column.name}: {name} {sign} {first}" for name in later], name="contrast")
        table = draws_table(values, averages.index_of(fit.draws, quantity, [names]), prob)
        stated = coefficients.reindex([f"{column.name}[{name}]" if column.levels else column.name for name in later])
        if len(stated) == len(table) and _are_alike(stated, table):
            continue  # The coefficients say the same.
        parts.append(table.assign(probability=np.mean(values > float(quantity.is_multiplicative), axis=0)))
    return pd.concat(parts) if parts else None


def _are_alike(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Say whether two tables differ by no more than their Monte Carlo errors could make them."""
    gaps = first[["mean", "sd"]].to_numpy() - second[["mean", "sd"]].to_numpy()
    return bool((np.abs(gaps) <= TOLERANCES.prediction_sds * second[["sd"]].to_numpy()).all())
