"""Sobol's shares of the variance, for each function that is drawn from the posterior."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.stats import qmc

from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError, warn
from gp_ppl.posterior.averages import Setting, index_of, used_columns
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.functions import Quantity, Sampler

# The integrals start from so many points, and double them until the two halves give shares this close.
_FIRST_POINTS = 1024
_MOST_POINTS = 16_384
_SHARE_TOLERANCE = 0.02
_DEPENDENT = 0.7  # Inputs with a larger rank correlation are far from the independence that the shares assume.


def importance_table(
    draws: Draws,
    quantity: Quantity,
    ranges: Mapping[str | int, Table],
    count: int,
    prob: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return the shares of each input. One with a range is uniform on it, and any other varies as in the data."""
    data = draws.specification.data
    inputs = len(data.inputs.given)
    stated = {setting.position: setting for setting in (_range(draws, name, ranges[name]) for name in ranges)}
    used = sorted(used_columns(quantity) & set(range(inputs)))
    if not used:
        raise InputError("This function depends on no input, so it has no variance to share out.")
    _warn_of_dependence(draws, [column for column in used if column not in stated])
    outputs = len(data.output_rows)
    engine = qmc.Sobol(2 * inputs, seed=rng)

    def design(size: int) -> Floats:
        """Return (columns, outputs, 2 + used, size) points: A, B, and A with each column from B in turn."""
        levels = engine.random(size).reshape(size, 2, inputs).T
        first, second = np.swapaxes([_quantiles(draws, c, stated.get(c), levels[c]) for c in range(inputs)], 0, 1)
        mixed = [np.where(np.arange(inputs)[:, None] == column, second, first) for column in used]
        x = np.repeat(np.stack([first, second, *mixed], axis=1)[:, None], outputs, axis=1)
        codes = np.broadcast_to(np.arange(outputs)[:, None, None], x.shape[1:])
        return np.concatenate([x, codes[None]]) if data.inputs.outputs else x

    x = design(_FIRST_POINTS)
    sampler = Sampler(draws, quantity, count, x.reshape(len(x), -1), rng)

    def moments(x: Floats) -> Floats:
        values = sampler.values(x.reshape(len(x), -1))
        return _moments(values.reshape(*values.shape[:2], *x.shape[1:]))

    parts = [moments(half) for half in np.split(x, 2, axis=-1)]
    while True:
        halves = [_shares(np.mean(half, axis=0)).mean(axis=1) for half in np.split(np.array(parts), 2)]
        gap = np.abs(halves[0] - halves[1]).max()
        if gap <= _SHARE_TOLERANCE or engine.num_generated >= _MOST_POINTS:
            break
        blocks = np.split(design(engine.num_generated), len(parts), axis=-1)
        parts += map(moments, blocks)
    if gap > _SHARE_TOLERANCE:
        warn(f"The shares may be off by {gap / 2:.2g}, because a few points hold much of the variance.")

    shares = np.zeros((2, count, quantity.width, outputs, inputs))
    shares[..., used] = np.clip(_shares(np.mean(parts, axis=0)), 0.0, 1.0)
    columns: dict[str, Floats] = {}
    for name, values in zip(("first_order", "total"), shares.reshape(2, count, -1), strict=True):
        lower, upper = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        columns |= {name: np.median(values, axis=0), f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns, index_of(draws, quantity, [pd.Index(data.inputs.names[:inputs], name="input")]))


def _range(draws: Draws, name: str | int, ends: Table) -> Setting:
    setting = Setting.of(draws, name, ends)
    has_levels = draws.specification.data.inputs.columns[setting.position].levels
    if not has_levels and not (len(setting.codes) == 2 and setting.codes[0] <= setting.codes[1]):
        raise InputError(f"The range of {setting.labels.name!r} is {ends!r}. Give its lower and its upper end.")
    return setting


def _quantiles(draws: Draws, column: int, stated: Setting | None, levels: Floats) -> Floats:
    data = draws.specification.data
    if stated is not None and not data.inputs.columns[column].levels:
        return stated.codes[0] + levels * np.ptp(stated.codes)
    values = np.sort(data.x[column]) if stated is None else stated.codes
    return values[(levels * len(values)).astype(int)]


def _moments(values: Floats) -> Floats:
    """Return the variance, its first-order parts (Saltelli and others 2010) and its total parts (Jansen 1999).

    `values` has shape (..., 2 + inputs, points), and the result (3, ..., inputs).
    """
    values = values - values[..., :2, :].mean(axis=(-2, -1), keepdims=True)
    changes = values[..., 2:, :] - values[..., :1, :]
    variance = np.mean(values[..., :2, :] ** 2, axis=(-2, -1))[..., None]
    first_order = np.mean(values[..., 1:2, :] * changes, axis=-1)
    return np.array(np.broadcast_arrays(variance, first_order, np.mean(changes**2, axis=-1) / 2))


def _shares(moments: Floats) -> Floats:
    return moments[1:] / (moments[0] + 1e-300)


def _warn_of_dependence(draws: Draws, columns: list[int]) -> None:
    data = draws.specification.data
    numeric = [column for column in columns if column in data.inputs.numeric]
    correlations = np.tril(pd.DataFrame(data.x[numeric].T).corr("spearman").fillna(0.0).to_numpy(), -1)
    if correlations.size and np.abs(correlations).max() > _DEPENDENT:
        i, j = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
        warn(
            f"{data.inputs.names[numeric[j]]!r} and {data.inputs.names[numeric[i]]!r} have a rank correlation of "
            f"{correlations[i, j]:.2f}, but the shares vary each input by itself, and so rest on combinations that "
            "the data lack. Read those two together."
        )
