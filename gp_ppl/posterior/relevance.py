"""Which inputs a term depends on."""

import numpy as np

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.posterior.classes import binary_fits
from gp_ppl.posterior.draws import Draws

MATTERS = 0.005  # of a term's variation
_CURVE_DRAWS = 20
_ROWS = 150
_MOST_OUTPUTS = 4


def rows_by_output(draws: Draws) -> list[Floats]:
    """Return about a thousand of the training points, in a part for each output."""
    data = draws.specification.data
    return [data.x[:, rows][:, :: max(1, len(data) // 1000)].copy() for rows in data.output_rows]


def mean_curve(draws: Draws, component: str, x: Floats) -> Floats:
    """Return a component's posterior mean, to the precision of a sentence."""
    return draws.latent().marginals(x, draws.subsets.for_plot(_CURVE_DRAWS, x.shape[1]), component).mean.mean(axis=0)


def input_shares(draws: Draws, component: str) -> dict[int, float]:
    """Return each numeric input's share of a component's variation, by its position. One input alone gets none.

    It is the total effect (Jansen 1999): the variance that goes when that input alone is shuffled. A lengthscale would
    not do, since a strong straight effect has a long one too.
    """
    regression = draws.latent().regression
    used = {
        c
        for factor in regression.covariance.only(regression.covariance.components()[component]).factors
        for c in factor.columns
    }
    columns = sorted(used & set(regression.inputs.numeric))
    if len(columns) < 2:
        return {}
    rng = np.random.default_rng(0)
    shares = np.zeros(len(columns))
    for part in rows_by_output(draws)[:_MOST_OUTPUTS]:
        if not part.size:
            continue
        x = part[:, random_rows(part.shape[1], _ROWS)]
        points = np.repeat(x[:, None], len(columns) + 1, axis=1)
        for i, column in enumerate(columns):
            points[column, i + 1] = rng.permutation(x[column])
        values = mean_curve(draws, component, points.reshape(len(x), -1)).reshape(len(columns) + 1, -1)
        effects = np.mean((values[1:] - values[0]) ** 2, axis=1)
        shares += effects / (effects.sum() or 1.0)
    return dict(zip(columns, shares / (shares.sum() or 1.0), strict=True))


def idle_lengthscales(draws: Draws) -> set[str]:
    """Return the names of the lengthscales along which no term that uses them varies."""
    names: set[str] = set()
    for part in binary_fits(draws).values() or [draws]:
        covariance = part.latent().regression.covariance
        shares = {name: input_shares(part, name) for name in covariance.components() if name != MEAN}
        for parameter in covariance.hyperparameters.free:
            if parameter.role != "lengthscale" or len(parameter.columns) != len(parameter.slots):
                continue
            for name, slot, column in zip(parameter.element_names, parameter.slots, parameter.columns, strict=True):
                users = [t.component for t in covariance.terms if any(slot in factor.slots for factor in t.factors)]
                if all(shares[user].get(column, 1.0) < MATTERS for user in users):
                    names.add(name)
    return names
