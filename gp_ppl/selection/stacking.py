"""Stacking: the weights under which a mixture of models best predicts held-out rows (Yao et al. 2018)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import optimize

from gp_ppl.arrays import Floats

_GAP = 1e-4  # nats in all, by which the weights may fall short of the best
_MOST_STEPS = 200


def stacking_weights(log_densities: Floats) -> Floats:
    """Return a weight for each row of (models, rows) held-out log densities.

    ArviZ's optimiser stops early on many rows. This takes the Newton steps of Wang (2007), each a least-squares problem
    with weights of 0 or more, until the slope shows that no weights can do better.
    """
    # A row that every model rules out says nothing. Dividing the others by their best keeps any units safe.
    best = log_densities.max(axis=0)
    densities = np.exp(log_densities[:, np.isfinite(best)] - best[np.isfinite(best)])
    distinct, twins, repeats = np.unique(densities, axis=0, return_inverse=True, return_counts=True)
    count, rows = distinct.shape
    weights = np.full(count, 1 / count)
    for _ in range(_MOST_STEPS):
        mixture = weights @ distinct
        ratios = distinct / mixture
        # The objective is concave, so its slope towards the best corner bounds what is left to gain.
        if ratios.sum(axis=1).max() - rows <= _GAP:
            break
        triangle = np.linalg.qr(ratios.T - 2, mode="r")
        target = optimize.nnls(np.vstack([triangle / np.sqrt(rows), np.ones(count)]), np.eye(len(triangle) + 1)[-1])[0]
        target /= target.sum()
        change = (target - weights) @ ratios
        with np.errstate(divide="ignore", invalid="ignore"):
            length = next((step for step in 0.5 ** np.arange(40) if np.log1p(step * change).sum() > 0), 0.0)
        if not length:
            break
        weights += length * (target - weights)
    return (weights / repeats)[twins.ravel()]


def score_table(pointwise: Mapping[str, Floats]) -> pd.DataFrame:
    """Return each model's `elpd` and `se`, and its `elpd_diff` behind the best with its `dse`, best first."""
    best = max(pointwise.values(), key=np.sum)
    root = np.sqrt(len(best))
    rows = [[own.sum(), root * own.std(), np.sum(best - own), root * np.std(best - own)] for own in pointwise.values()]
    table = pd.DataFrame(rows, list(pointwise), ["elpd", "se", "elpd_diff", "dse"])
    return table.sort_values("elpd", ascending=False, kind="stable")
