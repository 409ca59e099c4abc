"""Where each row's likelihood peaks in f, when nothing is known of how f enters it."""

from collections.abc import Callable

import numpy as np

from gp_ppl.arrays import Floats

_SIZES = np.geomspace(1e-6, 1e12, 80)
_GRID = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])[:, None]
_ZOOM, _ROUNDS = np.linspace(0, 1, 9)[:, None], 14
# A likelihood that only rises to a plateau, as for a count of 0, has its edge this many nats below it.
_EDGE = 0.3


def rough_peaks(log_density: Callable[[Floats], Floats], y: Floats) -> Floats:
    """`log_density` takes (candidates, rows) values of f. A row that no f makes possible gets NaN."""

    def heights(f: Floats) -> Floats:
        found = log_density(f)
        return np.where(np.isfinite(found), found, -np.inf)

    rows = np.arange(len(y))
    guesses = np.nan_to_num([y, np.log(np.abs(y))], neginf=0.0)
    grid = np.sort(np.vstack([np.broadcast_to(_GRID, (len(_GRID), len(y))), guesses]), axis=0)
    coarse = heights(grid)
    best, top = coarse.argmax(axis=0), coarse.max(axis=0)
    near, fallen = coarse >= top - _EDGE, np.isfinite(coarse) & (coarse < top - _EDGE)
    places = np.arange(len(grid))[:, None]
    # Far out in a plateau the formula may overflow or cancel, so a plateau is told by its breadth as well.
    first, last = near.argmax(axis=0), len(grid) - 1 - near[::-1].argmax(axis=0)
    broad = grid[last, rows] - grid[first, rows] > 100 * np.minimum(*np.abs(grid[[first, last], rows])) + 10
    falls_left, falls_right = (fallen & (places < first)).any(axis=0), (fallen & (places > last)).any(axis=0)
    edged = broad & (falls_left != falls_right)

    edge = np.where(falls_left, first, last)
    centre = np.where(edged, edge, best)
    low, high = grid[np.maximum(centre - 2, 0), rows], grid[np.minimum(centre + 2, len(grid) - 1), rows]
    found = grid[centre, rows]
    for _ in range(_ROUNDS):
        f = np.vstack([found, low + (high - low) * _ZOOM])
        here = heights(f)
        found = f[np.where(edged, -np.abs(here - (top - _EDGE)), here).argmax(axis=0), rows]
        reach = (high - low) / (len(_ZOOM) - 1)
        low, high = found - reach, found + reach
    flat = broad & ~falls_left & ~falls_right
    found = np.where(flat, np.median(found[~flat]) if not flat.all() else y, found)
    return np.where(np.isfinite(top), found, np.nan)
