"""Each term of a fit in a sentence."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.inputs.durations import DAYS
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.kernels.factors import Factor, Wording
from gp_ppl.kernels.table import Term
from gp_ppl.model.binding import NO_NOISE
from gp_ppl.model.specification import Specification
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.relevance import MATTERS, input_shares, mean_curve, rows_by_output
from gp_ppl.priors.prior import Prior

_PHASES = 8  # at which a cycle is averaged to find its level
_CYCLE_ROWS = 400  # are enough for a size that is given to two digits
_MOST_LISTED = 4  # inputs or outputs in one sentence
_RANGE = "covering a range of "


def figure(value: float, digits: int = 3) -> str:
    """Write a number to a few significant digits, without an exponent where people would not write one."""
    if not np.isfinite(value) or (value and not 1e-4 <= abs(value) < 1e9):
        return f"{value:.{digits}g}"
    places = digits - 1 - int(np.floor(np.log10(abs(value) or 1.0)))
    text = f"{round(value, places):,.{max(places, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def describe(draws: Draws) -> dict[str, str]:
    """Describe each term in words.

    Sizes come from the fitted curves, since a kernel's amplitude can far exceed what the data show of it.
    """
    gp = draws.latent()
    data = draws.specification.data
    covariance = gp.regression.covariance
    theta = np.median(gp.thetas, axis=0)
    inputs = data.inputs
    parts = rows_by_output(draws)
    targets = [target_name(draws.specification, name) for name in inputs.outputs or [data.y_name]]
    sentences = {}
    for name, terms in covariance.components().items():
        if name == MEAN:
            continue
        mean = partial(mean_curve, draws, name)
        factors = covariance.terms[terms[0]].factors
        shape = _shape(draws, factors, theta, several=len({_columns(covariance.terms[t]) for t in terms}) > 1)
        sizes = [
            f"{_size(mean, x, factors, theta)} in {t}"
            for x, t in zip(parts[:_MOST_LISTED], targets, strict=False)
            if x.size
        ]
        relevance = _relevance(input_shares(draws, name), inputs)
        sizes[1:] = [size.removeprefix(_RANGE) for size in sizes[1:]]
        sentences[name] = f"{shape[0].upper()}{shape[1:]}, {' and '.join(sizes)}.{relevance}"
    return sentences


def _columns(term: Term) -> frozenset[int]:
    return frozenset(column for factor in term.factors for column in factor.columns)


def target_name(specification: Specification, y_name: str) -> str:
    """Name the quantity that the GP models, such as "the log of visits"."""
    link = specification.likelihood.link
    transform = specification.observation.transform
    if link == "logit" and len(classes := specification.data.classes) == 2:
        return f"the log odds that {y_name} is {classes[1]!r}"
    if transform:
        return transform.of_name(y_name)
    return y_name if link == "identity" else f"the {link} of {y_name}"


def _size(mean: Callable[[Floats], Floats], x: Floats, factors: tuple[Factor, ...], theta: Floats) -> str:
    """Say how large a term is at the points x, given its posterior `mean` as a function."""
    if not factors:
        return f"of {figure(mean(x).mean(), 2)}"
    if any(factor.periods for factor in factors):
        return _cycle_size(mean, x, factors, theta)
    return _RANGE + figure(np.ptp(mean(x)), 2)


def _relevance(shares: dict[int, float], inputs: Inputs) -> str:
    """Say which inputs matter, given their shares by position."""
    mattering = [column for column in sorted(shares, key=lambda column: -shares[column]) if shares[column] >= MATTERS]
    if not mattering:
        return ""
    listed = ", ".join(f"{inputs.names[column]} ({shares[column]:.0%})" for column in mattering)
    idle = [inputs.names[column] for column in shares if column not in mattering]
    rest = f"the other {len(idle)} inputs" if len(idle) > _MOST_LISTED else " and ".join(idle)
    sentence = f" Inputs that matter, by their share of its variation: {listed}."
    return f"{sentence} It hardly depends on {rest}." if idle else sentence


def _cycle_size(mean: Callable[[Floats], Floats], x: Floats, factors: tuple[Factor, ...], theta: Floats) -> str:
    """Say how far a cycle swings about its level. That level may drift and carry a trend, which is given apart."""
    cycle = next(factor for factor in factors if factor.periods)
    row = cycle.rows[0]
    period = theta[cycle.periods[0]]
    level = np.zeros(1)
    if len(factors) > 1 and np.ptp(x[row]) > 2 * period:
        x = x[:, random_rows(x.shape[1], _CYCLE_ROWS)]
        x[row] = np.clip(x[row], x[row].min() + period / 2, x[row].max() - period / 2)
        shifts = np.outer((np.arange(_PHASES) + 0.5) / _PHASES - 0.5, period * np.eye(len(x))[row])
        level = mean(np.hstack([x + shift[:, None] for shift in shifts])).reshape(_PHASES, -1).mean(axis=0)
    swing = np.ptp(np.quantile(mean(x) - level, [0.01, 0.99]))
    trend = f", on a trend covering a range of {figure(np.ptp(level), 2)}" if np.ptp(level) > swing else ""
    return f"with amplitude {figure(swing / 2, 2)}{trend}"


def _distance(inputs: Inputs, position: int, value: float, digits: int) -> str:
    """Write a distance along one input in its units, or for dates in a unit that suits its size."""
    column = inputs.columns[position]
    if not column.in_days:
        return f"{figure(value, digits)} in {column.name}"
    unit = "years" if value > 1000 else "days" if value >= 1 else "hours"
    text = f"{figure(value / DAYS[unit[0]], digits)} {unit}"
    return f"{text} in {column.name}" if len(inputs.columns) > 1 else text


def _shape(draws: Draws, factors: tuple[Factor, ...], theta: Floats, several: bool) -> str:
    """Join the phrases of a term's factors: cycles first, then smooth factors, and those on levels last."""
    inputs = draws.specification.data.inputs
    half_ranges = draws.specification.regression().covariance.design.half_ranges

    def names(columns: tuple[int, ...]) -> str:
        if several and columns[0] in inputs.numeric:
            return "the inputs"
        return " and ".join(inputs.names[column] for column in columns)

    def distances(columns: tuple[int, ...], values: Floats, digits: int) -> str:
        pairs = list(zip(columns, values, strict=True))
        if len(pairs) <= _MOST_LISTED:
            return " and ".join(_distance(inputs, c, value, digits) for c, value in pairs)
        pairs.sort(key=lambda pair: pair[1] / (half_ranges[pair[0]] or 1.0))
        shortest = ", ".join(_distance(inputs, c, value, digits) for c, value in pairs[: _MOST_LISTED - 1])
        return f"{shortest} and longer stretches of the other inputs"

    ordered = enumerate(
        sorted(
            factors,
            key=lambda factor: (
                not factor.periods,
                not factor.lengthscales,
                set(factor.columns).isdisjoint(inputs.numeric),
            ),
        )
    )
    phrases = [factor.phrase(theta, Wording(i > 0, names, distances, half_ranges)) for i, factor in ordered]
    return " ".join(phrases) or "a constant level"


def prior_table(specification: Specification) -> pd.Series:
    """Return the prior or fixed value of each hyperparameter, as text."""
    texts = {}
    for parameter in (p for group in specification.hyperparameters for p in group.all):
        if parameter.name.startswith(NO_NOISE) or (parameter.hidden and not parameter.free):
            continue
        for name, setting in zip(parameter.element_names, parameter.settings, strict=True):
            if isinstance(setting, Prior):
                values = ", ".join(f"{key}={float(value):.4g}" for key, value in setting.parameters.items())
                text = f"{setting.distribution}({values})"
            else:
                text = f"fixed at {float(setting):.6g}"
            texts[name] = text + (" (as a variance)" if parameter.squared else "")
    return pd.Series(texts, name="prior", dtype=object)
