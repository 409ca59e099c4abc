"""Each term of a fit in a sentence."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats
from gp_ppl.kernels import profiles
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.kernels.table import ABSENT, Factor
from gp_ppl.model.specification import NO_NOISE, Specification
from gp_ppl.posterior.draws import Draws
from gp_ppl.priors.prior import Prior

_TEXTURE = {
    profiles.SQUARED_EXPONENTIAL: "smooth",
    profiles.MATERN52: "fairly smooth",
    profiles.MATERN32: "rough",
    profiles.MATERN12: "jagged",
    profiles.RATIONAL_QUADRATIC: "multi-scale",
}
_PHASES = 8  # at which a cycle is averaged to find its level


def figure(value: float, digits: int = 3) -> str:
    """To a few significant digits, without an exponent where people would not write one."""
    if not np.isfinite(value) or (value and not 1e-4 <= abs(value) < 1e9):
        return f"{value:.{digits}g}"
    places = digits - 1 - int(np.floor(np.log10(abs(value) or 1.0)))
    text = f"{round(value, places):,.{max(places, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def describe(draws: Draws) -> dict[str, str]:
    """Sizes come from the fitted curves, since a kernel's amplitude can far exceed what the data show of it."""
    gp, data = draws.gps[0], draws.specification.data
    covariance, theta = gp.regression.covariance, np.median(gp.thetas, axis=0)
    x = data.x[:, :: max(1, len(data) // 1000)].copy()
    link = draws.specification.likelihood.link
    target = data.y_name if link == "identity" else f"the {link} of {data.y_name}"
    sentences = {}
    for name, terms in covariance.components().items():
        if name == MEAN:
            continue
        mean, factors = partial(_mean_curve, draws, name), covariance.terms[terms[0]].factors
        shape = _shape(draws, factors, theta, several=len(terms) > 1)
        if not factors:
            size = f"of {figure(mean(x).mean(), 2)}"
        elif any(factor.periods for factor in factors):
            size = _cycle_size(mean, x, factors, theta)
        else:
            size = f"covering a range of {figure(np.ptp(mean(x)), 2)}"
        sentences[name] = f"{shape[0].upper()}{shape[1:]}, {size} in {target}."
    return sentences


def _mean_curve(draws: Draws, component: str, x: Floats) -> Floats:
    return draws.gps[0].marginals(x, draws.thinned(20), component).mean.mean(axis=0)


def _cycle_size(mean: Callable[[Floats], Floats], x: Floats, factors: tuple[Factor, ...], theta: Floats) -> str:
    """The level of a cycle drifts along with its shape, and may carry a whole trend, which is no part of its swing."""
    cycle = next(factor for factor in factors if factor.periods)
    row, period, level = cycle.rows[0], theta[cycle.periods[0]], np.zeros(1)
    if len(factors) > 1 and np.ptp(x[row]) > 2 * period:
        x = x.copy()
        x[row] = np.clip(x[row], x[row].min() + period / 2, x[row].max() - period / 2)
        shifts = np.outer((np.arange(_PHASES) + 0.5) / _PHASES - 0.5, period * np.eye(len(x))[row])
        level = mean(np.hstack([x + shift[:, None] for shift in shifts])).reshape(_PHASES, -1).mean(axis=0)
    swing = np.ptp(np.quantile(mean(x) - level, [0.01, 0.99]))
    trend = f", on a trend covering a range of {figure(np.ptp(level), 2)}" if np.ptp(level) > swing else ""
    return f"with amplitude {figure(swing / 2, 2)}{trend}"


def _shape(draws: Draws, factors: tuple[Factor, ...], theta: Floats, several: bool) -> str:
    inputs = draws.specification.data.inputs
    half_ranges = draws.specification.regressions[0].covariance.design.half_ranges

    def distances(factor: Factor, slots: tuple[int, ...], digits: int) -> str:
        parts = []
        for row, slot in zip(factor.rows, slots, strict=True):
            column, value = inputs.columns[row], theta[slot]
            if column.in_days:
                value, unit = (
                    (value / 365.25, "years")
                    if value > 1000
                    else (value, "days")
                    if value >= 1
                    else (24 * value, "hours")
                )
                parts.append(
                    f"{figure(value, digits)} {unit}" + (f" in {column.name}" if len(inputs.columns) > 1 else "")
                )
            else:
                parts.append(f"{figure(value, digits)} in {column.name}")
        return " and ".join(parts)

    phrases: list[str] = []
    for factor in sorted(factors, key=lambda f: (not f.periods, not f.radial)):
        if factor.periods:
            phrases.append(f"{'modulated by ' if phrases else ''}a cycle of {distances(factor, factor.periods, 4)}")
        elif factor.radial:
            reach = distances(factor, factor.lengthscales, 2)
            slow = all(theta[s] > 0.4 * half_ranges[r] for r, s in zip(factor.rows, factor.lengthscales, strict=True))
            texture = _TEXTURE[factor.profile]
            first = f"a {texture} trend, bending over {reach}" if slow else f"{texture} variation over {reach}"
            phrases.append(f"whose shape drifts over {reach}" if phrases else first)
        elif factor.linear_in != ABSENT:
            along = "the inputs" if several else inputs.names[factor.linear_in]
            phrases.append(f"growing with {along}" if phrases else f"a linear trend in {along}")
        else:
            phrases.append("times a sum of features" if phrases else "a sum of features")
    return " ".join(phrases) or "a constant level"


def prior_table(specification: Specification) -> pd.Series:
    """The prior or fixed value of each element, as text."""
    texts = {}
    for parameter in (p for group in specification.hyperparameters for p in group.all):
        if parameter.name.startswith(NO_NOISE):
            continue
        for name, setting in zip(parameter.element_names, parameter.settings, strict=True):
            if isinstance(setting, Prior):
                values = ", ".join(f"{key}={float(value):.4g}" for key, value in setting.parameters.items())
                text = f"{setting.distribution}({values})"
            else:
                text = f"fixed at {float(setting):.6g}"
            texts[name] = text + (" (as a variance)" if parameter.squared else "")
    return pd.Series(texts, name="prior", dtype=object)
