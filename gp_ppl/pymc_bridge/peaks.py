"""Where each row's likelihood peaks in f, when nothing is known of how f enters it."""

from collections.abc import Callable

import numpy as np

from gp_ppl.arrays import Floats

_SMALLEST = 1e-6
_GRID_POINTS = 80
_ZOOM = np.linspace(0, 1, 9)[:, None]
_ROUNDS = 14
# A likelihood that only rises to a plateau, as for a count of 0, has its edge this many nats below it.
_EDGE = 0.3
_PLATEAU = 10.0
_BROAD_FALL = 0.5  # nats, halfway from a peak to the others


def rough_peaks(log_density: Callable[[Floats], Floats], y: Floats, reach: float) -> Floats:
    """`log_density` takes (candidates, rows) values of f, up to ±`reach`. A row that no f makes possible gets NaN."""

    def heights(f: Floats) -> Floats:
        found = log_density(f)
        return np.where(np.isfinite(found), found, -np.inf)

    rows = np.arange(len(y))
    sizes = np.geomspace(_SMALLEST, reach, _GRID_POINTS)[:, None]
    guesses = [y, np.log(np.abs(y))]
    tried = [np.broadcast_to(side, (len(sizes), len(y))) for side in (-sizes, sizes)]
    grid = np.sort(np.clip(np.vstack([*tried, np.nan_to_num(guesses, neginf=0.0)]), -reach, reach), axis=0)
    coarse = heights(grid)
    # Beyond an overflow a formula may return anything, so only the finite stretch nearest to 0 counts.
    stretch = np.cumsum(np.isinf(coarse), axis=0)
    nearest = np.where(np.isinf(coarse), np.inf, np.abs(grid)).argmin(axis=0)
    coarse[stretch != stretch[nearest, rows]] = -np.inf
    best = coarse.argmax(axis=0)
    top = coarse.max(axis=0)
    places = np.arange(len(grid))[:, None]
    near = coarse >= top - _EDGE
    fallen = np.isfinite(coarse) & (coarse < top - _EDGE)
    first = near.argmax(axis=0)
    last = len(grid) - 1 - near[::-1].argmax(axis=0)
    broad = grid[last, rows] - grid[first, rows] > _PLATEAU
    falls_left = (fallen & (places < first)).any(axis=0)
    falls_right = (fallen & (places > last)).any(axis=0)
    edged = broad & (falls_left != falls_right)

    edge = np.where(falls_left, first, last)
    centre = np.where(edged, edge, best)
    low = grid[np.maximum(centre - 2, 0), rows]
    high = grid[np.minimum(centre + 2, len(grid) - 1), rows]
    found = grid[centre, rows]
    for _ in range(_ROUNDS):
        f = np.vstack([found, low + (high - low) * _ZOOM])
        here = heights(f)
        found = f[np.where(edged, -np.abs(here - (top - _EDGE)), here).argmax(axis=0), rows]
        spacing = (high - low) / (len(_ZOOM) - 1)
        low = found - spacing
        high = found + spacing
    # Some rows say nothing of f, and in others the density grows until it overflows.
    at_end = ~(falls_left & falls_right) & ~edged
    vague = at_end & (broad | (np.abs(found) > _PLATEAU * (1 + np.abs(y))))
    found = np.where(vague, np.median(found[~vague]) if not vague.all() else y, found)
    # A far peak that is also broad, as just above a truncation, would set the default priors.
    low, high = np.quantile(found, [0.25, 0.75])
    fenced = np.clip(found, 2 * low - high, 2 * high - low)
    is_broad = heights((found + fenced)[None] / 2)[0] > top - _BROAD_FALL
    return np.where(np.isfinite(top), np.where(is_broad & ~edged, fenced, found), np.nan)
