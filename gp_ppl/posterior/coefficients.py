"""Coefficients by name, drawn jointly with the hyperparameters."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats
from gp_ppl.model.regression import Regression
from gp_ppl.posterior.latent import LatentPosterior
from gp_ppl.solvers.base import draw_normal, prior_gram

POINT_ESTIMATE_DRAWS = 4000  # of the coefficients, where there is only one θ


def coefficient_draws(gps: Sequence[LatentPosterior], prefixes: Sequence[str], seed: int) -> dict[str, Floats]:
    """Return a value for each draw, by name. Each GP's names start with its prefix."""
    rng = np.random.default_rng(seed)
    by_name: dict[str, Floats] = {}
    for gp, prefix in zip(gps, prefixes, strict=False):
        readout = gp.regression.readout
        if not readout.names:
            continue
        # The normal of expectation propagation is as good here as draws that follow the skew of single rows.
        source = gp.integrated or gp
        draws = source.joint_draws() if len(gp.thetas) > 1 else np.zeros(POINT_ESTIMATE_DRAWS, dtype=int)
        values = readout.values(source.sample_of(readout.query, draws, rng), source.thetas[draws])
        by_name |= {prefix + name: column for name, column in zip(readout.names, values.T, strict=True)}
    return by_name


def prior_coefficient_draws(
    regressions: Sequence[Regression], thetas: Sequence[Floats], prefixes: Sequence[str], rng: np.random.Generator
) -> dict[str, Floats]:
    """Return the same from the prior, given (draws, slots) θ for each GP."""
    by_name: dict[str, Floats] = {}
    for regression, of_gp, prefix in zip(regressions, thetas, prefixes, strict=False):
        readout = regression.readout
        part = regression.covariance.only(readout.query.terms)
        at_points = np.array([draw_normal(prior_gram(part, theta, readout.query.design), rng, 1)[0] for theta in of_gp])
        by_name |= {
            prefix + n: column for n, column in zip(readout.names, readout.values(at_points, of_gp).T, strict=True)
        }
    return by_name


def coefficient_table(coefficients: Mapping[str, Floats], prob: float) -> pd.DataFrame:
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    rows = [[values.mean(), values.std(), *np.quantile(values, levels)] for values in coefficients.values()]
    return pd.DataFrame(rows, pd.Index(list(coefficients), name="coefficient"), ["mean", "sd", "lower", "upper"], float)
